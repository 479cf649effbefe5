"""The files that a release is made to write: one of every kind that a volume can hold."""

import itertools
import os
import stat
import subprocess
from pathlib import Path

from harness import KIB, MIB, Mount, abacus, noise

UNIT = 256 * KIB
RAIDS = [(1, 0), (3, 0), (1, 1), (1, 2), (2, 1), (4, 2), (5, 1)]
LAYERS = ["", "cache,", "zstd,", "cache,zstd,"]
# The ACLs let this user in.
GUEST = 1234


def has_versions(program: Path) -> bool:
    """Whether that release has snapshots, forks and quotas."""
    return "  snapshot  " in abacus("--help", program=program)


def pattern(seed: int, size: int) -> bytes:
    """It repeats, as does its parity, so an archive stays small. The period is prime, so misplaced blocks show."""
    period = 251
    return (noise(seed, period) * (size // period + 1))[:size]


def create(mount: Mount, name: str, template: str, data: bytes) -> Path:
    (mount / name).touch()
    mount.set_stack(template, name)
    (mount / name).write_bytes(data)
    return mount / name


def overwrite(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b", buffering=0) as file:
        assert os.pwrite(file.fileno(), data, offset) == len(data)
        os.fsync(file.fileno())


def write_templates(mount: Mount, folder: str) -> None:
    """Each large file reaches a second stripe. A store keeps large writes in extent files, and small in its index."""
    for seed, (layers, (data_units, parity_units)) in enumerate(itertools.product(LAYERS, RAIDS)):
        template = f"{layers}raid:{data_units}+{parity_units}"
        (mount / folder / template).mkdir()
        mount.set_stack(template, f"{folder}/{template}")
        (path := mount / folder / template / "large").write_bytes(pattern(seed, data_units * UNIT + 70_001))
        overwrite(path, UNIT - 100, pattern(seed + 100, 5000))
    create(mount, f"{folder}/incompressible", "cache,zstd,raid:1+1", noise(1, 3000))
    create(mount, f"{folder}/converted", "cache,raid:1+1", pattern(200, UNIT + 1))
    mount.set_stack("cache,zstd,raid:2+1", f"{folder}/converted")


def write_sizes(mount: Mount, folder: str) -> None:
    for size in (0, 1, 4 * KIB, 32 * KIB + 1):
        (mount / folder / str(size)).write_bytes(pattern(size, size))
    for name, template in (("plain", "cache,raid:4+2"), ("zstd", "cache,zstd,raid:2+1")):
        sparse = create(mount, f"{folder}/sparse-{name}", template, b"start")
        overwrite(sparse, (5 << 30) + 7, pattern(300, 9000))
        os.truncate(sparse, 6 << 30)
        cut = create(mount, f"{folder}/cut-and-grown-{name}", template, pattern(301, UNIT))
        overwrite(cut, 0, b"synced")
        os.truncate(cut, 5000)
        os.truncate(cut, MIB)
        punched = create(mount, f"{folder}/punched-{name}", template, pattern(302, UNIT))
        subprocess.run(["fallocate", "--punch-hole", "--offset", "5000", "--length", "150000", punched], check=True)


def write_names(mount: Mount, folder: str) -> None:
    top = mount / folder
    (top / "a/b").mkdir(parents=True)
    for name in ("file", "moved", "é \n\udcff", "n" * 255):
        (top / name).write_bytes(os.fsencode(name))
    os.link(top / "file", top / "a/hard")
    os.rename(top / "moved", top / "a/b/moved")
    (top / "soft").symlink_to("a/hard")
    (top / "dangling").symlink_to("/nowhere/\udcff")
    os.mkfifo(top / "fifo")
    os.mknod(top / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(240, 300))


def write_attributes(mount: Mount, folder: str) -> None:
    """No two fields of an inode hold the same value, so a swap shows."""
    top = mount / folder
    for name in ("owned", "acl"):
        (top / name).write_text(name)
    os.chown(top / "owned", 70_001, 70_002)
    (top / "owned").chmod(0o6751)
    for name, value in (("user.text", b"text"), ("user.empty", b""), ("trusted.bytes", b"\0\xff\n")):
        os.setxattr(top / "owned", name, value)
    os.utime(top / "owned", ns=(-1_000_000_007, 5_000_000_000_123_456_789))
    (top / "acl").chmod(0o600)
    subprocess.run(["setfacl", "-m", f"u:{GUEST}:r,g:99:rw", top / "acl"], check=True)
    (top / "defaults").mkdir()
    (top / "defaults").chmod(0o3775)
    subprocess.run(["setfacl", "-d", "-m", f"u:{GUEST}:r,o::-", top / "defaults"], check=True)
    mount.set_stack("cache,zstd,raid:1+2", f"{folder}/defaults")
    abacus("pin", top / "defaults", "raid", "server", "--default", program=mount.program)


def write_views(mount: Mount, folder: str) -> None:
    top = mount / folder
    (top / "log").write_text("".join(f"line {n} {'ERROR' if n % 7 == 0 else 'fine'}\n" for n in range(100)))
    for name, *words in (("errors", "grep", "-in", "error"), ("count", "grep", "-cvE", "[0-4] f"), ("sum", "sha256")):
        abacus("view", top / "log", top / name, *words, program=mount.program)
        assert (top / name).read_bytes()


def write_versions(mount: Mount, folder: str) -> None:
    """Data that is shared by copies, snapshots and a fork, and some that only a snapshot still has."""
    top = mount / folder
    (origin := top / "origin").mkdir()
    abacus("quota", "set", origin, "--bytes", "64M", "--files", "100", program=mount.program)
    mount.set_stack("cache,raid:2+1", f"{folder}/origin")
    for seed, (name, size) in enumerate((("patched", 4 * MIB + 1), ("removed", 5000), ("renamed", 100)), 400):
        (origin / name).write_bytes(pattern(seed, size))
    subprocess.run(["cp", origin / "patched", origin / "copy"], check=True)
    abacus("snapshot", "create", origin, "first", program=mount.program)
    overwrite(origin / "patched", 2 * UNIT - 100, pattern(410, 5000))
    (origin / "removed").unlink()
    abacus("fork", origin, top / "fork", program=mount.program)
    (top / "fork/renamed").rename(top / "fork/merged")
    abacus("merge", top / "fork", program=mount.program)
    overwrite(top / "fork/copy", 0, b"not merged")
    abacus("transact", origin, "--", "sh", "-c", "echo text > transacted", program=mount.program)
    abacus("snapshot", "create", origin, "second", program=mount.program)


def write_all(mount: Mount, folder: str) -> None:
    newer = [("versions", write_versions)] if has_versions(mount.program) else []
    for name, write in (("templates", write_templates), ("sizes", write_sizes), ("names", write_names),
                        ("attributes", write_attributes), ("views", write_views), *newer):
        (mount / folder / name).mkdir(parents=True)
        write(mount, f"{folder}/{name}")
