"""What an installation offers to scripts and programs, as a set of facts with one line each:

  command abacus credential issue
  flag abacus serve --listen VALUE
  operand abacus grep 2 REPEATED
  required abacus serve --listen
  mount-option cache=8M
  json status .servers[].id integer
  metric mount abacus_object_calls_total label kind
  symbol _ZN8abacusfs5ErrorD1Ev@ABACUS_0
  file include/abacusfs/volume.h
"""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import live_output

Facts = set[str]

# --help does not list them all, so each is tried. Add a new one here before recording its release.
MOUNT_OPTIONS = """
    cache=8M credential=file local_log=directory log=file metrics=9100 metrics=127.0.0.1:9100 nometer
    ro rw suid nosuid dev nodev exec noexec sync async dirsync atime noatime allow_other
    context=a fscontext=a defcontext=a rootcontext=a
    defaults auto noauto nofail _netdev user nouser users owner group user=a comment=a x-a X-a
    relatime norelatime nostrictatime diratime nodiratime lazytime nolazytime default_permissions
""".split()
NAMED_FILES = ["bin/*", "include/abacusfs/*", "lib/systemd/system/*"]


def help_sections(program: Path, words: list[str]) -> dict[str, list[list[str]]]:
    """Under each heading of --help, the words of each entry without its description."""
    text = subprocess.check_output([*words, "--help"], executable=program, text=True)
    return {heading: [entry.split() for entry in re.findall(r"^  (\S.*?)(?:  |$)", body, re.M)]
            for heading, body in re.findall(r"^(\w+):\n((?:  .*\n)+)", text, re.M)}


def commands(program: Path, words: list[str]) -> Iterator[str]:
    """words[0] is the name under which the program is run."""
    command, sections = " ".join(words), help_sections(program, words)
    yield f"command {command}"
    for names, *notes in sections["Options"]:
        for name in names.split(","):
            yield f"flag {command} {name}" + (" VALUE" if notes else "")
            if "REQUIRED" in notes and (name.startswith("--") or "--" not in names):
                yield f"required {command} {name}"
    for position, (_, *notes) in enumerate(sections.get("Positionals", []), 1):
        yield f"operand {command} {position}"
        if "..." in notes:
            yield f"operand {command} {position} REPEATED"
        if "REQUIRED" in notes:
            yield f"required {command} {position}"
    for name, *_ in sections.get("Subcommands", []):
        yield from commands(program, [*words, name])


def mount_options(program: Path, mountpoint: Path) -> Facts:
    def accepted(option: str) -> bool:
        # With -f the helper checks its arguments, and neither connects nor mounts.
        words = ["mount.abacus", "127.0.0.1:7400", str(mountpoint), "-f", "-o", f"credential=file,{option}"]
        return subprocess.run(words, executable=program, capture_output=True).returncode == 0

    assert not accepted("no-such-option")
    all_accepted = accepted(",".join(MOUNT_OPTIONS))
    return {f"mount-option {option}" for option in MOUNT_OPTIONS if all_accepted or accepted(option)}


def command_line(prefix: Path, empty_directory: Path) -> Facts:
    program = prefix / "bin/abacus"
    return {*commands(program, ["abacus"]), *commands(program, ["mount.abacus"]),
            *mount_options(program, empty_directory)}


def library_in(prefix: Path) -> Path:
    return next(prefix.glob("lib*/**/libabacus.so"))


def library(prefix: Path) -> Facts:
    """Weak symbols are left out: they are inline in the headers, so each program has its own."""
    symbols = subprocess.check_output(["nm", "--dynamic", "--defined-only", library_in(prefix)], text=True)
    header = subprocess.check_output(["objdump", "--private-headers", library_in(prefix)], text=True)
    # A program that is already linked does not mind whether a symbol's version is the default one, which @@ marks.
    return {*(f"symbol {name.replace('@@', '@')}" for name in re.findall(r"^\w+ [^AVWu] (\S+)", symbols, re.M)),
            *(f"soname {name}" for name in re.findall(r"SONAME +(\S+)", header))}


def files(prefix: Path) -> Facts:
    return {f"file {path.relative_to(prefix)}" for pattern in NAMED_FILES for path in prefix.glob(pattern)}


def survey(prefix: Path, directory: Path) -> Facts:
    """All of them. Needs a private network, and a watchdog over `directory`."""
    directory.mkdir()
    facts = command_line(prefix, directory) | library(prefix) | files(prefix)
    return facts | live_output.survey(prefix / "bin/abacus", directory / "volume")


def broken(released: Facts, today: Facts) -> list[str]:
    """Today may offer more than the release did. It may not offer less, or require more of an old command."""
    problems = [f"gone: {fact}" for fact in released - today if not fact.startswith("required ")]
    for fact in today - released:
        kind, *command, _ = fact.split()
        if kind == "required" and f"command {' '.join(command)}" in released:
            problems.append(f"new: {fact}")
    return sorted(problems)
