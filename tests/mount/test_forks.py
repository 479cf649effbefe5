"""Writable forks, and merging them into where they came from."""

import errno
import json
import os
import random
import shutil
import subprocess

import pytest
from harness import MIB, abacus, fsync_path, noise, run, wait_until
from syscalls import as_user, fails_with
from version_support import (ODD_NAME, assert_sound, beneath, change_every_kind, describe, fork, plant,
                             plant_every_kind, put, refusal, restricted, shell, snapshot, texts, usage, user,
                             wait_until_stored, walked_usage)

BASE = {"f": "base", "d/g": "base"}
# What the origin and the fork do to BASE, and the conflicts of that.
CONFLICTS = [
    ("printf o > f", "printf k > f", {"f": "both-changed"}),
    ("chmod 600 f", "chmod 640 f", {"f": "both-changed"}),
    ("chown 5 f; chmod 4755 f", "printf k > f", {"f": "both-changed"}),
    ("printf o > t; mv t f", "printf k > t; mv t f", {"f": "both-changed"}),
    ("printf o > f", "rm f", {"f": "changed-and-removed"}),
    ("rm f", "printf k > f", {"f": "changed-and-removed"}),
    ("rm -r d", "printf k > d/g", {"d/g": "changed-and-removed"}),
    ("rm d/g; printf o > d/new", "rm -r d", {"d": "changed-and-removed"}),
    ("mv f o", "mv f k", {"f": "two-renames"}),
    ("mv d o", "mv d k", {"d": "two-renames"}),
    ("printf o > new", "printf k > new", {"new": "made-twice"}),
    ("printf o > new", "mkdir new; printf k > new/inner", {"new": "made-twice"}),
]


def conflicts(forked):
    result = run("merge", forked, "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["applied"], report["conflict_count"]) == (1, False, len(report["conflicts"]))
    assert b"--prefer" in result.stderr
    return {each["path"]: each["kind"] for each in report["conflicts"]}


@pytest.mark.parametrize("placed", [pytest.param("client", marks=pytest.mark.sanitize), "server"], indirect=True)
def test_a_fork_of_every_kind_of_file_changes_apart_and_merges_whole(volume, placed, scratch):
    a, b = placed
    top = plant_every_kind(a / "top")
    before = describe(top)
    subprocess.run(["cp", "-a", top, model := scratch / "model"], check=True)
    assert describe(fork(b / "top", b / "fork")) == before
    for each in a / "fork", model:
        change_every_kind(each)
    assert subprocess.run(["diff", "-rq", "-x", "device", b / "fork", model]).returncode == 0
    after = describe(b / "fork", times=False)
    assert describe(top) == before and usage(b / "fork") == walked_usage(b / "fork")

    abacus("merge", b / "fork")
    assert describe(top, times=False) == describe(a / "fork", times=False) == after
    shutil.rmtree(a / "fork")
    fsync_path(a.path)
    volume.crash()
    volume.restart()
    assert describe(b / "top", times=False) == after and usage(b.path) == walked_usage(b.path)
    assert_sound(a)
    shutil.rmtree(top)
    wait_until_stored(a, 0, 0)


@pytest.mark.servers(1)
def test_a_merge_joins_the_changes_of_both_sides_and_the_next_one_applies_only_newer_ones(mounts):
    a, b = mounts
    top = plant(a / "top", dict.fromkeys(["ours", "theirs", "moved", "both-remove", "d/file"], "base"))
    forked = fork(b / "top", b / "fork")
    shell("printf o > ours; mv moved renamed; rm both-remove; mv d e; printf o > o", top)
    shell("printf k > theirs; printf k > moved; rm both-remove; printf k > d/new", forked)
    with open(forked / "unsynced", "wb", buffering=0) as file:
        file.write(b"k")
        assert abacus("merge", a / "fork").startswith("Merged ")
        expected = {"ours": "o", "theirs": "k", "renamed": "k", "e/file": "base", "e/new": "k", "o": "o",
                    "unsynced": "k"}
        assert texts(top) == expected
        assert (forked / "ours").read_text() == "base"
        file.write(b"2")
    shell("printf o2 > theirs; rm e/new", top)
    abacus("merge", forked)
    del expected["e/new"]
    assert texts(b / "top") == expected | {"theirs": "o2", "unsynced": "k2"}
    assert abacus("merge", forked) == "Merged 0 changes.\n"
    assert_sound(a)


@pytest.mark.servers(1)
@pytest.mark.parametrize("side", ["fork", "origin"])
def test_a_merge_names_each_conflict_and_applies_nothing_until_a_side_is_preferred(mounts, side):
    a, b = mounts
    top = plant(a / "top", {f"{n}/{name}": text for n in range(len(CONFLICTS)) for name, text in BASE.items()})
    forked, expected = fork(b / "top", b / "fork"), {}
    for number, (ours, theirs, found) in enumerate(CONFLICTS):
        shell(ours, top / str(number))
        shell(theirs, forked / str(number))
        expected |= {f"{number}/{path}": kind for path, kind in found.items()}
    (forked / "harmless").write_text("k")
    before = describe(top), describe(forked)
    assert conflicts(forked) == expected
    assert b"two renames: 8/f\n" in run("merge", forked).stdout
    assert (describe(top), describe(forked)) == before

    winner = describe(forked if side == "fork" else top, times=False)
    assert f"conflicts for the {side}" in abacus("merge", forked, "--prefer", side)
    assert describe(top, times=False) == winner | {"harmless": describe(forked, times=False)["harmless"]}
    assert abacus("merge", forked) == "Merged 0 changes.\n" and usage(top) == walked_usage(top)
    assert_sound(a)


@pytest.mark.servers(1)
def test_renames_that_would_make_a_loop_together_conflict(mount):
    top = plant(mount / "top", {"a/1": "1", "b/2": "2"})
    forked = fork(top, mount / "fork")
    shell("mv a b", top)
    shell("mv b a", forked)
    assert set(conflicts(forked).values()) == {"two-renames"}
    abacus("merge", forked, "--prefer", "fork")
    assert texts(top) == {"a/1": "1", "a/b/2": "2"}
    assert_sound(mount)


def test_a_fork_of_a_snapshot_or_of_a_fork_outlives_what_it_came_from(mounts):
    a, b = mounts
    top = plant(a / "top", {"sub/file": "old", "sub/large": noise(1, MIB)})
    taken = snapshot(top, "one")
    (top / "added").write_text("added")
    first, part = fork(taken, a / "first"), fork(taken / "sub", a / "part")
    abacus("snapshot", "delete", top, "one")
    second = fork(first, a / "second")
    (second / "sub/file").write_text("second")
    inner = snapshot(second, "inner")
    abacus("merge", second)
    assert [(each / "sub/file").read_text() for each in (first, top)] == ["second", "old"]
    abacus("merge", first)
    assert [(top / name).read_text() for name in ("sub/file", "added")] == ["second", "added"]
    put(part / "large", 0, b"part")
    abacus("merge", part)
    assert (top / "sub/large").read_bytes()[:4] == b"part"

    for each in top, first, part:
        shutil.rmtree(each)
    assert (b / "second/sub/large").read_bytes() == (inner / "sub/large").read_bytes() == noise(1, MIB)
    before = describe(second)
    assert "origin is gone" in refusal("merge", second)
    first.mkdir()
    assert "origin is gone" in refusal("merge", second)
    assert describe(second) == before and os.listdir(first) == []
    assert_sound(a)
    abacus("snapshot", "delete", second, "inner")
    shutil.rmtree(second)
    wait_until_stored(a, 0, 0)


@pytest.mark.servers(1)
def test_a_fork_keeps_its_origins_group_and_mode_in_a_set_gid_directory(mount):
    top, team = plant(mount / "top", BASE), plant(mount / "team", {})
    shell("chgrp 71 top; chmod 750 top; chgrp 72 team; chmod 2775 team", mount.path)
    forked = fork(top, team / "fork").stat()
    assert (forked.st_gid, forked.st_mode) == (71, top.stat().st_mode)


def test_a_fork_and_its_origin_are_edges_and_may_be_renamed(mounts):
    a, b = mounts
    plant(a.path, {"top/file": "base", "out": "out", "away/kept": "kept"})
    fork(a / "top", a / "fork")
    for source, target in ("top/file", "new"), ("out", "top/new"), ("fork/file", "new"), ("out", "fork/new"), \
                          ("fork/file", "top/new"):
        for call in os.rename, os.link:
            assert fails_with(lambda: call(b / source, b / target)) == errno.EXDEV
    shell("mv top away/origin; mv fork away/branch; printf k > away/branch/file", b.path)
    abacus("merge", a / "away/branch")
    assert texts(a / "away/origin") == {"file": "k"} and usage(a / "away") == walked_usage(a / "away")
    shutil.rmtree(a / "away/branch")
    fsync_path(a / "away")
    wait_until(lambda: not fails_with(lambda: os.rename(b / "out", b / "away/origin/out")), "the edge to go")


@pytest.mark.servers(1)
def test_a_bad_fork_or_merge_gets_a_clear_answer_and_changes_nothing(mounts, scratch):
    a, b = mounts
    top = plant(a / "top", {"sub/file": "text"})
    taken = snapshot(top, "one")
    before = describe(a.path)
    for source, target, cause in (
        (top, top / "new", "into itself"), (top, top / "sub/new", "into itself"), (a, a / "new", "into itself"),
        (top, top, "exists"), (top / "sub", top, "exists"), (top, a / ("n" * 256), "too long"),
        (top, a / "missing/new", "No such file"), (top / "sub/file", a / "new", "Not a directory"),
        (top, b / "new", "same mount"), (top, scratch / "new", "AbacusFS"), (top / "sub", taken / "new", "snapshot"),
        (top / ".snapshots", a / "new", "name one of them"),
    ):
        assert cause in refusal("fork", source, target), (source, target)
    assert "empty" in refusal("fork", top, "", status=2)
    assert "not a fork" in refusal("merge", top)
    assert "neither fork nor origin" in refusal("merge", top, "--prefer", "both", status=2)
    assert describe(a.path) == before

    assert "within its origin" in refusal("merge", fork(taken, top / "within"))
    forked = fork(top, a / ODD_NAME)
    assert "not a fork" in refusal("merge", forked / "sub")
    for each in top, forked:
        (each / ODD_NAME).write_text(each.name[0])
    assert run("merge", forked).stdout.count(b"\n") == 1
    [conflict] = json.loads(run("merge", forked, "--json").stdout)["conflicts"]
    assert bytes.fromhex(conflict["path_hex"]) == os.fsencode(ODD_NAME)


@pytest.mark.servers(1)
def test_a_fork_gives_a_user_no_more_than_the_origin_did(volume, mount, scratch):
    plant(mount.path, {"own/file": "base", "own/secret": "secret"})
    shell("chown 1000 own own/file; chmod 600 own/secret; mkdir -m 1777 tmp", mount.path)
    owner, stranger = user(1000, scratch), user(1001, scratch)
    forked = fork(mount / "own", mount / "tmp/fork", **owner)
    assert as_user(1000, "cat", forked / "secret").returncode == 1
    assert as_user(1000, "sh", "-c", f"printf new > {forked}/file").returncode == 0
    assert "permission" in refusal("fork", mount / "own", mount / "new", **owner)
    assert "owner" in refusal("fork", mount / "tmp", mount / "own/new", **owner)
    assert "owner" in refusal("merge", forked, **stranger)
    assert "read-only" in refusal("merge", restricted(volume, "--read-only") / "tmp/fork")
    refusal("merge", restricted(volume, "--subtree", "/tmp") / "fork")
    assert (mount / "own/file").read_text() == "base"
    abacus("merge", forked, **owner)
    assert (mount / "own/file").read_text() == "new"

    team = restricted(volume, "--subtree", "/own")
    plant(fork(plant(team / "a", {"file": "base"}), team / "b"), {"file": "team"})
    abacus("merge", team / "b")
    assert texts(mount / "own/a") == {"file": "team"}


def shuffle(rng, tops, steps):
    """Makes the same changes in each of the trees, which must answer alike."""
    def path():
        return "/".join(rng.choices("abc", k=rng.choice([1, 1, 2, 2, 3])))

    for _ in range(steps):
        one, other, text = path(), path(), str(rng.random())
        step = rng.choice([
            lambda top: (top / one).mkdir(), lambda top: (top / one).mkdir(), lambda top: (top / one).write_text(text),
            lambda top: (top / one).rename(top / other), lambda top: (top / one).rename(top / other),
            lambda top: os.link(top / one, top / other), lambda top: (top / one).unlink(),
            lambda top: (top / one).rmdir(),
        ])
        assert len({fails_with(lambda: step(top)) for top in tops}) == 1


def shape(top):
    """Each name, with the first name of its inode and its text."""
    first = {}
    return {str(path.relative_to(top)): (first.setdefault(path.stat().st_ino, str(path.relative_to(top))),
                                         path.is_file() and path.read_text()) for path in sorted(beneath(top))}


@pytest.mark.servers(1)
def test_random_changes_are_merged_and_restored_as_a_local_tree_has_them(mounts, scratch):
    a, b = mounts
    rng = random.Random(int(os.environ.get("ABACUS_TEST_SEED", 1)))
    top, model, shapes = plant(a / "top", {}), plant(scratch / "model", {}), {}
    for turn in map(str, range(6)):
        shuffle(rng, [top, model], 20)
        forked = fork(b / "top", b / turn)
        for _ in range(2):
            shuffle(rng, [forked, model], 30)
            abacus("merge", a / turn)
            assert shape(top) == shape(forked) == shape(model)
        shapes[turn] = shape(snapshot(top, turn))
    for turn in rng.sample(list(shapes), len(shapes)):
        abacus("snapshot", "restore", top, turn)
        assert shape(b / "top") == shape(b / turn) == shapes[turn] and usage(top) == walked_usage(top)
        shuffle(rng, [top], 20)
        shuffle(rng, [b / turn], 20)
        abacus("merge", b / turn, "--prefer", rng.choice(["fork", "origin"]))
        assert usage(top) == walked_usage(top)
        abacus("snapshot", "delete", top, turn)
    assert_sound(a)
