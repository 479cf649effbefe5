"""The workloads that `placement` times. Each worker is a generator of the amounts it gets done."""

import contextlib
import itertools
import os
import random
import subprocess
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rig import Rig

from harness import ABACUS, KIB, MIB, fsync_path, noise, write_synced

Steps = Generator[float, None, None]

RECORD, RECORDS = 128, 1500
TABLE_BYTES = 32 * MIB
LOG_BYTES, LINE = 256 * MIB, 128
SHORT_FILES, BATCH = 10_000, 500
PHASE_SECONDS, PHASES = 5, 4


@dataclass
class Job:
    """One worker's part in one run."""
    root: Path
    worker: int
    run: int
    # Seconds since the clock started, and 0 before that.
    elapsed: Callable[[], float]

    def random(self) -> random.Random:
        return random.Random(self.run * 100 + self.worker)


@dataclass
class Experiment:
    title: str
    link: str
    kind: str
    unit: str
    prepare: Callable[[Path], object]
    work: Callable[[Job], Steps]
    clients: int = 1
    template: str = "cache,raid:2+1"
    server_options: list[str] = field(default_factory=list)
    # The share of a core that each server has.
    quota: float | None = None
    degraded: bool = False
    # Runs beside the workers once the clock has started, for so many seconds.
    disturb: Callable[[Rig, float], None] | None = None
    phases: int = 1
    # Each client's pin, if they differ, when pinned to the server and at the wrong start.
    on_server: list[str] | None = None
    wrong_start: list[str] | None = None

    @property
    def servers(self) -> int:
        return sum(map(int, self.template.rpartition(":")[2].split("+")))


@contextlib.contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def make_records(root: Path) -> None:
    write_synced(root / "records", noise(1, RECORDS * RECORD))


def make_table(root: Path) -> None:
    write_synced(root / "table", noise(1, TABLE_BYTES))


def make_log(root: Path) -> None:
    """Each line starts with two random digits."""
    rng = random.Random(1)
    block = "".join(f"{rng.randrange(100):02} {rng.randbytes((LINE - 4) // 2).hex()}\n" for _ in range(MIB // LINE))
    write_synced(root / "log", block.encode() * (LOG_BYTES // MIB))


def make_short_files(root: Path) -> None:
    for number in range(SHORT_FILES):
        (root / f"batch-{number // BATCH}").mkdir(exist_ok=True)
        (root / f"batch-{number // BATCH}/{number}").write_bytes(noise(number, 32 * KIB))
    fsync_path(root)


def insert(job: Job) -> Steps:
    rng = job.random()
    with opened(job.root / "records", os.O_WRONLY) as file:
        while True:
            os.pwrite(file, bytes(RECORD), rng.randrange(RECORDS) * RECORD)
            yield 1


def scan(job: Job) -> Steps:
    """Past the kernel's pages, which would serve it wherever the cache object is."""
    rng = job.random()
    with opened(job.root / "records", os.O_RDONLY | os.O_DIRECT) as file:
        while True:
            yield len(os.pread(file, RECORD, rng.randrange(RECORDS) * RECORD)) / RECORD


def synced_writes(name: str, size: int, total: int) -> Callable[[Job], Steps]:
    def work(job: Job) -> Steps:
        rng = job.random()
        with opened(job.root / name, os.O_WRONLY) as file:
            while True:
                os.pwrite(file, rng.randbytes(size), rng.randrange(total // size) * size)
                os.fdatasync(file)
                yield 1
    return work


def alternate(job: Job) -> Steps:
    with contextlib.closing(synced_writes("records", RECORD, RECORDS * RECORD)(job)) as inserts:
        with contextlib.closing(scan(job)) as scans:
            while True:
                yield next(scans if job.elapsed() // PHASE_SECONDS % 2 else inserts)


def read_through(job: Job) -> Steps:
    with opened(job.root / "log", os.O_RDONLY | os.O_DIRECT) as file:
        for offset in itertools.cycle(range(0, LOG_BYTES, MIB)):
            yield len(os.pread(file, MIB, offset)) / MIB


def copy(job: Job) -> Steps:
    """To another offset, since at the same one the files would share the data and no copy object would run."""
    while True:
        with open(job.root / "log", "rb") as source, open(job.root / "copy", "wb") as target:
            target.seek(MIB)
            while copied := os.copy_file_range(source.fileno(), target.fileno(), LOG_BYTES):
                yield copied / MIB
            os.fsync(target.fileno())


def fill_directory(synced: bool) -> Callable[[Job], Steps]:
    def work(job: Job) -> Steps:
        folder = job.root / f"run-{job.run}"
        folder.mkdir(exist_ok=True)
        with opened(folder, os.O_RDONLY) as directory:
            for number in itertools.count():
                os.close(os.open(f"{job.worker}-{number}", os.O_CREAT | os.O_EXCL | os.O_WRONLY, dir_fd=directory))
                if synced:
                    os.fsync(directory)
                yield 1
    return work


def grep(*patterns: str) -> Callable[[Job], Steps]:
    """One pattern for each client. The numbers of the lines found show how far it has come."""
    def work(job: Job) -> Steps:
        while True:
            command = [str(ABACUS), "grep", "-nE", patterns[job.worker], str(job.root / "log")]
            with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
                assert process.stdout
                reached = 0
                try:
                    while chunk := process.stdout.read(MIB):
                        if len(lines := chunk[-4 * LINE:].split(b"\n")) > 2:
                            line = int(lines[-2].partition(b":")[0])
                            yield (line - reached) * LINE / MIB
                            reached = line
                    assert process.wait() == 0
                finally:
                    process.kill()
    return work


def sum_short_files(job: Job) -> Steps:
    for batch in itertools.cycle(range(SHORT_FILES // BATCH)):
        names = [str(number) for number in range(batch * BATCH, (batch + 1) * BATCH)]
        sums = subprocess.check_output([ABACUS, "sum", *names], cwd=job.root / f"batch-{batch}")
        yield len(sums.splitlines())


def slow_the_link(rig: Rig, seconds: float) -> None:
    time.sleep(seconds / 3)
    rig.limit_link("100mbit")
    time.sleep(seconds / 3)
    rig.limit_link(None)


def nothing(_: Path) -> None:
    pass


WIDE = "cache,raid:4+1"
SMALL_WRITES = synced_writes("table", 4 * KIB, TABLE_BYTES)
EXPERIMENTS = {
    "inserts": Experiment("Small inserts", "far", "cache", "op/s", make_records, insert),
    "rereads": Experiment("Rereading them", "far", "cache", "op/s", make_records, scan),
    "two-writers": Experiment("Two clients write one file, synced", "far", "cache", "op/s", make_table, SMALL_WRITES,
                              clients=2),
    "raid-far": Experiment("4+1 small synced writes", "far", "raid", "op/s", make_table, SMALL_WRITES, template=WIDE),
    "raid-loaded": Experiment("The same, loaded servers", "near", "raid", "op/s", make_table, SMALL_WRITES,
                              template=WIDE, quota=0.1),
    "degraded": Experiment("Degraded reads", "near", "raid", "MiB/s", make_log, read_through, template=WIDE,
                           degraded=True),
    "copy": Experiment("Copy between servers", "far", "copy", "MiB/s", make_log, copy),
    "directory": Experiment("Four clients fill one directory", "far", "directory", "op/s", nothing,
                            fill_directory(False), clients=4),
    "directory-synced": Experiment("The same, each name synced", "far", "directory", "op/s", nothing,
                                   fill_directory(True), clients=4),
    "selective": Experiment("Selective filter", "far", "filter", "MiB/s", make_log, grep("^00")),
    "costly": Experiment("Costly filter, slow servers", "near", "filter", "MiB/s", make_log,
                         grep("^00|[a-f][0-9]{2}[a-f]{9}.{5}[xyz]"), quota=0.2),
    "competing": Experiment("Two filters, a server with room for one", "far", "filter", "MiB/s", make_log,
                            grep("^[0-5]", "^[0-2]"), clients=2, template="cache,raid:1+0",
                            server_options=["--stacks", "1"], on_server=["client", "server"],
                            wrong_start=["server", "client"]),
    "changing-link": Experiment("A link slows and recovers, slow servers", "near", "filter", "MiB/s", make_log,
                                grep("^00"), quota=0.2, disturb=slow_the_link),
    "short-lived": Experiment("Summing 10,000 files of 32 KiB", "far", "filter", "op/s", make_short_files,
                              sum_short_files),
    "phases": Experiment("Two clients alternate synced inserts and scans", "far", "cache", "op/s", make_records,
                         alternate, clients=2, phases=PHASES, wrong_start=["client", "client"]),
}
