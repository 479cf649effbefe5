"""What two mounts of one volume see of each other."""

import errno
import mmap
import os
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import KIB, MIB, fsync_path, noise, repeats, wait_until


def together(*functions):
    with ThreadPoolExecutor(len(functions)) as pool:
        return [each.result() for each in [pool.submit(function) for function in functions]]


@pytest.mark.sanitize
def test_an_append_shows_at_once_in_the_size_seen_elsewhere(placed):
    a, b = placed
    with open(a / "log", "ab", buffering=0) as log:
        for count in range(1, 20):
            log.write(bytes(4 * KIB))
            assert (b / "log").stat().st_size == count * 4 * KIB


def test_a_follower_sees_each_finished_write_and_never_zeros(placed):
    a, b = placed
    data = noise(1, 300 * KIB).replace(b"\0", b"\1")
    with open(a / "log", "wb", buffering=0) as log, open(b / "log", "rb", buffering=0) as follower:
        for start in range(0, 30000, 1000):
            log.write(data[start:start + 1000])
            assert follower.read() == data[start:start + 1000]

        def write():
            for start in range(30000, len(data), 777):
                log.write(data[start:start + 777])

        def follow():
            seen = data[:30000]
            while len(seen) < len(data):
                seen += follower.read()
                assert data.startswith(seen)

        together(write, follow)


@pytest.mark.parametrize("access", [pytest.param(os.O_WRONLY, marks=pytest.mark.sanitize), os.O_RDWR])
def test_appends_from_two_mounts_keep_every_line_whole(placed, access):
    a, b = placed
    (a / "log").touch()
    count = repeats(1000)
    lines = {who: [f"{who} {n} {'x' * (n * 37 % 700)}\n".encode() for n in range(count)] for who in "ab"}

    def append(mount, who):
        descriptor = os.open(mount / "log", access | os.O_APPEND)
        for line in lines[who]:
            assert os.write(descriptor, line) == len(line)
        os.close(descriptor)

    together(lambda: append(a, "a"), lambda: append(b, "b"))
    for mount in placed:
        found = (mount / "log").read_bytes().splitlines(keepends=True)
        assert len(found) == 2 * count
        for who in "ab":
            assert [line for line in found if line.startswith(who.encode())] == lines[who]


def test_the_size_never_falls_while_a_listing_races_with_appends(placed):
    a, b = placed
    (a / "log").touch()
    finished = threading.Event()

    def append():
        try:
            with open(a / "log", "ab", buffering=0) as log:
                for count in range(1, 400):
                    log.write(b"x" * 100)
                    assert os.fstat(log.fileno()).st_size == 100 * count
        finally:
            finished.set()

    def watch(mount):
        size = 0
        while not finished.is_set():
            [now] = [entry.stat().st_size for entry in os.scandir(mount)]
            assert now >= size
            size = now

    together(append, lambda: watch(a), lambda: watch(b))


@pytest.mark.sanitize
def test_a_descriptor_works_on_after_another_mount_renames_over_its_file(placed):
    a, b = placed
    (a / "file").write_bytes(b"old contents")
    with open(a / "file", "r+b", buffering=0) as file:
        (b / "new").write_bytes(b"new")
        os.rename(b / "new", b / "file")
        b.unmount()  # so that only the descriptor keeps the old file alive
        assert (a / "file").read_bytes() == b"new"
        assert file.read() == b"old contents"
        file.write(b"!")
        os.fchmod(file.fileno(), 0o600)
        os.utime(file.fileno(), ns=(1, 2))
        os.fsync(file.fileno())
        found = os.fstat(file.fileno())
        assert (found.st_nlink, stat.S_IMODE(found.st_mode), found.st_mtime_ns) == (0, 0o600, 2)
        assert os.pread(file.fileno(), 100, 0) == b"old contents!"


def test_an_unlinked_file_gives_its_space_back_when_closed_elsewhere(mounts):
    a, b = mounts

    def used():
        return sum(server["used_bytes"] for server in a.status()["servers"])

    (a / "file").write_bytes(noise(2, 16 * MIB))
    fsync_path(a / "file")
    wait_until(lambda: used() > 16 * MIB, "the file to be counted")
    with open(b / "file", "rb") as file:
        (a / "file").unlink()
        fsync_path(a.path)
        assert file.read() == noise(2, 16 * MIB)
    wait_until(lambda: used() < 4 * MIB, "the space to come back")


def test_a_change_of_name_or_mode_is_seen_by_the_very_next_call(placed):
    a, b = placed
    (a / "0").write_bytes(b"x")
    for n in range(30):
        writer, reader = (a, b) if n % 2 else (b, a)
        assert not (reader / str(n + 1)).exists()
        assert (reader / str(n)).exists()
        os.rename(writer / str(n), writer / str(n + 1))
        assert not (reader / str(n)).exists()
        assert os.listdir(reader) == [str(n + 1)]
        assert (reader / str(n + 1)).exists()
        os.chmod(writer / str(n + 1), 0o600 + n)
        assert stat.S_IMODE((reader / str(n + 1)).stat().st_mode) == 0o600 + n


def test_an_overwrite_is_seen_even_if_size_and_time_are_put_back(placed):
    a, b = placed
    (a / "file").write_bytes(b"0" * 8192)
    os.utime(a / "file", ns=(5, 5))
    with open(a / "file", "r+b", buffering=0) as writer, open(b / "file", "rb", buffering=0) as reader:
        for digit in b"123456789":
            assert len(os.pread(reader.fileno(), 8192, 0)) == 8192
            os.pwrite(writer.fileno(), bytes([digit]) * 8192, 0)
            os.utime(writer.fileno(), ns=(5, 5))
            assert os.pread(reader.fileno(), 8192, 0) == bytes([digit]) * 8192


def test_a_shared_mapping_is_coherent_at_msync(placed):
    a, b = placed
    (a / "file").write_bytes(bytes(8192))
    with open(a / "file", "r+b") as one, open(b / "file", "r+b") as other:
        with mmap.mmap(one.fileno(), 0) as writer, mmap.mmap(other.fileno(), 0) as reader:
            assert reader[5000] == 0
            writer[5000] = 7
            writer.flush()
            wait_until(lambda: reader[5000] == 7, "the other mapping to show the byte", 5)
            writer[5001] = 8
            writer.flush()
            assert os.pread(other.fileno(), 2, 5000) == b"\7\10"


def test_exactly_one_of_two_exclusive_creates_wins(placed):
    def create(mount, flags):
        won = set()
        for n in range(150):
            try:
                os.close(os.open(mount / f"{flags}-{n}", os.O_CREAT | os.O_WRONLY | flags))
                won.add(n)
            except FileExistsError:
                pass
        return won

    a, b = placed
    first, second = together(lambda: create(a, os.O_EXCL), lambda: create(b, os.O_EXCL))
    assert (first | second, first & second) == (set(range(150)), set())
    assert together(lambda: create(a, os.O_TRUNC), lambda: create(b, os.O_TRUNC)) == [set(range(150))] * 2


def test_a_directory_that_moved_elsewhere_can_be_moved_on_at_once(placed):
    a, b = placed
    for name in ("new/job", "running", "done"):
        (a / name).mkdir(parents=True)
    (a / "new/job/file").touch()
    os.rename(b / "new/job", b / "running/job")
    os.rename(a / "running/job", a / "done/job")
    assert os.listdir(b / "done/job") == ["file"]


def test_crossing_renames_never_make_a_cycle(placed):
    a, b = placed
    for n in range(25):
        for name in "xy":
            (a / f"{n}/{name}").mkdir(parents=True)

        def move(mount, source, target):
            try:
                os.rename(mount / f"{n}/{source}", mount / f"{n}/{target}/{source}")
                return 1
            except OSError as error:
                assert error.errno in (errno.ENOENT, errno.EINVAL)
                return 0

        assert sum(together(lambda: move(a, "x", "y"), lambda: move(b, "y", "x"))) == 1
        assert len(list((b / str(n)).rglob("*"))) == 2


@pytest.mark.sanitize
def test_truncates_and_renames_do_not_deadlock_with_reads_and_lookups(placed):
    a, b = placed
    for n in range(4):
        (b / f"f{n}").write_bytes(b"d" * 300 * KIB)
    finished = threading.Event()

    def disturb(mount, first):
        for n in range(repeats(60)):
            name = f"f{first + n % 2}"
            os.truncate(mount / name, n * 4099)
            os.rename(mount / name, mount / f"{name}.moved")
            (mount / f"{name}.moved").write_bytes(b"d" * 300 * KIB)
            os.rename(mount / f"{name}.moved", mount / name)

    def read():
        reads = 0
        while not finished.is_set():
            for name in os.listdir(a):
                try:
                    # As on ext4, a read that overlaps a truncation may see zeros in the part that was cut.
                    assert set((a / name).read_bytes()) <= set(b"d\0")
                    reads += 1
                except FileNotFoundError:
                    pass
        return reads

    def disturb_both():
        try:
            together(lambda: disturb(b, 0), lambda: disturb(a, 2))
        finally:
            finished.set()

    assert min(together(read, read, disturb_both)[:2]) > 0


def test_a_read_that_waits_long_for_its_lease_sees_the_file_grown(mounts):
    """The wait lets the check of unleased pages overlap the reply that gives the new size."""
    a, b = mounts
    a.pin("all", "client")
    with open(a / "file", "wb", 0) as writer, open(b / "file", "rb", 0) as reader:
        size = writer.write(noise(0, 100 * KIB))
        for step in range(1, 9):
            data = noise(step, 100 * KIB)
            size += writer.write(b"x")
            os.pread(reader.fileno(), 4 * KIB, 0)
            writer.write(data)
            a.pause()
            time.sleep(0.15)
            resuming = threading.Timer(0.05, a.resume)
            resuming.start()
            assert os.pread(reader.fileno(), MIB, size) == data
            resuming.join()
            size += len(data)


def claim(source, target):
    try:
        os.rename(source, target)
    except FileNotFoundError:
        return False
    return True


@pytest.mark.parametrize("make, replacing", [(os.mknod, False), (os.mknod, True), (os.mkdir, False)])
def test_only_one_of_two_mounts_succeeds_in_the_same_rename(placed, make, replacing):
    a, b = placed
    count = 150
    for n in range(count):
        make(a / f"{n}.waiting")
        if replacing:
            make(a / f"{n}.taken")
            (b / f"{n}.taken").stat()
    start = threading.Barrier(2)

    def claim_all(mount, pause):
        won = []
        for n in range(count):
            start.wait(60)
            time.sleep(pause(n))
            if claim(mount / f"{n}.waiting", mount / f"{n}.taken"):
                won.append(n)
        return won

    first, second = together(lambda: claim_all(a, lambda n: 0.001), lambda: claim_all(b, lambda n: n % 30 * 0.0001))
    assert sorted(first + second) == list(range(count))


@pytest.mark.sanitize
@pytest.mark.parametrize("replacing", [False, True])
def test_a_file_is_found_at_once_under_the_name_that_another_mount_gave_it(placed, replacing):
    a, b = placed
    folder = os.open(b.path, os.O_RDONLY)
    try:
        for n in range(9):
            old, new = f"{n}.old", f"{n}.new"
            for name in [new, old] if replacing else [old]:
                os.mknod(a / name)
                inode = os.stat(name, dir_fd=folder).st_ino
            os.rename(a / old, a / new)
            if n % 3 == 1:
                with pytest.raises(FileExistsError):
                    os.mkdir(new, dir_fd=folder)
            if n % 3 == 2:
                os.rename(new, old, src_dir_fd=folder, dst_dir_fd=folder)
            assert os.stat(old if n % 3 == 2 else new, dir_fd=folder).st_ino == inode
    finally:
        os.close(folder)


def test_a_directory_is_moved_on_at_once_from_where_another_mount_put_it(placed):
    a, b = placed
    for name in ["0", "1", "2", "0/moving"]:
        (a / name).mkdir()
    folders = [os.open(b / name, os.O_RDONLY) for name in "012"]
    try:
        for _ in range(5):
            os.stat("moving", dir_fd=folders[0])
            os.rename(a / "0/moving", a / "1/moving")
            os.rename("moving", "moving", src_dir_fd=folders[1], dst_dir_fd=folders[2])
            os.rename(a / "2/moving", a / "0/moving")
    finally:
        for folder in folders:
            os.close(folder)
    assert [os.listdir(b / name) for name in "012"] == [["moving"], [], []]


def test_a_rename_that_stalls_between_its_lookups_loses_to_another_mounts(volume, mounts):
    """The first name comes from the kernel's cache. The second needs the manager, in so large a directory."""
    a, b = mounts
    manager = volume.servers[0]
    for each in mounts:
        each.pin("all", "client")
    for n in range(4):
        source, target = f"{n}/0-waiting", f"{n}/taken"
        (a / str(n)).mkdir()
        for name in [source, *(f"{n}/other-{number}" for number in range(600))]:
            os.mknod(a / name)
        fsync_path(a.path)
        (b / source).stat()
        time.sleep(0.05)
        (b / source).stat()

        def after(seconds, function, *arguments):
            return lambda: time.sleep(seconds) or function(*arguments)

        manager.pause()
        first, second, _ = together(after(0, claim, a / source, a / target),
                                    after(0.005, claim, b / source, b / target), after(0.2, manager.resume))
        assert first != second
