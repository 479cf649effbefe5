"""All that a user can see of a tree of files, in a form that can be saved and compared."""

import errno
import hashlib
import json
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import KIB, MIB

# By path from the mount's root.
Tree = dict[str, dict[str, Any]]

CHUNK = 64 * KIB
# A larger file is sparse, and only its data is read.
MOST_READ = 16 * MIB
STACK = "user.abacus.stack"


def chunks_with_data(descriptor: int) -> Iterator[int]:
    offset = 0
    for _ in range(MOST_READ // CHUNK):
        try:
            offset = os.lseek(descriptor, offset, os.SEEK_DATA) // CHUNK * CHUNK
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return
        yield offset
        offset += CHUNK
    raise AssertionError("a sparse file has lost its holes")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def content_digest(path: Path) -> str:
    if path.stat().st_size <= MOST_READ:
        return digest(path.read_bytes())
    with path.open("rb", buffering=0) as file:
        chunks = {offset: os.pread(file.fileno(), CHUNK, offset) for offset in chunks_with_data(file.fileno())}
    # How much of a hole is reported as data may change, so chunks of zeros do not count.
    return digest(b"".join(b"%d:%b" % (offset, chunk) for offset, chunk in chunks.items() if chunk.strip(b"\0")))


def describe(path: Path) -> dict[str, Any]:
    found = path.lstat()
    entry: dict[str, Any] = {
        "mode": stat.filemode(found.st_mode), "owner": f"{found.st_uid}:{found.st_gid}", "inode": found.st_ino,
        "links": found.st_nlink, "size": found.st_size,
        "times": [found.st_atime_ns, found.st_mtime_ns, found.st_ctime_ns],
    }
    if stat.S_ISLNK(found.st_mode):
        return entry | {"target": os.readlink(path)}
    if not stat.S_ISREG(found.st_mode) and not stat.S_ISDIR(found.st_mode):
        return entry | {"device": found.st_rdev}
    entry["stack"] = os.getxattr(path, STACK).decode()
    if names := sorted(os.listxattr(path)):
        entry["xattrs"] = {name: os.getxattr(path, name).hex() for name in names}
    if stat.S_ISREG(found.st_mode):
        entry["content"] = content_digest(path)
    return entry


def describe_tree(root: Path, folder: str) -> Tree:
    paths = [root / folder]
    for parent, folders, files in os.walk(root / folder):
        if ".snapshots" not in folders + files and Path(parent, ".snapshots").exists():
            folders.append(".snapshots")
        paths += [Path(parent, name) for name in folders + files]
    return {str(path.relative_to(root)): describe(path) for path in sorted(paths)}


def differences(expected: Tree, found: Tree) -> list[str]:
    lines = [f"{path!r} is missing" for path in expected if path not in found]
    lines += [f"{path!r} has appeared" for path in found if path not in expected]
    for path in expected.keys() & found.keys():
        was, now = expected[path], found[path]
        lines += [f"{path!r}: {key} was {was.get(key)!r} and is {now.get(key)!r}"
                  for key in was | now if was.get(key) != now.get(key)]
    return sorted(lines)


def save(sections: dict[str, dict[str, Any]], path: Path) -> None:
    """As JSON, with a line for each entry."""
    def lines(section: dict[str, Any]) -> str:
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())

    path.write_text("{" + ",\n".join(f'"{name}": {{\n{lines(each)}\n}}' for name, each in sections.items()) + "}\n")
