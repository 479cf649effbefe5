"""Taking, reading, comparing, restoring and deleting snapshots."""

import errno
import mmap
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import KIB, abacus, fsync_path, noise, run
from syscalls import as_user, fails_with
from version_support import (ODD_NAME, ask, assert_sound, change_every_kind, changes, describe, fork, plant,
                             plant_every_kind, put, refusal, restricted, shell, snapshot, snapshots, texts, usage, user,
                             walked_usage)

MOST_SNAPSHOTS = 4096


@pytest.mark.parametrize("placed", [pytest.param("client", marks=pytest.mark.sanitize), "server"], indirect=True)
def test_a_snapshot_keeps_every_kind_of_file_through_changes_a_crash_and_a_restore(volume, placed, scratch):
    a, b = placed
    top = plant_every_kind(a / "top")
    before = describe(top)
    subprocess.run(["cp", "-a", top, model := scratch / "model"], check=True)
    assert describe(snapshot(b / "top", "first")) == before

    for each in top, model:
        change_every_kind(each)
    assert subprocess.run(["diff", "-rq", "-x", "device", b / "top", model]).returncode == 0
    after = describe(b / "top")
    assert describe(snapshot(top, "second")) == after
    assert (top / ".snapshots/first/sparse").stat().st_blocks * 512 < 64 * KIB
    shell("rm -r ./*", b / "top")
    fsync_path(b / "top")
    volume.crash()
    volume.restart()
    assert os.listdir(top) == [] and usage(top) == (0, 0)
    for name, expected in ("first", before), ("second", after), ("first", before):
        assert describe(b / f"top/.snapshots/{name}") == expected
        abacus("snapshot", "restore", top, name)
        assert describe(b / "top") == describe(top) == expected
        assert changes(top / ".snapshots" / name, top) == [] and usage(top) == walked_usage(top)
    for name in snapshots(top):
        abacus("snapshot", "delete", top, name)
    assert describe(volume.mount() / "top") == before
    assert_sound(a)


def test_a_snapshot_has_the_unsynced_writes_of_another_mount_and_none_that_follow(placed):
    a, b = placed
    top = plant(a / "top", {"mapped": b"m" * 8 * KIB, "old": "old"})
    with open(top / "open", "w+b", buffering=0) as file, open(top / "mapped", "r+b") as mapped, \
            mmap.mmap(mapped.fileno(), 0) as mapping:
        for turn in range(3):
            file.write(noise(turn, 200 * KIB))
            mapping[turn] = ord("0")
            mapping.flush()
            (top / f"new-{turn}").write_text("new")
            snapshot(b / "top", str(turn))
        os.pwrite(file.fileno(), b"later", 0)
        mapping[:] = bytes(8 * KIB)
    for turn in range(3):
        for taken in (each / f"top/.snapshots/{turn}" for each in placed):
            assert (taken / "open").read_bytes() == b"".join(noise(each, 200 * KIB) for each in range(turn + 1))
            assert sorted(each.name for each in taken.glob("new-*")) == [f"new-{each}" for each in range(turn + 1)]
            with open(taken / "mapped", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
                assert mapping[:] == (b"0" * (turn + 1)).ljust(8 * KIB, b"m")
    assert (b / "top/open").read_bytes()[:6] == b"later" + noise(0, 200 * KIB)[5:6]
    assert (b / "top/mapped").read_bytes() == bytes(8 * KIB)


def test_a_snapshot_is_of_one_moment_across_mounts(volume, mounts):
    """Each number is written on one mount and then on the other, so the second is never ahead."""
    a, b = mounts
    plant(a / "top", {"left/count": "0", "right/count": "0"})
    taker, done = volume.mount(), threading.Event()

    def count():
        with open(a / "top/left/count", "r+b") as left, open(b / "top/right/count", "r+b") as right:
            for number in range(1 << 30):
                if done.is_set():
                    return
                for file in left, right:
                    os.pwrite(file.fileno(), b"%9d" % number, 0)

    with ThreadPoolExecutor(1) as pool:
        counting = pool.submit(count)
        try:
            taken = [snapshot(taker / "top", str(number)) for number in range(15)]
        finally:
            done.set()
        counting.result()
    pairs = [[int((each / side / "count").read_text()) for side in ("left", "right")] for each in taken]
    assert {left - right for left, right in pairs} <= {0, 1} and pairs == sorted(pairs) and pairs[0] < pairs[-1]


@pytest.mark.servers(1)
def test_nothing_in_a_snapshot_can_be_changed(placed):
    a, _ = placed
    top = plant(a / "top", {"file": "text", "folder/inner": "inner"})
    taken = snapshot(top, "one")
    before, file = describe(taken), taken / "file"
    attempts = {
        "write": lambda: put(file, 0, b"x"), "truncate": lambda: os.truncate(file, 0), "unlink": file.unlink,
        "open to truncate": lambda: os.close(os.open(file, os.O_RDONLY | os.O_TRUNC)),
        "create": (taken / "new").touch, "mkdir": (taken / "new").mkdir, "chmod": lambda: file.chmod(0),
        "symlink": lambda: (taken / "new").symlink_to("file"), "chown": lambda: os.chown(taken, 1, 1),
        "utime": lambda: os.utime(file), "setxattr": lambda: os.setxattr(file, "user.a", b""),
        "rename": lambda: file.rename(taken / "new"), "make a snapshot": (top / ".snapshots/new").mkdir,
        "rename a snapshot": lambda: taken.rename(top / ".snapshots/new"), "remove a snapshot": taken.rmdir,
        "convert": lambda: os.setxattr(file, "user.abacus.stack", b"zstd,raid:1+0"),
    }
    assert {name: fails_with(attempt) for name, attempt in attempts.items()} == dict.fromkeys(attempts, errno.EROFS)
    for attempt in (lambda: file.rename(top / "out"), lambda: os.link(file, top / "out"),
                    lambda: (top / "file").rename(taken / "in"), lambda: os.link(top / "file", taken / "in")):
        assert fails_with(attempt) in (errno.EROFS, errno.EXDEV)
    assert fails_with(lambda: (top / ".snapshots").rename(top / "out"))
    assert run("snapshot", "create", taken, "nested").returncode == 1
    assert describe(taken) == describe(top) == before
    assert file.stat().st_ino != (top / "file").stat().st_ino
    assert subprocess.check_output(["pwd", "-P"], cwd=taken / "folder") == os.fsencode(taken / "folder\n")
    assert abacus("grep", "-r", "inner", taken) == f"{taken}/folder/inner:inner\n"
    assert abacus("sum", file)[:64] == abacus("sum", top / "file")[:64]


@pytest.mark.servers(1)
def test_the_snapshots_folder_is_unlisted_lasts_as_long_as_they_do_and_yields_to_a_real_one(mounts):
    a, b = mounts
    plant(a / "top", {"file": "text", "sub/file": "text"})

    def listings():
        return [sorted(os.listdir(each / "top/.snapshots")) if (each / "top/.snapshots").exists() else None
                for each in mounts]

    assert listings() == [None, None]
    snapshot(a / "top", "z")
    assert listings() == [["z"]] * 2 and not (b / "top/sub/.snapshots").exists()
    snapshot(b / "top", "y")
    assert listings() == [["y", "z"]] * 2 and snapshots(a / "top") == ["z", "y"]
    assert sorted(os.listdir(b / "top")) == ["file", "sub"]
    with open(b / "top/.snapshots/z/file", "rb", buffering=0) as held:
        abacus("snapshot", "delete", a / "top", "z")
        assert listings() == [["y"]] * 2 and not (b / "top/.snapshots/z/file").exists()
        assert fails_with(held.read) == errno.ESTALE
    (a / "top/file").write_text("again")
    assert (snapshot(a / "top", "z") / "file").read_text() == (b / "top/.snapshots/z/file").read_text() == "again"
    for name in "yz":
        abacus("snapshot", "delete", b / "top", name)
    assert listings() == [None, None]

    plant(a / "top", {".snapshots/real": "real"})
    snapshot(a / "top", "hidden")
    assert listings() == [["real"]] * 2 and snapshots(b / "top") == ["hidden"]
    (a / "top/.snapshots").rename(a / "top/real")
    assert listings() == [["hidden"]] * 2
    assert (b / "top/.snapshots/hidden/.snapshots/real").read_text() == "real"


@pytest.mark.servers(1)
def test_a_directory_with_a_snapshot_is_an_edge_until_the_last_one_goes(mounts):
    a, b = mounts
    plant(a.path, {"top/in": "in", "top/sub/file": "file", "out": "out"})
    snapshot(a / "top", "one")
    crossings = [lambda: os.link(b / "top/in", b / "linked"), lambda: os.link(b / "out", b / "top/linked"),
                 lambda: os.rename(b / "top/sub", b / "sub"), lambda: os.rename(b / "out", b / "top/out")]
    assert [fails_with(each) for each in crossings] == [errno.EXDEV] * 4
    shell("mv out top/out; mv top/out out; mv top/in top/sub/in; mv top/sub/in top/in; mkdir away; mv top away", b.path)
    assert texts(a / "away/top/.snapshots/one") == {"in": "in", "sub/file": "file"}
    (a / "away/top").rename(a / "top")
    abacus("snapshot", "delete", a / "top", "one")
    assert [fails_with(each) for each in crossings] == [None] * 4

    snapshot(a / "away", "one")
    (b / "other").mkdir()
    assert fails_with((b / "away").rmdir) == fails_with(lambda: os.rename(b / "other", b / "away")) == errno.ENOTEMPTY
    abacus("snapshot", "delete", a / "away", "one")
    (b / "away").rmdir()
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_file_with_a_name_outside_is_kept_as_it_was_whichever_name_changes_it(mounts):
    a, b = mounts
    plant(a.path, {"outside/first": "one", "top/second": "two"})
    os.link(a / "outside/first", a / "top/first")
    os.link(a / "top/second", a / "outside/second")
    taken = snapshot(a / "top", "one")
    shell("printf + >> first; printf + >> second; chmod 600 first second", b / "outside")
    assert texts(taken) == {"first": "one", "second": "two"} and (taken / "first").stat().st_mode & 0o044
    assert changes(taken, a / "top") == ["changed first", "changed second"]
    shell("rm top/first outside/second", b.path)
    abacus("snapshot", "restore", a / "top", "one")
    assert texts(b / "top") == {"first": "one", "second": "two"} and texts(b / "outside") == {"first": "one+"}
    assert usage(a.path) == walked_usage(a.path)
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_snapshot_includes_the_trees_beneath_it_and_outlives_theirs(mounts):
    a, b = mounts
    top = plant(a / "top", {"inner/file": "1", "limited/file": "1"})
    abacus("quota", "set", top / "limited", "--files", "10")
    fork(top / "inner", top / "forked")
    names = ["inner/file", "limited/file", "forked/file"]
    snapshot(top / "inner", "early")
    plant(b / "top", dict.fromkeys(names, "2"))
    outer, whole = snapshot(top, "outer"), snapshot(a.path, "whole")
    plant(b / "top", dict.fromkeys(names, "3"))
    snapshot(top / "inner", "late")
    assert [texts(top / "inner/.snapshots" / name) for name in ("early", "late")] == [{"file": "1"}, {"file": "3"}]
    assert ask("du", top)["snapshots"] == 3
    abacus("snapshot", "restore", top, "outer")
    assert texts(b / "top") == dict.fromkeys(names, "2") and texts(top / "inner/.snapshots/late") == {"file": "3"}

    for name in "early", "late":
        abacus("snapshot", "delete", top / "inner", name)
    shell("rm -r ./*", b / "top")
    assert texts(outer) == dict.fromkeys(names, "2")
    abacus("snapshot", "delete", top, "outer")
    top.rmdir()
    assert texts(whole / "top") == dict.fromkeys(names, "2")
    abacus("snapshot", "restore", a, "whole")
    assert texts(b / "top") == dict.fromkeys(names, "2") and usage(a.path) == walked_usage(a.path)

    snapshot(plant(top / "young", {"file": "4"}), "own")
    assert "top/young would be removed, but has snapshots" in refusal("snapshot", "restore", a, "whole")
    assert texts(top / "young") == {"file": "4"}
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_restore_reaches_open_descriptors_and_keeps_inode_numbers(mounts):
    a, b = mounts
    top = plant(a / "top", {"file": "before", "removed": "removed"})
    numbers = {path: path.stat().st_ino for path in top.iterdir()}
    snapshot(top, "one")
    with open(b / "top/file", "r+b", buffering=0) as file, open(b / "top/new", "w+b", buffering=0) as new, \
            open(b / "top/removed", "r+b", buffering=0) as removed:
        (b / "top/removed").unlink()
        for each in file, new, removed:
            each.write(b"unsynced and longer")
        assert os.pread(file.fileno(), 100, 0) == b"unsynced and longer"
        assert ask("snapshot", "restore", top, "one")["applied"]
        assert os.pread(file.fileno(), 100, 0) == b"before"
        assert os.pread(new.fileno(), 100, 0) == b"unsynced and longer" and os.fstat(new.fileno()).st_nlink == 0
        os.pwrite(file.fileno(), b"B", 0)
        os.fsync(file.fileno())
    assert texts(top) == {"file": "Before", "removed": "removed"}
    assert {path: path.stat().st_ino for path in top.iterdir()} == numbers
    assert texts(top / ".snapshots/one") == {"file": "before", "removed": "removed"}
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_restore_brings_back_a_directory_that_a_process_was_still_in(mounts):
    a, b = mounts
    top = plant(a / "top", {"sub/file": "text"})
    snapshot(top, "one")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=top / "sub"):
        shutil.rmtree(top / "sub")
        abacus("snapshot", "restore", top, "one")
        assert texts(top) == texts(b / "top") == {"sub/file": "text"}
        (top / "sub/new").touch()


@pytest.mark.servers(1)
def test_a_view_in_a_snapshot_or_fork_shows_the_source_that_is_there(mounts):
    a, b = mounts
    top = plant(a / "top", {"log": "old error\nfine\n"})
    abacus("view", top / "log", top / "errors", "grep", "error")
    snapshot(top, "one")
    plant(fork(top, a / "fork"), {"log": "forked error\n"})
    (top / "log").write_text("new error\nfine\n")
    assert [(b / name / "errors").read_text() for name in ("top/.snapshots/one", "fork", "top")] == [
        "old error\n", "forked error\n", "new error\n"]
    abacus("view", top / ".snapshots/one/log", a / "of the snapshot", "grep", "fine")
    shell("rm log errors", top)
    abacus("snapshot", "restore", top, "one")
    assert [(b / name).read_text() for name in ("top/errors", "of the snapshot")] == ["old error\n", "fine\n"]


@pytest.mark.servers(1)
def test_diff_names_what_was_added_changed_renamed_and_removed(mounts):
    a, b = mounts
    top = plant(a / "top", dict.fromkeys(["same", "written", "mode", "saved", "old", "gone/file", "folder/file"], "1"))
    first = snapshot(top, "first")
    assert abacus("diff", first, top) == ""
    shell("cat same; printf 2 > written; chmod 600 mode; printf 2 > tmp; mv tmp saved; mv old folder/new; rm -r gone; "
          "mv folder moved; mkdir made; ln -s same made/soft; touch passing; rm passing", b / "top")
    expected = ["removed gone", "removed gone/file", "added made", "added made/soft", "changed mode",
                "renamed folder moved", "renamed old moved/new", "changed saved", "changed written"]
    assert changes(first, top) == expected
    second = snapshot(top, "second")
    (top / "same").unlink()
    assert changes(first, second) == expected and changes(second, top) == ["removed same"]
    assert changes(top, second) == ["added same"] and "renamed moved/new old" in changes(second, first)
    assert changes(first / "folder", top / "moved") == ["added new"]
    assert "renamed  folder/ -> moved/\n" in abacus("diff", first, second)
    assert [each["type"] for each in ask("diff", first, second)["changes"][1:4]] == ["file", "directory", "symlink"]
    assert "not versions of one directory" in refusal("diff", first, top / "moved")
    assert "not in the same mount" in refusal("diff", first, b / "top")


@pytest.mark.servers(1)
def test_odd_names_are_escaped_in_text_and_exact_in_json(mount):
    top = plant(mount / ODD_NAME, {ODD_NAME: "text"})
    taken, raw = snapshot(top, ODD_NAME), os.fsencode(ODD_NAME)
    (top / ODD_NAME).rename(top / f"{ODD_NAME}2")
    assert os.listdir(top / ".snapshots") == [ODD_NAME]
    [listed], [change] = ask("snapshot", "list", top)["snapshots"], ask("diff", taken, top)["changes"]
    assert bytes.fromhex(listed["path_hex"]) == b".snapshots/" + raw
    assert [bytes.fromhex(change[key]) for key in ("old_path_hex", "path_hex")] == [raw, raw + b"2"]
    for command in ["du", top], ["quota", "get", top]:
        assert bytes.fromhex(ask(*command)["path_hex"]) == os.fsencode(top)
    for text, lines in ((abacus("snapshot", "list", top), 2), (abacus("diff", taken, top), 1), (abacus("du", top), 1),
                        (abacus("snapshot", "restore", top, ODD_NAME), 1),
                        (refusal("snapshot", "create", top, ODD_NAME), 1)):
        assert "\\x1b[2J" in text and "\x1b" not in text and text.count("\n") == lines


@pytest.mark.servers(1)
def test_a_bad_request_gets_a_clear_answer_and_changes_nothing(volume, mount, scratch):
    top = plant(mount / "top", {"file": "text"})
    snapshot(top, "taken")
    snapshot(top, "n" * 255)
    (top / "file").write_text("changed")
    for verb in "create", "delete", "restore":
        for name, cause in ("n" * 256, "too long"), ("n" * 9000, "too long"), ("a/b", "slash"), ("..", "cannot be"):
            assert cause in refusal("snapshot", verb, top, name)
        for path, cause in (top / "file", "Not a directory"), (top / "missing", "No such file"), (scratch, "AbacusFS"):
            assert cause in refusal("snapshot", verb, path, "taken")
        assert "empty" in refusal("snapshot", verb, top, "", status=2)
    assert "already has a snapshot called taken" in refusal("snapshot", "create", top, "taken")
    for verb in "delete", "restore":
        assert "no snapshot called other" in refusal("snapshot", verb, top, "other")
    for schedule, cause in (("", "empty"), ("hourly", "PERIOD=COUNT"), ("yearly=1", "PERIOD=COUNT"),
                            ("daily=-1", "PERIOD=COUNT"), ("daily=0", "at least one"), ("daily=1,daily=2", "twice"),
                            (f"daily={MOST_SNAPSHOTS}", "limit"), (f"daily={(1 << 32) + 1}", "limit")):
        assert cause in refusal("snapshot", "schedule", top, schedule, status=2)
    assert "read-only" in refusal("snapshot", "delete", volume.mount("ro") / "top", "taken")
    assert snapshots(top) == ["taken", "n" * 255] and ask("snapshot", "list", top)["schedule"] == {}
    assert texts(top) == {"file": "changed"}


@pytest.mark.servers(1)
def test_a_snapshot_keeps_permissions_and_is_managed_by_the_owner_or_root(mount, scratch):
    top = plant(mount / "top", {"public": "public", "secret": "secret", "closed/file": "file"})
    shell("chown 1000 .; chmod 777 .; chmod 600 secret; chmod 700 closed", top)
    owner, stranger = user(1000, scratch), user(1001, scratch)
    taken = snapshot(top, "own", **owner)
    snapshot(top, "root's")
    shell("chmod 644 secret; chmod 755 closed", top)
    assert [as_user(1001, "cat", taken / name).stdout for name in ("public", "secret", "closed/file")] == [
        b"public", b"", b""]
    assert [each["uid"] for each in ask("snapshot", "list", top, **stranger)["snapshots"]] == [1000, 0]
    for command in (["snapshot", "create", top, "new"], ["snapshot", "delete", top, "own"], ["diff", taken, top],
                    ["snapshot", "restore", top, "own"]):
        assert "only root and the directory's owner" in refusal(*command, **stranger)
    assert "only root" in refusal("snapshot", "schedule", top, "daily=1", **owner)
    assert "only root" in refusal("snapshot", "delete", top, "root's", **owner)
    abacus("snapshot", "restore", top, "own", **owner)
    abacus("snapshot", "delete", top, "own", **owner)
    assert snapshots(top) == ["root's"] and (top / "secret").stat().st_mode & 0o777 == 0o600


@pytest.mark.servers(1)
def test_a_restricted_client_sees_only_its_own_part_and_cannot_delete_an_admins_snapshot(volume, mount):
    plant(mount.path, {"ours/file": "old", "ours/private": "private", "theirs/secret": "secret"})
    shell("chown 1000 ours ours/file; chmod 600 ours/private", mount.path)
    snapshot(mount.path, "whole")
    snapshot(mount / "ours", "admin's")
    team = restricted(volume, "--subtree", "/ours")
    (team / "file").write_text("new")
    assert os.listdir(team / ".snapshots") == snapshots(team.path) == ["admin's"]
    assert (team / ".snapshots/admin's/file").read_text() == "old"
    assert changes(team / ".snapshots/admin's", team.path) == ["changed file"]
    assert "restricted" in refusal("snapshot", "delete", team, "admin's")
    assert "restricted" in refusal("snapshot", "schedule", team, "daily=1")
    assert (snapshot(team.path, "team's") / "file").read_text() == "new"

    guest, reader = restricted(volume, "--uid", "1000"), restricted(volume, "--read-only")
    assert (guest / "ours/.snapshots/admin's/file").read_text() == "old"
    for name in "ours/.snapshots/admin's/private", ".snapshots/whole/ours/private":
        assert fails_with((guest / name).read_text) == errno.EACCES
    assert "owner" in refusal("snapshot", "create", guest / "theirs", "new")
    assert "restricted" in refusal("snapshot", "delete", guest / "ours", "team's")
    assert (reader / ".snapshots/whole/theirs/secret").read_text() == "secret"
    assert "read-only" in refusal("snapshot", "restore", reader / "ours", "admin's")
    abacus("snapshot", "restore", team, "admin's")
    abacus("snapshot", "delete", team, "team's")
    assert snapshots(mount / "ours") == ["admin's"] and (mount / "ours/file").read_text() == "old"
