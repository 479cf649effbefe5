"""A small ext4 filesystem of a test's own, to freeze or fill. The watchdog thaws and unmounts it."""

import contextlib
import errno
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness import KIB, MIB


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

    def make_room(self) -> None:
        self.filler.unlink()
