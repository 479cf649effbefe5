"""A stopped volume as two files that are fit to commit: NAME.tar.xz, and NAME.json with its manifest."""

import lzma
import shutil
import subprocess
from pathlib import Path

from released_volume import MANIFEST

# The processes' logs and mountpoints, and RocksDB's log for people. They name the machine that wrote them.
LEFT_OUT = ["./server-?.log", "./mount-*", "./etcd", "./server-?/pid", "*/LOG", "*/LOG.old.*", "*/RESERVE",
            f"./{MANIFEST}"]


def pack(directory: Path, recorded: Path, name: str) -> None:
    command = ["tar", "--create", "--sparse", "--sort=name", "--numeric-owner", "--mtime=@0", "--anchored",
               *(f"--exclude={pattern}" for pattern in LEFT_OUT), "."]
    packed = subprocess.check_output(command, cwd=directory)
    (recorded / f"{name}.tar.xz").write_bytes(lzma.compress(packed, preset=8))
    shutil.copy(directory / MANIFEST, recorded / f"{name}.json")


def unpack(recorded: Path, name: str, directory: Path) -> None:
    directory.mkdir()
    packed = lzma.decompress((recorded / f"{name}.tar.xz").read_bytes())
    subprocess.run(["tar", "--extract", "--touch"], input=packed, cwd=directory, check=True)
    shutil.copy(recorded / f"{name}.json", directory / MANIFEST)
