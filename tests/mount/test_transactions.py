"""`abacus transact`. ABACUS_TRANSFER_ROUNDS=100 makes the test of transfers under kills a soak."""

import contextlib
import errno
import os
import random
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import ABACUS, MIB, abacus, fsync_path, noise, run, wait_until
from space import write_until_full
from syscalls import fails_with
from version_support import (ask, assert_sound, describe, plant, refusal, restricted, shell, snapshot, texts, usage,
                             user, wait_until_stored, walked_usage)

ROUNDS = int(os.environ.get("ABACUS_TRANSFER_ROUNDS", 3))
SEED = int(os.environ.get("ABACUS_TEST_SEED", 1))
BASE = {"f": "f", "g": "g", "d/h": "h"}


class Transaction:
    """Has run its script, and waits to be told to end."""

    def __init__(self, directory, script):
        command = [ABACUS, "transact", directory, "--", "sh", "-ec", f"({script}) > /dev/null; echo; read _"]
        self.child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                                      text=True)
        assert self.child.stdout.readline(), self.child.stderr.read()

    def end(self):
        _, self.errors = self.child.communicate("\n")
        return self.child.returncode


def transact(directory, script, *options, **how):
    return run("transact", directory, *options, "--", "sh", "-ec", script, **how)


def wait_until_no_edge(mount, name):
    (mount / "probe").touch()
    wait_until(lambda: not fails_with(lambda: os.rename(mount / "probe", mount / name / "probe")), "the edge to go")
    (mount / name / "probe").unlink()


@pytest.mark.servers(1)
def test_a_transaction_is_private_and_then_seen_whole(placed):
    a, b = placed
    top = plant(a / "top", BASE)
    (a / "out").touch()
    before, number = describe(top), (top / "f").stat().st_ino
    running = Transaction(top, "printf 2 >> f; mv g d/g; rm d/h; mkdir new; ln f new/link; chmod 700 d")
    assert describe(top) == describe(b / "top") == describe(snapshot(b / "top", "during")) == before
    abacus("snapshot", "delete", top, "during")
    assert usage(top) == walked_usage(top)
    assert fails_with(lambda: os.rename(b / "out", b / "top/out")) == errno.EXDEV
    assert running.end() == 0
    for each in top, b / "top":
        assert texts(each) == {"f": "f2", "d/g": "g", "new/link": "f2"} and (each / "f").stat().st_ino == number
    os.rename(b / "out", b / "top/out")
    assert usage(top) == walked_usage(top)
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_command_that_fails_changes_nothing_and_gives_its_status(volume, mount, scratch):
    top = plant(mount / "top", BASE)
    before = describe(top)
    for end, status in ("exit 7", 7), ("kill -TERM $$", 128 + signal.SIGTERM):
        result = transact(top, f"rm -r d; echo new > f; {end}")
        assert result.returncode == status and b"nothing was changed" in result.stderr
    assert "cannot run" in refusal("transact", top, "--", "./missing", status=127)
    assert "cannot run" in refusal("transact", top, "--", "./f", status=126)
    assert "COMMAND" in refusal("transact", top, status=2)
    for path, cause in ((top / "f", "Not a directory"), (scratch, "AbacusFS"), (snapshot(top, "one"), "snapshot"),
                        (volume.mount("ro") / "top", "read-only")):
        assert cause in refusal("transact", path, "--", "touch", scratch / "ran")
    assert b"within a transaction" in transact(top, f"rm f; {ABACUS} snapshot create . inner").stderr
    assert b"within a transaction" in transact(top, f"rm f; {ABACUS} transact d -- true").stderr
    assert describe(top) == before and not (scratch / "ran").exists()
    assert abacus("transact", ".", "--", "cat", "-n", "-", "f", input=b"in\n", cwd=top) == "     1\tin\n     2\tf"


@pytest.mark.servers(1)
@pytest.mark.parametrize("rival", ["a transaction", "a writer on the same mount", "a writer on another mount"])
def test_a_transaction_conflicts_if_and_only_if_what_it_used_has_changed(mounts, rival):
    a, b = mounts
    cases = [
        ("printf 1 > f", "printf 2 > f", "f"), ("printf 1 > f", "rm f", "f"), ("printf 1 > new", "touch new", "new"),
        ("rm f", "printf 2 >> f", "f"), ("cat f > g", "printf 2 > f", "f"), ("cat f > g", "mv g f", "f"),
        ("test -e new || printf 1 > g", "touch new", "new"), ("ls d > g", "touch d/new", "d"),
        ("ls -l d > g", "printf 2 >> d/h", "d/h"), ("stat f > g", "chmod 600 f", "f"),
        ("rmdir d 2>&1 || printf 1 > g", "rm d/h", "d"), ("touch d/new", "rm -r d", "d"),
        (f"{ABACUS} grep -r h d > g", "printf 2 > d/h", "d/h"),
        ("printf 1 > f", "printf 2 > g", None), ("printf 1 > d/one", "printf 2 > d/two", None),
        ("cat d/h > f", "rm g; mkdir d/new", None), ("cat f g", "printf 2 > f", None),
    ]
    for number, (script, meanwhile, conflict) in enumerate(cases):
        top = plant(a / str(number), BASE)
        model = plant(a / f"model-{number}", BASE)
        running = Transaction(top, script)
        if rival == "a transaction":
            assert transact(b / top.name, meanwhile).returncode == 0
        else:
            shell(meanwhile, top if "same" in rival else b / top.name)
        assert running.end() == (1 if conflict else 0), (script, meanwhile, running.errors)
        assert not conflict or f": {conflict}\n" in running.errors and "--retries" in running.errors
        shell(meanwhile if conflict else f"{meanwhile}; ({script}) > /dev/null", model)
        assert texts(b / top.name) == texts(model), (script, meanwhile)
    assert_sound(a)


@pytest.mark.servers(1)
def test_a_transaction_sees_the_moment_when_it_began_and_conflicts_with_a_write_that_is_not_synced(mounts):
    a, b = mounts
    top = plant(a / "top", BASE)
    with open(b / "top/f", "r+b", buffering=0) as file:
        file.write(b"1")
        command = [ABACUS, "transact", top, "--", "sh", "-c", "echo; read _; cat f; cp f g"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as running:
            running.stdout.readline()
            file.write(b"2")
            assert (running.communicate(b"\n")[0], running.returncode) == (b"1", 1)
    assert texts(top) == BASE | {"f": "12"}


def test_retries_lose_no_increment(mounts):
    plant(mounts[0] / "top", {"count": "0"})

    def increment(mount):
        return transact(mount / "top", "n=$(cat count); printf $((n + 1)) > count", "--retries", "1000").returncode

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(increment, mounts * 8)) == [0] * 16
    assert texts(mounts[1] / "top") == {"count": "16"}


@pytest.mark.parametrize("victim", ["command", "mount", "everything"])
def test_a_killed_transaction_leaves_no_litter(volume, mounts, scratch, victim):
    a, b = mounts
    top = plant(a / "top", {"large": noise(1, MIB)})
    before = describe(top)
    (scratch / "data").write_bytes(noise(2, 2 * MIB))
    running = Transaction(top, f"rm large; mkdir d; cp {scratch}/data d; sync d/data")
    wait_until_stored(b, 4.5 * MIB, 4.6 * MIB)
    if victim == "command":
        running.child.kill()
    else:
        a.kill() if victim == "mount" else volume.crash()
        volume.restart()
    assert running.end() != 0
    wait_until_stored(b, 1.5 * MIB, 1.5 * MIB)
    assert describe(b / "top") == before and ask("du", b)["snapshots"] == 0
    wait_until_no_edge(b, "top")
    assert_sound(b)


@pytest.mark.servers(1)
def test_a_transaction_rides_through_a_restart_of_the_manager_and_still_conflicts(volume, mounts):
    a, b = mounts
    top = plant(a / "top", BASE)
    winner, loser = Transaction(top, "printf 1 > f"), Transaction(b / "top", "cat f > g")
    volume.servers[0].kill()
    volume.servers[0].start()
    assert (winner.end(), loser.end()) == (0, 1)
    assert texts(b / "top") == BASE | {"f": "1"} and "read and changed: f" in loser.errors
    orphaned = Transaction(top / "d", "touch new")
    shell("rm -r d", b / "top")
    assert orphaned.end() == 1 and not (top / "d").exists()
    assert_sound(a)


def test_a_transaction_whose_writes_do_not_fit_changes_nothing(make_volume):
    mount = make_volume(3, "--capacity", "8M").mount()
    top = plant(mount / "top", {"large": noise(1, 4 * MIB), "removed": ""})
    fsync_path(top)
    write_until_full(mount.path, [64 * MIB], MIB)
    before = describe(top)
    # The write is accepted, and fails only at the close, which a shell does not check.
    result = transact(top, "rm removed; echo new 1<> large")
    assert result.returncode == 1 and describe(top) == before, result


@pytest.mark.servers(1)
def test_a_transaction_has_the_rights_of_its_user_and_credential(volume, mount, scratch):
    top = plant(mount / "top", {"shared": "shared", "root's": "root's"})
    shell("chmod 1777 .; chmod 666 shared; mkdir closed", top)
    guest = user(1000, scratch)
    assert transact(top, "printf 1 > shared; printf 1 > own", **guest).returncode == 0
    for script in "printf 1 > root\\'s", "rm -f shared", "chmod 777 .":
        assert transact(top, script, **guest).returncode != 0
    assert "permission" in refusal("transact", top / "closed", "--", "true", **guest)
    assert "read-only" in refusal("transact", restricted(volume, "--read-only") / "top", "--", "true")
    confined = restricted(volume, "--subtree", "/top", "--uid", "1000")
    assert transact(confined, "printf 2 >> own; mkdir d; printf 2 > d/new").returncode == 0
    assert transact(confined, "printf 2 >> own; printf 2 > root\\'s").returncode != 0
    assert texts(top) == {"shared": "1", "root's": "root's", "own": "12", "d/new": "2"}
    assert (top / "own").stat().st_uid == (top / "d/new").stat().st_uid == 1000


class Teller(threading.Thread):
    """Moves amounts between accounts, and leaves a receipt in the same transaction."""

    SCRIPT = ('a=$(cat "$1"); b=$(cat "$2"); echo $((a - $3)) > "$1"; echo $((b + $3)) > "new-$2"; mv "new-$2" "$2"; '
              'echo "$1 $2 $3" > "receipts/$4"')

    def __init__(self, bank, accounts, number):
        super().__init__()
        self.bank, self.accounts, self.number = bank, accounts, number
        self.acknowledged, self.conflicted, self.stopping, self.child = [], [], False, None

    def run(self):
        rng = random.Random(SEED * 10 + self.number)
        while not self.stopping:
            receipt = f"{self.number}-{rng.getrandbits(64)}"
            words = [*rng.sample(self.accounts, 2), str(rng.randrange(1, 50)), receipt]
            self.child = subprocess.Popen([ABACUS, "transact", self.bank, "--", "sh", "-ec", self.SCRIPT, "sh", *words],
                                          stderr=subprocess.PIPE)
            errors = self.child.communicate()[1]
            if self.child.returncode == 0:
                self.acknowledged.append(receipt)
            elif b"conflict: " in errors:
                self.conflicted.append(receipt)


def audit(bank, accounts):
    """Returns the receipts, which must explain every balance."""
    found = texts(bank)
    receipts = {name.removeprefix("receipts/"): found.pop(name) for name in list(found) if "/" in name}
    balances = dict.fromkeys(accounts, 1000)
    for source, target, amount in map(str.split, receipts.values()):
        balances[source] -= int(amount)
        balances[target] += int(amount)
    assert {name: int(text) for name, text in found.items()} == balances
    return set(receipts)


@pytest.mark.sanitize
@pytest.mark.deadline(200 + 60 * ROUNDS)
def test_transfers_from_three_clients_under_kills_keep_the_sum_in_every_snapshot(volume, mount):
    accounts, rng = list("abcdef"), random.Random(SEED)
    bank = plant(mount / "bank", dict.fromkeys(accounts, "1000"))
    (bank / "receipts").mkdir()
    fsync_path(bank)
    clients = [volume.mount() for _ in range(3)]
    tellers = [Teller(client / "bank", accounts, number) for number, client in enumerate(clients)]
    taken = {}

    def work_and_audit():
        goals = [len(each.acknowledged) + 1 for each in tellers]
        acknowledged = {receipt for each in tellers for receipt in each.acknowledged}
        path = snapshot(bank, str(len(taken)))
        taken[path] = audit(path, accounts)
        assert taken[path] >= acknowledged
        wait_until(lambda: all(len(each.acknowledged) >= goal for each, goal in zip(tellers, goals)), "transfers", 90)

    with contextlib.ExitStack() as cleanup:
        for teller in tellers:
            teller.start()
            cleanup.callback(teller.join)
            cleanup.callback(setattr, teller, "stopping", True)
        work_and_audit()
        for number in range(ROUNDS):
            for teller in tellers:
                teller.child.kill()
            work_and_audit()
            victim = [volume.servers[0], rng.choice(clients), rng.choice(volume.servers[1:])][number % 3]
            victim.kill()
            victim.start()
            work_and_audit()

    auditor = volume.mount()
    receipts = audit(auditor / "bank", accounts)
    assert all(receipts >= set(each.acknowledged) and not receipts & set(each.conflicted) for each in tellers)
    for path, expected in taken.items():
        assert audit(auditor / "bank/.snapshots" / path.name, accounts) == expected
        abacus("snapshot", "delete", bank, path.name)
    wait_until_no_edge(auditor, "bank")
    wait_until(lambda: run("check", auditor).returncode == 0, "the volume to be sound")
    shell("rm -r bank", auditor.path)
    wait_until_stored(auditor, 0, 0)
