"""A file whose data cannot be stored holds up only what depends on it."""

import os
import subprocess

import pytest
from harness import MIB, fsync_path, noise, wait_until


def shell(script, directory):
    """Fails, rather than hangs, if the script is held up."""
    return subprocess.run(["sh", "-ec", script], cwd=directory, check=True, timeout=30, stdout=subprocess.PIPE).stdout


@pytest.fixture
def stuck(volume, mounts):
    """Two mounts, the first with a directory `scratch` whose files need a server that is down."""
    a, _ = mounts
    for name in ("scratch", "work"):
        (a / name).mkdir()
    a.set_stack("cache,raid:3+0", "scratch")
    a.pin("all", "client")
    fsync_path(a.path)
    volume.servers[2].kill()
    wait_until(lambda: a.status()["volume"]["health"] != "healthy", "the server to be missed")
    yield mounts
    volume.restart()


def test_other_files_and_mounts_go_on_while_a_scratch_file_waits_for_its_server(volume, stuck):
    a, b = stuck
    data = noise(0, 3 * MIB)
    (a / "scratch/file").write_bytes(data)
    shell("echo saved > work/new; sync work/new; mv work/new work/note; sync work", a)
    shell("dd if=/dev/zero of=large bs=1M count=6 conv=fsync status=none", a)
    assert shell("ls scratch; cat work/note", b) == b"file\nsaved\n"
    volume.restart()
    assert (b / "scratch/file").read_bytes() == data


def test_a_rename_of_unstored_data_does_not_survive_its_mount(volume, stuck):
    a, b = stuck
    shell("echo unstored > scratch/draft; echo 1 > work/first; sync work/first", a)
    shell("mv scratch/draft scratch/final; echo 2 > work/second; sync work/second", a)
    a.kill()
    volume.restart()
    assert {each.name: each.stat().st_size for each in os.scandir(b / "scratch")} == {"draft": 0}
    assert (b / "work/second").read_bytes() == b"2\n"
