"""A loopback of one's own.

A recorded volume remembers its servers' addresses, and dials them when it starts. In a network namespace
those ports are always free, and nothing else on the machine can be reached."""

import contextlib
import ctypes
import os
import subprocess
from collections.abc import Iterator

from hosts import CLONE_NEWNET, IP, TC, rate_limit


@contextlib.contextmanager
def private_network() -> Iterator[None]:
    """Holds for the calling thread, and for the threads and processes that it starts in the block."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net", "rb") as former:
        if libc.unshare(CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), "cannot make a network namespace")
        try:
            subprocess.run([IP, "link", "set", "lo", "up"], check=True)
            yield
        finally:
            if libc.setns(former.fileno(), CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "cannot leave the network namespace")


@contextlib.contextmanager
def slow_loopback(megabits: float) -> Iterator[None]:
    """All traffic in the private network shares that rate."""
    own, parents = (os.readlink(f"/proc/{each}/ns/net") for each in ("thread-self", os.getppid()))
    assert own != parents, "this machine's own network is not ours to change"
    subprocess.run([TC, "qdisc", "add", "dev", "lo", "root", *rate_limit(megabits)], check=True)
    try:
        yield
    finally:
        subprocess.run([TC, "qdisc", "del", "dev", "lo", "root"], check=True)
