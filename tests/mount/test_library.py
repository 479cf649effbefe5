"""The installed product: programs built against libabacus, beside mounts."""

import errno
import json
import os
import random
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from app_support import access_log, compile_with, pkg_config, plugin, prefix, program
from harness import CHECKOUT, abacus, status, wait_until
from version_support import assert_sound, plant, refusal, snapshot, snapshots, texts

DRIVER = "tests/mount/programs/driver.cc"
USER = {"user": 1234, "group": 1234, "extra_groups": [99], "umask": 0o002}

# Answers as the driver does, through the kernel.
KERNEL_DRIVER = """
import os, sys
calls = {
    "mkdir": lambda path, mode: os.mkdir(path, int(mode)), "chmod": lambda path, mode: os.chmod(path, int(mode)),
    "open": lambda path, flags: os.close(os.open(path, int(flags), 0o666)),
    "link": lambda old, new: os.link(old, new, follow_symlinks=False),
    "stat": lambda path: os.stat(path).st_mode, "lstat": lambda path: os.lstat(path).st_mode,
    "list": lambda path: "".join(name + "|" for name in sorted(os.listdir(path))),
}
for line in sys.stdin:
    name, *words = line.split()
    try:
        print(0, (calls.get(name) or getattr(os, name))(*words) or "", flush=True)
    except OSError as error:
        print(error.errno, flush=True)
"""


class Driver:
    def __init__(self, command, **options):
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options)

    def __call__(self, *words):
        print(*words, file=self.child.stdin, flush=True)
        code, _, result = self.child.stdout.readline().rstrip("\n").partition(" ")
        return int(code) or result

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.child.stdin.close()
        assert self.child.wait(70) == 0


def library(scratch, volume, *caches, **options):
    credential = shutil.copy(volume.credential, scratch)
    os.chmod(credential, 0o644)
    return Driver([program(DRIVER), volume.address, *caches], env=os.environ | {"ABACUS_CREDENTIAL": credential},
                  **options)


def test_the_library_exports_and_includes_nothing_of_its_insides():
    shared = f"{pkg_config('--variable=libdir')[0]}/libabacus.so"
    symbols = subprocess.check_output(["nm", "-DC", "--defined-only", "-j", shared], text=True).splitlines()
    assert len(symbols) > 30
    assert [each for each in symbols if not re.match(r"(ABACUS_0|((typeinfo|vtable).* for )?abacusfs::)", each)] == []
    for header in (prefix() / "include/abacusfs").iterdir():
        assert not re.search(r"kj/|capnp|rocksdb|coroutine", header.read_text())


def test_the_example_embeds_a_volume_that_a_server_can_take_over(scratch, make_volume):
    def notes(where, line, **options):
        return subprocess.check_output([program("examples/notes.cc", "clang++"), where, "/notes", line], **options)

    volume = make_volume(0)
    assert notes(volume.directory / "server-0", "one") == b"one\n"
    assert notes("server-0", "two", cwd=volume.directory) == b"one\ntwo\n"
    volume.add_server()
    mount = volume.mount()
    with open(mount / "notes", "ab", buffering=0) as file:
        file.write(b"three\n")
        assert notes(volume.address, "four", env={"ABACUS_CREDENTIAL": volume.credential}) == b"one\ntwo\nthree\nfour\n"
    assert (mount / "notes").read_text().endswith("four\n")


def test_the_library_and_a_mount_see_each_others_changes_at_once(scratch, volume, mount):
    with library(scratch, volume) as call:
        for turn in range(10, 30):
            assert call("write", "/file", f"library{turn}") == ""
            assert (mount / "file").read_text() == f"library{turn}"
            (mount / "file").write_text(f"mount{turn}")
            assert [call("read", "file"), call("read", "file")] == [f"mount{turn}"] * 2
        (mount / "file").unlink()
        assert call("stat", "file") == errno.ENOENT


@pytest.mark.servers(1)
def test_the_library_has_snapshots_forks_and_quotas(scratch, volume, mount):
    top = plant(mount / "top", {"a": "old", "b": "old"})
    with library(scratch, volume) as call:
        assert [call("snapshot", "top", name) for name in ("s", "s", "a/b")] == ["", errno.EEXIST, errno.EINVAL]
        assert call("write", "top/a", "newer") == call("rename", "top/b", "top/c") == ""
        assert (call("snapshots", "top"), call("list", "top/.snapshots")) == ("s:0|", "s|")
        assert call("read", "top/.snapshots/s/../s/a") == "old"
        assert call("write", "top/.snapshots/s/a", "new") == errno.EROFS
        assert call("diff", "top/.snapshots/s", "top") == "1:a|2:bc|"
        assert [call("quota", "top", limit) for limit in (7, 10)] == [errno.EINVAL, ""]
        assert call("write", "top/a", "too-long") == errno.EDQUOT and call("usage", "top") == "8|2|3|10|0|"

        assert call("fork", "top/.snapshots/s", "fork") == call("write", "fork/a", "fork") == ""
        assert [call("merge", "fork", prefer) for prefer in (0, 1)] == ["refused|0:a|", "applied|0:a|"]
        assert texts(top) == {"a": "fork", "c": "old"}
        assert call("restore", "top", "s") == call("delete", "top", "s") == ""
        assert texts(top) == {"a": "old", "b": "old"} and call("delete", "top", "s") == errno.ENOENT


@pytest.mark.servers(1)
def test_a_transaction_of_the_library_is_applied_only_by_a_commit_with_no_conflict(scratch, volume, mount):
    top = plant(mount / "top", {"a": "0", "b": "0"})
    with library(scratch, volume) as call:
        for end in "abort", "drop", "commit":
            assert texts(top) == {"a": "0", "b": "0"}
            private = call("begin", "top")
            assert call("write", f"{private}/a", 1) == "" and call("read", "top/a") == "0"
            assert not (mount / private).exists()
            assert call(end, "top") == ("applied|" if end == "commit" else "")
            assert call("read", f"{private}/a") == errno.ENOENT
        assert isinstance(call("commit", "top"), int)

        private = call("begin", "top")
        assert call("write", f"{private}/b", call("read", f"{private}/a")) == ""
        (top / "a").write_text("2")
        assert call("commit", "top") == "refused|4:a|"
        assert call("write", call("begin", "top") + "/b", "left") == ""
    assert texts(top) == {"a": "2", "b": "0"}
    assert_sound(mount)


@pytest.mark.servers(1)
def test_the_library_has_a_disk_cache_shared_caches_and_a_local_log(scratch, volume, mount):
    (mount / "file").write_text("first")
    caches = "cache", "127.0.0.1:0", "log"
    with library(scratch, volume, *caches, cwd=scratch) as call:
        assert [call("warm", "file"), call("warm", "file"), call("warm", "/")] == ["5", "0", errno.EISDIR]
    with library(scratch, volume, *caches, cwd=scratch) as call:
        assert [call("read", "file"), call("sources", "-"), call("problems", "-")] == ["first", "5", ""]
        assert call("sync", "file", "later") == ""
        clients = json.loads(abacus("status", mount, "--all", "--json"))["clients"]
        assert [(each["local_log"]["logged_syncs"], each["caches"]["shared"]["address"][:10])
                for each in clients if each["caches"]] == [(1, "127.0.0.1:")]
        assert (mount / "file").read_text() == "later"
        shutil.rmtree(scratch / "cache")
        wait_until(lambda: f"{scratch}/cache was deleted" in call("problems", "-"), "the problem to show")
    with library(scratch, volume) as call:
        assert call("warm", "file") == errno.ENOTSUP


def test_a_snapshot_past_the_limit_is_refused_until_one_is_deleted(scratch, volume, mount):
    names = [str(number) for number in range(4096)]
    top = plant(mount / "top", {"file": "text"})
    with library(scratch, volume) as call:
        assert {call("snapshot", "top", name) for name in names} == {""}
        assert "limit of 4096 snapshots" in refusal("snapshot", "create", top, "more")
        assert snapshots(top) == names and sorted(os.listdir(top / ".snapshots")) == sorted(names)
        assert call("delete", "top", "7") == ""
    assert texts(snapshot(top, "more")) == {"file": "text"}


def test_the_example_of_a_transaction_loses_no_transfer_to_another(volume, mount):
    bank, built = plant(mount / "bank", {}), program("examples/transfer.cc")

    def transfer(words):
        subprocess.run([built, volume.address, "/bank", *words.split()], env={"ABACUS_CREDENTIAL": volume.credential},
                       check=True)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(transfer, ["alice bob 25", "bob carol 10", "carol alice 1"] * 4))
    assert texts(bank) == {"alice": "-96\n", "bob": "60\n", "carol": "36\n"}


def test_paths_and_permissions_are_the_kernels(scratch, volume, mount):
    tops = scratch / "local", mount / "top"
    for top in tops:
        top.mkdir()
        os.chown(top, 1234, 1234)
        for name, mode, group in (("s", 0o1777, 0), ("g", 0o2770, 99), ("r", 0o755, 0), ("x", 0o711, 0)):
            (top / name).mkdir()
            os.chown(top / name, 0, group)
            (top / name).chmod(mode)
            (top / name / "f").touch()
            (top / name / "f").chmod(0o600)
        subprocess.run(["setfacl", "-m", "u:1234:r", top / "s/f", "-m", "g:99:rw", top / "r/f"], check=True)
        subprocess.run(["setfacl", "-m", "g:99:w", top / "x/f"], check=True)

    rng = random.Random(int(os.environ.get("ABACUS_TEST_SEED", 1)))

    def path():
        start = rng.choice(["", "", "", "s/", "g/", "r/", "x/", "a/", "b/", "./", "a/../", "r/../", "a//b/"])
        return start + rng.choice("aabbf") + rng.choice(["", "", "", "", "", "/"])

    outcomes = set()
    kernel = Driver([sys.executable, "-c", KERNEL_DRIVER], cwd=tops[0], **USER)
    with kernel, library(scratch, volume, **USER) as ours:
        for _ in range(3000):
            name = rng.choice("mkdir chmod open open rmdir unlink rename link symlink readlink stat lstat list".split())
            flags = rng.choice([os.O_WRONLY, os.O_RDWR])
            flags |= rng.choice([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_NOFOLLOW])
            words = {"mkdir": [path(), 0o777], "chmod": [path(), rng.choice([0o777, 0o2755, 0o700, 0o500, 0o600])],
                     "open": [path(), flags], "rename": [path(), path()], "link": [path(), path()],
                     "symlink": [path().replace("../", ""), path()]}.get(name, [path()])
            expected = kernel(name, *words)
            within = [each if isinstance(each, int) or (name, at) == ("symlink", 0) else f"top/{each}"
                      for at, each in enumerate(words)]
            got = ours(name, *within)
            # A call with several faults may report any of them.
            several = name in ("rename", "link", "unlink", "rmdir") and type(got) is type(expected) is int
            assert got == expected or several, (name, words)
            outcomes.add(expected)
    assert outcomes >= {"", errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENOTDIR, errno.EEXIST, errno.EISDIR}


@pytest.mark.servers(1)
def test_a_filter_below_a_plugin_moves_to_a_server_that_lacks_the_plugin(scratch, monkeypatch, volume, mount):
    (mount / "log").write_bytes(b"b 1\na 2\nb 3\nc\n" * 500_000)
    monkeypatch.setenv("ABACUS_PLUGIN_PATH", str(plugin("examples/tally.cc").parent))
    with library(scratch, volume) as call:
        call("pin", "/", "all")
        assert call("stream", "log", "grep", "[0-9]", "tally", 1) == "500000 a|1000000 b|"
        assert "tally:client|filter:server|cache:server|" in call("placement", "/log")


def test_the_installed_command_runs_a_volume_and_a_filter_built_with_pkg_config(scratch, monkeypatch, local):
    """With ABACUS_INSTALLED=PREFIX, of that installation instead of the build under test."""
    directory, mountpoint = local
    monkeypatch.delenv("ABACUS_PLUGIN_PATH", raising=False)
    built = compile_with("g++", "examples/tally.cc", ".so", ["-shared", "-fPIC", "-O1", *pkg_config("--cflags")])
    installed = shutil.copy(built, pkg_config("--variable=plugindir")[0])

    def abacus(*arguments):
        subprocess.run([prefix() / "bin/abacus", *arguments], cwd="/", check=True)

    try:
        abacus("up", directory, mountpoint)
        (mountpoint / "log").write_bytes(access_log(1, 1000))
        abacus("view", mountpoint / "log", mountpoint / "methods", "tally", "2")
        with open(mountpoint / "methods") as view:
            abacus("pin", mountpoint, "tally", "server")
            assert view.read() == "1000 GET\n"
        moves = wait_until(lambda: status(mountpoint)["migrations"], "a migration")
        assert ("tally", "server") in {(each["kind"], each["to"]) for each in moves}
    finally:
        os.unlink(installed)
        abacus("down", directory)


def test_the_manuals_units_and_completion_are_installed_and_sound():
    for page in ("man1/abacus.1", "man3/libabacus.3", "man5/abacus-stack.5", "man8/mount.abacus.8"):
        assert next((prefix() / "share/man").glob(f"{page}*")).stat().st_size > 500
    assert any((top / "sbin/mount.abacus").resolve() == prefix() / "bin/abacus" for top in (prefix(), prefix().parent))
    for unit in ("abacus-server@.service", "abacus-mount@.service"):
        assert re.search(r"^ExecStart=/\S+/bin/abacus ", (prefix() / "lib/systemd/system" / unit).read_text(), re.M)

    manual = (CHECKOUT / "man/libabacus.3.scd").read_text()
    for header in ("volume.h", "file.h", "versions.h"):
        for call in re.findall(r"^  [^/ ].* (\w+)\(", (CHECKOUT / "include/abacusfs" / header).read_text(), re.M):
            assert call in manual

    def complete(*words):
        script = f'. "$0"; COMP_WORDS=("$@"); COMP_CWORD={len(words) - 1}; _abacus; echo "${{COMPREPLY[@]}}"'
        source = prefix() / "share/bash-completion/completions/abacus"
        return subprocess.check_output(["bash", "-c", script, source, prefix() / "bin/abacus", *words[1:]], text=True)

    assert {"serve", "stack", "status", "sum"} <= set(complete("abacus", "s").split())
    assert complete("abacus", "stack", "g") == "get\n"
    assert complete("abacus", "serve", "dir", "--li") == "--listen\n"
    assert complete("abacus", "pin", "dir", "all", "s") == "server\n"
