"""What programs see when a server stalls, the volume fills or a mount loses its lease."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import MIB, fsync_path, noise, wait_until
from syscalls import fails_with


def blocked(program, path):
    """A Python process that is stuck in the filesystem."""
    child = subprocess.Popen([sys.executable, "-c", f"import os, sys; print(flush=True); {program}", path],
                             stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    child.stdout.readline()
    with pytest.raises(subprocess.TimeoutExpired):
        child.wait(0.3)
    return child


@pytest.mark.sanitize
def test_callers_of_a_paused_server_can_be_interrupted_and_all_resumes(volume, mounts):
    a, b = mounts
    (b / "directory").mkdir()
    (b / "directory/file").write_bytes(b"data")
    fsync_path(b.path)
    volume.servers[0].pause()
    patient = blocked("assert open(sys.argv[1] + '/file').read() == 'data'", a / "directory")
    for number in (signal.SIGKILL, signal.SIGINT):
        child = blocked("os.mkdir(sys.argv[1] + '/interrupted')", a / "directory")
        child.send_signal(number)
        assert child.wait(2) == -number
    subprocess.run(["umount", b.path], check=True, timeout=2)
    wait_until(lambda: a.status()["volume"]["health"] == "unavailable", "status to say so")
    volume.servers[0].resume()
    assert patient.wait(30) == 0
    b.expect_exit(0)
    assert os.listdir(a / "directory") == ["file"]


def test_an_interrupted_sync_can_be_repeated(volume, mount):
    (mount / "file").write_bytes(b"")
    for server in volume.servers[1:]:
        server.pause()
    child = blocked("f = open(sys.argv[1], 'ab', 0); f.write(b'once'); os.fsync(f)", mount / "file")
    child.send_signal(signal.SIGINT)
    assert child.wait(2) == -signal.SIGINT
    for server in volume.servers[1:]:
        server.resume()
    fsync_path(mount / "file")
    assert (volume.mount() / "file").read_bytes() == b"once"


@pytest.mark.parametrize("place", ["client", "server"])
def test_a_full_volume_says_so_keeps_old_data_and_recovers(make_volume, place):
    volume = make_volume(3, "--capacity", "16M")
    a, b = volume.mount(), volume.mount()
    a.pin("all", place)
    (a / "old").write_bytes(noise(1, 4 * MIB))
    (a / "sparse").write_bytes(b"start")
    os.truncate(a / "sparse", 64 * MIB)
    fsync_path(a / "sparse")

    assert fails_with(lambda: (a / "huge").write_bytes(noise(2, 48 * MIB))) == errno.ENOSPC
    assert (b / "old").read_bytes() == noise(1, 4 * MIB)
    assert noise(2, 48 * MIB).startswith((b / "huge").read_bytes())

    def fill_hole():
        with open(a / "sparse", "r+b") as file:
            os.pwrite(file.fileno(), noise(2, 40 * MIB), MIB)

    assert fails_with(fill_hole) == errno.ENOSPC
    assert (b / "sparse").stat().st_size == 64 * MIB

    def free_bytes():
        return os.statvfs(a).f_bavail * os.statvfs(a).f_frsize

    # The servers report their space only now and then, so df may still show the empty volume.
    wait_until(lambda: free_bytes() < 12 * MIB, "df to show the full volume")
    (a / "huge").unlink()
    (a / "sparse").unlink()
    wait_until(lambda: free_bytes() > 20 * MIB, "the space to come back")
    (a / "new").write_bytes(noise(3, 16 * MIB))
    assert (b / "new").read_bytes() == noise(3, 16 * MIB)


@pytest.mark.sanitize
def test_a_mount_that_lost_its_lease_reports_the_writes_it_lost(mounts):
    a, b = mounts
    (a / "file").write_bytes(b"durable")
    fsync_path(a / "file")
    for name in ("mine", "other"):
        (a / name).mkdir()
    locked = open(a / "locked", "w+b", buffering=0)
    fcntl.lockf(locked, fcntl.LOCK_EX)
    fsync_path(a.path)
    descriptor = os.open(a / "file", os.O_RDWR)
    os.pwrite(descriptor, b"doomed", 0)
    (a / "mine/closed").write_bytes(b"doomed")
    a.pause()
    late_write = ThreadPoolExecutor(1).submit(fails_with, lambda: locked.write(b"late"))
    (b / "file").write_bytes(b"winner")
    a.resume()
    assert fails_with(lambda: os.fsync(descriptor)) == errno.EIO
    assert os.pread(descriptor, 100, 0) == (b / "file").read_bytes() == b"winner"
    os.close(descriptor)
    assert late_write.result() == fails_with(lambda: locked.write(b"later")) == errno.EIO
    locked.close()
    assert (b / "locked").read_bytes() == b""
    assert [fails_with(lambda: fsync_path(a / name)) for name in ("other", "", "mine", "mine")] == [
        None, errno.EIO, errno.EIO, None]
