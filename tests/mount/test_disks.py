"""A server's disk freezes, fills with something else, fails to sync, or cannot punch holes."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import CHECKOUT, KIB, MIB, Server, fsync_path, noise, run, wait_until, write_synced
from loop_disk import LoopDisk
from syscalls import fails_with

pytestmark = pytest.mark.deadline(150)
FILES = {f"file-{number}": noise(number, MIB if number < 4 else 100) for number in range(40)}


@pytest.fixture
def disk(scratch):
    return LoopDisk(scratch / "disk")


def start_on(disk, make_volume, position, servers=3, log_there=False):
    """A volume whose server at that position keeps its directory on the disk."""
    volume = make_volume(position)
    joining = ["--join", volume.address, "--credential", volume.credential] if position else []
    server = Server(disk.path / "server", joining, (), "127.0.0.1")
    if not log_there:
        server.log = volume.directory / "on-the-disk.log"
    if not position:
        volume.credential = server.directory / "admin.credential"
    volume.servers.append(server)
    server.start()
    while len(volume.servers) < servers:
        volume.add_server()
    mount = volume.mount()
    for name, data in FILES.items():
        (mount / name).write_bytes(data)
    fsync_path(mount.path)
    return volume, server, mount


def wait_for_problem(mount, server, cause, cure):
    def named():
        volume = mount.status()["volume"]
        return volume["health"] != "healthy" and any(
            server.address in each["cause"] and cause in each["cause"] and cure in each["cure"]
            for each in volume.get("problems", []))

    wait_until(named, f"status to say that {cause}")


def wait_until_sound(mount):
    wait_until(lambda: mount.status()["volume"]["health"] == "healthy" and run("check", mount).returncode == 0,
               "the volume to be healthy and sound")


def contents(mount):
    return {path.name: path.read_bytes() for path in mount.path.iterdir() if path.name in FILES}


@pytest.mark.parametrize("place", ["client", "auto"])
def test_a_server_whose_disk_is_frozen_is_down_until_the_thaw(disk, make_volume, place):
    volume, server, mount = start_on(disk, make_volume, 2, log_there=True)
    mount.pin("all", place)
    with ThreadPoolExecutor(1) as pool, disk.frozen():
        pool.submit(write_synced, mount / "during", noise(1, 3 * MIB)).result(40)
        wait_for_problem(mount, server, "is down: its disk does not answer", "fsfreeze --unfreeze")
        wait_until(lambda: "does not answer; cure: thaw" in volume.servers[0].log.read_text(), "the manager's log")
        assert contents(volume.mount()) == FILES
    wait_until_sound(mount)
    assert "does not answer; cure: thaw" in server.log.read_text()
    volume.servers[1].stop()
    assert (volume.mount() / "during").read_bytes() == noise(1, 3 * MIB)


def test_a_manager_whose_disk_is_frozen_says_so_and_serves_reads(disk, make_volume):
    volume, manager, mount = start_on(disk, make_volume, 0, log_there=True)
    reader = volume.mount()
    with ThreadPoolExecutor(1) as pool, disk.frozen():
        (mount / "file-39").chmod(0o600)
        syncing = pool.submit(fsync_path, mount / "file-39")
        wait_for_problem(reader, manager, "does not answer, and it holds the catalog", "fsfreeze --unfreeze")
        assert (reader / "file-0").read_bytes() == FILES["file-0"]
        assert not syncing.done()
    syncing.result()
    wait_until_sound(mount)


@pytest.mark.parametrize("position", [0, 1], ids=["manager", "data server"])
def test_a_disk_that_something_else_fills_gives_enospc_and_recovers(disk, make_volume, position):
    volume, server, mount = start_on(disk, make_volume, position)
    kept = dict(FILES)
    # Deleting six of these logs more than the catalog has padded its log ahead for.
    for name in FILES:
        os.setxattr(mount / name, "user.note", noise(0, 50 * KIB))
    fsync_path(mount.path)
    disk.fill()
    with ThreadPoolExecutor(1) as pool:
        wait_for_problem(mount, server, "its disk is full", "delete")
        assert "its disk is full" in server.log.read_text()
        assert fails_with(lambda: write_synced(mount / "new", noise(1, MIB))) == errno.ENOSPC
        assert fails_with(lambda: (mount / "folder").mkdir()) == (errno.ENOSPC if position == 0 else None)

        for end in (server.kill, server.kill, server.stop, None):
            for _ in range(6):
                (mount / kept.popitem()[0]).unlink()
            pool.submit(fsync_path, mount.path).result(40)
            if end:
                end()
                disk.fill()
                server.start()
        assert contents(volume.mount()) == kept

    disk.make_room()
    wait_until_sound(mount)
    (mount / "later").mkdir()
    write_synced(mount / "later/file", noise(2, MIB))
    server.kill()
    server.start()
    fresh = volume.mount()
    assert contents(fresh) == kept and (fresh / "later/file").read_bytes() == noise(2, MIB)


def test_a_manager_with_no_reserve_left_waits_for_room(disk, make_volume):
    volume, manager, mount = start_on(disk, make_volume, 0, servers=1)
    for name in FILES:
        os.setxattr(mount / name, "user.note", noise(0, 50 * KIB))
    fsync_path(mount.path)
    disk.fill()

    def churn():
        for mode in range(0o600, 0o610):
            for name in FILES:
                (mount / name).chmod(mode)
            fsync_path(mount.path)

    with ThreadPoolExecutor(1) as pool:
        churning = pool.submit(churn)
        try:
            wait_for_problem(mount, manager, "its disk is full and does not answer", "delete something else")
            assert not churning.done()
            manager.stop()
            disk.fill()
            manager.launch(manager.arguments, lambda: "waiting for room" in manager.log.read_text())
        finally:
            disk.make_room()
        churning.result(40)
    wait_until_sound(mount)
    fresh = volume.mount()
    assert contents(fresh) == FILES and {(fresh / name).stat().st_mode & 0o777 for name in FILES} == {0o607}


def test_a_sync_that_fails_for_want_of_room_stops_the_server(scratch, make_volume):
    """The filesystem has room, and the thin device beneath it has none."""
    (backing := scratch / "backing").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "backing", backing], check=True)
    _, server, mount = start_on(LoopDisk(scratch / "disk", image=backing / "image"), make_volume, 0, servers=1)
    assert fails_with(lambda: (backing / "filler").write_bytes(bytes(48 * MIB))) == errno.ENOSPC
    program = ("import os, sys\n"
               "for n in range(40): os.setxattr(f'{sys.argv[1]}/file-{n}', 'user.note', os.urandom(50000))\n"
               "os.fsync(os.open(sys.argv[1], os.O_RDONLY))")
    writer = subprocess.Popen([sys.executable, "-c", program, mount.path])
    try:
        server.expect_exit(-signal.SIGABRT)
        assert "critical: cannot write" in server.log.read_text()
        assert writer.poll() is None
    finally:
        mount.kill()
        writer.wait()


def test_a_store_that_cannot_punch_holes_uses_its_freed_ranges_again(make_volume):
    volume = make_volume(0)
    server = volume.add_server(launcher=[sys.executable, CHECKOUT / "tests/mount/programs/without_fallocate.py"])
    mount = volume.mount()

    def stored():
        return sum(each.stat().st_blocks for each in server.directory.glob("data/extents-*")) * 512

    write_synced(mount / "kept", noise(0, MIB))
    for number in (1, 2):
        write_synced(mount / "passing", noise(number, 2 * MIB))
        wait_until(lambda: mount.status()["servers"][0]["used_bytes"] == 3 * MIB, "the file to be counted")
        (mount / "passing").unlink()
        fsync_path(mount.path)
        wait_until(lambda: mount.status()["servers"][0]["used_bytes"] == MIB, "the file to be deleted")
    assert stored() < 4 * MIB
    assert (volume.mount() / "kept").read_bytes() == noise(0, MIB)
    (mount / "kept").unlink()
    wait_until(lambda: not list(server.directory.glob("data/extents-*")), "the empty extent file to be removed")
