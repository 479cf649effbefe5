"""System calls that Python lacks, and ways to make calls as someone else."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path

libc = ctypes.CDLL(None, use_errno=True)

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
KEEP_SIZE = 0x01
PUNCH_HOLE, ZERO_RANGE = 0x02 | KEEP_SIZE, 0x10
AT_FDCWD = -100


def checked(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename2(source: Path, target: Path, flags: int) -> None:
    checked(libc.renameat2(AT_FDCWD, os.fsencode(source), AT_FDCWD, os.fsencode(target), flags))


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    checked(libc.fallocate(descriptor, mode, ctypes.c_long(offset), ctypes.c_long(length)))


def fails_with(attempt: Callable[[], object]) -> int | None:
    """The errno that `attempt` raises, or None."""
    try:
        attempt()
    except OSError as error:
        return error.errno
    return None


def as_user(uid: int, *command: str | Path, groups: Iterable[int] = ()) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(command, user=uid, group=uid, extra_groups=list(groups), capture_output=True)
