"""What the tests of snapshots, forks, transactions, shared data and quotas have in common."""

import hashlib
import json
import os
import shutil
import stat
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from harness import ABACUS, KIB, MIB, Mount, Volume, abacus, fsync_path, noise, run, wait_until
from syscalls import PUNCH_HOLE, fallocate

# Of a file with two data units.
STRIPE = 512 * KIB
TEMPLATES = ["cache,raid:2+1", "raid:2+1", "cache,zstd,raid:2+1", "zstd,raid:1+1"]
ODD_NAME = os.fsdecode(b'a "b"\n\x1b[2J\xff')


def ask(*arguments: Any, **options: Any) -> Any:
    return json.loads(abacus(*arguments, "--json", **options))


def refusal(*arguments: Any, status: int = 1, **options: Any) -> str:
    result = run(*arguments, **options)
    assert result.returncode == status, result
    return result.stderr.decode()


def user(uid: int, scratch: Path) -> dict[str, Any]:
    """The options with which abacus() runs as that user, who may be unable to reach the build."""
    if not (program := scratch / "abacus").exists():
        shutil.copy(ABACUS, program)
    return {"program": program, "user": uid, "group": uid, "extra_groups": []}


def restricted(volume: Volume, *rights: str) -> Mount:
    path = volume.directory / f"client-{len(volume.mounts)}.credential"
    abacus("credential", "issue", path.stem, "-o", path, *rights, "--volume", volume.address,
           "--credential", volume.credential)
    return volume.mount(credential=path)


def snapshot(directory: Path, name: str, **options: Any) -> Path:
    abacus("snapshot", "create", directory, name, **options)
    return directory / ".snapshots" / name


def snapshots(directory: Path, **options: Any) -> list[str]:
    return [each["name"] for each in ask("snapshot", "list", directory, **options)["snapshots"]]


def fork(source: Path, target: Path, **options: Any) -> Path:
    abacus("fork", source, target, **options)
    return target


def changes(before: Path, after: Path) -> list[str]:
    """Such as "renamed old new"."""
    return [" ".join(each[key] for key in ("change", "old_path", "path") if key in each)
            for each in ask("diff", before, after)["changes"]]


def usage(directory: Path) -> tuple[int, int]:
    report = ask("du", directory)
    return report["bytes"], report["files"]


def beneath(top: Path) -> list[Path]:
    return [Path(parent, name) for parent, folders, files in os.walk(top) for name in folders + files]


def walked_usage(top: Path) -> tuple[int, int]:
    inodes = {found.st_ino: found for found in map(os.lstat, beneath(top))}
    return sum(each.st_size for each in inodes.values() if stat.S_ISREG(each.st_mode)), len(inodes)


def plant(top: Path, files: Mapping[str, str | bytes]) -> Path:
    top.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return top


def texts(top: Path) -> dict[str, str]:
    return {str(path.relative_to(top)): path.read_text() for path in beneath(top) if path.is_file()}


def shell(script: str, directory: Path) -> None:
    subprocess.run(["sh", "-ec", script], cwd=directory, check=True)


def put(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b", buffering=0) as file:
        assert os.pwrite(file.fileno(), data, offset) == len(data)


def punch(path: Path, offset: int, length: int) -> None:
    with path.open("r+b", buffering=0) as file:
        fallocate(file.fileno(), PUNCH_HOLE, offset, length)


def describe(top: Path, times: bool = True) -> dict[str, Any]:
    """What every version of a tree must keep. Inode numbers differ, so a file has the first of its names instead."""
    assert top.is_dir()
    tree: dict[str, Any] = {}
    first_names: dict[int, str] = {}
    for path in sorted([top, *beneath(top)]):
        found, name = path.lstat(), str(path.relative_to(top))
        tree[name] = entry = {"mode": stat.filemode(found.st_mode), "owner": (found.st_uid, found.st_gid),
                              "is": first_names.setdefault(found.st_ino, name), "links": found.st_nlink,
                              "device": found.st_rdev, "mtime": found.st_mtime_ns if times else None}
        if stat.S_ISLNK(found.st_mode):
            entry["target"] = os.readlink(path)
        if stat.S_ISREG(found.st_mode):
            entry["content"] = found.st_size, hashlib.sha256(path.read_bytes()).hexdigest()[:16]
        if stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode):
            entry["xattrs"] = {each: os.getxattr(path, each) for each in [*os.listxattr(path), "user.abacus.stack"]}
    return tree


def plant_every_kind(top: Path) -> Path:
    """Needs three servers."""
    plant(top, {"empty": "", "small": "small", "a/b/deep": "deep", "a/linked": "linked", ODD_NAME: "odd",
                "sparse": noise(1, 5000)})
    for number, template in enumerate(TEMPLATES):
        (path := top / f"large-{number}").touch()
        os.setxattr(path, "user.abacus.stack", template.encode())
        path.write_bytes(noise(number, STRIPE) + b"compressible" * 50_000)
    put(top / "sparse", 2 * MIB + 7, b"island")
    os.truncate(top / "sparse", 3 * MIB)
    os.link(top / "a/linked", top / "link")
    (top / "soft").symlink_to("a/b/deep")
    os.mkfifo(top / "fifo")
    os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(240, 300))
    os.chown(top / "small", 70_001, 70_002)
    (top / "small").chmod(0o6751)
    os.setxattr(top / "small", "user.note", b"first")
    os.setxattr(top / "a", "user.note", b"first")
    subprocess.run(["setfacl", "-m", "u:1234:r", top / "a/b/deep"], check=True)
    return top


def change_every_kind(top: Path) -> None:
    """Changes a tree that plant_every_kind() made, or a local copy of one."""
    for path in (top / f"large-{number}" for number in range(len(TEMPLATES))):
        put(path, STRIPE - 100, noise(9, 5000))
        punch(path, 5000, 100 * KIB)
        os.truncate(path, 2 * STRIPE + 1000)
        os.truncate(path, 3 * STRIPE)
        put(path, 3 * STRIPE, b"appended")
    put(top / "sparse", MIB, b"in the hole")
    put(top / "link", 0, b"L")
    os.setxattr(top / "small", "user.note", b"second")
    os.removexattr(top / "a", "user.note")
    os.chown(top / "small", 5, 6)
    (top / ODD_NAME).unlink()
    shell("echo filled > empty; mv a/b b; mv a b/a; ln b/deep again; ln -sfn small soft; rm fifo; mkdir fifo; "
          "echo new > fifo/new; chmod 750 .", top)


def stored(mount: Mount) -> int:
    """With parity, as the servers last reported it."""
    return sum(each["used_bytes"] for each in mount.status()["servers"])


def wait_until_stored(mount: Mount, least: float, most: float) -> None:
    fsync_path(mount.path)
    try:
        wait_until(lambda: least <= stored(mount) <= most, f"the servers to hold {least} to {most} bytes")
    except AssertionError as failure:
        raise AssertionError(f"{failure}; they hold {stored(mount)}") from None


def assert_sound(mount: Mount) -> None:
    result = run("check", mount)
    assert result.returncode == 0 and result.stdout.endswith(b"all sound.\n"), result
