"""One mount against what ext4 does."""

import ctypes
import errno
import mmap
import os
import stat
import subprocess

import pytest
from harness import KIB, MIB, noise
from syscalls import (
    PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, ZERO_RANGE, as_user, fails_with, fallocate, libc, rename2,
)


@pytest.mark.sanitize
def test_every_type_of_file_keeps_its_attributes_through_a_restart(volume, placed):
    a, b = placed
    (a / "file").write_bytes(b"data")
    (a / "directory").mkdir()
    os.link(a / "file", a / "directory/link")
    os.symlink("file", a / "symlink")
    for name, kind in [("fifo", stat.S_IFIFO), ("socket", stat.S_IFSOCK), ("char", stat.S_IFCHR),
                       ("block", stat.S_IFBLK)]:
        os.mknod(a / name, kind | 0o640, os.makedev(259, 70000))
    for number, path in enumerate(sorted(a.path.iterdir())):
        os.chown(path, 1000 + number, 2000, follow_symlinks=False)
        os.utime(path, ns=(-1_000_000_001, 9_000_000_000_123_456_789), follow_symlinks=False)

    def described(mount):
        found = {path.name: path.lstat() for path in mount.path.iterdir()}
        return {name: (each.st_mode, each.st_ino, each.st_nlink, each.st_uid, each.st_size, each.st_rdev,
                       each.st_atime_ns, each.st_mtime_ns, each.st_ctime_ns) for name, each in found.items()}

    before = described(a)
    assert before["file"][2:8] == (2, 1004, 4, 0, -1_000_000_001, 9_000_000_000_123_456_789)
    assert before["block"][5] == os.makedev(259, 70000)
    assert described(b) == before
    volume.stop()
    volume.restart()
    assert described(b) == before


def test_names_are_bytes(placed):
    a, b = placed
    root, other = os.fsencode(a), os.fsencode(b)
    for name in [b"\xff\xfe", b"two\nlines", b"\x1b[2J", b"n" * 255]:
        path = root + b"/" + name
        os.symlink(name * 3, path)
        assert os.listdir(other) == [name]
        assert os.readlink(other + b"/" + name) == name * 3
        os.unlink(path)
        attribute = (b"user." + name)[:255]
        os.setxattr(a.path, attribute, name)
        assert os.listxattr(b.path) == [os.fsdecode(attribute)]
        assert os.getxattr(b.path, attribute) == name
        os.removexattr(a.path, attribute)
    (a / "short").touch()
    too_long = a / ("n" * 256)
    for attempt in [too_long.touch, too_long.mkdir, too_long.stat, lambda: os.rename(a / "short", too_long)]:
        assert fails_with(attempt) == errno.ENAMETOOLONG


def test_unlinking_each_entry_while_listing_shows_each_once(mount):
    (mount / "many").mkdir()
    names = [f"entry-{n}" for n in range(10000)]
    for name in names:
        os.mknod(mount / "many" / name)
    seen = []
    for entry in os.scandir(mount / "many"):
        seen.append(entry.name)
        os.unlink(entry.path)
    assert sorted(seen) == sorted(names)
    (mount / "many").rmdir()


def test_seekdir_goes_back_to_where_telldir_was(mount):
    for n in range(4000):
        os.mknod(mount / f"{n:05}")
    libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long
    stream = ctypes.c_void_p(libc.opendir(os.fsencode(mount)))
    name_offset = 19
    places = [(libc.telldir(stream), ctypes.string_at(libc.readdir(stream) + name_offset)) for _ in range(4002)]
    assert libc.readdir(stream) is None
    for place, name in [places[n] for n in (3, 3999, 700, 1, 2500, 0)]:
        libc.seekdir(stream, ctypes.c_long(place))
        assert ctypes.string_at(libc.readdir(stream) + name_offset) == name
    libc.closedir(stream)


def test_rename_can_refuse_to_replace_and_can_exchange(placed):
    a, b = placed
    (a / "left/inner").mkdir(parents=True)
    (a / "right").mkdir()
    (a / "right/file").write_text("file")
    assert fails_with(lambda: rename2(a / "right/file", a / "left/inner", RENAME_NOREPLACE)) == errno.EEXIST
    assert fails_with(lambda: rename2(a / "left", a / "left/inner", RENAME_EXCHANGE)) == errno.EINVAL
    assert fails_with(lambda: os.rename(a / "left", a / "right")) == errno.ENOTEMPTY
    rename2(a / "right/file", a / "left/inner", RENAME_EXCHANGE)
    assert (b / "left/inner").read_text() == "file"
    assert [(b / name).stat().st_nlink for name in ("left", "right")] == [2, 3]
    assert (b / "right/file/..").stat().st_ino == (b / "right").stat().st_ino


@pytest.mark.sanitize
@pytest.mark.parametrize("synced", [False, True])
def test_a_mapped_file_that_shrinks_and_grows_again_has_zeros(placed, synced):
    a, b = placed
    with open(a / "file", "w+b") as file:
        file.truncate(MIB)
        with mmap.mmap(file.fileno(), MIB) as mapping:
            mapping[:] = b"x" * MIB
            if synced:
                mapping.flush()
            file.truncate(100)
            file.truncate(MIB)
            assert mapping[:] == b"x" * 100 + bytes(MIB - 100)
    assert (b / "file").read_bytes() == b"x" * 100 + bytes(MIB - 100)


def test_a_date_set_before_close_survives_write_back(placed):
    a, b = placed
    in_2020 = 1_590_000_000_123_456_789
    with open(a / "file", "wb", buffering=0) as file:
        file.write(noise(1, 3 * MIB + 5))
        os.utime(file.fileno(), ns=(in_2020, in_2020))
    a.unmount()
    assert (b / "file").stat().st_mtime_ns == in_2020


def test_a_date_set_after_stores_to_a_mapping_survives_their_write_back(mount):
    (mount / "file").write_bytes(bytes(8 * KIB))
    with open(mount / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0] = 1
        os.utime(file.fileno(), ns=(2020, 2020))
    assert ((mount / "file").read_bytes()[0], (mount / "file").stat().st_mtime_ns) == (1, 2020)


def test_a_directory_of_files_with_large_attributes_can_be_listed(mounts):
    a, b = mounts
    for n in range(280):
        (a / str(n)).touch()
        for name in ("user.one", "user.two"):
            os.setxattr(a / str(n), name, b"x" * 65000)
    a.unmount()
    assert len(os.listdir(b)) == 280


def test_holes_cost_nothing_and_can_be_found(placed):
    a, b = placed
    far = 1 << 40
    with open(a / "sparse", "w+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"a" * 8 * MIB, 0)
        os.pwrite(file.fileno(), b"z", far)
        fallocate(file.fileno(), PUNCH_HOLE, MIB, 6 * MIB)
        fallocate(file.fileno(), ZERO_RANGE, 10, 5)
        os.posix_fallocate(file.fileno(), far, 100)
    with open(b / "sparse", "rb", buffering=0) as file:
        descriptor = file.fileno()
        found = os.fstat(descriptor)
        assert found.st_size == far + 100
        assert 2 * MIB <= found.st_blocks * 512 < 3 * MIB
        assert file.read(8 * MIB) == b"a" * 10 + bytes(5) + b"a" * (MIB - 15) + bytes(6 * MIB) + b"a" * MIB
        assert os.pread(descriptor, 200, far - 1) == b"\0z" + bytes(99)
        assert os.lseek(descriptor, 0, os.SEEK_HOLE) == MIB
        assert os.lseek(descriptor, MIB, os.SEEK_DATA) == 7 * MIB
        assert os.lseek(descriptor, 8 * MIB, os.SEEK_DATA) == far
        assert fails_with(lambda: os.lseek(descriptor, far + 100, os.SEEK_DATA)) == errno.ENXIO


@pytest.mark.parametrize("flags", [os.O_WRONLY | os.O_SYNC, os.O_RDWR | os.O_DSYNC,
                                   os.O_RDWR | os.O_DIRECT | os.O_DSYNC])
def test_a_synchronous_write_survives_the_death_of_its_mount(volume, mount, flags):
    block = mmap.mmap(-1, 8 * KIB)
    block[:] = noise(3, 8 * KIB)
    descriptor = os.open(mount / "file", os.O_CREAT | flags)
    assert os.write(descriptor, block) == 8 * KIB
    mount.kill()
    assert fails_with(lambda: os.close(descriptor)) == errno.ENOTCONN
    mount.start()
    assert (mount / "file").read_bytes() == noise(3, 8 * KIB)


def test_a_descriptor_that_appends_can_be_mapped(mount):
    with open(mount / "file", "a+b", buffering=0) as file:
        file.write(b"first")
        with mmap.mmap(file.fileno(), 5) as mapping:
            assert mapping[:] == b"first"


@pytest.mark.sanitize
def test_copy_file_range_runs_as_an_object_that_can_be_on_a_server(mounts):
    a, b = mounts
    data = noise(4, 9 * MIB + 11)
    (a / "source").write_bytes(data)
    # With the same template, the target would share the data.
    a.set_stack("cache,raid:1+1")
    a.pin("copy", "server")
    subprocess.run(["cp", a / "source", a / "target"], check=True)
    [copier] = [each for each in a.status("target")["objects"] if each["kind"] == "copy"]
    assert copier["location"] == "server"
    assert copier["bytes_in"] + copier["bytes_out"] < 4 * KIB
    assert (a / "target").read_bytes() == (b / "target").read_bytes() == data


def test_extended_attributes_follow_their_flags_and_limit(placed):
    a, b = placed
    (a / "file").touch()
    assert fails_with(lambda: os.setxattr(a / "file", "user.k", b"", os.XATTR_REPLACE)) == errno.ENODATA
    os.setxattr(a / "file", "user.k", b"")
    assert fails_with(lambda: os.setxattr(b / "file", "user.k", b"", os.XATTR_CREATE)) == errno.EEXIST
    assert fails_with(lambda: os.setxattr(a / "file", "other.k", b"")) == errno.EOPNOTSUPP
    os.setxattr(a / "file", "trusted.big", noise(5, 64 * KIB))
    assert fails_with(lambda: os.setxattr(a / "file", "user.big", bytes(64 * KIB))) == errno.ENOSPC
    assert os.getxattr(b / "file", "trusted.big") == noise(5, 64 * KIB)
    assert os.getxattr(b / "file", "user.k") == b""
    assert as_user(1000, "getfattr", "-m-", b / "file").stdout.split()[3:] == [b"user.k"]


def test_permissions_hold_for_every_user_of_a_mount(placed):
    a, b = placed
    (a / "secret").write_text("secret")
    os.chown(a / "secret", 0, 3000)
    os.chmod(a / "secret", 0o640)
    assert as_user(1000, "cat", b / "secret").returncode != 0
    assert as_user(1000, "cat", b / "secret", groups=[3000]).stdout == b"secret"
    os.chmod(a / "secret", 0o600)
    assert as_user(1000, "cat", b / "secret", groups=[3000]).returncode != 0

    (a / "shared").mkdir()
    os.chown(a / "shared", 0, 3000)
    os.chmod(a / "shared", 0o3777)
    assert as_user(1000, "mkdir", b / "shared/mine").returncode == 0
    made = (a / "shared/mine").stat()
    assert (made.st_uid, made.st_gid, made.st_mode & stat.S_ISGID) == (1000, 3000, stat.S_ISGID)
    assert as_user(1001, "rmdir", a / "shared/mine").returncode != 0


@pytest.mark.parametrize("command", ["echo x >>$0", "echo x 1<>$0", ": >$0", "truncate -s 1 $0"])
def test_a_write_by_another_user_clears_the_set_id_bits(mount, command):
    (mount / "program").write_text("program")
    os.chmod(mount / "program", 0o6777)
    assert (mount / "program").stat().st_mode & 0o7777 == 0o6777
    assert as_user(1000, "sh", "-c", command, mount / "program").returncode == 0
    assert (mount / "program").stat().st_mode & 0o7777 == 0o777


def test_acls_are_enforced_inherited_and_kept_in_step_with_the_mode(placed, scratch):
    a, b = placed
    script = """set -e; umask 077; mkdir -m 755 d; setfacl -m d:u:1000:rwx,d:o::- d
        echo text >d/file; mkdir d/sub; mkfifo d/fifo; touch d/sub/narrowed plain; chmod 640 d/sub/narrowed
        setfacl -m u:1001:r plain; setfacl -b plain; setfacl -m g::rw d/fifo"""
    report = "getfacl -n d d/file d/sub d/fifo d/sub/narrowed plain; stat -c %a d/file d/sub/narrowed plain"
    (scratch / "local").mkdir()
    subprocess.run(["sh", "-c", script], cwd=scratch / "local", check=True)
    subprocess.run(["sh", "-c", script], cwd=a, check=True)
    expected = subprocess.check_output(["sh", "-c", report], cwd=scratch / "local")
    assert subprocess.check_output(["sh", "-c", report], cwd=b) == expected
    assert as_user(1000, "cat", b / "d/file").stdout == b"text\n"
    assert as_user(1001, "cat", b / "d/file").returncode != 0
    subprocess.run(["setfacl", "-x", "u:1000", a / "d/file"], check=True)
    assert as_user(1000, "cat", b / "d/file").returncode != 0


def test_a_removed_directory_that_is_still_open_is_empty_and_takes_no_entries(placed):
    a, b = placed
    (a / "gone").mkdir()
    descriptor = os.open(a / "gone", os.O_RDONLY)
    (b / "gone").rmdir()
    b.unmount()
    assert os.fstat(descriptor).st_nlink == 0
    assert os.listdir(descriptor) == []
    assert fails_with(lambda: os.mkdir("child", dir_fd=descriptor)) == errno.ENOENT
    os.close(descriptor)
