"""Remounting, access times, and file handles."""

import ctypes
import errno
import os
import struct
from pathlib import Path

import pytest
from harness import ABACUS, abacus, fsync_path, run, wait_until
from syscalls import AT_FDCWD, checked, fails_with, libc
from test_commands import in_private_mounts

pytestmark = pytest.mark.servers(1)


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    checked(libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0))
    return handle


def through_handle(mount, handle, use):
    root = os.open(mount, os.O_RDONLY)
    descriptor = libc.open_by_handle_at(root, handle, os.O_RDONLY)
    os.close(root)
    checked(min(descriptor, 0))
    try:
        return use(Path(f"/proc/self/fd/{descriptor}"))
    finally:
        os.close(descriptor)


@pytest.mark.sanitize
def test_a_file_handle_outlives_the_mount_and_the_manager_but_not_its_file(volume, mount):
    (mount / "a/b").mkdir(parents=True)
    for name in ("a/b/file", "gone"):
        (mount / name).write_text("text")
    file, folder, gone = (handle_of(mount / name) for name in ("a/b/file", "a/b", "gone"))
    os.rename(mount / "a", mount / "moved")
    (mount / "gone").unlink()
    fsync_path(mount.path)
    volume.crash()
    volume.restart()
    assert through_handle(mount, file, Path.read_text) == "text"
    assert through_handle(mount, folder, Path.readlink) == mount / "moved/b"
    assert fails_with(lambda: through_handle(mount, gone, Path.read_text)) == errno.ESTALE


@pytest.mark.parametrize("place", ["client", "server"])
@pytest.mark.parametrize("option, changes", [
    ("defaults", [False, False]), ("relatime", [True, False]), ("strictatime", [True, True])])
def test_reading_sets_the_access_time_as_asked(volume, option, changes, place):
    mount = volume.mount(option)
    mount.pin("all", place)
    (mount / "folder").mkdir()
    (mount / "folder/file").write_text("text")

    def changed_by(path, read):
        before = path.stat()
        read(path)
        after = path.stat()
        assert (after.st_mtime_ns, after.st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)
        return after.st_atime_ns > before.st_atime_ns

    def read_unnoticed(path):
        with open(os.open(path, os.O_RDONLY | os.O_NOATIME)) as file:
            file.read()

    assert not changed_by(mount / "folder/file", read_unnoticed)  # and now the kernel has the page
    assert [changed_by(mount / "folder/file", Path.read_text) for _ in changes] == changes
    assert [changed_by(mount / "folder", os.listdir) for _ in changes] == changes


@pytest.mark.parametrize("source", ["", '--fstab "$S/fstab"'], ids=["mount table", "fstab"])
def test_mount_remounts_through_the_helper(scratch, volume, source):
    for name in ("mnt", "sbin"):
        (scratch / name).mkdir()
    for helper in ("mount.abacus", "mount.fuse.abacus", "umount.fuse.abacus"):
        (scratch / "sbin" / helper).symlink_to(ABACUS)
    (scratch / "fstab").write_text(f"{volume.address} {scratch}/mnt abacus credential={volume.credential} 0 0\n")
    output = in_private_mounts(
        f"""mount -t overlay -o "lowerdir=$S/sbin:/sbin" overlay /sbin
        mount --fstab "$S/fstab" "$S/mnt"
        trap 'umount -c "$S/mnt"' EXIT
        for options in ro rw,noexec,relatime exec,strictatime noatime; do
            mount {source} -o remount,$options "$S/mnt"
            findmnt -no VFS-OPTIONS "$S/mnt"
        done""", S=scratch)
    assert output.split() == ["ro,nosuid,nodev,noatime", "rw,nosuid,nodev,noexec,relatime", "rw,nosuid,nodev",
                              "rw,nosuid,nodev,noatime"]


def test_a_remount_takes_effect_in_the_running_mount(scratch, volume, mount):
    mount.pin("all", "client")
    with open(mount / "file", "w") as file:
        file.write("text")
        assert b"open for writing" in run("mount", volume.address, mount, "-o", "remount,ro").stderr
    assert b"no AbacusFS mount" in run("mount", volume.address, scratch, "-o", "remount,ro").stderr
    abacus("mount", volume.address, mount, "-o", "remount,sync,relatime")
    written = (mount / "file").stat().st_atime_ns
    wait_until(lambda: (mount / "file").read_text() and (mount / "file").stat().st_atime_ns > written, "the time")
    (mount / "folder").mkdir()
    mount.kill()
    mount.start()
    assert (mount / "folder").is_dir()
