"""Test hosts: network namespaces on a private bridge with no route out, and partitions between them."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

CLONE_NEWNET = 0x40000000
IP, TC = (shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin") or name for name in ("ip", "tc"))
NOBODYS_MAC = "02:00:00:00:ff:ff"

T = TypeVar("T")


@dataclass(frozen=True)
class Host:
    """Without a namespace, it is this machine."""

    address: str
    namespace: Path | None = None

    @property
    def launcher(self) -> list[str]:
        return ["nsenter", f"--net={self.namespace}", "--"] if self.namespace else []

    def call(self, work: Callable[[], T]) -> T:
        """The sockets that `work` opens are this host's. A thread of its own keeps the caller's as they are."""
        def enter_and_work() -> T:
            if self.namespace:
                with self.namespace.open("rb") as file:
                    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), CLONE_NEWNET) != 0:
                        raise OSError(ctypes.get_errno(), f"cannot enter {self.namespace}")
            return work()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(enter_and_work).result()


LOOPBACK = Host("127.0.0.1")


def new_host(address: str, namespace: Path) -> Host:
    namespace.touch()
    subprocess.run(["unshare", f"--net={namespace}", "true"], check=True)
    return Host(address, namespace)


def configure(host: Host, commands: Iterable[str]) -> None:
    assert host.namespace, "this machine's own network is not ours to change"
    subprocess.run([*host.launcher, IP, "-batch", "-"], input="\n".join(commands) + "\n", text=True, check=True)


def rate_limit(megabits: float) -> list[str]:
    """A queue for `tc qdisc`. It is short, so that a heartbeat is not held up for long behind data."""
    return f"tbf rate {megabits}mbit burst 128kb latency 50ms".split()


class Network:
    """`directory` must be under one that a watchdog sweeps.

    The namespaces are mounted there and not in /run/netns. So no two tests' names can clash, and
    they go, with all their links, when the watchdog has ended the test's mounts and processes.

    Neighbours are fixed, since a failed ARP request would tell a sender that it is cut off.
    """

    def __init__(self, directory: Path, count: int) -> None:
        directory.mkdir()
        self.hub = new_host("", directory / "hub")
        self.hosts = [new_host(f"198.18.0.{n + 1}", directory / f"host-{n}") for n in range(count)]
        wiring = ["link add lan type bridge", "link set lan up"]
        for host in self.hosts:
            wiring += [f"link add {self.port(host)} type veth peer name eth0 netns {host.namespace}",
                       f"link set {self.port(host)} master lan up"]
        configure(self.hub, wiring)
        for host in self.hosts:
            configure(host, ["link set lo up", f"link set eth0 address {self.mac(host)} up",
                             f"address add {host.address}/24 dev eth0",
                             *(self.neighbour(other, True) for other in self.hosts if other != host)])

    def port(self, host: Host) -> str:
        return f"port-{self.hosts.index(host)}"

    def mac(self, host: Host) -> str:
        return f"02:00:00:00:00:{self.hosts.index(host):02x}"

    def neighbour(self, host: Host, reachable: bool) -> str:
        mac = self.mac(host) if reachable else NOBODYS_MAC
        return f"neighbour replace {host.address} lladdr {mac} dev eth0 nud permanent"

    def limit(self, host: Host, megabits: float) -> None:
        """Caps what it sends, and what it is sent, at that rate each."""
        for side, device in ((host, "eth0"), (self.hub, self.port(host))):
            assert side.namespace
            subprocess.run([*side.launcher, TC, "qdisc", "replace", "dev", device, "root", *rate_limit(megabits)],
                           check=True)

    def isolate(self, host: Host) -> None:
        """Drops all that it sends or is sent. Its link stays up."""
        configure(self.hub, [f"link set {self.port(host)} nomaster"])

    def reconnect(self, host: Host) -> None:
        configure(self.hub, [f"link set {self.port(host)} master lan"])

    def cut(self, host: Host, *others: Host) -> None:
        """Drops all that goes either way between `host` and each of the others."""
        self.set_paths(host, others, False)

    def mend(self, host: Host, *others: Host) -> None:
        self.set_paths(host, others, True)

    def set_paths(self, host: Host, others: tuple[Host, ...], reachable: bool) -> None:
        configure(host, [self.neighbour(other, reachable) for other in others])
        for other in others:
            configure(other, [self.neighbour(host, reachable)])
