"""Quotas and `abacus du`. ABACUS_QUOTA_ROUNDS=100 makes the race of two mounts a soak."""

import errno
import itertools
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import KIB, MIB, abacus, fsync_path, noise, run, wait_until, write_synced
from space import free_bytes
from syscalls import fails_with, fallocate
from version_support import (ask, assert_sound, describe, fork, plant, put, refusal, restricted, shell, snapshot, usage,
                             user, walked_usage)

pytestmark = pytest.mark.servers(1)
ROUNDS = int(os.environ.get("ABACUS_QUOTA_ROUNDS", 2))


def limited(path, *limits):
    path.mkdir(exist_ok=True)
    abacus("quota", "set", path, *limits)
    return path


def fill_bytes(path, step=64 * KIB):
    """Appends until a write gives EDQUOT, and returns how much was written. All that must then sync."""
    written = 0
    with open(path, "ab", buffering=0) as file:
        with pytest.raises(OSError) as failure:
            while written < 64 * MIB:
                written += file.write(bytes(step))
        assert failure.value.errno == errno.EDQUOT
        os.fsync(file.fileno())
    return written


def fill_files(folder, prefix="file"):
    for count in range(5000):
        if error := fails_with((folder / f"{prefix}-{count}").touch):
            assert error == errno.EDQUOT
            fsync_path(folder)
            return count
    pytest.fail("there is no limit")


@pytest.mark.sanitize
def test_every_way_to_grow_gives_edquot_at_the_limit_and_room_comes_back(placed):
    a, b = placed
    write_synced(a / "large", noise(1, 5 * MIB))
    top = limited(a / "top", "--bytes", "1M", "--files", "4")
    plant(top, {"full": noise(2, MIB), "sub/empty": ""})
    (top / "soft").symlink_to("full")
    with open(b / "top/full", "r+b", buffering=0) as file, open(b / "large", "rb") as large:
        attempts = {
            "write": lambda: os.pwrite(file.fileno(), b"x", MIB), "truncate": lambda: file.truncate(MIB + 1),
            "fallocate": lambda: fallocate(file.fileno(), 0, MIB, 1), "create": (b / "top/new").touch,
            "copy": lambda: os.copy_file_range(large.fileno(), file.fileno(), 5 * MIB, 0, MIB),
            "other file": lambda: put(b / "top/sub/empty", 0, b"x"), "mkdir": (b / "top/sub/new").mkdir,
            "symlink": lambda: (b / "top/new").symlink_to("x"), "mkfifo": lambda: os.mkfifo(b / "top/new"),
            "tmpfile": lambda: os.close(os.open(b / "top", os.O_TMPFILE | os.O_RDWR)),
        }
        assert {name: fails_with(each) for name, each in attempts.items()} == dict.fromkeys(attempts, errno.EDQUOT)
        file.write(b"overwritten")
        os.fsync(file.fileno())
    os.link(top / "full", top / "sub/link")
    os.rename(top / "sub/empty", top / "empty")
    assert (top / "full").read_bytes() == b"overwritten" + noise(2, MIB)[11:] and usage(top) == (MIB, 4)

    os.truncate(top / "full", MIB - 10)
    (top / "soft").unlink()
    assert fill_bytes(b / "top/new", 1) == 10
    shell("rm -r ./*", top)
    assert fill_bytes(b / "top/new") == MIB and fill_files(top) == 3
    assert_sound(a)


def test_nested_quotas_all_apply_and_df_shows_the_tightest(mounts):
    a, b = mounts
    outer = limited(a / "outer", "--bytes", "3M", "--files", "20")
    inner, loose = limited(outer / "inner", "--bytes", "1M"), limited(outer / "loose", "--bytes", "1G", "--files", "99")
    (inner / "sub").mkdir()
    write_synced(inner / "sub/file", bytes(256 * KIB))
    found = os.statvfs(b / "outer/inner/sub")
    assert (found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize) == (MIB, 768 * KIB)
    assert (found.f_files, found.f_favail) == (20, 16) and free_bytes(b.path) > 3 * MIB
    assert fill_bytes(b / "outer/inner/sub/file") == 768 * KIB and fill_bytes(loose / "file") == 2 * MIB
    assert fill_files(b / "outer/loose") == 15 and free_bytes(loose) == 0
    assert ask("quota", "get", inner) == {"path": str(inner), "used_bytes": MIB, "limit_bytes": MIB, "free_bytes": 0,
                                          "used_files": 2, "limit_files": None, "free_files": 0}
    abacus("quota", "set", outer, "--bytes", "4M")
    assert fill_bytes(b / "outer/loose/file") == MIB and fill_files(inner) == 0
    abacus("quota", "set", outer, "--bytes", "none", "--files", "none")
    write_synced(b / "outer/more", bytes(MIB))
    assert fill_bytes(inner / "more") == 0


def test_a_quota_is_an_edge_until_it_is_lifted(mounts):
    a, b = mounts
    plant(a.path, {"top/in": "in", "large": bytes(2 * MIB), "small": "small"})
    top = limited(a / "top", "--bytes", "1M")
    crossings = [lambda: os.link(b / "large", b / "top/link"), lambda: os.rename(b / "large", b / "top/large"),
                 lambda: os.rename(b / "top/in", b / "in")]
    assert [fails_with(each) for each in crossings] == [errno.EXDEV] * 3
    shell("mv small top", b.path)
    assert b"quota" in subprocess.run(["mv", b / "large", b / "top/moved"], capture_output=True).stderr
    assert (a / "large").stat().st_size == 2 * MIB
    abacus("quota", "set", top, "--bytes", "none")
    assert [fails_with(each) for each in crossings] == [None] * 3
    assert usage(top) == walked_usage(top)
    shutil.rmtree(limited(top, "--files", "100"))
    plant(b / "top", dict.fromkeys(map(str, range(101)), ""))
    assert_sound(a)


def test_du_agrees_with_a_walk_whatever_another_mount_has_not_synced(mounts):
    a, b = mounts
    top = plant(a / "top", {"a/b/file": noise(1, 5000), "a/other": "other", "c/file": "file"})
    for script in ("true", "truncate -s 1T c/sparse", "ln a/b/file a/b/link", "ln -s file c/soft; mkfifo c/fifo",
                   "mv a/b c", "mv c/file a/other", "rm c/b/file", "printf more >> c/b/link", "ln c/b/link a/far",
                   "rm -r c", "printf more >> a/far"):
        shell(script, top)
        assert usage(b / "top") == walked_usage(top), script
        if "ln c/b/link" not in script:
            assert usage(b / "top/a") == walked_usage(top / "a"), script
    assert usage(top / "a/far") == (5008, 1) and usage(b.path) == (5012, 4)
    taken = snapshot(top, "one")
    shell("rm -r a", top)
    assert usage(taken) == (5012, 3)
    assert abacus("du", top).endswith(" in 0 files, and 4.9 KiB more in 1 snapshot\n")


def test_sizes_that_add_up_beyond_64_bits_leave_du_right_afterwards(mount):
    top = plant(mount / "top", {"kept": "kept"})
    subprocess.run(["truncate", "-s", "1E", *map(str, range(17))], cwd=top, capture_output=True)
    assert usage(top)[0] >= 1 << 60 and ask("quota", "get", top)["used_bytes"] >= 1 << 60
    shell("rm [0-9]*", top)
    assert (usage(top), usage(mount.path)) == ((4, 1), (4, 2))


def test_a_volume_of_format_1_refuses_the_commands_until_it_is_upgraded(make_volume):
    mount = make_volume(1, "--format", "1").mount()
    top = plant(mount / "top", {"a/large": noise(1, 4 * MIB), "a/b/small": "small"})
    shell("cp a/large copy; ln a/b/small a/b/link; ln -s a soft", top)
    commands = [["du", top], ["quota", "set", top, "--bytes", "9M"], ["snapshot", "create", top, "one"],
                ["snapshot", "list", top], ["fork", top, mount / "fork"], ["transact", top, "--", "true"]]
    for command in commands:
        assert "run 'abacus upgrade'" in refusal(*command)
    assert not (top / ".snapshots").exists()
    before = describe(top)

    abacus("upgrade", mount)
    wait_until(lambda: b"being converted" not in run("du", top).stderr, "the conversion")
    for command in commands:
        abacus(*command)
    for folder in mount.path, top, top / "a", top / "a/b":
        assert usage(folder) == walked_usage(folder)
    assert fill_bytes(top / "copy", MIB // 2) == MIB // 2
    assert describe(top / ".snapshots/one") == describe(mount / "fork") == before
    assert_sound(mount)


def test_a_file_that_is_removed_but_open_counts_until_it_is_closed(mounts):
    a, b = mounts
    top = limited(a / "top", "--bytes", "1M")
    with open(top / "held", "wb", buffering=0) as held:
        held.write(bytes(512 * KIB))
        (top / "held").unlink()
        assert fill_bytes(b / "top/file") == 512 * KIB
        assert fails_with(lambda: held.write(b"x")) == errno.EDQUOT
    wait_until(lambda: not fails_with(lambda: os.truncate(b / "top/file", MIB)), "the room to come back")


def test_copies_forks_merges_restores_and_transactions_stay_within_the_quota(mount):
    top = limited(mount / "top", "--bytes", "6M")
    work = plant(top / "work", {"large": noise(1, 4 * MIB)})
    snapshot(work, "large")
    forked = plant(fork(work, mount / "fork"), {"more": bytes(3 * MIB)})
    before = describe(top)
    assert "quota" in refusal("fork", work, top / "fork")
    assert "quota" in refusal("merge", forked)
    assert "quota" in refusal("transact", work, "--", "truncate", "-s", "3M", "more")
    assert describe(top) == before
    assert "quota" in refusal("cp", work / "large", top / "copy")
    assert b"quota" in subprocess.run(["cp", work / "large", top / "copy"], capture_output=True).stderr
    assert walked_usage(top)[0] <= 6 * MIB

    shell("rm -f copy work/large; truncate -s 3M filler", top)
    assert "quota" in refusal("snapshot", "restore", work, "large")
    assert os.listdir(work) == []
    abacus("merge", forked)
    assert fill_bytes(top / "filler") == 0
    abacus("transact", top, "--", "sh", "-ec", "rm filler; truncate -s 2M smaller")
    assert fill_bytes(top / "filler") == MIB
    assert_sound(mount)


def test_a_bad_quota_gets_a_clear_answer_and_changes_nothing(mounts, scratch):
    a, b = mounts
    top = limited(a / "top", "--bytes", "1M", "--files", "10")
    plant(b / "top", {"one": bytes(5000), "two": ""})
    os.chown(top, 1000, 1000)
    for limits in ["--bytes", "4999"], ["--files", "1"], ["--bytes", "2M", "--files", "0"]:
        assert "below the directory's present use" in refusal("quota", "set", top, *limits)
    for limits in ([], ["--bytes", ""], ["--bytes", "-1"], ["--bytes", "1Q"], ["--bytes", "99999999999T"],
                   ["--files", "1.5"], ["--files", str((1 << 64) - 1)]):
        assert refusal("quota", "set", top, *limits, status=2)
    for path, cause in (top / "one", "Not a directory"), (scratch, "AbacusFS"), (snapshot(top, "one"), "snapshot"):
        assert cause in refusal("quota", "set", path, "--files", "5")
    assert "AbacusFS" in refusal("du", scratch) and "No such file" in refusal("du", top / "missing")
    assert "only root" in refusal("quota", "set", top, "--bytes", "none", **user(1000, scratch))
    report = ask("quota", "get", top, **user(1000, scratch))
    assert (report["limit_bytes"], report["limit_files"]) == (MIB, 10)
    abacus("quota", "set", top, "--bytes", "5000", "--files", "2")
    assert fill_bytes(b / "top/two", 1) == fill_files(b / "top") == 0


def test_a_restricted_client_is_held_to_the_quotas_on_and_above_its_subtree(volume, mount):
    limited(limited(mount / "all", "--bytes", "1M") / "team", "--files", "5")
    team = restricted(volume, "--subtree", "/all/team")
    assert "restricted" in refusal("quota", "set", team, "--files", "none")
    assert free_bytes(team.path) == MIB
    assert fill_bytes(team / "file") == MIB and fill_files(team.path) == 4
    assert fails_with(lambda: os.truncate(team / "file", 2 * MIB)) == errno.EDQUOT
    assert usage(team.path) == walked_usage(mount / "all/team") == (MIB, 5)


def test_a_quota_holds_for_files_that_were_open_before_it_and_across_a_restart(volume, mounts):
    a, b = mounts
    top = plant(a / "top", {})
    with open(b / "top/open", "wb", buffering=0) as file:
        file.write(bytes(256 * KIB))
        limited(top, "--bytes", "1M")
        assert fails_with(lambda: file.truncate(MIB + 1)) == errno.EDQUOT
        file.write(bytes(256 * KIB))
        volume.servers[0].kill()
        volume.servers[0].start()
        assert fill_bytes(top / "other") == 512 * KIB
        assert fails_with(lambda: file.write(b"x")) == errno.EDQUOT
        os.fsync(file.fileno())
    assert usage(top) == walked_usage(top) == (MIB, 2)


@pytest.mark.servers(3)
@pytest.mark.deadline(120 + 20 * ROUNDS)
def test_two_mounts_at_once_never_exceed_a_quota_and_fill_nine_tenths_of_it(placed):
    with ThreadPoolExecutor(2) as pool:
        for number, step in zip(range(ROUNDS), itertools.cycle([100_000, 300 * KIB, 4 * KIB + 1])):
            top = limited(placed[number % 2] / str(number), "--bytes", "8M", "--files", "200")
            sides = [mount / top.name / mount.path.name for mount in placed]
            for side in sides:
                side.mkdir()
            written = sum(pool.map(lambda side: fill_bytes(side / "large", step), sides))
            made = 4 + sum(pool.map(fill_files, sides))
            assert 0.9 * 8 * MIB <= written <= 8 * MIB and 180 <= made <= 200
            assert usage(top) == walked_usage(top) == (written, made)
            shutil.rmtree(top)
    assert_sound(placed[0])
