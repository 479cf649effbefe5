"""What is durable when a mount is synced, unmounted or stopped, and what its end leaves behind."""

import contextlib
import mmap
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from harness import ABACUS, KIB, MIB, fsync_path, mountpoints, noise, wait_until, write_synced
from watchdog import processes_in


@contextlib.contextmanager
def paused(*processes):
    for each in processes:
        each.pause()
    try:
        yield
    finally:
        for each in processes:
            each.resume()


@contextlib.contextmanager
def mapped(path):
    """Yields store(offset, byte). The mapping is another process's, since any fork here would write it back."""
    program = """if True:
        import mmap, os, sys
        mapping = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
        for line in sys.stdin:
            offset, byte = map(int, line.split())
            mapping[offset] = byte
            print(flush=True)"""
    with subprocess.Popen([sys.executable, "-c", program, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          bufsize=0) as child:
        def store(offset, byte):
            child.stdin.write(b"%d %d\n" % (offset, byte))
            assert child.stdout.readline()

        try:
            yield store
        finally:
            child.kill()


def cut_power(mount):
    mount.kill()
    mount.start()


@pytest.mark.parametrize("command", [["umount"], ["sync", "-f"], ["./umount.fuse.abacus"]], ids=" ".join)
def test_a_command_that_promises_durability_waits_for_the_servers(scratch, volume, mount, command):
    (scratch / "umount.fuse.abacus").symlink_to(ABACUS)
    mount.pin("all", "client")
    write_synced(mount / "file", b"old")
    with paused(*volume.servers[1:]):
        (mount / "file").write_bytes(noise(1, 300 * KIB))
        waiting = subprocess.Popen([*command, mount.path], cwd=scratch)
        with pytest.raises(subprocess.TimeoutExpired):
            waiting.wait(0.7)
    assert waiting.wait(30) == 0
    assert (mount.path in mountpoints()) == (command[0] == "sync")
    mount.child.kill()
    mount.child.wait()
    mount.child = None
    mount.start()
    assert (mount / "file").read_bytes() == noise(1, 300 * KIB)


def test_closed_files_leave_little_unwritten(volume, mount):
    """fusermount3 tells the mount nothing, so this bound is all that protects its users."""
    mount.pin("all", "client")
    (mount / "large").write_bytes(noise(1, 17 * MIB))
    cut_power(mount)
    assert (mount / "large").read_bytes() == noise(1, 17 * MIB)

    mount.pin("all", "client")
    program = "import sys\nfor n in range(24): open(f'{sys.argv[1]}/{n}', 'wb').write(bytes(1 << 20))"
    with paused(*volume.servers[1:]):
        writer = subprocess.Popen([sys.executable, "-c", program, mount.path])
        with pytest.raises(subprocess.TimeoutExpired):
            writer.wait(1.5)
        assert not (mount / "17").exists()
    assert writer.wait(30) == 0


def test_a_signal_after_the_unmount_abandons_nothing(volume, mount):
    mount.pin("all", "client")
    write_synced(mount / "file", b"old")
    with paused(*volume.servers[1:]):
        (mount / "file").write_bytes(noise(1, 300 * KIB))
        subprocess.run(["fusermount3", "-u", mount.path], check=True)
        for _ in range(2):
            time.sleep(0.2)
            mount.send(signal.SIGTERM)
    mount.expect_exit(0)
    mount.start()
    assert (mount / "file").read_bytes() == noise(1, 300 * KIB)


@pytest.mark.sanitize
@pytest.mark.parametrize("event", ["SIGTERM", "sync -f", "five seconds"])
def test_a_store_to_a_mapping_survives(mount, event):
    write_synced(mount / "file", bytes(64 * KIB))
    with mapped(mount / "file") as store:
        store(5000, 7)
        if event == "SIGTERM":
            mount.stop()
        elif event == "sync -f":
            subprocess.run(["sync", "-f", mount / "file"], check=True)
            mount.kill()
        else:
            time.sleep(5)
            mount.kill()
    mount.start()
    assert (mount / "file").read_bytes()[5000] == 7


@pytest.mark.servers(1)
@pytest.mark.parametrize("option", ["dirsync", "sync"])
def test_each_change_under_a_synchronous_mount_is_durable_when_it_returns(volume, option):
    mount = volume.mount(option)
    file = mount / "file"
    changes = [
        (lambda: (mount / "folder").mkdir(), lambda: (mount / "folder").is_dir()),
        (lambda: os.close(os.open(mount / "new", os.O_CREAT)), lambda: (mount / "new").exists()),
        (lambda: os.rename(mount / "new", file), file.exists),
        (lambda: os.link(file, mount / "link"), lambda: file.stat().st_nlink == 2),
        (lambda: os.unlink(mount / "link"), lambda: file.stat().st_nlink == 1),
    ] if option == "dirsync" else [
        (lambda: file.write_bytes(b"data"), lambda: file.read_bytes() == b"data"),
        (lambda: os.truncate(file, 9), lambda: file.stat().st_size == 9),
        (lambda: os.setxattr(file, "user.a", b"1"), lambda: os.listxattr(file) == ["user.a"]),
        (lambda: (mount / "folder").mkdir(), lambda: (mount / "folder").is_dir()),
    ]
    for change, took_effect in changes:
        mount.pin("all", "client")
        change()
        cut_power(mount)
        assert took_effect()


@pytest.mark.sanitize
@pytest.mark.servers(1)
def test_a_lazily_unmounted_process_leaves_its_successor_mounted(volume, mount):
    write_synced(mount / "file", bytes(4 * KIB))
    with mapped(mount / "file") as store:
        store(0, 7)
        subprocess.run(["umount", "-l", mount.path], check=True)
        old, mount.child = mount.child, None
        mount.start()
        old.terminate()
        assert old.wait(30) == 0
    assert mount.path in mountpoints()
    assert (mount / "file").read_bytes()[0] == 7


@pytest.mark.servers(1)
def test_a_background_mount_stays_in_its_process_group_until_it_is_mounted(scratch, volume):
    """autofs lets only the group that it asked touch the mountpoint."""
    (scratch / "mnt").mkdir()
    with paused(volume.servers[0]):
        command = subprocess.Popen([ABACUS, "mount", volume.address, scratch / "mnt", "--credential",
                                    volume.credential], process_group=0)
        [pid] = wait_until(lambda: set(processes_in(scratch)) - {command.pid, volume.servers[0].pid}, "the fork")
        wait_until(lambda: os.readlink(f"/proc/{pid}/fd/0") == "/dev/null" and "log" in os.readlink(
            f"/proc/{pid}/fd/2"), "the process to let go of its caller's files")
        assert os.getpgid(pid) == command.pid
    assert command.wait(30) == 0
    assert os.getsid(pid) == pid
    subprocess.run(["umount", scratch / "mnt"], check=True)


def is_invalidating(pid):
    """Whether one of the process's threads is in an uninterruptible wait."""
    return any(") D " in each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/stat"))


@pytest.mark.deadline(40)
def test_a_mount_that_is_killed_while_it_drops_pages_ends_and_frees_its_callers(volume, mount):
    with open(mount / "file", "wb") as file:
        for offset in (0, 500 * MIB):
            os.pwrite(file.fileno(), noise(1, MIB), offset)
    fsync_path(mount / "file")
    mount.unmount()
    mount.start()
    mount.pin("all", "client")

    def python(program):
        return subprocess.Popen([sys.executable, "-c", f"import os, sys; {program}", mount / "file"],
                                stderr=subprocess.DEVNULL)

    descriptor = os.open(mount / "file", os.O_RDONLY)
    try:
        assert os.read(descriptor, 1)
        with paused(*volume.servers[1:]):
            reader = python(f"os.pread(os.open(sys.argv[1], os.O_RDONLY), {MIB}, {500 * MIB})")
            wait_until(lambda: "folio" in Path(f"/proc/{reader.pid}/wchan").read_text(), "the read to block")
            writer = python(f"os.write(os.open(sys.argv[1], os.O_WRONLY), bytes({mmap.PAGESIZE}))")
            wait_until(lambda: is_invalidating(mount.pid), "the drop to wait for that read")
            mount.send(signal.SIGKILL)
            assert [mount.child.wait(10), reader.wait(10), writer.wait(10)] == [-signal.SIGKILL, 1, 1]
            mount.child = None
    finally:
        if mount.child:
            subprocess.run(["umount", "-fl", mount.path])
        with contextlib.suppress(OSError):
            os.close(descriptor)
