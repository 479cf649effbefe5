"""How much a volume should hold, says that it holds, and does hold."""

import errno
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from harness import MIB, noise

BLOCK = noise(1, MIB)


def parity_allows(capacities: Sequence[int], data_units: int, parity_units: int) -> float:
    """The most file data that fits. No disk holds two units of a stripe, so a very large one cannot be filled."""
    ordered, width = sorted(capacities, reverse=True), data_units + parity_units
    return data_units * min(sum(ordered[skipped:]) / (width - skipped) for skipped in range(width))


def free_bytes(path: Path) -> int:
    """What `df` shows as available."""
    found = os.statvfs(path)
    return found.f_bavail * found.f_frsize


def write_until_full(folder: Path, sizes: Iterable[int], sync_every: int = 8 * MIB) -> dict[Path, int]:
    """Writes files of those sizes until the first ENOSPC, and returns how much of each was synced."""
    synced: dict[Path, int] = {}
    try:
        for number, size in enumerate(sizes):
            with open(path := folder / f"file-{number}", "wb", buffering=0) as file:
                done = 0
                while done < size:
                    done += file.write(memoryview(BLOCK)[done % MIB:][:size - done])
                    if done == size or done % sync_every == 0:
                        os.fsync(file.fileno())
                        synced[path] = done
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    return synced


def holds_blocks(path: Path, size: int) -> bool:
    """Whether the file starts with that much of what write_until_full() writes."""
    with path.open("rb") as file:
        return all(file.read(min(MIB, size - at)) == BLOCK[:size - at] for at in range(0, size, MIB))
