"""RENAME_WHITEOUT, O_TMPFILE and birth times."""

import ctypes
import errno
import os
import stat
import subprocess
import time

import pytest
from harness import MIB, abacus, fsync_path, noise, wait_until

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_WHITEOUT = 1, 4

pytestmark = pytest.mark.servers(1)


def rename(source, target, flags):
    """Returns the errno."""
    libc = ctypes.CDLL(None, use_errno=True)
    failed = libc.renameat2(AT_FDCWD, os.fsencode(source), AT_FDCWD, os.fsencode(target), flags)
    return ctypes.get_errno() if failed else 0


def is_whiteout(path):
    status = os.lstat(path)
    return (status.st_mode, status.st_rdev, status.st_nlink) == (stat.S_IFCHR, 0, 1)


def link(descriptor, path):
    """A directory's descriptor makes Python call linkat(), which can follow the link in /proc."""
    own = os.open("/proc/self/fd", os.O_PATH)
    try:
        os.link(str(descriptor), path, src_dir_fd=own)
    finally:
        os.close(own)


def birth_ns(path):
    return int(subprocess.check_output(["stat", "--format=%.9W", path], text=True).replace(".", ""))


def test_a_rename_leaves_a_whiteout_in_the_same_step(placed):
    a, b = placed
    (a / "directory/inner").mkdir(parents=True)
    for name in ("file", "taken"):
        (a / name).write_text(name)
    assert rename(a / "file", a / "taken", RENAME_WHITEOUT | RENAME_NOREPLACE) == errno.EEXIST
    assert (b / "file").read_text() == "file"
    assert rename(a / "file", a / "taken", RENAME_WHITEOUT) == 0
    assert rename(a / "directory/inner", a / "outer", RENAME_WHITEOUT | RENAME_NOREPLACE) == 0
    for each in placed:
        assert is_whiteout(each / "file") and is_whiteout(each / "directory/inner")
        assert (each / "taken").read_text() == "file" and (each / "outer").is_dir()
        assert (each / "directory").stat().st_nlink == 2
    abacus("check", a)


def test_the_volume_is_an_overlays_upper_layer(scratch, mount):
    for name in ("lower/tree/deep", "merged"):
        (scratch / name).mkdir(parents=True)
    for name in ("edited", "moved", "removed", "tree/deep/old"):
        (scratch / "lower" / name).write_text(name + "\n")
    for name in ("upper", "work"):
        (mount / name).mkdir()
    overlay = f"mount -t overlay -o lowerdir=lower,upperdir={mount / 'upper'},workdir={mount / 'work'} overlay merged"
    script = f"""{overlay}
        (cd merged; echo more >>edited; mv moved renamed; rm -r removed tree; mkdir tree; echo new >tree/new)
        umount merged; {overlay}
        cd merged; find . -type f | sort; cat edited renamed"""
    output = subprocess.check_output(["unshare", "--mount", "sh", "-ec", script], cwd=scratch, text=True)
    assert output.split() == ["./edited", "./renamed", "./tree/new", "edited", "more", "moved"]
    assert is_whiteout(mount / "upper/moved") and (scratch / "lower/edited").read_text() == "edited\n"
    abacus("check", mount)


def test_a_temporary_file_has_no_name_until_it_is_linked_and_then_stays(volume, placed):
    a, b = placed
    (a / "elsewhere").mkdir()
    (a / "taken").touch()
    data = noise(1, MIB)
    with open(os.open(a, os.O_TMPFILE | os.O_RDWR, 0o640), "r+b", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())
        status = os.fstat(file.fileno())
        assert (status.st_nlink, status.st_mode, os.listxattr(file.fileno())) == (0, stat.S_IFREG | 0o640, [])
        assert sorted(os.listdir(b)) == ["elsewhere", "taken"]
        abacus("check", b)
        with pytest.raises(FileExistsError):
            link(file.fileno(), a / "taken")
        link(file.fileno(), a / "elsewhere/kept")
        assert os.fstat(file.fileno()).st_nlink == 1
        link(file.fileno(), a / "again")
    assert ((b / "again").stat().st_ino, (b / "again").stat().st_nlink) == (status.st_ino, 2)
    for each in placed:
        each.unmount()
    volume.servers[0].stop()
    volume.restart()
    assert (b / "elsewhere/kept").read_bytes() == data
    abacus("check", b)


def test_a_temporary_file_goes_with_its_last_descriptor(mount):
    def used():
        return mount.status()["servers"][0]["used_bytes"]

    first = os.open(mount, os.O_TMPFILE | os.O_WRONLY | os.O_EXCL)
    os.write(first, noise(1, 4 * MIB))
    os.fsync(first)
    with pytest.raises(FileNotFoundError):
        link(first, mount / "forbidden")
    with open(f"/proc/self/fd/{first}", "rb") as second:
        os.close(first)
        wait_until(lambda: used() >= 4 * MIB, "the space to be counted")
        assert second.read() == noise(1, 4 * MIB)
    wait_until(lambda: used() < MIB, "the space to be freed")


def test_a_restricted_client_makes_temporary_files_and_whiteouts_as_its_own_user(scratch, volume, mount):
    (mount / "home").mkdir()
    os.chown(mount / "home", 1234, 1234)
    fsync_path(mount.path)
    abacus("credential", "issue", "user", "-o", scratch / "user", "--subtree", "/home", "--uid", "1234",
           "--volume", volume.address, "--credential", volume.credential)
    confined = volume.mount(credential=scratch / "user")
    with open(os.open(confined, os.O_TMPFILE | os.O_WRONLY, 0o600), "wb", buffering=0) as file:
        file.write(b"text")
        os.fsync(file.fileno())
        link(file.fileno(), confined / "first")
    assert rename(confined / "first", confined / "second", RENAME_WHITEOUT) == 0
    assert is_whiteout(mount / "home/first") and (mount / "home/second").read_bytes() == b"text"
    assert [os.lstat(mount / "home" / name).st_uid for name in ("first", "second")] == [1234, 1234]
    (mount / "home/roots").mkdir(0o755)
    with pytest.raises(PermissionError):
        os.open(confined / "roots", os.O_TMPFILE | os.O_WRONLY)


def test_the_birth_time_is_that_of_creation_whatever_happens_later(placed):
    a, b = placed
    before = time.time_ns()
    (a / "file").touch()
    (a / "directory").mkdir()
    os.mknod(a / "device", stat.S_IFCHR | 0o600, os.makedev(259, 70000))
    born = {name: birth_ns(a / name) for name in ("file", "directory", "device")}
    assert all(before <= each <= time.time_ns() for each in born.values())
    (b / "file").write_text("text")
    for name, expected in born.items():
        os.utime(b / name, ns=(1, 2))
        os.rename(b / name, b / f"{name}.moved")
        assert [birth_ns(each / f"{name}.moved") for each in placed] == [expected, expected]
        # The first of these asks for the birth time, and so makes the kernel send STATX.
        with_birth, without = (
            subprocess.check_output(["stat", "--cached=never", f"--format=%f %h %i %s %b %t %T %x %y %z|{more}",
                                     a / f"{name}.moved"]).partition(b"|")[0] for more in ("%W", ""))
        assert with_birth == without
