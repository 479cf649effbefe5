"""Old and copied disks, beside a release that keeps no marks."""

import shutil

import pytest
from harness import ABACUS, KIB, Server, noise, run, wait_until, write_synced

pytestmark = pytest.mark.full


def test_a_copy_that_a_release_wrote_is_refused_and_going_back_a_version_is_not(released_prefix, make_volume, scratch):
    def restart(server, program):
        server.stop()
        server.program = program
        server.start()

    def until_health(wanted):
        wait_until(lambda: (old.status()["volume"]["health"] == "healthy") == wanted, f"healthy to be {wanted}")

    volume = make_volume(0)
    volume.program = released = released_prefix / "bin/abacus"
    manager, server, other = (volume.add_server() for _ in range(3))
    old = volume.mount()
    server.stop()
    shutil.copytree(server.directory, scratch / "copy")
    server.start()
    for step, program in enumerate((ABACUS, released, ABACUS)):
        for each in server, manager:
            restart(each, program)
            until_health(True)
            write_synced(old / f"file-{step}", noise(step, 600 * KIB))

    server.stop()
    server.directory.rename(scratch / "newest")
    (scratch / "copy").rename(server.directory)
    refused = run(*server.arguments, timeout=20)
    assert refused.returncode == 1 and b"old copy" in refused.stderr
    shutil.rmtree(server.directory)
    (scratch / "newest").rename(server.directory)
    server.start()
    until_health(True)

    other.pause()
    twin = Server(shutil.copytree(other.directory, scratch / "twin"), other.options, (), "127.0.0.1")
    other.resume()
    refused = run(*twin.arguments, program=released, timeout=20)
    assert refused.returncode == 1 and b"is a copy" in refused.stderr
    until_health(False)
