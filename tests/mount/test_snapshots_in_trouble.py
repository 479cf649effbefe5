"""Snapshots under load, on full volumes, and through crashes, repairs, backups and failovers."""

import errno
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest
from harness import ABACUS, KIB, MIB, abacus, fsync_path, noise, run, wait_until, write_synced
from space import free_bytes, holds_blocks, write_until_full
from syscalls import fails_with
from test_backup import back_up, mount_after_restore
from test_redundancy import flip_bytes, until_healthy, wipe
from version_support import (STRIPE, ask, assert_sound, change_every_kind, describe, fork, plant, plant_every_kind, put,
                             shell, snapshot, snapshots, texts, usage, wait_until_stored, walked_usage)

# Setting it makes the test of SQLite a soak, and has that of schedules wait for a minute to pass.
SOAK = "ABACUS_SNAPSHOT_ROUNDS" in os.environ
ROUNDS = int(os.environ.get("ABACUS_SNAPSHOT_ROUNDS", 8))

DATABASE_LOAD = """
import random, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
database.execute(f"pragma journal_mode = {sys.argv[2]}")
database.execute(f"pragma synchronous = {sys.argv[3]}")
database.execute("pragma cache_size = 5")
while True:
    database.execute("begin")
    for sign in 5 * (7, -7):
        database.execute("update accounts set amount = amount + ?, padding = randomblob(?) where id = ?",
                         (sign, random.randrange(6000), random.randrange(200)))
    database.execute("pragma user_version = %d" % (database.execute("pragma user_version").fetchone()[0] + 1))
    database.execute("commit")
"""


def test_a_snapshot_stores_only_what_changes_and_deleting_it_gives_the_space_back(mount):
    size, parity = 4 * MIB, 1.5
    top = plant(mount / "top", {"patched": noise(1, size), "removed": noise(2, size)})
    snapshot(top, "first")
    assert ask("du", top)["snapshot_bytes"] == 0
    put(top / "patched", MIB + 5, bytes(4 * KIB))
    wait_until_stored(mount, 2 * size * parity + 1, (2 * size + STRIPE) * parity)
    for name in "second", "third":
        snapshot(top, name)
    (top / "removed").unlink()
    report = ask("du", top)
    assert (report["bytes"], report["files"], report["snapshots"]) == (size, 1, 3)
    assert size < report["snapshot_bytes"] <= size + STRIPE
    for name in "second", "first":
        abacus("snapshot", "delete", top, name)
    wait_until_stored(mount, 2 * size * parity, 2.01 * size * parity)
    assert (top / ".snapshots/third/removed").read_bytes() == noise(2, size)
    abacus("snapshot", "delete", top, "third")
    wait_until_stored(mount, size * parity, 1.01 * size * parity)
    (top / "patched").unlink()
    wait_until_stored(mount, 0, 0)
    assert_sound(mount)


def test_a_full_volume_keeps_its_snapshot_and_can_delete_it(make_volume):
    volume = make_volume(3, "--capacity", "16M")
    mount = volume.mount()
    top = plant(mount / "top", {})
    synced = write_until_full(top, [64 * MIB], MIB)
    [(path, size)] = synced.items()
    snapshot(top, "full")
    assert fails_with(lambda: (put(path, 1, noise(2, 16 * MIB)), fsync_path(path))) == errno.ENOSPC
    write_until_full(mount.path, [64 * MIB], MIB)
    wait_until(lambda: free_bytes(top) < 8 * MIB, "df to show that the volume is full")
    path.unlink()
    fsync_path(top)
    assert holds_blocks(volume.mount() / "top/.snapshots/full" / path.name, size)
    assert free_bytes(top) < 8 * MIB
    abacus("snapshot", "delete", top, "full")
    wait_until(lambda: free_bytes(top) > 16 * MIB, "the space to come back")
    write_synced(top / "new", noise(3, 8 * MIB))
    assert_sound(mount)


@pytest.mark.servers(1)
def test_a_large_restore_is_whole_or_undone_when_the_manager_is_killed(volume, mount):
    """The manager dies as soon as its catalog's log has grown by a part of the restore."""
    files = {f"{number % 10}/{number}": "" if number % 100 else str(number) for number in range(3000)}
    top, manager = plant(mount / "top", files), volume.servers[0]
    snapshot(top, "full")
    shell("rm -r ./*; echo later > later", top)
    fsync_path(top)

    def written():
        with open(f"/proc/{manager.pid}/io") as counters:
            return next(int(line.split()[1]) for line in counters if line.startswith("wchar:"))

    def at_rest():
        earlier = written()
        time.sleep(0.3)
        return written() < earlier + 10 * KIB

    wait_until(at_rest, "the manager to finish deleting")
    before = written()
    with subprocess.Popen([ABACUS, "snapshot", "restore", top, "full"]) as restoring:
        while restoring.poll() is None and written() < before + 100 * KIB:
            pass
        manager.pause()
        # Or else it would repeat its request.
        mount.kill()
        manager.kill()
    volume.restart()
    assert texts(top) in (files, {"later": "later\n"}) and usage(top) == walked_usage(top)
    assert_sound(mount)
    abacus("snapshot", "restore", top, "full")
    assert texts(top) == files and usage(top) == walked_usage(top)
    assert_sound(mount)


@pytest.mark.sanitize
@pytest.mark.servers(4)
def test_data_that_only_snapshots_have_is_repaired_rebuilt_and_drained(volume, mount):
    top = plant_every_kind(mount / "top")
    expected = {"top/.snapshots/first": describe(snapshot(top, "first"))}
    change_every_kind(fork(top, mount / "fork"))
    shell("rm -r ./*", top)
    expected["fork"] = describe(mount / "fork")
    fsync_path(mount.path)

    # Any one of four servers may have none of the data.
    extents = [list(server.directory.glob("data/extents-*")) for server in volume.servers[1:]]
    flip_bytes(max(extents, key=lambda paths: sum(path.stat().st_blocks for path in paths)), 20)
    found = run("check", mount)
    assert found.returncode == 1 and b"damaged: /" in found.stdout
    abacus("check", mount, "--repair")
    assert_sound(mount)
    wipe(volume.servers[2])
    volume.restart()
    until_healthy(mount)
    abacus("server", "drain", volume.servers[3].address, "--volume", mount)
    volume.servers[3].kill()
    volume.servers[1].kill()
    reader = volume.mount()
    assert {name: describe(reader / name) for name in expected} == expected


def restore_catalog(volume, backup):
    founder = volume.servers[0]
    volume.mounts[0].unmount()
    founder.stop()
    abacus("catalog", "restore", founder.directory, "--from", backup, "--replace")
    founder.start()
    return mount_after_restore(volume)


def test_a_backup_of_the_catalog_has_the_snapshots_forks_and_quotas(volume, mount, scratch):
    top = plant(mount / "top", {"file": noise(1, MIB), "removed": noise(2, MIB)})
    abacus("quota", "set", top, "--bytes", "3M")
    snapshot(top, "kept")
    put(fork(top, mount / "fork") / "file", 0, b"forked")
    (top / "removed").unlink()
    expected = {name: describe(mount / name) for name in ("top", "top/.snapshots/kept", "fork")}
    fsync_path(mount.path)
    back_up(volume, scratch / "backup")
    snapshot(top, "later")

    restored = restore_catalog(volume, scratch / "backup")
    top = restored / "top"
    assert {name: describe(restored / name) for name in expected} == expected and snapshots(top) == ["kept"]
    assert fails_with(lambda: (top / "large").write_bytes(bytes(3 * MIB))) == errno.EDQUOT
    abacus("merge", restored / "fork")
    assert (top / "file").read_bytes() == b"forked" + noise(1, MIB)[6:]
    assert describe(top / ".snapshots/kept") == expected["top/.snapshots/kept"]
    assert_sound(restored)


@pytest.mark.parametrize("early", [True, False], ids=["snapshot in the backup", "later snapshot"])
def test_a_stripe_that_was_freed_after_the_backup_gives_eio_and_never_zeros(volume, mount, scratch, early):
    top = plant(mount / "top", {"patched": noise(1, 2 * MIB), "kept": noise(2, MIB)})
    fsync_path(top)
    steps = [lambda: snapshot(top, "one"), lambda: back_up(volume, scratch / "backup")]
    for step in steps if early else reversed(steps):
        step()
    put(top / "patched", STRIPE, b"later")
    wait_until_stored(mount, 5 * MIB, 6 * MIB)
    abacus("snapshot", "delete", top, "one")
    wait_until_stored(mount, 4.5 * MIB, 4.5 * MIB)

    restored = restore_catalog(volume, scratch / "backup")
    for folder in restored / "top", *(restored / "top").glob(".snapshots/*"):
        assert fails_with((folder / "patched").read_bytes) == errno.EIO
        assert (folder / "kept").read_bytes() == noise(2, MIB)
    check = run("check", restored)
    assert check.returncode == 1 and b"/top/patched" in check.stdout and b"kept" not in check.stdout


def test_a_schedule_and_its_snapshots_outlive_a_failover(make_etcd, make_volume):
    """A period's snapshot is taken whenever it is missing, so deleting it stands in for the passing of time."""
    volume = make_volume(3, *make_etcd().options)
    mount = volume.mount()
    wait_until(lambda: mount.status()["volume"]["metadata_copies"] == 3, "the standbys")
    top = plant(mount / "top", {"file": "first"})
    # A user cannot keep the schedule from its work by taking its name.
    by_hand = snapshot(top, time.strftime("monthly-%Y-%m", time.gmtime())).name

    def scheduled():
        found = {each["schedule"]: each["name"] for each in ask("snapshot", "list", top)["snapshots"]}
        return {"weekly", "monthly"} <= found.keys() and found

    abacus("snapshot", "schedule", top, "weekly=1,monthly=12")
    taken = wait_until(scheduled, "the schedule")
    (top / "file").write_text("second")
    volume.manager(mount).stop()
    assert ask("snapshot", "list", top)["schedule"] == {"weekly": 1, "monthly": 12}
    abacus("snapshot", "delete", top, taken["weekly"])
    weekly = wait_until(scheduled, "the new manager to follow the schedule")["weekly"]
    assert [(top / ".snapshots" / name / "file").read_text() for name in (by_hand, taken["monthly"], weekly)] == [
        "first", "first", "second"]
    assert "Schedule: weekly=1,monthly=12\n" in abacus("snapshot", "list", top)
    if SOAK:
        abacus("snapshot", "schedule", top, "minutely=1")
        oldest = wait_until(lambda: scheduled().get("minutely"), "the first minute's snapshot")
        wait_until(lambda: oldest not in snapshots(top), "it to make way for the next", 90)
        assert len(snapshots(top)) == 4 and scheduled()["minutely"] > oldest
    abacus("snapshot", "schedule", top, "none")
    assert ask("snapshot", "list", top)["schedule"] == {} and scheduled()


@pytest.mark.deadline(120 + 5 * ROUNDS)
@pytest.mark.parametrize("journal, synchronous", [("delete", "full"), ("wal", "off")])
def test_a_database_that_is_snapshotted_under_load_passes_its_integrity_check(mounts, scratch, journal, synchronous):
    a, b = mounts
    top = plant(a / "top", {})
    with closing(sqlite3.connect(top / "db")) as database, database:
        database.execute("create table accounts (id integer primary key, amount, padding)")
        database.execute("create index by_amount on accounts (amount)")
        database.executemany("insert into accounts values (?, 100, '')", [(each,) for each in range(200)])
    versions = set()

    def check_one():
        assert load.poll() is None
        # Recovery writes, so it needs a copy.
        copy = shutil.copytree(snapshot(b / "top", "now"), scratch / "copy")
        with closing(sqlite3.connect(copy / "db")) as database:
            assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
            assert database.execute("select sum(amount) from accounts").fetchone() == (20_000,)
            versions.add(database.execute("pragma user_version").fetchone())
        shutil.rmtree(copy)
        abacus("snapshot", "delete", b / "top", "now")
        return len(versions) > ROUNDS

    with subprocess.Popen([sys.executable, "-c", DATABASE_LOAD, top / "db", journal, synchronous]) as load:
        try:
            wait_until(check_one, f"snapshots of {ROUNDS} states", 60 + 5 * ROUNDS)
        finally:
            load.kill()
    assert_sound(a)
