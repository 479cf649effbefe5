"""`abacus upgrade` on a volume that a release founded, while it is in use."""

import contextlib
import json
import subprocess

import pytest
from checked_io import CheckedIo
from harness import ABACUS, KIB, abacus, run, wait_until, write_synced
from layouts import count_old_layouts, wait_until_converted
from mount.test_redundancy import Load, fill, wrong_files
from private_network import slow_loopback
from released_volume import FIRST_PORT, wait_until_healthy

pytestmark = [pytest.mark.full, pytest.mark.deadline(900)]


def released_servers(make_volume, program, count, options=()):
    volume = make_volume(0)
    volume.program = program
    for number in range(count):
        volume.add_server(*options, port=FIRST_PORT + number)
    return volume


def restart_as_today(process):
    process.stop()
    process.program = ABACUS
    process.start()


def format_of(mount):
    return json.loads(abacus("status", mount, "--json"))["volume"]["format"]


def refusal(mount):
    result = run("upgrade", mount)
    assert (result.returncode, result.stdout, format_of(mount)) == (1, b"", 1)
    return result.stderr.decode()


def test_the_upgrade_names_each_released_node_and_afterwards_refuses_it(released_prefix, make_volume, scratch):
    released = released_prefix / "bin/abacus"
    volume = released_servers(make_volume, released, 4)
    manager, first, second, last = volume.servers
    old = volume.mount()
    files = fill(old)
    old_name = old.status()["clients"][0]["name"]
    volume.program = ABACUS
    new = volume.mount()

    with contextlib.ExitStack() as held:
        held.callback((load := CheckedIo(old, "busy")).finish)
        assert f"{old.path} is mounted by an older release" in refusal(old)
        assert f"the manager at {manager.address} runs an older release" in refusal(new)
        for server in first, second, manager:
            restart_as_today(server)
            wait_until_healthy(new, 1)
        named = refusal(new)
        assert [each for each in volume.servers if each.address in named] == [last] and old_name in named
        # A server that is down would come back as it was.
        last.stop()
        assert last.address in refusal(new)
        last.program = ABACUS
        last.start()
        wait_until_healthy(new, 1)
        named = refusal(new)
        assert last.address not in named and old_name in named
        load.expect_progress()
    assert load.differing_files(new.path) == []
    assert count_old_layouts(volume) == len(files) + len(load.expected)

    old.unmount()
    assert "from format 1 to format 2" in abacus("upgrade", new)
    wait_until_converted(volume, new)

    last.stop()
    newcomer = ["serve", scratch / "newcomer", "--listen", "127.0.0.1:0", *last.options]
    for arguments in old.arguments, last.arguments, newcomer:
        refused = run(*arguments, program=released, timeout=60)
        assert refused.returncode == 1 and b"format 2" in refused.stderr, (arguments, refused.stderr)
    last.start()
    wait_until_healthy(new, 1)
    assert len(new.status()["servers"]) == len(volume.servers)
    assert wrong_files(volume, files) == []
    abacus("check", new)


class Killer:
    """Kills a process of some role and starts it again, and sees that both kinds of work go on.

    The mount that is killed runs `load`, which must keep what it synced. The steady one may lose nothing at all."""

    def __init__(self, volume, steady, load, copies):
        self.volume, self.steady, self.load, self.copies = volume, steady, load, copies

    def pick(self, role):
        manager = wait_until(lambda: self.volume.manager(self.steady), "a manager")
        server = next(each for each in reversed(self.volume.servers) if each is not manager)
        return {"manager": manager, "server": server, "mount": self.load.mount}[role]

    def kill(self, victim):
        self.load.excused = victim is self.load.mount
        victim.kill()

    def revive(self, victim):
        # Nothing may be written to the bare mountpoint while the dead mount is replaced.
        with self.load.running if self.load.excused else contextlib.nullcontext():
            victim.start()
            self.load.excused = False

    def bounce(self, role):
        self.kill(victim := self.pick(role))
        self.revive(victim)

    def settle(self):
        goal = len(self.load.appended) + 2
        wait_until(lambda: len(self.load.appended) >= goal, "synced writes to go on", 120)
        wait_until_healthy(self.steady, self.copies)


def upgrade_with_a_kill(killer, role):
    """The manager is paused, so the request is on its way when the victim dies. Either outcome is right."""
    manager, victim = killer.pick("manager"), killer.pick(role)
    manager.pause()
    with subprocess.Popen([ABACUS, "upgrade", killer.load.mount]) as command:
        with pytest.raises(subprocess.TimeoutExpired):
            command.wait(0.5)
        manager.resume()
        killer.kill(victim)
        killer.revive(victim)
        assert command.wait(120) in (0, 1)


@pytest.mark.parametrize("role, with_etcd", [("manager", False), ("manager", True), ("server", False), ("mount", True)])
def test_a_volume_upgrades_under_load_with_kills_at_every_stage(released_prefix, make_volume, make_etcd, role,
                                                                with_etcd):
    options, copies = (make_etcd().options, 4) if with_etcd else ([], 1)
    volume = released_servers(make_volume, released_prefix / "bin/abacus", 4, options)
    old = volume.mount()
    files = fill(old, 100, 600 * KIB)
    for name in "log", "table-1":
        write_synced(old / name, b"")
    old.unmount()
    volume.program = ABACUS
    for server in reversed(volume.servers):
        restart_as_today(server)
    steady, load = volume.mount(), Load(volume.mount(), 1)
    killer = Killer(volume, steady, load, copies)
    roles = [role, *(each for each in ("manager", "server", "mount") if each != role)]

    with contextlib.ExitStack() as held:
        held.callback((checked := CheckedIo(steady, "busy")).finish)
        load.start()
        held.callback(load.join)
        held.callback(setattr, load, "stopping", True)
        for each in roles:
            killer.settle()
            killer.bounce(each)
        killer.settle()
        assert format_of(steady) == 1

        # The conversion then takes long enough for every kill to fall within it.
        with slow_loopback(megabits=20):
            upgrade_with_a_kill(killer, role)
            assert json.loads(abacus("upgrade", steady, "--json"))["format"] == 2
            killer.bounce(role)
            for each in roles:
                left = count_old_layouts(volume)
                wait_until(lambda: count_old_layouts(volume) < left, "the conversion to go on", 120)
                killer.bounce(each)
            assert count_old_layouts(volume) > 0
        wait_until_converted(volume, steady)
        checked.expect_progress()
        killer.settle()

    auditor = volume.mount()
    assert format_of(auditor) == 2
    assert (load.missing(auditor), load.failures, checked.differing_files(auditor.path)) == ([], [], [])
    assert abacus("check", auditor).endswith("all sound.\n")
    killer.pick("server").kill()
    assert wrong_files(volume, files) == []
