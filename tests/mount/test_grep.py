"""`abacus grep` against `LC_ALL=C grep -a`."""

import os
import random
import subprocess

import pytest
from harness import ABACUS, MIB, repeats, run

pytestmark = pytest.mark.sanitize

WORDS = [b"alpha", b"Beta", b"GAMMA", b"a.b", b"a+b", b"(x)", b"[a,b]", b"a|b", b"x{2}", b"xx", b"42", b"++", b"-v",
         b"caf\xe9", b"CAF\xc9", b"\xc3\xa9", b"\\", b"^", b"$", b"*", b"\t", b""]
AWKWARD = {
    "empty": b"",
    "newline": b"\n",
    "unended": b"one\nalpha",
    "crlf": b"alpha\r\nbeta\r\n\r\n",
    "latin-1": b"caf\xe9 alpha\nCAF\xc9\n",
    "bom": b"\xef\xbb\xbfalpha\nalpha\n",
    "nul": b"al\0pha\nalpha\0\n\0",
    "long": b"first\n" + b"x" * (3 * MIB) + b"alpha\nlast\n",
    "odd: name\n": b"alpha\n",
    "[a,b]": b"alpha\n",
}
BASIC = [b"alpha", b"", b"^$", b"^alpha", b"42$", b"a.b", b"a\\.b", b"a+b", b"a\\+l", b"(x)", b"x{2}", b"x\\{2\\}",
         b"\\(xx\\|42\\) a", b"a|b", b"[a,b]", b"[[:upper:]][[:lower:]]", b"[\\]", b"[]x]", b"*", b"++", b"-v",
         b"caf\xe9", b"caf.$", b"\\bxx\\b", b"alpha\n42", b"absent"]
EXTENDED = [b"alpha|42", b"^(xx|42)+ ", b"x{2}", b"a\\+b", b"\\(x\\)", b"[0-9]+$", b"a.?b", b"\\w+\\.\\w", b"[^ -~]"]


def lines_of_words(seed, count):
    rng = random.Random(seed)
    return b"".join(b" ".join(rng.choices(WORDS, k=rng.randrange(7))) + b"\n" for _ in range(count))


def expect_as_grep(folder, *arguments):
    theirs = subprocess.run(["grep", "-a", *arguments], cwd=folder, env=os.environ | {"LC_ALL": "C"},
                            capture_output=True)
    ours = run("grep", *arguments, cwd=folder)
    assert ours.returncode == theirs.returncode, (arguments, ours.stderr)
    same = ours.stdout == theirs.stdout
    assert same, (arguments, ours.stdout[:200], theirs.stdout[:200])
    if theirs.returncode == 2:
        assert ours.stderr.count(b"\n") == theirs.stderr.count(b"\n"), (arguments, ours.stderr)
    else:
        assert ours.stderr == b""


@pytest.fixture(params=["client", "server"])
def pinned(request, mount):
    mount.pin("filter", request.param)
    return mount


def test_patterns_select_what_grep_selects(mount):
    (mount / "words").write_bytes(lines_of_words(1, 500))
    for syntax, patterns in (([], BASIC), (["-F"], BASIC), (["-E"], EXTENDED)):
        for n, pattern in enumerate(patterns):
            expect_as_grep(mount, *syntax, *(["-i"] if n % 2 else []), "-n", "--", pattern, "words")


def test_awkward_text_gives_what_grep_gives(pinned):
    for name, data in AWKWARD.items():
        (pinned / name).write_bytes(data)
    for flags in ("-a", "-n", "-vn", "-c", "-vc", "-l", "-vl", "-cl"):
        expect_as_grep(pinned, flags, "alpha", *AWKWARD)
    for pattern in (b"", b"^$", b"alpha$", b"^alpha", b"al.pha", b"caf\xe9"):
        expect_as_grep(pinned, "-in", pattern, *AWKWARD)
    for name in AWKWARD:
        expect_as_grep(pinned, "alpha", name)


def test_large_files_come_out_whole_and_in_order(pinned):
    names = ["c", "a", "b"]
    for seed, name in enumerate(names):
        (pinned / name).write_bytes(lines_of_words(seed, 10_000) * repeats(30))
    expect_as_grep(pinned, "-nv", "alpha", *names)
    expect_as_grep(pinned, "-c", "alpha Beta", *names)


def test_directories_and_missing_files_are_treated_as_grep_treats_them(mount):
    for n in range(30):
        path = mount / f"top/{n % 3}/{n % 2}/{n}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(lines_of_words(n, 8))
    (mount / "top/loop").symlink_to(".")
    (mount / "link").symlink_to("top/1")
    for arguments in (["-r", "top"], ["-rc", "top/"], ["-rl", "."], ["-rn"], ["-r", "link"], ["-r", "top/0/0/0"],
                      ["top"], ["-c", "top", "top/0/0/0"], ["missing", "top/0/0/0"], ["-c", "missing"]):
        expect_as_grep(mount, "alpha", *arguments)


def test_trouble_gets_one_line_and_exit_status_2(scratch, mount):
    for name in "ab":
        (mount / name).write_text("alpha\n")
    for arguments in (["a\\("], ["[a"], ["-E", "a{2,1}"], ["-E", "-F", "a"]):
        expect_as_grep(mount, *arguments, "a", "b")

    (scratch / "local").write_text("alpha\n")
    outside = run("grep", "alpha", scratch / "local")
    assert outside.returncode == 2 and b"not in an AbacusFS mount" in outside.stderr
    for output, cause in ((mount / "b", b"also the output"), ("/dev/full", b"No space left")):
        with open(output, "ab") as file:
            result = subprocess.run([ABACUS, "grep", "-r", "alpha", mount], stdout=file, stderr=subprocess.PIPE)
        assert result.returncode == 2 and cause in result.stderr


def test_grep_sees_writes_that_are_not_flushed_yet(pinned):
    with open(pinned / "log", "wb", buffering=0) as file:
        for n in range(1, 4):
            file.write(b"alpha\n")
            assert run("grep", "-c", "alpha", pinned / "log").stdout == b"%d\n" % n
