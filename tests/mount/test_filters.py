"""`abacus sum`, `cp` and `view`, the zstd layer, and all of them while their objects move."""

import contextlib
import errno
import hashlib
import os
import pty
import random
import shutil
import stat
import subprocess
import time

import pytest
from app_support import access_log, moving
from harness import ABACUS, MIB, abacus, noise, run, wait_until, write_synced
from test_grep import expect_as_grep

# Any tree will do, such as the whole of /usr/include.
TREE = os.environ.get("ABACUS_TEST_TREE", "/usr/include/linux")
NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


def expect_as_sha256sum(folder, *paths):
    theirs = subprocess.run(["sha256sum", "--", *paths], cwd=folder, capture_output=True)
    ours = run("sum", "--", *paths, cwd=folder)
    assert (ours.returncode, ours.stdout) == (theirs.returncode, theirs.stdout)
    assert ours.stderr.count(b"\n") == theirs.stderr.count(b"\n")


def snapshot(top):
    found = {}
    for path in top.rglob("*"):
        mode = path.lstat().st_mode
        content = hashlib.sha256(path.read_bytes()).digest() if stat.S_ISREG(mode) else None
        found[str(path.relative_to(top))] = mode, os.readlink(path) if stat.S_ISLNK(mode) else content
    return found


@pytest.mark.deadline(900 if "ABACUS_TEST_TREE" in os.environ else 120)
def test_the_commands_match_the_usual_tools_on_the_include_tree_while_objects_move(mount):
    subprocess.run(["cp", "-r", TREE, mount / "tree"], check=True)
    expected = snapshot(mount / "tree")
    files = [f"tree/{name}" for name, (mode, _) in expected.items() if stat.S_ISREG(mode)]
    with moving(mount, "filter", "copy"):
        expect_as_grep(mount, "-rnE", r"\<(struct|enum) [a-z_]+\> \{", "tree")
        expect_as_grep(mount, "-rci", "ioctl", "tree")
        for first in range(0, len(files), 5000):
            expect_as_sha256sum(mount, *files[first:first + 5000])
        abacus("cp", "-r", mount / "tree", mount / "copy")
    assert snapshot(mount / "copy") == expected


@pytest.mark.parametrize("template", ["cache,raid:2+1",
                                      pytest.param("cache,zstd,raid:2+1", marks=pytest.mark.sanitize)])
def test_the_commands_match_the_usual_tools_on_random_input_while_objects_move(mount, template):
    mount.set_stack(template)
    files = {f"{size}": noise(size, size) for size in (0, 1, 63, 64, 65, MIB // 2, 12 * MIB + 1)}
    files["log"] = access_log(1, 20_000) * 40
    for name, data in files.items():
        (mount / name).write_bytes(data)
    (mount / "copies").mkdir()
    # With the same template, the large copies would share the data.
    mount.set_stack(template.replace("2+1", "1+1"), "copies")
    with moving(mount, "filter", "copy", "zstd"):
        expect_as_sha256sum(mount, *files)
        expect_as_grep(mount, "-n", "[a-f]1.*4$", *files)
        expect_as_grep(mount, "-vn", "404", "log")
        abacus("cp", *files, "copies", cwd=mount)
    for name, data in files.items():
        same = (mount / f"copies/{name}").read_bytes() == data
        assert same, name


def test_random_patterns_select_what_grep_selects(mount):
    rng = random.Random(int(os.environ.get("ABACUS_TEST_SEED", 1)))
    (mount / "text").write_bytes(b"".join(bytes(rng.choices(b"aabAB_ -.]{1\xe9\xc9\r\0", k=rng.randrange(7))) + b"\n"
                                          for _ in range(400)))
    atoms = ["a", "b", "B", " ", ".", "\\.", "-", "\xe9", "]", "[ab]", "[^a]", "[^A-Z]", "[]-]", "[[:upper:]]",
             "[^[:alnum:]_]", "[ --]", "[[.a.]-b]", "\\w", "\\W", "\\s", "\\S"]

    def pattern(escape, depth):
        parts = []
        for _ in range(rng.randrange(1, 4)):
            inner = depth < 2 and rng.random() < 0.2
            parts.append(f"{escape}({pattern(escape, depth + 1)}{escape})" if inner else rng.choice(atoms))
            counted = [f"{escape}{{{bounds}{escape}}}" for bounds in ("2", "1,", ",1", "0,2")]
            parts.append(rng.choice(["*", f"{escape}+", f"{escape}?", *counted]) if rng.random() < 0.3 else "")
        start, end = rng.choice(["^", "\\b", "\\B", "\\<a", *[""] * 6]), rng.choice(["$", "\\b", "b\\>", *[""] * 6])
        return start + "".join(parts) + end + (f"{escape}|{pattern(escape, depth + 1)}" if rng.random() < 0.2 else "")

    for _ in range(int(os.environ.get("ABACUS_TEST_PATTERNS", 100))):
        syntax, escape = rng.choice([("-a", "\\"), ("-E", "")])
        expect_as_grep(mount, syntax, rng.choice(["-n", "-in", "-vc"]), "--", pattern(escape, 0).encode("latin-1"),
                       "text")
    for odd in ("[b-a]", "[[:foo:]]", "[:alpha:]", "[a-c-e]", "[[:alpha:]-z]", "a\\{1", "\\(*a\\)", "^*", "a\\)", "a**",
                "\\{1", "a\\{,\\}", "a\\|*", "a^", "$a", "\\"):
        expect_as_grep(mount, "-c", "--", odd, "text")
    for odd in ("a{1", "a{", "a)", "(a", "()", "a||b", "a{1,2,3}", "a{x}", "a$b", "a+?"):
        expect_as_grep(mount, "-cE", "--", odd, "text")


def test_a_line_of_100_mb_is_found_and_what_is_past_a_limit_is_refused_by_name(mount):
    (mount / "long").write_bytes(b"first\n" + b"x" * 100_000_000 + b"needle\nlast needle")
    mount.pin("filter", "server")
    expect_as_grep(mount, "-n", "needle", "long")
    with open(mount / "longer", "wb") as file:
        file.write(b"needle\n")
        file.truncate(300 * MIB)
    result = run("grep", "needle", mount / "longer")
    assert (result.returncode, result.stdout) == (2, b"needle\n") and b"limit of 256 MiB" in result.stderr
    for pattern, cause in (("a" * 9000, b"limit of 8192"), ("a" * 99_000, b"limit of"), ("a{1001}", b"limit of 1000"),
                           ("(a{999}){999}", b"limit of 1000"), ("(" * 4000, b"limit of 200"),
                           ("(a)\\1", b"back-references"), ("\\<.", b"use \\b")):
        result = run("grep", "-E", pattern, mount / "long")
        assert result.returncode == 2 and cause in result.stderr, result.stderr


def test_sum_treats_odd_names_and_trouble_as_sha256sum_does(mount):
    names = ["new\nline", "back\\slash", "return\r", "-dash", os.fsdecode(b"caf\xe9")]
    for name in names:
        (mount / name).write_bytes(os.fsencode(name))
    expect_as_sha256sum(mount, *names)
    expect_as_sha256sum(mount, "missing", ".", names[0])


def test_cp_leaves_what_cp_leaves(scratch, mount):
    def furnish(top):
        (top / "d/locked").mkdir(parents=True)
        (top / "into").mkdir()
        for name, mode in (("a", 0o4755), ("b", 0o600), ("d/a", 0o444), ("d/locked/c", 0o666)):
            (top / name).write_text(name * mode)
            (top / name).chmod(mode)
        (top / "d/locked").chmod(0o555)
        (top / "d/link").symlink_to("../b")
        (top / "to-a").symlink_to("a")
        (top / "dangling").symlink_to("nowhere")
        os.link(top / "a", top / "hard")
        os.mkfifo(top / "d/fifo")

    for number, line in enumerate([
            "a new", "b a", "a to-a", "a hard", "to-a new", "-r to-a new", "-r to-a a", "a dangling", "dangling new",
            "a b into", "a b new", "a d/a into", "a a into", "missing b into", "d new", "d a into", "-r d new",
            "-r d/ into", "-r d/. into", "-r d a", "-r d .", "a new/", "a missing/new", "/dev/null a", "-r into d"]):
        tops = scratch / f"theirs-{number}", mount / f"ours-{number}"
        statuses = []
        for top, command in zip(tops, (["cp"], [ABACUS, "cp"])):
            furnish(top)
            statuses.append(subprocess.run([*command, *line.split()], cwd=top, capture_output=True).returncode)
        assert statuses[0] == statuses[1] and snapshot(tops[0]) == snapshot(tops[1]), line
    assert run("cp", "-r", "d", "d/locked", cwd=mount / "ours-0").returncode == 1


def test_cp_keeps_holes_and_crosses_the_edge_of_the_mount(scratch, mount):
    with open(scratch / "sparse", "wb") as file:
        for offset in (0, 50 * MIB):
            file.seek(offset)
            file.write(noise(offset, 5000))
        file.truncate(80 * MIB)
    for source, target in ((scratch / "sparse", mount / "a"), (mount / "a", mount / "b"), (mount / "b", scratch / "c")):
        abacus("cp", source, target)
        assert target.stat().st_blocks * 512 < 4 * MIB
    assert subprocess.run(["cmp", scratch / "sparse", scratch / "c"]).returncode == 0


def test_slow_work_shows_its_progress_on_a_terminal(volume, mount):
    write_synced(mount / "file", noise(1, 2 * MIB))
    other = volume.mount()
    (other / "file").stat()
    ours, theirs = pty.openpty()
    for server in volume.servers[1:]:
        server.pause()
    with subprocess.Popen([ABACUS, "sum", other / "file"], stdout=subprocess.PIPE, stderr=theirs) as command:
        os.close(theirs)
        shown = os.read(ours, 1000)
        for server in volume.servers[1:]:
            server.resume()
        assert command.stdout.read(64).decode() == hashlib.sha256(noise(1, 2 * MIB)).hexdigest()
    with contextlib.suppress(OSError):
        while True:
            shown += os.read(ours, 1000)
    os.close(ours)
    assert b"0 of 1 files" in shown and shown.endswith(b"\r\x1b[K")


@pytest.mark.sanitize
def test_a_view_shows_its_source_as_it_is_now_to_any_program_on_any_mount(scratch, mounts):
    mount, other = mounts
    log = access_log(2, 20_000) * 10
    (mount / "log").write_bytes(log)
    abacus("view", "log", "missing", "grep", "-E", " 404$", cwd=mount)
    expected = b"".join(line for line in log.splitlines(True) if line.endswith(b" 404\n"))
    with moving(other, "filter"), open(other / "missing", "rb", buffering=0) as view:
        rng = random.Random(1)
        for _ in range(30):
            offset = rng.randrange(len(expected) + 100)
            assert os.pread(view.fileno(), 70_000, offset) == expected[offset:offset + 70_000]
            time.sleep(0.005)
    for command in (["cat"], ["tail", "-n", "+1"], ["grep", ""], [ABACUS, "grep", ""]):
        assert subprocess.check_output([*command, other / "missing"]) == expected
    for number, command in enumerate((["cp", "-a"], [ABACUS, "cp"])):
        subprocess.run([*command, other / "missing", other / f"copy{number}"], check=True)
        assert (other / f"copy{number}").read_bytes() == expected

    abacus("view", "missing", "count", "grep", "-c", "", cwd=mount)
    with open(mount / "log", "ab", buffering=0) as file:
        file.write(b"unflushed 404\n")
        assert int((other / "count").read_text()) == expected.count(b"\n") + 1
    (mount / "log").rename(mount / "log.1")
    with pytest.raises(FileNotFoundError):
        (other / "count").read_text()
    (mount / "log").write_text("rotated 404\n")
    assert (other / "missing").read_text() == "rotated 404\n"

    assert os.listxattr(mount / "missing") == []
    with pytest.raises(PermissionError):
        (mount / "missing").write_text("no")
    (mount / "count").rename(mount / "log")
    with pytest.raises(OSError) as loop:
        (mount / "log").read_text()
    assert loop.value.errno == errno.ELOOP


def test_a_bad_view_is_refused_and_leaves_nothing(scratch, mount):
    (mount / "log").write_text("text\n")
    (scratch / "local").write_text("text\n")
    for arguments, cause in ((["log", "v", "grep", "a\\("], "bad pattern"), (["log", "v", "grep"], "one pattern"),
                             (["log", "v", "gerp", "a"], "unknown filter"),
                             (["log", "v", "sha256", "x"], "no arguments"),
                             (["log", "log", "sha256"], "File exists"), (["absent", "v", "sha256"], "No such file"),
                             ([".", "v", "sha256"], "not a regular file"),
                             (["log", scratch / "v", "sha256"], "same mount"),
                             ([scratch / "local", "v", "sha256"], "not in an AbacusFS mount")):
        result = run("view", *arguments, cwd=mount)
        assert result.returncode == 1 and cause in result.stderr.decode(), result.stderr
    assert os.listdir(mount) == ["log"] and not (scratch / "v").exists()
    assert (mount / "log").read_text() == "text\n"


def test_a_view_shows_only_what_its_maker_may_still_read(scratch, mount):
    mount.path.chmod(0o777)
    (mount / "secret").write_text("text\n")
    command = shutil.copy(ABACUS, scratch)
    subprocess.run([command, "view", "secret", "view", "grep", ""], cwd=mount, check=True, **NOBODY)
    assert subprocess.check_output(["cat", mount / "view"], **NOBODY) == b"text\n"
    (mount / "secret").chmod(0o600)
    assert subprocess.run(["cat", mount / "view"], capture_output=True, **NOBODY).stdout == b""
    abacus("view", "secret", "granted", "grep", "-c", "", cwd=mount)
    (mount / "granted").chmod(0o444)
    assert subprocess.check_output(["cat", mount / "granted"], **NOBODY) == b"1\n"


def test_a_compressed_log_is_smaller_survives_a_crash_and_converts_while_open(volume, mount):
    def used():
        return sum(server["used_bytes"] for server in mount.status()["servers"])

    mount.set_stack(" Cache, ZSTD, raid:2+1\n")
    log = access_log(3, 20_000) * 16
    write_synced(mount / "log", log)
    assert ("/log", "zstd") in mount.locations()
    wait_until(lambda: 0 < used() < len(log) // 2, "the servers to report their space")
    volume.crash()
    volume.restart()
    with open(mount / "log", "r+b", buffering=0) as file:
        for template in ("cache,raid:1+1", "zstd,raid:3+0", "cache,zstd,raid:2+1"):
            mount.set_stack(template, "log")
            assert abacus("stack", "get", mount / "log") == template + "\n"
            os.pwrite(file.fileno(), template.encode(), 131_070)
            log = log[:131_070] + template.encode() + log[131_070 + len(template):]
            os.fsync(file.fileno())
            assert abacus("sum", mount / "log").startswith(hashlib.sha256(log).hexdigest())
    abacus("check", mount)
