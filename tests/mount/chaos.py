"""The load of test_chaos.py, and the audit of what it recorded.

    chaos.py FOLDER NUMBER SEED

works in FOLDER until its input ends, and prints a Record for each operation. It is a process
because a child that the test starts would flush the load's descriptors, and so wait on a stalled mount.
"""

import contextlib
import errno
import itertools
import json
import os
import random
import select
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from harness import fsync_path
from linearizability import UNKNOWN, Operation, Read, Rename, Write, violations

REGISTERS = ["registers/0", "registers/1"]
SHELVES = ["shelf-0", "shelf-1"]
PLACES = ["a", "b", "c"]
# Longer than the kernel may keep a name that has changed elsewhere: see "Names" in docs/semantics.md.
NAME_SECONDS = 0.04
PAUSE_SECONDS = 0.02


@dataclass
class Record:
    """A change is acknowledged if it has no error and was not refused, with ENOENT or EEXIST."""

    mount: int
    kind: str
    name: str
    value: str | None = None
    began: float = 0
    ended: float = 0
    refused: bool = False
    error: str = ""

    @property
    def acknowledged(self) -> bool:
        return not self.refused and not self.error

    @property
    def needed_the_manager(self) -> bool:
        return self.acknowledged and self.kind in ("append", "replace", "rename", "pass", "create")


def block(value: str) -> bytes:
    """All have one size, so that a write in place leaves nothing of the last."""
    return f"{value:15}\n".encode() * 8


def value_of(data: bytes) -> str:
    value = data[:15].decode(errors="replace").strip()
    return value if data == block(value) else f"garbled: {data!r}"


def prepare(folder: Path) -> None:
    for name in ["", "registers", "made", "token", "drafts", *SHELVES]:
        (folder / name).mkdir()
    for name in REGISTERS:
        (folder / name).write_bytes(block("first"))
    (folder / "log").touch()
    (folder / "token/0").touch()
    fsync_path(folder)


class Worker:
    """Makes one call at a time, so that it never reads what it has written but may yet lose."""

    def __init__(self, folder: Path, number: int, seed: int) -> None:
        self.folder, self.number = folder, number
        self.rng = random.Random(f"{seed} {number}")
        self.values = (f"{number}-{serial}" for serial in itertools.count())
        self.next_name = 0
        self.last_used: dict[str, float] = defaultdict(float)
        # Paths start from here, so that none leads to the bare mountpoint while a dead mount is replaced.
        self.root = -1

    @contextlib.contextmanager
    def opened(self, name: str, flags: int = os.O_RDONLY) -> Iterator[int]:
        descriptor = os.open(name, flags, 0o644, dir_fd=self.root)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def write_synced(self, name: str, flags: int, value: str) -> None:
        with self.opened(name, os.O_WRONLY | flags) as file:
            if os.write(file, block(value)) != len(block(value)):
                raise OSError(errno.EIO, "a short write")
            os.fsync(file)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target, src_dir_fd=self.root, dst_dir_fd=self.root)

    def make(self, name: str) -> None:
        if int(Path(name).name) % 2:
            os.mkdir(name, dir_fd=self.root)
        else:
            os.close(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, dir_fd=self.root))

    @contextlib.contextmanager
    def recorded(self, kind: str, name: str, value: str | None = None) -> Iterator[Record]:
        record = Record(self.number, kind, name, value, time.monotonic())
        try:
            yield record
        except OSError as error:
            record.error = str(error)
            raise
        finally:
            record.ended = time.monotonic()
            print(json.dumps(asdict(record)), flush=True)

    def change(self, record: Record, call: Callable[[], None], refusal: type[OSError]) -> None:
        try:
            call()
        except refusal:
            record.refused = True
        else:
            os.fsync(self.root)

    @contextlib.contextmanager
    def fresh_names(self, folder: str) -> Iterator[None]:
        time.sleep(max(0, self.last_used[folder] + NAME_SECONDS - time.monotonic()))
        try:
            yield
        finally:
            self.last_used[folder] = time.monotonic()

    def read(self, name: str) -> None:
        with self.recorded("read", name) as record, contextlib.ExitStack() as stack:
            try:
                file = stack.enter_context(self.opened(name))
            except FileNotFoundError:
                return
            record.value = value_of(os.read(file, 4096))

    def read_register(self) -> None:
        self.read(self.rng.choice(REGISTERS))

    def write_register(self) -> None:
        name, value = self.rng.choice(REGISTERS), next(self.values)
        with self.recorded("write", name, value):
            self.write_synced(name, 0, value)

    def read_shelf(self) -> None:
        shelf = self.rng.choice(SHELVES)
        with self.fresh_names(shelf):
            self.read(f"{shelf}/{self.rng.choice(PLACES)}")

    def replace_on_shelf(self) -> None:
        """Opening and writing are two steps, so a name that others rename is written by renaming onto it."""
        shelf, value = self.rng.choice(SHELVES), next(self.values)
        with self.recorded("draft", f"drafts/{value}", value):
            self.write_synced(f"drafts/{value}", os.O_CREAT | os.O_EXCL, value)
        with self.fresh_names(shelf), self.recorded("replace", f"{shelf}/{self.rng.choice(PLACES)}", value) as record:
            self.rename(f"drafts/{value}", record.name)
            os.fsync(self.root)

    def rename_on_shelf(self) -> None:
        shelf = self.rng.choice(SHELVES)
        source, target = (f"{shelf}/{place}" for place in self.rng.sample(PLACES, 2))
        with self.fresh_names(shelf), self.recorded("rename", source, target) as record:
            self.change(record, partial(self.rename, source, target), FileNotFoundError)

    def append(self) -> None:
        value = next(self.values)
        with self.recorded("append", "log", value):
            self.write_synced("log", os.O_APPEND, value)

    def create(self) -> None:
        """All workers go through the same names."""
        self.next_name += 1
        with self.recorded("create", f"made/{self.next_name}") as record:
            self.change(record, partial(self.make, record.name), FileExistsError)

    def pass_token(self) -> None:
        """The token's name counts its renames."""
        with self.recorded("list", "token"), self.opened("token") as folder:
            count = max(map(int, os.listdir(folder)), default=0)
        with self.recorded("pass", f"token/{count}") as record:
            self.change(record, partial(self.rename, record.name, f"token/{count + 1}"), FileNotFoundError)

    def run(self) -> None:
        steps = [self.read_register, self.read_register, self.write_register, self.read_shelf, self.read_shelf,
                 self.replace_on_shelf, self.rename_on_shelf, self.append, self.append, self.create, self.pass_token]
        while not select.select([sys.stdin], [], [], PAUSE_SECONDS if self.root >= 0 else 0.2)[0]:
            try:
                if self.root < 0:
                    with self.recorded("enter", ""):
                        self.root = os.open(self.folder, os.O_RDONLY)
                        os.fsync(self.root)
                self.rng.choice(steps)()
            except OSError:
                with contextlib.suppress(OSError):
                    os.close(self.root)
                self.root = -1


class Load:
    """A worker, as the test sees it."""

    def __init__(self, folder: Path, number: int, seed: int, log: Path) -> None:
        with log.open("wb") as output:
            self.child = subprocess.Popen([sys.executable, "-B", __file__, folder, str(number), str(seed)],
                                          stdin=subprocess.PIPE, stdout=output)
        self.log = log
        self.consumed = 0
        self.known: list[Record] = []

    def records(self) -> list[Record]:
        assert not self.child.poll(), f"{self.log.stem} ended with {self.child.returncode}"
        with self.log.open("rb") as file:
            file.seek(self.consumed)
            lines = file.read().split(b"\n")[:-1]
        self.consumed += sum(len(line) + 1 for line in lines)
        self.known += [Record(**json.loads(line)) for line in lines]
        return self.known

    def changes_since(self, moment: float) -> list[Record]:
        """Those begun since then that a manager has made durable, oldest first."""
        recent = itertools.takewhile(lambda each: each.began > moment, reversed(self.records()))
        return [each for each in recent if each.needed_the_manager][::-1]

    def finish(self) -> None:
        self.child.communicate(timeout=60)


def history_of(records: list[Record]) -> Iterator[Operation]:
    for name in REGISTERS:
        yield Write(name, -1, -1, name, "first")
    for each in records:
        key = each.name if each.name in REGISTERS else each.name.split("/")[0]
        ended = UNKNOWN if each.error else each.ended
        if each.kind == "read" and not each.error:
            yield Read(key, each.began, ended, each.name, each.value)
        elif each.kind in ("write", "replace"):
            yield Write(key, each.began, ended, each.name, str(each.value))
        elif each.kind == "rename":
            yield Rename(key, each.began, ended, each.name, str(each.value), not each.refused)


def final_reads(folder: Path) -> Iterator[Record]:
    for name in [*REGISTERS, *(f"{shelf}/{place}" for shelf in SHELVES for place in PLACES)]:
        now = time.monotonic()
        value = value_of((folder / name).read_bytes()) if (folder / name).exists() else None
        yield Record(-1, "read", name, value, now, now)


def audit_log(appends: list[Record], data: bytes) -> Iterator[str]:
    size = len(block(""))
    values = [value_of(data[start:start + size]) for start in range(0, len(data), size)]
    tried, copies = {each.value: each for each in appends}, Counter(values)
    yield from (f"never appended: {value}" for value in copies if value not in tried)
    yield from (f"appended {count} times: {tried[value]}" for value, count in copies.items()
                if count > 1 and value in tried)
    yield from (f"lost: {each}" for each in appends if each.acknowledged and each.value not in copies)
    latest_start = 0.0
    for record in (tried[value] for value in values if value in tried):
        if record.acknowledged and record.ended < latest_start:
            yield f"behind an append that began after it had ended: {record}"
        latest_start = max(latest_start, record.began)


def audit_once(attempts: list[Record], done: set[str]) -> Iterator[str]:
    """For changes that only one attempt can make. One that is applied twice refuses its own maker."""
    by_name = defaultdict(list)
    for each in attempts:
        by_name[each.name].append(each)
    for name in sorted(done | set(by_name)):
        winners = [each for each in by_name[name] if each.acknowledged]
        if len(winners) > 1:
            yield f"acknowledged more than once: {winners}"
        if winners and name not in done:
            yield f"lost: {winners}"
        if name in done and all(each.refused for each in by_name[name]):
            yield f"{name} was done, yet every attempt was refused: {by_name[name]}"
        if name not in done and any(each.refused for each in by_name[name]):
            yield f"{name} was refused as done, yet is not: {by_name[name]}"


def audit(folder: Path, records: list[Record]) -> Iterator[str]:
    """All that is wrong with the records, given what `folder` holds now that the load has ended."""
    def of_kind(kind: str) -> list[Record]:
        return [each for each in records if each.kind == kind]

    yield from audit_log(of_kind("append"), (folder / "log").read_bytes())
    yield from audit_once(of_kind("create"), {f"made/{name}" for name in os.listdir(folder / "made")})
    tokens = os.listdir(folder / "token")
    if len(tokens) == 1:
        yield from audit_once(of_kind("pass"), {f"token/{count}" for count in range(int(tokens[0]))})
    else:
        yield f"the token has become {tokens}"
    drafts = set(os.listdir(folder / "drafts"))
    yield from (f"its source is still there: {each}" for each in of_kind("replace")
                if each.acknowledged and each.value in drafts)
    for key, operations in violations(history_of([*records, *final_reads(folder)])).items():
        yield "\n    ".join([f"{key} is not linearizable around:", *map(str, operations)])


if __name__ == "__main__":
    Worker(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])).run()
