"""Work in a directory that checks each read against what it wrote, on descriptors that stay open throughout."""

import os
import random
import threading
from pathlib import Path

from contents import create
from harness import KIB, MIB, Mount, fsync_path, wait_until

# Each has parity, so no call need wait for a server that is restarting.
TEMPLATES = {"cached": "cache,raid:2+1", "compressed": "cache,zstd,raid:1+1", "direct": "raid:2+1"}


class CheckedIo:
    def __init__(self, mount: Mount, folder: str) -> None:
        self.folder = folder
        self.path = mount / folder
        self.path.mkdir()
        self.random = random.Random(folder)
        self.expected = {name: bytearray() for name in TEMPLATES}
        self.descriptors = {name: os.open(create(mount, f"{folder}/{name}", template, b""), os.O_RDWR)
                            for name, template in TEMPLATES.items()}
        self.rounds = 0
        self.failure: BaseException | None = None
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self.work)
        self.thread.start()

    def work(self) -> None:
        try:
            while not self.ended.wait(0.05):
                for name in TEMPLATES:
                    self.change_and_read(name)
                self.change_names()
                self.rounds += 1
        except BaseException as failure:
            self.failure = failure

    def change_and_read(self, name: str) -> None:
        """Most writes are not synced, so a cache that moves has dirty data in it."""
        descriptor, expected = self.descriptors[name], self.expected[name]
        offset, data = self.random.randrange(MIB), self.random.randbytes(self.random.randrange(1, 20 * KIB)) * 3
        assert os.pwrite(descriptor, data, offset) == len(data)
        expected.extend(bytes(max(0, offset - len(expected))))
        expected[offset:offset + len(data)] = data
        if self.rounds % 4 == 0:
            os.fsync(descriptor)
        # Otherwise the kernel would answer the read.
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        offset = self.random.randrange(len(expected))
        assert os.pread(descriptor, 100 * KIB, offset) == expected[offset:offset + 100 * KIB], f"{name} at {offset}"

    def change_names(self) -> None:
        name, former = f"round-{self.rounds}", f"round-{self.rounds - 1}"
        (self.path / "draft").write_text(name)
        os.rename(self.path / "draft", self.path / name)
        self.expected[name] = bytearray(name.encode())
        if self.expected.pop(former, None):
            os.unlink(self.path / former)
        fsync_path(self.path)
        assert set(os.listdir(self.path)) == set(self.expected)

    def expect_progress(self) -> None:
        goal = self.rounds + 2
        wait_until(lambda: self.failure or self.rounds >= goal, f"the work in {self.folder} to go on", 120)
        if self.failure:
            raise self.failure

    def finish(self) -> None:
        self.ended.set()
        self.thread.join()
        try:
            if self.failure:
                raise self.failure
            for descriptor in self.descriptors.values():
                os.fsync(descriptor)
        finally:
            for descriptor in self.descriptors.values():
                os.close(descriptor)

    def differing_files(self, root: Path) -> list[str]:
        found = {path.name: path.read_bytes() for path in (root / self.folder).iterdir()}
        return [name for name in {*found, *self.expected} if found.get(name) != self.expected.get(name)]
