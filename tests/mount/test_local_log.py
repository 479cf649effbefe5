"""-o local_log on real mounts, with real kills. ABACUS_LOG_KILLS sets the length of the soak."""

import contextlib
import errno
import os
import random
import shutil
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import KIB, MIB, abacus, noise, run, wait_until, write_synced
from loop_disk import LoopDisk
from test_placement import free_port, scrape

PAGE = 4 * KIB


def logging_mount(volume, directory, options=""):
    mount = volume.mount(f"local_log={directory}{options}")
    mount.pin("all", "client")
    return mount


@pytest.fixture
def logged(scratch, volume):
    return logging_mount(volume, scratch / "log")


def log_of(mount):
    return mount.status()["mount"]["local_log"]


def causes(mount):
    return " | ".join(each["cause"] for each in mount.status()["volume"]["problems"])


def put(path, offset, data, flags=0):
    descriptor = os.open(path, os.O_RDWR | flags)
    try:
        os.pwrite(descriptor, data, offset)
        if not flags:
            os.fdatasync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def stores_stopped(volume):
    """Nothing can drain meanwhile, since a stripe needs two of the three servers."""
    for server in volume.servers[1:]:
        server.pause()
    try:
        yield
    finally:
        for server in volume.servers[1:]:
            server.resume()


@pytest.mark.sanitize
def test_syncs_need_no_store_show_as_waiting_and_are_replayed(scratch, volume):
    port = free_port()
    mount = logging_mount(volume, scratch / "log", f",metrics={port}")
    write_synced(mount / "file", b"0123456789")
    with stores_stopped(volume):
        put(mount / "file", 0, b"ab")
        put(mount / "file", 4, b"cd", os.O_DSYNC)
        put(mount / "file", 10, b"ef", os.O_SYNC)
        assert log_of(mount) == {"directory": str(scratch / "log"), "usable": True, "waiting_files": 1,
                                 "waiting_bytes": 6, "logged_syncs": 3, "passed_syncs": 1, "replayed_files": 0,
                                 "conflicts": 0}
        assert f"Local log {scratch}/log: 6 B of 1 file is waiting" in abacus("status", mount)
        assert scrape(port)["abacus_local_log_waiting_bytes"] == 6
        mount.kill()
    mount.start()
    assert (volume.mount() / "file").read_bytes() == b"ab23cd6789ef"
    wait_until(lambda: log_of(mount)["replayed_files"] == 1, "the replay to be counted")
    assert [each.stat().st_mode & 0o077 for each in [scratch / "log", *(scratch / "log").iterdir()]] == [0] * 4


def test_other_mounts_see_logged_writes_and_unmounting_drains_them(volume, logged):
    other = volume.mount()
    write_synced(logged / "file", b"old")
    put(logged / "file", 0, b"one")
    assert (other / "file").read_bytes() == b"one"
    put(logged / "file", 0, b"two")
    assert log_of(logged)["logged_syncs"] == 2
    logged.unmount()
    assert (other / "file").read_bytes() == b"two"
    put(other / "file", 0, b"new")
    logged.start()
    assert [(each.name, each.read_bytes()) for each in logged.path.iterdir()] == [("file", b"new")]


@pytest.mark.sanitize
def test_a_conflict_keeps_both_versions_and_says_so(volume, logged):
    other = volume.mount()
    base = noise(1, 6 * MIB)
    write_synced(logged / "file", base)
    with stores_stopped(volume):
        put(logged / "file", 0, b"mine")
        logged.kill()
    put(other / "file", 0, b"THEIRS")
    logged.start()
    (copy,) = wait_until(lambda: list(other.path.glob("file.conflict-*")), "the copy")
    assert (other / "file").read_bytes() == b"THEIRS" + base[6:]
    assert copy.read_bytes() == b"mineRS" + base[6:]
    assert copy.name in causes(logged) and copy.name in logged.log.read_text()
    copy.unlink()
    wait_until(lambda: logged.status()["volume"]["health"] == "healthy", "the problem to go")


def test_a_restricted_client_replays_a_compressed_file_once_its_quota_has_room(scratch, volume, mount):
    (mount / "home").mkdir()
    mount.set_stack("cache,zstd,raid:2+1", "home")
    abacus("quota", "set", mount / "home", "--bytes", "4M")
    abacus("credential", "issue", "guest", "-o", scratch / "guest", "--subtree", "/home", "--volume", volume.address,
           "--credential", volume.credential)
    guest = volume.mount(f"local_log={scratch}/log", credential=scratch / "guest")
    guest.pin("cache", "client")
    for name in ("grown", "shared"):
        write_synced(guest / name, b"old")
    data = noise(1, 300 * KIB)
    with stores_stopped(volume):
        put(guest / "grown", 3, data)
        put(guest / "shared", 0, b"mine")
        guest.kill()
    put(mount / "home/shared", 0, b"THEIRS")
    abacus("quota", "set", mount / "home", "--bytes", "100K")
    guest.start()
    assert "synced writes to /grown cannot be stored" in causes(guest) and "quota" in causes(guest)
    assert [each.read_bytes() for each in sorted(guest.path.glob("shared*"))] == [b"THEIRS", b"mine"]
    subprocess.run(["umount", guest.path], check=True)
    guest.expect_exit(1)
    assert "stay in the local log" in guest.log.read_text()

    abacus("quota", "set", mount / "home", "--bytes", "4M")
    guest.start()
    assert (mount / "home/grown").read_bytes() == b"old" + data


def test_a_torn_log_is_replayed_up_to_the_tear(scratch, volume, logged):
    write_synced(logged / "file", b"")
    with stores_stopped(volume):
        put(logged / "file", 0, b"first")
        put(logged / "file", 5, b"second")
        logged.kill()
    (half,) = [each for each in (scratch / "log").iterdir() if b"second" in each.read_bytes()]
    os.truncate(half, half.read_bytes().index(b"second") + 3)
    logged.start()
    assert (logged / "file").read_bytes() == b"first"
    assert f"the local log {scratch}/log is torn at byte" in causes(logged)
    assert "is torn" in logged.log.read_text()


@pytest.mark.servers(1)
@pytest.mark.parametrize("trouble, words", [("deleted", "has been deleted"), ("failed", "has failed"),
                                            ("full", "No space left"), ("frozen", "does not answer")])
def test_syncs_go_to_the_servers_when_the_log_is_in_trouble(scratch, volume, trouble, words):
    disk = LoopDisk(scratch / "disk", 16 * MIB)
    mount = logging_mount(volume, disk.path / "log")
    write_synced(mount / "file", b"old")
    put(mount / "file", 0, b"logged")
    data = noise(1, 2 * MIB if trouble == "full" else PAGE)
    with disk.frozen() if trouble == "frozen" else contextlib.nullcontext():
        {"deleted": lambda: shutil.rmtree(disk.path / "log"), "failed": disk.fail, "full": disk.fill,
         "frozen": lambda: None}[trouble]()
        put(mount / "file", 0, data)
        assert words in mount.log.read_text()
        assert (log_of(mount)["logged_syncs"], log_of(mount)["waiting_files"]) == (1, 0)
        if trouble != "full":  # that one comes and goes, as the space that the log has is used again
            assert f"the local log {disk.path}/log" in causes(mount) and words in causes(mount)
    if trouble == "frozen":
        wait_until(lambda: log_of(mount)["usable"], "the log to be used again")
    mount.stop()
    assert (volume.mount() / "file").read_bytes() == data


@pytest.mark.servers(1)
def test_a_directory_that_cannot_be_the_log_is_named(scratch, make_volume, volume, logged):
    def refusal(of, directory):
        result = run("mount", of.address, scratch / "point", "--credential", of.credential, "-o",
                     f"local_log={directory}")
        assert result.returncode != 0
        return result.stderr.decode()

    (scratch / "point").mkdir()
    assert "local_log needs a directory" in refusal(volume, "")
    assert f"{scratch}/log for the local log: it is in use" in refusal(volume, scratch / "log")
    logged.unmount()
    assert "from another volume" in refusal(make_volume(1), scratch / "log")


class Writer:
    """Writes numbered pages to one file, and knows which numbers each page may have after a crash."""

    def __init__(self, path, appends):
        self.path, self.appends = path, appends
        self.random = random.Random(path.name)
        self.allowed = {}
        self.number = self.synced = 0
        write_synced(path, b"")

    def work(self):
        try:
            descriptor = os.open(self.path, os.O_RDWR)
            try:
                while True:
                    self.step(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            assert error.errno in (errno.ENOTCONN, errno.ECONNABORTED), error

    def step(self, descriptor):
        written = {}
        for _ in range(self.random.randint(1, 3)):
            page = len(self.allowed) if self.appends else self.random.randrange(512)
            self.number += 1
            self.allowed.setdefault(page, {0}).add(self.number)
            os.pwrite(descriptor, struct.pack("Q", self.number) * (PAGE // 8), page * PAGE)
            written[page] = {self.number}
        self.random.choice([os.fsync, os.fdatasync])(descriptor)
        self.allowed.update(written)
        self.synced += 1

    def check(self, path):
        content = path.read_bytes()
        for page, allowed in self.allowed.items():
            found = content[page * PAGE:(page + 1) * PAGE] or bytes(PAGE)
            (number,) = struct.unpack_from("Q", found)
            assert number in allowed and found == found[:8] * (PAGE // 8), f"page {page} of {path.name}"
            self.allowed[page] = {number}
        if self.appends and len(self.allowed) > 2000:
            write_synced(self.path, b"")
            self.allowed.clear()


KILLS = int(os.environ.get("ABACUS_LOG_KILLS", 3))


@pytest.mark.deadline(300 + 15 * KILLS)
def test_kills_under_load_lose_no_synced_write(volume, logged):
    other = volume.mount()
    writers = [Writer(logged / f"file-{number}", appends=number == 0) for number in range(4)]
    chance = random.Random(1)
    logged_syncs = 0
    for kill in range(KILLS):
        with ThreadPoolExecutor(len(writers)) as pool:
            before = [each.synced for each in writers]
            working = [pool.submit(each.work) for each in writers]
            try:
                wait_until(lambda: all(each.synced > count + 1 for each, count in zip(writers, before)), "the load")
                logged_syncs += log_of(logged)["logged_syncs"]
                time.sleep(chance.uniform(0, 1.3))
            finally:
                logged.kill()
            for each in working:
                each.result()
        logged.start()
        logged.pin("all", "client")
        for writer in writers:
            writer.check((other if kill % 2 else logged) / writer.path.name)
        assert len(os.listdir(other)) == len(writers), "there is a conflict copy"
    replays = logged.log.read_text().count("replayed the synced writes")
    print(f"{KILLS} kills, {sum(each.synced for each in writers)} syncs, {replays} files replayed")
    assert logged_syncs > KILLS and replays >= KILLS
