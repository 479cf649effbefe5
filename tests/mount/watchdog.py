"""Ends a test that hangs, and clears up after any test."""

import contextlib
import ctypes
import fcntl
import os
import select
import signal
from pathlib import Path

from harness import ABACUS, mountpoints

MNT_FORCE, MNT_DETACH = 1, 2
FITHAW = 0xC0045878


def processes_in(scratch: Path) -> list[int]:
    """The processes of the build under test whose command lines name the test's own directory."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            ours = os.readlink(entry / "exe").startswith((str(ABACUS), f"{scratch}/"))
            if ours and os.fsencode(f"{scratch}/") in (entry / "cmdline").read_bytes():
                found.append(int(entry.name))
    return found


def thaw_disks(scratch: Path) -> None:
    """Thaws the loop devices that are mounted under `scratch`. Nothing can kill a process that waits for one."""
    for device, path, kind, *_ in (line.split(b" ") for line in Path("/proc/self/mounts").read_bytes().splitlines()):
        if device.startswith(b"/dev/loop") and path.startswith(os.fsencode(f"{scratch}/")) and kind == b"ext4":
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                with contextlib.suppress(OSError):
                    fcntl.ioctl(descriptor, FITHAW)
                os.close(descriptor)


def sweep(scratch: Path) -> None:
    """Aborts the mounts under `scratch`, which frees their callers, and kills its processes."""
    thaw_disks(scratch)
    for path in reversed(mountpoints()):
        if scratch in path.parents:
            ctypes.CDLL(None).umount2(os.fsencode(path), MNT_FORCE | MNT_DETACH)
    for pid in processes_in(scratch):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


class Watchdog:
    """Sweeps at the deadline, when it is dismissed, or when the tests die.

    It is a process, because a thread could not run while a page fault holds Python's lock.
    """

    def __init__(self, scratch: Path, seconds: float) -> None:
        dismissed, self.leash = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            late = False
            try:
                os.setsid()
                os.close(self.leash)
                while not select.select([dismissed], [], [], 5 if late else seconds)[0]:
                    late = True
                    sweep(scratch)
                sweep(scratch)
            finally:
                os._exit(int(late))
        os.close(dismissed)

    def dismiss(self) -> bool:
        """True if that was before the deadline."""
        os.write(self.leash, b".")
        os.close(self.leash)
        return os.waitpid(self.pid, 0)[1] == 0
