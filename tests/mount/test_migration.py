"""Objects move back and forth under checked I/O, and outlive their host."""

import os
import random
import struct
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import KIB, MIB, abacus, fsync_path, repeats, wait_until

ROUND_TRIPS = repeats(200)


def pin_directly(mount, kind, place):
    """What `abacus pin` sends, a packed Pin. Starting the command 400 times takes minutes under ASan."""
    name = kind.encode()
    words = [struct.pack("<II", 0, 4 + (len(name) + 7) // 8), struct.pack("<IHH", 0, 1, 2),
             struct.pack("<Q", {"client": 1, "server": 2}[place]), bytes(8), struct.pack("<II", 1, len(name) << 3 | 2),
             *(name[start:start + 8] for start in range(0, len(name), 8))]
    packed = b""
    for word in words:
        present = sum(1 << index for index, byte in enumerate(word) if byte)
        packed += bytes([present]) + word.replace(b"\0", b"") + (b"\0" if present in (0, 255) else b"")
    os.setxattr(mount, "system.abacus.pin.v1", packed)


def churn_file(a, b, seed, stop):
    """Random writes, truncations and reads through two mounts, against a bytearray."""
    rng, model = random.Random(seed), bytearray()
    with open(a / f"file-{seed}", "w+b", 0) as mine, open(b / f"file-{seed}", "r+b", 0) as theirs:
        while not stop.is_set():
            descriptor = (mine if rng.random() < 0.9 else theirs).fileno()
            offset, size = rng.randrange(MIB), rng.choice([1, 100, 4 * KIB, 70 * KIB, 600 * KIB])
            action = rng.random()
            if action < 0.5:
                data = rng.randbytes(size)
                os.pwrite(descriptor, data, offset)
                model[len(model):] = bytes(max(0, offset - len(model)))
                model[offset:offset + size] = data
            elif action < 0.55:
                os.ftruncate(descriptor, offset)
                model = model[:offset].ljust(offset, b"\0")
            elif action < 0.7:
                os.fdatasync(descriptor)
            else:
                assert os.pread(descriptor, size, offset) == model[offset:offset + size]
            yield
    assert (b / f"file-{seed}").read_bytes() == model


def churn_log(a, b, seed, stop):
    """An append that is lost or applied twice shows in the numbers."""
    count = 0
    with open(a / f"log-{seed}", "ab", 0) as log:
        while not stop.is_set():
            log.write(b"%d\n" % count)
            count += 1
            yield
    assert (b / f"log-{seed}").read_bytes() == b"".join(b"%d\n" % n for n in range(count))


def churn_names(a, b, seed, stop):
    """Each step fails if the one before it was lost or applied twice."""
    count = 0
    while not stop.is_set():
        made, moved = f"made-{seed}-{count}", f"moved-{seed}-{count}"
        (a / made).mkdir()
        inode = (a / made).stat().st_ino
        os.rename(a / made, a / moved)
        assert ((a if count % 8 else b) / moved).stat().st_ino == inode
        (a / moved).rmdir()
        count += 1
        yield
    assert not [name for name in os.listdir(b) if f"-{seed}-" in name]


def churn_filter(a, b, seed, stop):
    rng = random.Random(seed)
    (b / f"text-{seed}").write_text("".join(f"{rng.random()} {'word ' * 12}\n" for _ in range(40000)))
    arguments = ["-n", "0.[0-4].*7 ", a / f"text-{seed}"]
    expected = subprocess.check_output(["grep", *arguments]).decode()
    while not stop.is_set():
        assert abacus("grep", *arguments) == expected
        yield


def run_beside(mounts, workloads, disturb):
    """Runs `disturb` once all the workloads are going, and returns how many steps each took."""
    stop, started = threading.Event(), threading.Semaphore(0)

    def work(workload, seed):
        steps = 0
        try:
            for steps, _ in enumerate(workload(*mounts, seed, stop), 1):
                if steps == 1:
                    started.release()
        finally:
            started.release()
        return steps

    with ThreadPoolExecutor(len(workloads)) as pool:
        workers = [pool.submit(work, workload, seed) for seed, workload in enumerate(workloads)]
        try:
            for _ in workloads:
                started.acquire()
            disturb()
        finally:
            stop.set()
            steps = [worker.result() for worker in workers]
        return steps


@pytest.mark.sanitize
@pytest.mark.deadline(600)
@pytest.mark.parametrize("kind, workloads, path", [
    ("cache", [churn_file, churn_file, churn_log], "/file-0"),
    ("raid", [churn_file, churn_file, churn_log], "/file-0"),
    ("directory", [churn_names, churn_names], "/"),
    ("filter", [churn_filter], "/text-0"),
])
def test_each_kind_moves_back_and_forth_under_checked_io(mounts, kind, workloads, path):
    a = mounts[0]
    a.pin("all", "client")

    def flip():
        for count in range(2 * ROUND_TRIPS):
            place = ("server", "client")[count % 2]
            pin_directly(a, kind, place)
            time.sleep(0.01)
            if count % 51 == 0:
                moves = [move for move in a.status(path[1:])["migrations"]
                         if (move["path"], move["kind"]) == (path, kind)]
                assert moves[-1]["to"] == place, moves[-1]

    assert min(run_beside(mounts, workloads, flip)) > 1


@pytest.mark.sanitize
@pytest.mark.parametrize("managing", [True, False])
def test_work_in_flight_on_a_host_that_dies_is_applied_exactly_once(volume, mounts, managing):
    a = mounts[0]
    a.pin("all", "server")

    def busy_host():
        hosts = {each["node"] for each in a.status()["objects"] if each["location"] == "server"}
        eligible = volume.servers[:1] if managing else volume.servers[1:]
        return next((each for each in eligible if each.address in hosts), None)

    def kill_twice():
        for _ in range(2):
            wait_until(busy_host, "objects to be on such a server").kill()
            volume.restart()
            fsync_path(a.path)
            wait_until(lambda: a.status()["volume"]["health"] == "healthy", "the volume to heal")

    run_beside(mounts, [churn_file, churn_log, churn_log, churn_log, churn_names, churn_filter], kill_twice)
    assert any("lost" in move["reason"] for move in a.status()["migrations"])
