"""Seeded random operations over two mounts, each compared with the same on a local directory."""

import os
import random
import stat

import pytest
from harness import KIB, repeats
from syscalls import PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, ZERO_RANGE, fallocate, rename2

STEPS = repeats(1500)


def describe(found):
    size = None if stat.S_ISDIR(found.st_mode) else found.st_size
    return found.st_mode, found.st_nlink, found.st_uid, size


def snapshot(root):
    """Every path, with the first path that shares its inode."""
    tree, first = {}, {}
    for path in sorted(root.rglob("*")):
        found, name = path.lstat(), path.relative_to(root)
        content = path.read_bytes() if stat.S_ISREG(found.st_mode) else None
        attributes = {key: os.getxattr(path, key) for key in os.listxattr(path, follow_symlinks=False)}
        tree[name] = describe(found), content, attributes, first.setdefault(found.st_ino, name)
    return tree


class Side:
    """One or two directories that hold the same tree, and the files open in them."""

    def __init__(self, *roots):
        self.roots = roots
        self.files = {}

    def open(self, slot, path, flags):
        descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o644)
        self.close(slot)
        self.files[slot] = descriptor

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def copy(self, source, target, size, offset, to):
        # Different mounts cannot copy between each other, and a copy may be short.
        if os.fstat(self.files[source]).st_ino == os.fstat(self.files[target]).st_ino:
            return None
        copied = 0
        while step := os.copy_file_range(self.files[source], self.files[target], size - copied, offset + copied,
                                         to + copied):
            copied += step
        return copied


def random_step(rng):
    """A name, and a function that does the step on a Side."""
    def relative():
        return "/".join(rng.choice("abc") for _ in range(rng.choice([1, 1, 2, 2, 3])))

    mount, first, second = rng.randrange(2), relative(), relative()
    slot, other = (mount, rng.randrange(3)), (mount, rng.randrange(3))
    offset = rng.choice([0, rng.randrange(10 * KIB), rng.randrange(1200 * KIB)])
    size = rng.choice([1, rng.randrange(1, 9 * KIB), rng.randrange(1, 700 * KIB)])
    data, mode, key = rng.randbytes(size), rng.randrange(0o1000), f"user.{rng.randrange(3)}"
    flags = os.O_RDWR | rng.choice([0, os.O_CREAT, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_CREAT | os.O_TRUNC,
                                    os.O_CREAT | os.O_APPEND])
    how = rng.choice([0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE])
    allocation = rng.choice([0, PUNCH_HOLE, ZERO_RANGE])

    def at(side, name=first):
        return side.roots[mount % len(side.roots)] / name

    steps = {
        "open": (8, lambda side: side.open(slot, at(side), flags)),
        "close": (1, lambda side: side.close(slot)),
        "write": (8, lambda side: os.pwrite(side.files[slot], data, offset)),
        "read": (8, lambda side: os.pread(side.files[slot], size, offset)),
        "truncate": (3, lambda side: os.ftruncate(side.files[slot], offset)),
        "allocate": (2, lambda side: fallocate(side.files[slot], allocation, offset, size)),
        "copy": (2, lambda side: side.copy(slot, other, size, offset // 2, offset)),
        "fsync": (1, lambda side: os.fsync(side.files[slot])),
        "fstat": (3, lambda side: describe(os.fstat(side.files[slot]))),
        "fchmod": (1, lambda side: os.fchmod(side.files[slot], mode)),
        "setxattr": (1, lambda side: os.setxattr(side.files[slot], key, data[:200])),
        "getxattr": (1, lambda side: os.getxattr(side.files[slot], key)),
        "mkdir": (4, lambda side: os.mkdir(at(side))),
        "rmdir": (2, lambda side: os.rmdir(at(side))),
        "unlink": (4, lambda side: os.unlink(at(side))),
        "rename": (5, lambda side: rename2(at(side), at(side, second), how)),
        "link": (2, lambda side: os.link(at(side), at(side, second), follow_symlinks=False)),
        "symlink": (1, lambda side: os.symlink(second, at(side))),
        "chown": (1, lambda side: os.chown(at(side), mode, mode, follow_symlinks=False)),
        "lstat": (3, lambda side: describe(os.lstat(at(side)))),
        "list": (3, lambda side: sorted(os.listdir(at(side).parent))),
    }
    [name] = rng.choices(list(steps), [weight for weight, _ in steps.values()])
    return f"{name} {first} {second} {slot} {offset}+{size}", steps[name][1]


def outcome(step, side):
    try:
        return step(side)
    except KeyError:
        return "not open"
    except OSError as error:
        return os.strerror(error.errno)


def seeds():
    """ABACUS_SEEDS=N runs more."""
    return [pytest.param(0, marks=pytest.mark.sanitize), *range(1, int(os.environ.get("ABACUS_SEEDS", 3)))]


@pytest.mark.parametrize("seed", seeds())
def test_two_mounts_behave_as_one_local_directory(mounts, scratch, seed):
    rng = random.Random(seed)
    (scratch / "local").mkdir()
    ours, reference = Side(*(mount.path for mount in mounts)), Side(scratch / "local")
    try:
        for number in range(STEPS):
            if number % 50 == 0:
                rng.choice(mounts).pin(rng.choice(["all", "cache", "raid", "directory"]),
                                       rng.choice(["client", "server", "auto"]))
            name, step = random_step(rng)
            found, expected = outcome(step, ours), outcome(step, reference)
            same = found == expected
            assert same, f"step {number}, {name}: {found!r:.100} instead of {expected!r:.100}"
    finally:
        for side in (ours, reference):
            for slot in list(side.files):
                side.close(slot)
    assert snapshot(mounts[0].path) == snapshot(mounts[1].path) == snapshot(scratch / "local")
