"""A small ext4 filesystem of a test's own, to freeze, fill or fail. The watchdog thaws and unmounts it."""

import contextlib
import errno
import fcntl
import os
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness import KIB, MIB

EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, 2


class LoopDisk:
    def __init__(self, path: Path, size: int = 128 * MIB, image: Path | None = None) -> None:
        self.path = path
        self.filler = path / "filler"
        image = image or path.with_suffix(".image")
        with image.open("xb") as file:
            file.truncate(size)
        path.mkdir()
        subprocess.run(["mkfs.ext4", "-q", "-b", "4096", "-m", "0", image], check=True)
        subprocess.run(["mount", "-o", "loop", image, path], check=True)

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        assert self.path.is_mount()
        subprocess.run(["fsfreeze", "--freeze", self.path], check=True)
        try:
            yield
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", self.path], check=True)

    def fill(self) -> None:
        """Takes every block that is free now."""
        assert self.path.is_mount()
        with self.filler.open("ab") as file:
            for step in (16 * MIB, MIB, 64 * KIB, 4 * KIB):
                try:
                    while True:
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, step)
                except OSError as error:
                    assert error.errno == errno.ENOSPC

    def fail(self) -> None:
        """From now on the filesystem gives EIO, as when its device has gone."""
        assert self.path.is_mount()
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
        finally:
            os.close(descriptor)

    def make_room(self) -> None:
        self.filler.unlink()
