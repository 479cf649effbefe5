"""Copies that share their data with the original."""

import mmap
import os
import random
import subprocess

import pytest
from harness import KIB, MIB, abacus, fsync_path, noise, write_synced
from syscalls import as_user
from test_redundancy import until_healthy, wipe, wrong_files
from version_support import (STRIPE, TEMPLATES, assert_sound, plant, punch, put, restricted, shell, snapshot,
                             wait_until_stored)

# The least that is shared.
LARGE = 4 * MIB
DATA = noise(1, LARGE + 11)
WITH_PARITY = 1.5 * len(DATA)


def copy_range(source, target, count, offset, to):
    with open(source, "rb") as reader, open(target, "r+b") as writer:
        done = 0
        while step := os.copy_file_range(reader.fileno(), writer.fileno(), count - done, offset + done, to + done):
            done += step


def test_copies_store_nothing_and_the_data_goes_with_the_last_of_them(placed):
    a, b = placed
    (a / "source").write_bytes(DATA)
    shell("cp source plain", b.path)
    abacus("cp", a / "plain", a / "ours")
    taken = snapshot(plant(a / "top", {}), "empty").with_name("full")
    shell("cp ours top/file", b.path)
    snapshot(a / "top", "full")
    shell(f"rm top/file; cp {taken}/file recovered", a.path)
    # Its arrival shows that the servers have reported since the copies were made.
    write_synced(a / "marker", noise(2, MIB))
    wait_until_stored(a, WITH_PARITY + 1.5 * MIB, WITH_PARITY + 1.6 * MIB)
    abacus("snapshot", "delete", a / "top", "full")
    for name in "source", "plain", "ours":
        assert (b / name).read_bytes() == DATA
        (b / name).unlink()
    (b / "marker").unlink()
    wait_until_stored(b, WITH_PARITY, WITH_PARITY + 0.1 * MIB)
    assert (b / "recovered").read_bytes() == DATA
    assert_sound(a)
    (a / "recovered").unlink()
    wait_until_stored(a, 0, 0)


@pytest.mark.parametrize("template", TEMPLATES)
def test_files_that_share_data_change_apart_as_local_ones_do(volume, mounts, scratch, template):
    rng = random.Random(int(os.environ.get("ABACUS_TEST_SEED", 1)))
    mounts[0].set_stack(template)
    mounts[1].pin("all", "server")
    model = plant(scratch / "model", dict.fromkeys("xyz", b""))
    for top in model, mounts[0].path:
        plant(top, {"x": DATA + b"compressible" * 100_000})
        shell("cp x y; cp y z", top)

    def write_mapped(path, offset):
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[offset % len(mapping)] = 7
            mapping.flush()

    for turn in range(40):
        name, other = rng.sample("xyz", 2)
        offset = rng.randrange(12) * STRIPE + rng.choice([0, 0, 1, 4 * KIB, STRIPE - 1])
        size, start = rng.choice([1, 4 * KIB, 70_001, STRIPE, STRIPE + 1]), rng.choice([0, STRIPE, STRIPE + 1])
        step = rng.choice([
            lambda top: put(top / name, offset, noise(turn, size)), lambda top: punch(top / name, offset, size),
            lambda top: os.truncate(top / name, offset + 1), lambda top: write_mapped(top / name, offset),
            lambda top: os.truncate(top / name, LARGE + offset),
            lambda top: copy_range(top / other, top / name, LARGE + size, start, start),
        ])
        step(model)
        step(rng.choice(mounts).path)
        same = (rng.choice(mounts) / name).read_bytes() == (model / name).read_bytes()
        assert same, turn
    for mount in mounts:
        fsync_path(mount.path)
    assert_sound(mounts[0])
    assert wrong_files(volume, {name: (model / name).read_bytes() for name in "xyz"}) == []
    shell("rm x y z", mounts[0].path)
    wait_until_stored(mounts[0], 0, 0)


def test_a_copy_that_needs_another_template_or_offset_gets_its_own_data(mounts):
    a, b = mounts
    plant(a.path, {"source": DATA, "shifted": "", "mirrored/kept": ""})
    a.set_stack("cache,raid:1+1", "mirrored")
    abacus("cp", a / "source", a / "mirrored/copy")
    copy_range(a / "source", a / "shifted", len(DATA), 0, 1)
    assert abacus("stack", "get", b / "mirrored/copy") == "cache,raid:1+1\n"
    assert (b / "mirrored/copy").read_bytes() == DATA and (b / "shifted").read_bytes() == b"\0" + DATA
    wait_until_stored(a, 5 * LARGE, 5.1 * LARGE)


def test_converting_a_file_leaves_those_that_shared_its_data_as_they_were(volume, mount):
    top = plant(mount / "top", {"source": DATA})
    shell("cp source copy", top)
    snapshot(top, "one")
    mount.set_stack("cache,zstd,raid:1+1", "top/source")
    put(top / "source", 0, b"new")
    assert abacus("stack", "get", top / ".snapshots/one/source") == "cache,raid:2+1\n"
    fsync_path(top / "source")
    assert wrong_files(volume, {"top/source": b"new" + DATA[3:], "top/copy": DATA,
                                "top/.snapshots/one/source": DATA}) == []
    (top / "copy").unlink()
    abacus("snapshot", "delete", top, "one")
    wait_until_stored(mount, 2 * LARGE, 2.1 * LARGE)
    assert_sound(mount)


@pytest.mark.servers(1)
def test_a_shared_copy_keeps_holes_and_drops_set_id_bits_as_a_write_does(volume, mount):
    plant(mount.path, {"sparse": DATA, "program": "", "team/source": DATA})
    punch(mount / "sparse", MIB, 2 * MIB)
    (mount / "copy").touch()
    copy_range(mount / "sparse", mount / "copy", len(DATA), 0, 0)
    with open(mount / "copy", "rb") as file:
        assert (os.lseek(file.fileno(), 0, os.SEEK_HOLE), os.lseek(file.fileno(), MIB, os.SEEK_DATA)) == (MIB, 3 * MIB)
    assert (mount / "copy").stat().st_blocks == (mount / "sparse").stat().st_blocks
    (mount / "program").chmod(0o6777)
    script = "import os, sys; os.copy_file_range(os.open(sys.argv[1], 0), os.open(sys.argv[2], os.O_WRONLY), 1 << 30)"
    assert as_user(1000, "/usr/bin/python3", "-c", script, mount / "team/source", mount / "program").returncode == 0
    assert (mount / "program").stat().st_mode & 0o7777 == 0o777 and (mount / "program").read_bytes() == DATA

    team = restricted(volume, "--subtree", "/team")
    subprocess.run(["cp", team / "source", team / "copy"], check=True)
    (team / "source").unlink()
    put(team / "copy", 5, b"team")
    assert (team / "copy").read_bytes() == (mount / "team/copy").read_bytes() == DATA[:5] + b"team" + DATA[9:]


def test_shared_data_is_written_while_a_server_is_down_and_rebuilt_when_one_is_lost(volume, mount):
    write_synced(mount / "source", DATA)
    shell("cp source copy", mount.path)
    volume.servers[1].stop()
    put(mount / "copy", MIB + 5, b"patch")
    shell("cp copy again; rm source", mount.path)
    fsync_path(mount.path)
    volume.restart()
    until_healthy(mount)
    wipe(volume.servers[2])
    volume.restart()
    until_healthy(mount)
    volume.servers[1].kill()
    assert wrong_files(volume, dict.fromkeys(["copy", "again"], DATA[:MIB + 5] + b"patch" + DATA[MIB + 10:])) == []
