"""Whiteouts, temporary files and birth times on a volume that has nodes of a release."""

import os

import pytest
from harness import ABACUS, abacus, fsync_path, write_synced
from mount.test_newer_calls import RENAME_WHITEOUT, birth_ns, is_whiteout, link, rename

pytestmark = pytest.mark.full


def restart_as(server, program):
    server.stop()
    server.program = program
    server.start()


def test_a_released_host_and_manager_lose_no_whiteout_and_no_linked_temporary_file(released_prefix, make_volume):
    released = released_prefix / "bin/abacus"
    volume = make_volume(1, "--format", "1")
    [server] = volume.servers
    # Only founding needs the option, and the release does not know it.
    server.options = []
    mount = volume.mount()
    mount.pin("directory", "server")

    def temporary(text):
        file = open(os.open(mount, os.O_TMPFILE | os.O_WRONLY, 0o600), "wb", buffering=0)
        file.write(text)
        os.fsync(file.fileno())
        return file

    with temporary(b"early") as early:
        restart_as(server, released)
        link(early.fileno(), mount / "early")
    mount.pin("directory", "server")
    assert mount.locations()["/", "directory"] == "server"
    with temporary(b"late") as late, temporary(b"never linked"):
        link(late.fileno(), mount / "moved")
    assert rename(mount / "moved", mount / "late", RENAME_WHITEOUT) == 0
    fsync_path(mount.path)

    # With no client holding them, each manager in turn deletes whatever it takes for an orphan.
    for program in (released, ABACUS):
        mount.unmount()
        restart_as(server, program)
        mount.start()
        assert is_whiteout(mount / "moved")
        assert [(mount / name).read_text() for name in ("early", "late")] == ["early", "late"]
        abacus("check", mount)


def test_a_released_client_changes_a_file_and_its_birth_time_stays(scratch, released_prefix, make_volume):
    volume = make_volume(1, "--format", "1")
    mount = volume.mount()
    write_synced(mount / "file", b"")
    born = birth_ns(mount / "file")
    abacus("credential", "issue", "user", "-o", scratch / "user", "--uid", "0",
           "--volume", volume.address, "--credential", volume.credential)
    volume.program = released_prefix / "bin/abacus"
    for text, old in ((b"trusted", volume.mount()), (b"restricted", volume.mount(credential=scratch / "user"))):
        write_synced(old / "file", text)
        assert (mount / "file").read_bytes() == text and birth_ns(mount / "file") == born != 0
