"""The disk cache and shared caches, on real mounts."""

import json
import os
import random
import shutil
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ABACUS, KIB, MIB, abacus, noise, repeats, run, wait_until, write_synced
from hosts import Network
from loop_disk import LoopDisk
from metrics import free_port, scrape
from syscalls import PUNCH_HOLE, fallocate

STRIPE = 512 * KIB


def caches(mount):
    return mount.status()["mount"]["caches"]


def sources(mount):
    read = caches(mount)["read_bytes"]
    return read["disk"], read["clients"], read["servers"]


def problems(mount):
    return " ".join(f"{each['cause']}; {each['cure']}" for each in mount.status()["volume"]["problems"])


def remount(mount):
    mount.unmount()
    mount.start()


def refusal(volume, scratch, options, status=1, credential=None):
    (point := scratch / "refused").mkdir(exist_ok=True)
    result = run("mount", volume.address, point, "--credential", credential or volume.credential, "-o", options)
    assert result.returncode == status and not point.is_mount(), result
    return result.stderr.decode()


@pytest.fixture
def cached(volume, scratch):
    return volume.mount(f"disk_cache={scratch}/cache,disk_cache_size=64M")


@pytest.mark.sanitize
def test_a_remount_reads_from_the_disk_and_fetches_only_what_changed(mount, cached):
    files = {"large": noise(1, 8 * MIB + 5), **{f"small-{n}": noise(n, 100 * n) for n in range(1, 40)}}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    total = sum(map(len, files.values()))
    assert {name: (cached / name).read_bytes() for name in files} == files
    assert sources(cached) == (0, 0, total)

    remount(cached)
    assert {name: (cached / name).read_bytes() for name in files} == files
    assert sources(cached) == (total, 0, 0)

    cached.unmount()
    with (mount / "large").open("r+b") as file:
        file.seek(3 * MIB + 1)
        file.write(b"!")
    cached.start()
    assert (cached / "large").read_bytes() == files["large"][:3 * MIB + 1] + b"!" + files["large"][3 * MIB + 2:]
    assert sources(cached) == (len(files["large"]) - STRIPE, 0, STRIPE)


def test_status_top_explain_and_the_metrics_say_where_reads_came_from(volume, mount, scratch):
    write_synced(mount / "file", noise(2, 2 * MIB))
    port = free_port()
    cached = volume.mount(f"disk_cache={scratch}/cache,share_cache=127.0.0.1:0,metrics={port}")
    assert abacus("warm", cached / "file") == "Warmed 1 file; 2.0 MiB had to be fetched.\n"
    with (cached / "file").open("rb") as file:
        assert file.read() == noise(2, 2 * MIB)
        line = "2.0 MiB from the disk cache, 0 B from other clients, 2.0 MiB from the servers"
        assert line in abacus("status", cached.path) and line in abacus("top", cached.path, "-n", "1")
        assert line in abacus("explain", cached / "file")
        read = {"disk": 2 * MIB, "clients": 0, "servers": 2 * MIB}
        assert json.loads(abacus("explain", cached / "file", "--json"))["stacks"][0]["read_bytes"] == read
        objects = [each for each in cached.status("file")["objects"] if each["kind"] == "nearby"]
        assert [(each["read_bytes"], each["location"], each["pinned"]) for each in objects] == [(read, "client", False)]
    figures = scrape(port)
    assert figures['abacus_read_bytes_total{source="disk"}'] == 2 * MIB
    assert 2 * MIB <= figures["abacus_disk_cache_used_bytes"] == caches(cached)["disk"]["used_bytes"]
    assert figures["abacus_disk_cache_size_bytes"] == 10 << 30
    assert caches(mount) is None


@pytest.mark.sanitize
def test_warm_fills_the_cache_with_a_tree_and_names_what_it_cannot(mount, cached, scratch):
    (cached / "tree/deep").mkdir(parents=True)
    files = {f"tree/{'deep/' * (n % 2)}{n}": noise(n, 3000 * n) for n in range(50)}
    for name, data in files.items():
        (cached / name).write_bytes(data)
    os.mkfifo(cached / "tree/pipe")
    (cached / "tree/link").symlink_to("/")
    total = sum(map(len, files.values()))
    assert json.loads(abacus("warm", cached / "tree", "--json")) == {"files": 50, "fetched_bytes": total}
    remount(cached)
    assert json.loads(abacus("warm", cached / "tree", "--json")) == {"files": 50, "fetched_bytes": 0}
    assert {name: (cached / name).read_bytes() for name in files} == files
    assert sources(cached) == (total, 0, 0)

    write_synced(mount / "huge", bytes(70 * MIB))
    for path, words in [(mount / "tree", "disk_cache=DIR"), (mount / "huge", "disk_cache=DIR"),
                        (cached / "missing", "No such file"), (scratch / "cache", "not in an AbacusFS mount"),
                        (cached / "huge", "raise disk_cache_size")]:
        result = run("warm", path)
        assert result.returncode == 1 and words in result.stderr.decode(), result
    assert run("warm").returncode == 2


def test_a_filter_stays_with_the_data_in_the_disk_cache(volume, mount, cached):
    write_synced(mount / "log", b"".join(b"line %d\n" % n for n in range(400_000)))
    abacus("warm", cached / "log")
    before = sources(cached)
    assert abacus("grep", "-c", "99$", cached / "log") == "4000\n"
    assert sources(cached) == ((mount / "log").stat().st_size, 0, before[2])
    assert "The disk cache has the data" in abacus("explain", cached / "log")


def test_a_directory_that_cannot_be_a_cache_is_refused_by_name_and_left_alone(volume, make_volume, cached, scratch):
    cache = scratch / "cache"
    assert f"{cache} for the disk cache: it is in use" in refusal(volume, scratch, f"disk_cache={cache}")
    write_synced(cached / "file", noise(3, MIB))
    abacus("warm", cached / "file")
    cached.unmount()
    assert [stat.S_IMODE(each.stat().st_mode) for each in (cache, *cache.iterdir())] == [0o700, 0o600, 0o600, 0o600]
    before = {each: each.read_bytes() for each in cache.iterdir()}
    assert "is from another volume" in refusal(make_volume(1), scratch, f"disk_cache={cache}")
    assert "is marked as a disk cache" in refusal(volume, scratch, f"local_log={cache}")
    os.chown(cache, 1234, 1234)
    assert "belongs to user 1234" in refusal(volume, scratch, f"disk_cache={cache}")
    assert before == {each: each.read_bytes() for each in cache.iterdir()}

    (home := scratch / "home").mkdir(0o755)
    (home / "data").write_text("mine")
    assert "it holds data" in refusal(volume, scratch, f"disk_cache={home}")
    assert (home / "data").read_text() == "mine" and stat.S_IMODE(home.stat().st_mode) == 0o755
    assert "Not a directory" in refusal(volume, scratch, f"disk_cache={home}/data")
    disk = LoopDisk(scratch / "disk")
    subprocess.run(["mount", "-o", "remount,ro", disk.path], check=True)
    assert "it is read-only" in refusal(volume, scratch, f"disk_cache={disk.path}")
    assert "within the mount" in refusal(volume, scratch, f"disk_cache={scratch}/refused/cache")

    for options, words in [("disk_cache=", "needs a directory"), ("disk_cache_size=1G", "disk_cache=DIR"),
                           (f"disk_cache={cache},disk_cache_size=1M", "16"), ("share_cache=nowhere", "HOST:PORT"),
                           (f"disk_cache={cache},disk_cache_size=9T", "8 TiB")]:
        assert words in refusal(volume, scratch, options, 2)
    assert "cannot share the cache" in refusal(volume, scratch, f"share_cache={volume.address}")
    abacus("credential", "issue", "guest", "-o", scratch / "guest", "--read-only", "--volume", volume.address,
           "--credential", volume.credential)
    assert "only trusted clients" in refusal(volume, scratch, "share_cache=127.0.0.1:0", credential=scratch / "guest")


@pytest.mark.sanitize
@pytest.mark.parametrize("harm", ["damaged", "truncated", "deleted"])
def test_harm_to_a_cache_under_a_running_mount_gives_no_wrong_byte(mount, cached, scratch, harm):
    write_synced(mount / "file", data := noise(4, 6 * MIB))
    abacus("warm", cached / "file")
    if harm == "deleted":
        shutil.rmtree(scratch / "cache")
    elif harm == "truncated":
        os.truncate(scratch / "cache/data", MIB)
    else:
        with (scratch / "cache/data").open("r+b") as file:
            for offset in range(0, 6 * MIB, 700 * KIB):
                file.seek(offset)
                file.write(b"damage")
    assert (cached / "file").read_bytes() == data
    words = f"{scratch}/cache {'was deleted' if harm == 'deleted' else 'had damaged data'}"
    wait_until(lambda: words in problems(cached), "the problem to show")
    assert words in cached.log.read_text()
    held = [os.readlink(each) for each in os.scandir(f"/proc/{cached.pid}/fd")]
    assert not [name for name in held if name.endswith("data (deleted)")]
    remount(cached)
    assert (cached / "file").read_bytes() == data


def test_a_full_frozen_or_failed_cache_disk_is_named_and_read_around(volume, mount, scratch):
    disk = LoopDisk(scratch / "disk", 64 * MIB)
    cached = volume.mount(f"disk_cache={disk.path}")
    for number, name in enumerate(["large", "frozen", "full", "failed"]):
        write_synced(mount / name, noise(number, 70 * MIB if name == "large" else MIB))
    assert (cached / "large").read_bytes() == noise(0, 70 * MIB)
    wait_until(lambda: "nearly full" in problems(cached), "the full disk to show")
    wait_until(lambda: shutil.disk_usage(disk.path).free > shutil.disk_usage(disk.path).total // 11, "room")
    with disk.frozen():
        assert (cached / "frozen").read_bytes() == noise(1, MIB)
        wait_until(lambda: "does not answer" in problems(cached), "the frozen disk to show")
    disk.fill()
    assert (cached / "full").read_bytes() == noise(2, MIB)
    disk.make_room()
    disk.fail()
    assert (cached / "failed").read_bytes() == noise(3, MIB)
    wait_until(lambda: "is failing" in problems(cached), "the failed disk to show")


@pytest.mark.parametrize("template", ["cache,raid:2+1", "raid:1+1", "cache,zstd,raid:2+1"])
def test_random_changes_by_two_mounts_read_right_across_remounts_and_kills(volume, mount, scratch, template):
    rng, model, hits = random.Random(template), bytearray(noise(5, 3 * MIB)), 0
    cached = volume.mount(f"disk_cache={scratch}/cache,disk_cache_size=16M,cache=8M,local_log={scratch}/log")
    mount.set_stack(template)
    write_synced(mount / "file", model)
    for turn in range(repeats(8)):
        for _ in range(6):
            offset, length = rng.randrange(3 * MIB), rng.randrange(1, 100 * KIB)
            with (rng.choice([mount, cached]) / "file").open("r+b", buffering=0) as file:
                if (choice := rng.randrange(6)) == 0:
                    file.truncate(offset + MIB)
                    model = model[:offset + MIB].ljust(offset + MIB, b"\0")
                elif choice == 1:
                    fallocate(file.fileno(), PUNCH_HOLE, offset, length)
                    model[offset:offset + length] = bytes(len(model[offset:offset + length]))
                else:
                    os.pwrite(file.fileno(), data := rng.randbytes(length), offset)
                    model = model.ljust(offset, b"\0")
                    model[offset:offset + length] = data
                os.fsync(file.fileno())
            assert (cached / "file").read_bytes() == model
        hits += sources(cached)[0]
        if turn == 1:
            cached.kill()
        else:
            cached.unmount()
        cached.start()
    assert (cached / "file").read_bytes() == model == (mount / "file").read_bytes()
    assert hits > 0


@pytest.mark.sanitize
def test_clients_behind_one_slow_link_fetch_data_once_and_outlive_a_frozen_neighbour(scratch, make_volume):
    network = Network(scratch / "network", 2)
    far, room = network.hosts
    volume = make_volume(0)
    for _ in range(3):
        volume.add_server(launcher=far.launcher, host=far.address)
    writer = volume.mount(launcher=far.launcher)
    for number, name in enumerate(["first", "second", "third"]):
        write_synced(writer / name, noise(number, 6 * MIB))
    network.limit(room, 80)
    admin = ["--volume", writer.path, "--credential", volume.credential]
    subprocess.run([*far.launcher, ABACUS, "credential", "issue", "laptop", "-o", scratch / "laptop", *admin],
                   check=True)
    mounts = [volume.mount(f"share_cache={room.address}:0", room.launcher, credential=each)
              for each in (None, None, scratch / "laptop")]

    def read_together(name, readers):
        with ThreadPoolExecutor(len(readers)) as pool:
            return set(pool.map(lambda each: (each / name).read_bytes(), readers))

    # A link that has no delay shows as slow only once it has been used.
    assert read_together("first", mounts) == {noise(0, 6 * MIB)}
    wait_until(lambda: all(len(caches(each)["shared"]["neighbours"]) == 2 for each in mounts), "them to meet")
    before = sum(sources(each)[2] for each in mounts)
    assert read_together("second", mounts) == {noise(1, 6 * MIB)}
    assert sum(sources(each)[2] for each in mounts) - before < 12 * MIB
    assert sum(caches(each)["shared"]["served_bytes"] for each in mounts) > 6 * MIB

    mounts[0].pause()
    assert read_together("third", mounts[1:]) == {noise(2, 6 * MIB)}
    mounts[0].kill()
    assert problems(mounts[1]) == ""

    def neighbours():
        return caches(mounts[1])["shared"]["neighbours"]

    wait_until(lambda: neighbours() == [caches(mounts[2])["shared"]["address"]], "one neighbour to be left")
    subprocess.run([*far.launcher, ABACUS, "credential", "revoke", "laptop", *admin], check=True)
    wait_until(lambda: not neighbours(), "the revoked one to be dropped")
    mounts[2].kill()
