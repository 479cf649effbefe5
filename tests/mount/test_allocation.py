"""st_blocks, SEEK_HOLE and SEEK_DATA go by blocks of 4 KiB."""

import errno
import os
import subprocess

import pytest
from harness import KIB, MIB, noise
from syscalls import fails_with


def used(path):
    return os.stat(path).st_blocks * 512


def put(path, offset, data):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.pwrite(descriptor, data, offset)
    os.close(descriptor)


def fallocate(path, offset, length, *options):
    subprocess.run(["fallocate", *options, "-o", str(offset), "-l", str(length), path], check=True)


def test_a_block_counts_once_however_often_it_is_written_or_preallocated(mounts):
    a, b = (each / "file" for each in mounts)
    a.touch()
    os.truncate(a, 1024 * MIB)
    for turn, path in enumerate((a, a, b, a)):
        put(path, 5 * MIB, noise(turn, MIB))
        assert used(a) == used(b) == MIB
    fallocate(b, 4 * MIB, 4 * MIB)
    assert used(a) == 4 * MIB
    put(a, 7 * MIB + 1, b"x")
    fallocate(a, 1024 * MIB, MIB, "--keep-size")
    assert used(b) == 5 * MIB
    for _ in range(2):
        fallocate(b, 5 * MIB - 1, 8 * KIB + 2, "--punch-hole")
        assert used(a) == 5 * MIB - 8 * KIB
    os.truncate(a, 4 * MIB + 1)
    assert used(b) == 4 * KIB


@pytest.mark.parametrize("template", ["cache,raid:2+1", "cache,zstd,raid:2+1"])
def test_holes_are_found_by_blocks(mounts, template):
    a, b = mounts
    a.set_stack(template)
    put(a / "file", 0, noise(0, 64 * KIB))
    put(a / "file", 700 * KIB + 5, b"x")
    os.truncate(a / "file", 3 * MIB)
    fallocate(a / "file", 8 * KIB, 12 * KIB, "--punch-hole")
    with open(b / "file", "rb") as file:
        edges = [0]
        for whence in (os.SEEK_HOLE, os.SEEK_DATA, os.SEEK_HOLE, os.SEEK_DATA, os.SEEK_HOLE):
            edges.append(os.lseek(file.fileno(), edges[-1], whence))
        assert edges == [KIB * each for each in (0, 8, 20, 64, 700, 704)]
        assert fails_with(lambda: os.lseek(file.fileno(), 704 * KIB, os.SEEK_DATA)) == errno.ENXIO
