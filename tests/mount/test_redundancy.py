"""Losing, damaging, draining and killing real servers."""

import contextlib
import errno
import os
import pty
import random
import shutil
import subprocess
import threading
import time

import pytest
from harness import ABACUS, KIB, MIB, abacus, fsync_path, noise, run, wait_until, write_synced

KILL_ROUNDS = int(os.environ.get("ABACUS_KILL_ROUNDS", 6))


def fill(mount, count=8, size=700 * KIB):
    files = {f"file-{n}": noise(n, size + n) for n in range(count)} | {"small": b"a few bytes"}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    fsync_path(mount.path)
    return files


def wrong_files(volume, files):
    """As a mount with nothing cached sees them. A file that cannot be read must give EIO."""
    reader, wrong = volume.mount(), []
    for name, data in files.items():
        try:
            assert (reader / name).read_bytes() == data, name
        except OSError as error:
            assert error.errno == errno.EIO
            wrong.append(name)
    reader.unmount()
    return wrong


def until_healthy(mount, seconds=60):
    def sound():
        return mount.status()["volume"]["health"] == "healthy" and run("check", mount).returncode == 0

    wait_until(sound, "the volume to be healthy and sound", seconds)


def wipe(server):
    server.kill()
    shutil.rmtree(server.directory)


def flip_bytes(paths, count):
    rng = random.Random(1)
    for path in paths:
        with open(path, "r+b") as file:
            for _ in range(count if path.stat().st_size else 0):
                at = rng.randrange(path.stat().st_size)
                os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ 0x10]), at)


@pytest.mark.parametrize("servers, victims", [(2, [1]), (3, [2]), (6, [1, 4])])
def test_wiping_m_servers_is_survived_and_repaired(make_volume, servers, victims):
    volume = make_volume(servers)
    mount = volume.mount()
    files = fill(mount)
    for victim in victims:
        wipe(volume.servers[victim])
    assert wrong_files(volume, files) == []
    volume.restart()
    until_healthy(mount)
    for server in [each for n, each in enumerate(volume.servers) if n and n not in victims][:len(victims)]:
        server.kill()
    assert wrong_files(volume, files) == []


@pytest.mark.sanitize
def test_flipped_bytes_are_found_by_check_and_repaired(volume, mount):
    files = fill(mount)
    flip_bytes(volume.servers[1].directory.glob("data/extents-*"), 40)
    found = run("check", mount)
    assert found.returncode == 1
    assert b"damaged: /file-" in found.stdout and volume.servers[1].address.encode() in found.stdout
    assert b"--repair" in found.stderr
    assert "repaired" in abacus("check", mount, "--repair")
    assert abacus("check", mount).endswith("all sound.\n")
    volume.servers[2].kill()
    assert wrong_files(volume, files) == []


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_server_with_a_damaged_index_serves_nothing_wrong_and_is_cured_by_a_wipe(volume, mount, end):
    files = fill(mount, 200, 3 * KIB)
    server = volume.servers[1]
    getattr(server, end)()
    flip_bytes([each for each in server.directory.glob("data/store*/*") if each.suffix in (".sst", ".log")], 20)
    with contextlib.suppress(AssertionError):
        server.start()
    assert wrong_files(volume, files) == []
    server.child.kill()
    server.child.wait()
    server.child = None
    shutil.rmtree(server.directory)
    server.start()
    until_healthy(mount)


@pytest.mark.servers(4)
def test_beyond_m_the_damaged_files_give_eio_and_are_named_and_the_others_work(volume, mount):
    files = fill(mount, 24)
    wipe(volume.servers[1])
    wipe(volume.servers[2])
    volume.restart()
    lost = wrong_files(volume, files)
    assert 0 < len(lost) < len(files)
    found = run("check", mount, "--repair")
    assert found.returncode == 1
    named = [line.split(": ")[1] for line in found.stdout.decode().splitlines() if line.startswith("lost: ")]
    assert sorted(named) == sorted(f"/{name}" for name in lost)
    for name in lost:
        (mount / name).unlink()
    write_synced(mount / "new", b"new")
    wait_until(lambda: run("check", mount).returncode == 0, "the rest to be sound")


@pytest.mark.servers(4)
def test_a_drained_server_can_be_stopped_and_removed(volume, mount):
    files = fill(mount)
    leaving = volume.servers[3]
    refused = run("server", "remove", leaving.address, "--volume", mount)
    assert refused.returncode == 1 and b"drain it" in refused.stderr
    assert "holds no" in abacus("server", "drain", leaving.address, "--volume", mount)
    assert mount.status()["servers"][3]["state"] == "draining"
    refused = run("server", "drain", volume.servers[2].address, "--volume", mount)
    assert refused.returncode == 1 and b"need 3 servers" in refused.stderr
    leaving.stop()
    abacus("server", "remove", leaving.address, "--volume", mount)
    until_healthy(mount)
    volume.servers[1].kill()
    assert wrong_files(volume, files) == []


def test_a_dead_server_is_rebuilt_after_the_grace_period(make_volume):
    volume = make_volume(4, "--rebuild-after", "1")
    mount = volume.mount()
    files = fill(mount)
    volume.servers[1].kill()
    until_healthy(mount)
    volume.servers[2].kill()
    assert wrong_files(volume, files) == []


@pytest.mark.sanitize
def test_setting_a_files_template_converts_it_and_keeps_its_holes_and_descriptors(volume, mount):
    data = noise(1, 6 * MIB)
    with open(mount / "file", "w+b", buffering=0) as file:
        file.write(data)
        os.pwrite(file.fileno(), b"end", 1 << 40)
        mount.set_stack("cache,raid:1+2", "file")
        os.pwrite(file.fileno(), b"after", 0)
        os.fsync(file.fileno())
    assert abacus("stack", "get", mount / "file") == "cache,raid:1+2\n"

    def three_copies():
        return all(6 * MIB <= each["used_bytes"] < 6.1 * MIB for each in mount.status()["servers"])

    wait_until(three_copies, "each server to hold one copy")
    volume.servers[1].kill()
    volume.servers[2].kill()
    with open(volume.mount() / "file", "rb") as file:
        assert file.read(len(data)) == b"after" + data[5:]
        assert os.pread(file.fileno(), 9, 1 << 40) == b"end"


def test_a_full_server_gives_enospc_and_deleting_gives_the_disk_its_space_back(make_volume):
    volume = make_volume(2)
    small = volume.add_server("--capacity", "8M")
    mount = volume.mount()
    files = {"old": noise(1, 12 * MIB)}
    write_synced(mount / "old", files["old"])
    with pytest.raises(OSError) as failure:
        write_synced(mount / "new", noise(2, 12 * MIB))
    assert failure.value.errno == errno.ENOSPC
    assert wrong_files(volume, files) == []
    (mount / "old").unlink()
    (mount / "new").unlink()
    wait_until(lambda: sum(each.stat().st_blocks for each in small.directory.glob("data/extents-*")) < 64,
               "the extent files to be empty")


def test_check_shows_a_progress_bar_only_on_a_terminal_and_keeps_names_as_text(volume, mount):
    write_synced(mount / "evil\x1b[2J\nname", b"x")
    assert run("check", mount).stderr == b""
    volume.servers[1].pause()
    outside, inside = pty.openpty()
    found = subprocess.run([ABACUS, "check", mount], stdout=subprocess.PIPE, stderr=inside)
    assert b"] 0% 0 of 1 files" in os.read(outside, 4096)
    os.close(outside)
    os.close(inside)
    assert found.returncode == 1
    assert found.stdout.startswith(b"degraded: /evil\\x1")
    assert b"\x1b" not in found.stdout


def test_only_the_mounts_owner_may_check_upgrade_or_drain(volume, mount, scratch):
    program = shutil.copy(ABACUS, scratch)
    for arguments in [("check", mount), ("upgrade", mount), ("server", "drain", volume.address, "--volume", mount)]:
        refused = subprocess.run([program, *arguments], capture_output=True, user=12345)
        assert refused.returncode == 1 and b"only root" in refused.stderr
    assert b"not in an AbacusFS mount" in run("check", scratch).stderr


class Load(threading.Thread):
    """Appends to a shared log, overwrites its own table and makes files, noting what was synced."""

    SLOTS, SLOT = 400, 3000

    def __init__(self, mount, number):
        super().__init__(daemon=True)
        self.mount, self.number = mount, number
        self.rng = random.Random(number)
        self.running = threading.Lock()
        self.stopping = False
        self.appended, self.files = [], {}
        # For each slot, its last synced record and any that were tried since.
        self.slots = {}
        self.failures = []
        self.excused = False

    def step(self, serial):
        record = noise(serial, self.SLOT)
        choice = self.rng.randrange(10)
        if choice < 4:
            line = f"{serial:015}\n".encode()
            self.synced_write("log", os.O_APPEND, lambda file: os.write(file, line))
            self.appended.append(line)
        elif choice < 9:
            slot = self.rng.randrange(self.SLOTS)
            self.slots.setdefault(slot, [None]).append(serial)
            self.synced_write(f"table-{self.number}", 0, lambda file: os.pwrite(file, record, slot * self.SLOT))
            self.slots[slot] = [serial]
        else:
            size = self.rng.choice([100, 9000, 70 * KIB, 600 * KIB])
            write_synced(self.mount / f"file-{serial}", noise(serial, size))
            self.files[serial] = size

    def synced_write(self, name, flags, write):
        file = os.open(self.mount / name, os.O_WRONLY | flags)
        try:
            write(file)
            os.fsync(file)
        finally:
            os.close(file)

    def run(self):
        for serial in range(self.number * 10**9, (self.number + 1) * 10**9):
            if self.stopping:
                return
            with self.running:
                try:
                    self.step(serial)
                except OSError as error:
                    self.failures += [] if self.excused else [error]
            time.sleep(0.002)

    def missing(self, mount):
        lines = set((mount / "log").read_bytes().splitlines(keepends=True))
        table = (mount / f"table-{self.number}").read_bytes()
        return ([line for line in self.appended if line not in lines]
                + [slot for slot, serials in self.slots.items() if len(serials) == 1
                   and table[slot * self.SLOT:(slot + 1) * self.SLOT] != noise(serials[0], self.SLOT)]
                + [slot for slot, serials in self.slots.items() if len(serials) > 1 and serials[0]
                   and not self.is_mix(table[slot * self.SLOT:(slot + 1) * self.SLOT], serials)]
                + [serial for serial, size in self.files.items()
                   if (mount / f"file-{serial}").read_bytes() != noise(serial, size)])

    def is_mix(self, data, serials):
        """A write that was cut off may have reached only some of its stripes."""
        forms = [noise(serial, self.SLOT) for serial in serials]
        return len(data) == self.SLOT and all(byte in options for byte, *options in zip(data, *forms))


@pytest.mark.deadline(120 + 5 * KILL_ROUNDS)
def test_killing_servers_and_clients_under_load_loses_no_synced_record(volume, mounts):
    """ABACUS_KILL_ROUNDS=200 makes it a soak."""
    for name in ["log", "table-1", "table-2"]:
        write_synced(mounts[0] / name, b"")
    loads = [Load(mount, number) for number, mount in enumerate(mounts, 1)]
    for load in loads:
        load.start()
    rng = random.Random(KILL_ROUNDS)
    for _ in range(KILL_ROUNDS):
        synced = sum(len(load.appended) for load in loads)
        wait_until(lambda: sum(len(load.appended) for load in loads) > synced + 10, "progress", 60)
        victim = rng.choice([*volume.servers, *loads])
        if victim in loads:
            victim.excused = True
            victim.mount.kill()
            # Nothing may be written to the bare mountpoint while the dead mount is replaced.
            with victim.running:
                victim.mount.start()
                victim.mount.pin("all", rng.choice(["auto", "client", "server"]))
                victim.excused = False
        else:
            victim.kill()
            time.sleep(rng.choice([0, 0.1, 0.6]))
            victim.start()
    for load in loads:
        load.stopping = True
        load.join()

    until_healthy(mounts[0])
    auditor = volume.mount()
    print(f"{KILL_ROUNDS} kills; synced:", sum(len(load.appended) for load in loads), "appends,",
          sum(len(load.slots) for load in loads), "slots,", sum(len(load.files) for load in loads), "files;",
          abacus("check", auditor), end="")
    assert [load.missing(auditor) for load in loads] == [[], []]
    assert [load.failures for load in loads] == [[], []]
