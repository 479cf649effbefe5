"""Every option of `abacus grep`, and generated patterns in many scripts, against `LC_ALL=C grep -a`."""

import os
import pty
import random
import re
import subprocess

import pytest
from harness import ABACUS, CHECKOUT, KIB, abacus, repeats, run
from test_grep import expect_as_grep, lines_of_words, pinned  # noqa: F401

SEED = int(os.environ.get("ABACUS_TEST_SEED", 1))
ROUNDS = int(os.environ.get("ABACUS_TEST_PATTERNS", 120))
SCRIPTS = ["aAbBxX_", "ÉéÈtTk", "αάβΣς", "яЯжё", "אבג", "عرب", "कखि", "日本語", "한글", "😀😁a"]


@pytest.mark.servers(1)
def test_alternatives_with_a_common_start_lose_no_line(pinned):  # noqa: F811
    (pinned / "text").write_text("Échec\nÉtat\nxa\nxA\na\nA\nother\n")
    for arguments in (["-E", "Échec|État"], ["-E", "xa|x[aA]"], ["^\\(a\\|[Aa]\\)$"], ["-F", "Échec\nÉtat"],
                      ["-iE", "ÉCHEC|ÉTAT"]):
        expect_as_grep(pinned, *arguments, "text")
    abacus("view", "text", "view", "grep", "-E", "Échec|État", cwd=pinned)
    assert (pinned / "view").read_text() == "Échec\nÉtat\n"


def random_pattern(rng, letters, escape, depth=0):
    """Its alternatives tend to start alike."""
    def piece():
        kind, letter = rng.random(), rng.choice(letters)
        if kind < 0.15 and letter.isascii():
            return f"[{letter.lower()}{letter.upper()}]"
        if kind < 0.25:
            return rng.choice([".", " ", "-", "\\w", "\\W", f"[{letter}x]", f"[^{letter}]"])
        if kind < 0.35 and depth < 2:
            return f"{escape}({random_pattern(rng, letters, escape, depth + 1)}{escape})"
        return letter

    def sequence(least):
        return "".join(piece() + rng.choice(["*", f"{escape}+", f"{escape}?", *[""] * 12])
                       for _ in range(rng.randrange(least, 3)))

    start = sequence(0)
    return f"{escape}|".join(start + sequence(1) for _ in range(rng.randrange(1, 4)))


def random_options(rng):
    options = [each for each in ("-i", "-v", "-n", "-b", "-o", "-Z", "--color=always") if rng.random() < 0.25]
    options += rng.choice([["-w"], ["-x"], [], []]) + rng.choice([["-h"], ["-H"], [], []])
    options += rng.choice([["-c"], ["-l"], ["-L"], ["-q"], *[[]] * 10])
    return options + [f"-{each}{rng.randrange(4)}" for each in "mABC" if rng.random() < 0.2]


@pytest.mark.servers(1)
def test_generated_patterns_and_options_in_many_scripts_give_what_grep_gives(mount):
    rng = random.Random(SEED)
    for n, letters in enumerate(SCRIPTS):
        for half in "ab":
            lines = ("".join(rng.choices(letters + " -", k=rng.randrange(8))) for _ in range(120))
            (mount / f"{n}{half}").write_text("\n".join(lines))
    for _ in range(repeats(ROUNDS)):
        n = rng.randrange(len(SCRIPTS))
        syntax, escape = rng.choice([("-G", "\\"), ("-E", ""), ("-E", ""), ("-F", None)])
        patterns = ["".join(rng.choices(SCRIPTS[n], k=rng.randrange(1, 3))) if escape is None
                    else rng.choice(["^", *[""] * 5]) + random_pattern(rng, SCRIPTS[n], escape)
                    + rng.choice(["$", *[""] * 5]) for _ in range(rng.randrange(1, 3))]
        files = [f"{n}a", f"{n}b"][:rng.randrange(1, 3)]
        expect_as_grep(mount, syntax, *random_options(rng), *(f"--regexp={each}" for each in patterns), *files)


@pytest.mark.servers(1)
def test_context_and_limits_hold_across_the_reads_of_a_large_file(pinned):  # noqa: F811
    (pinned / "large").write_bytes(lines_of_words(1, 10_000) * 12)
    for options in (["-nbC3"], ["-B", "20000", "-m3"], ["-A9000"], ["-vm100000", "-A2"], ["-cm900"], ["-ob"]):
        expect_as_grep(pinned, *options, "alpha Beta GAMMA", "large")


@pytest.mark.servers(1)
def test_options_are_read_as_grep_reads_them(scratch, mount):
    for name in ("a", "b", "-v"):
        (mount / name).write_bytes(lines_of_words(ord(name[-1]), 60))
    for name, text in {"none": "", "blank": "\n", "two": "alpha\n42"}.items():
        (scratch / name).write_text(text)
    for line in ("-h alpha a b", "alpha a b -n", "-e alpha -e -v a", "-e alpha -- -v", "-2 42 a", "-n12 -m1 42 a",
                 "-1 -2 42 a", "42 -1 a -2", "-A1 -C3 42 a", "-C1 --group-separator=X 42 a b", "-m0 42 a",
                 "-C1 --no-group-separator 42 a b", "-Lm0 42 a", "-m-1 42 a", "-A 99999999999999999999 42 a",
                 "--max-count=2 --line-n --with-filename 42 a", "-i --no-ignore-case beta a", "-lL 42 a", "-Ll 42 a",
                 "-hH 42 a", "-Hh 42 a b", "-cl 42 a", "-qc 42 a", "--color 42 a", "--colour=never 42 a", "-EE 42 a",
                 "--line-buffered -U 42 a", "-s 42 missing a", "-qs 42 missing a", "-q absent missing a", "-L 42 .",
                 "-d skip 42 . a", "-D skip 42 /dev/null a", "-wx 42 a", "-ow a.b\\|x* a",
                 *(f"{flags} -f {scratch / name} a" for flags in ("-c", "-vc", "-xc", "-L") for name in
                   ("none", "blank", "two")), f"-f {scratch / 'missing'} a"):
        expect_as_grep(mount, *line.split())
    from_input = abacus("grep", "-cf-", "a", cwd=mount, input=b"alpha\n")
    assert from_input == abacus("grep", "-c", "alpha", mount / "a")


@pytest.mark.servers(1)
def test_files_are_chosen_as_grep_chooses_them(mount):
    for name in ("top/a.c", "top/a.h", "top/.git/b.c", "top/sub/c.c", "top/sub/deep/d.txt", "outside/e.c"):
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text("alpha\n")
    (mount / "top/link").symlink_to("../outside")
    (mount / "top/binary").write_bytes(b"alpha\n\0\n")
    (mount / "late").write_bytes(b"alpha\n" + b"text\n" * 100 * KIB + b"\0alpha\n")
    (mount / "globs").write_text("*.h\n*.txt\n")
    for line in ("-r --include=*.c top", "-r --exclude=*.c top", "-r --include=*.c --exclude=a* top",
                 "-r --exclude=a* --include=*.c top", "-r --exclude-dir=.git --exclude-dir=deep/ top",
                 "-r --exclude-dir=sub top/sub outside", "-r --exclude-dir=.*", "-r --exclude-from=globs top",
                 "--exclude=sub/*.c top/sub/c.c top/a.c", "--include=*.h top/a.c top/a.h", "-R top", "-rh top",
                 "-d recurse -lZ top", "-rI top", "-rIc top", "-rIL top", "-Ia top/binary", "-I late", "-Ic late",
                 "-Il late", "--binary-files=without-match top/binary"):
        expect_as_grep(mount, "alpha", *line.split())
    (mount / "top/sub/loop").symlink_to("..")
    expect_as_grep(mount, "-Rs", "alpha", "top")
    (mount / "top/dangling").symlink_to("nowhere")
    expect_as_grep(mount, "-R", "alpha", "top")


@pytest.mark.servers(1)
def test_colour_is_automatic_only_on_a_terminal(mount):
    (mount / "text").write_text("an alpha\n")
    for terminal, expected in (("xterm", b"an \x1b[01;31m\x1b[Kalpha\x1b[m\x1b[K\r\n"), ("dumb", b"an alpha\r\n")):
        ours, theirs = pty.openpty()
        subprocess.run([ABACUS, "grep", "--color=auto", "alpha", mount / "text"], stdout=theirs, check=True,
                       env=os.environ | {"TERM": terminal})
        os.close(theirs)
        shown = b""
        while not shown.endswith(b"\n"):
            shown += os.read(ours, 100)
        os.close(ours)
        assert shown == expected


def test_what_is_not_supported_is_refused_by_name_with_status_2():
    for option, cause in (("-P", "-P is not"), ("-nz", "-z is not"), ("-T", "-T is not"), ("-V", "-V is not"),
                          ("--version", "--version is not"), ("--perl-regexp", "--perl-regexp is not"),
                          ("--label=x", "--label=x is not"), ("--count=1", "--count=1 is not"),
                          ("--binary-files=binary", "not 'binary'"), ("--color=red", "not 'red'"),
                          ("-Ax", "not a number"), ("-m", "-m needs a value"), ("--file", "--file needs a value"),
                          ("-EG", "only one of"), ("-", "standard input")):
        result = run("grep", "pattern", "file", option)
        assert (result.returncode, result.stdout) == (2, b"") and cause in result.stderr.decode(), option
    assert run("grep", "-h").returncode == 2


def test_the_manual_names_every_option_of_grep():
    manual = (CHECKOUT / "man/abacus.1.scd").read_text().partition("## grep\n")[2].partition("\n## ")[0]
    lines = re.findall(r"^  (-[^ =]+)", abacus("grep", "--help"), re.MULTILINE)
    assert len(lines) > 30
    assert [each for line in lines for each in line.split(",") if f"*{each}*" not in manual] == []
