"""Faults, one at a time, in a volume whose every process has a host of its own.

ABACUS_CHAOS_ROUNDS=100 makes it a soak, and also holds each failover to 10 s. ABACUS_CHAOS_SEED gives
other faults. Run pytest with -s to see the rounds.
"""

import contextlib
import itertools
import os
import random
import statistics
import time
from collections import Counter

import pytest
from chaos import Load, audit, history_of, prepare
from harness import abacus, run, wait_until
from hosts import Network

TIMED = "ABACUS_CHAOS_ROUNDS" in os.environ
ROUNDS = int(os.environ.get("ABACUS_CHAOS_ROUNDS", 3))
SEED = int(os.environ.get("ABACUS_CHAOS_SEED", 1))
RESUME_SECONDS = 10
SERVERS, CANDIDATES, MOUNTS = 5, 4, 3

WAYS = ["kill", "isolate", "pause"]
FAILOVERS = [("manager", way) for way in [*WAYS, "cut from etcd", "cut from all but etcd"]]
# A hiccup is a pause that ends at about the time when the manager's term does.
DECK = 3 * FAILOVERS + 2 * [("manager", "hiccup")] + list(itertools.product(["server", "etcd", "client"], WAYS))


def faults(rng):
    """The failovers come first, so that a short run is spent on them."""
    yield from FAILOVERS
    while True:
        yield from rng.sample(DECK, len(DECK))


def poll(condition, what):
    """Slowly, since asking costs CPU time that the volume needs."""
    return wait_until(lambda: condition() or time.sleep(0.1), what, 90)


class Chaos:
    def __init__(self, network, etcd, volume):
        self.network, self.etcd, self.volume = network, etcd, volume
        self.rng = random.Random(SEED)
        self.hosts = {member: member.host for member in etcd.members}
        vacant = (host for host in network.hosts if host not in self.hosts.values())
        for number, host in zip(range(SERVERS), vacant):
            options = etcd.options if number < CANDIDATES else []
            self.hosts[volume.add_server(*options, launcher=host.launcher, host=host.address)] = host
        for host in vacant:
            self.hosts[volume.mount(launcher=host.launcher)] = host
        self.loads = {}
        self.resume_times = []
        # For each mount, the spans of time in which it was the victim.
        self.excuses = {mount: [] for mount in volume.mounts}

    def wait_for_changes(self, count, since, mounts):
        poll(lambda: all(len(self.loads[mount].changes_since(since)) >= count for mount in mounts),
             f"{count} synced changes on each mount")

    def settle(self):
        """Returns the manager, once all is as it was before the fault and work goes on."""
        def whole(mount):
            report = mount.status()
            return (report["volume"]["health"] == "healthy" and report["volume"]["metadata_copies"] == CANDIDATES
                    and [each["state"] for each in report["servers"]] == ["up"] * SERVERS)

        self.etcd.wait_until_healthy()
        self.wait_for_changes(3, time.monotonic(), self.volume.mounts)
        poll(lambda: all(map(whole, self.volume.mounts)), "the volume to be whole")
        return poll(lambda: self.volume.manager(self.volume.mounts[0]), "a manager")

    def choose(self, role, manager):
        others = [each for each in self.volume.servers if each is not manager]
        choices = {"manager": [manager], "server": others, "client": self.volume.mounts, "etcd": self.etcd.members}
        victim, prefer_leader = self.rng.choice(choices[role]), self.rng.random() < 0.5
        if role == "etcd" and prefer_leader:
            return next((each for each in choices[role] if each.is_leader()), victim)
        return victim

    @contextlib.contextmanager
    def fault(self, victim, way):
        host, members = self.hosts[victim], [member.host for member in self.etcd.members]
        nodes = [each for each in self.network.hosts if each is not host and each not in members]
        begin, end = {
            "kill": (victim.kill, victim.start),
            "pause": (victim.pause, victim.resume),
            "hiccup": (victim.pause, victim.resume),
            "isolate": (lambda: self.network.isolate(host), lambda: self.network.reconnect(host)),
            "cut from etcd": (lambda: self.network.cut(host, *members), lambda: self.network.mend(host, *members)),
            "cut from all but etcd": (lambda: self.network.cut(host, *nodes), lambda: self.network.mend(host, *nodes)),
        }[way]
        begin()
        try:
            yield
        finally:
            end()

    def play(self, number, role, way, manager):
        """One round. Returns the manager after it."""
        victim = self.choose(role, manager)
        bystanders = [mount for mount in self.volume.mounts if mount is not victim]
        least_seconds = self.rng.uniform(3, 5.5) if way == "hiccup" else self.rng.uniform(1, 6)
        began = time.monotonic()
        print(f"round {number} at {time.strftime('%T')} ({began:.1f}): {role}, {way}, {victim.log.stem}:",
              end=" ", flush=True)
        with self.fault(victim, way):
            struck = time.monotonic()
            if (role, way) in FAILOVERS:
                self.wait_for_changes(1, struck, bystanders)
                resumed = max(load.changes_since(struck)[0].ended for load in self.loads.values())
                self.resume_times.append(resumed - began)
                print(f"resumed after {resumed - began:.2f} s,", end=" ", flush=True)
                assert victim not in [self.volume.manager(mount) for mount in bystanders]
            else:
                time.sleep(least_seconds)
            if way != "hiccup":
                self.wait_for_changes(3, struck, bystanders)
        manager = self.settle()
        if role == "client":
            self.excuses[victim].append((began, time.monotonic()))
        print(f"whole after {time.monotonic() - began:.1f} s under {manager.log.stem}", flush=True)
        return manager

    def unexcused_errors(self):
        return [each for mount, load in self.loads.items() for each in load.records()
                if each.error and not any(began <= each.ended <= ended for began, ended in self.excuses[mount])]

    def summary(self, played, records):
        lines = [f"{ROUNDS} rounds with seed {SEED}:"]
        lines += [f"{count:6} {role}, {way}" for (role, way), count in sorted(Counter(played).items())]
        lines.append(f"{len(records)} operations checked, {len(list(history_of(records)))} of them for linearizability;"
                     f" {sum(bool(each.error) for each in records)} gave an error")
        lines.append(f"resumed after {len(self.resume_times)} failovers in {statistics.median(self.resume_times):.2f} s"
                     f" at the median and {max(self.resume_times):.2f} s at worst")
        return "\n".join(lines)


@pytest.mark.deadline(240 + 40 * ROUNDS)
def test_faults_lose_and_repeat_nothing_and_leave_a_linearizable_history(scratch, make_etcd, make_volume):
    network = Network(scratch / "hosts", 3 + SERVERS + MOUNTS)
    etcd, volume = make_etcd(network.hosts[:3], secure=True), make_volume(0)
    chaos = Chaos(network, etcd, volume)
    prepare(volume.mounts[0] / "work")
    # Its changes are in flight on a host when that is struck.
    volume.mounts[-1].pin("all", "server")
    played = list(itertools.islice(faults(random.Random(SEED)), ROUNDS))
    with contextlib.ExitStack() as cleanup:
        for number, mount in enumerate(volume.mounts):
            chaos.loads[mount] = load = Load(mount / "work", number, SEED, volume.directory / f"load-{number}.log")
            cleanup.callback(load.child.kill)
        manager = chaos.settle()
        print()
        for number, (role, way) in enumerate(played, 1):
            manager = chaos.play(number, role, way, manager)
        for load in chaos.loads.values():
            load.finish()

    records = [each for load in chaos.loads.values() for each in load.records()]
    print(chaos.summary(played, records))
    # A new mount has nothing cached, so it sees only what the servers have.
    auditor = volume.mount(launcher=network.hosts[-1].launcher)
    problems = [*audit(auditor / "work", records), *(f"a bystander saw {each}" for each in chaos.unexcused_errors())]
    assert not problems, "\n".join(problems)
    # Stripes that were written while a server was away are mended in the background.
    with contextlib.suppress(AssertionError):
        poll(lambda: run("check", auditor).returncode == 0, "the volume to be sound")
    assert abacus("check", auditor).endswith("all sound.\n")
    if TIMED:
        assert max(chaos.resume_times) <= RESUME_SECONDS
