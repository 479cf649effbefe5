"""The judges of test_chaos.py find what they are there to find, and its partitions are real."""

import itertools
import random
import socket
from dataclasses import replace

import pytest
from chaos import Record, audit_log, audit_once, block
from hosts import Network
from linearizability import UNKNOWN, Read, Rename, Write, violations


def write(began, ended, value, name="a"):
    return Write("key", began, ended, name, value)


def read(began, ended, value, name="a"):
    return Read("key", began, ended, name, value)


def rename(began, ended, source, target, found=True):
    return Rename("key", began, ended, source, target, found)


POSSIBLE = {
    "either value during a write": [write(0, 1, "x"), write(2, 9, "y"), read(3, 4, "x"), read(5, 6, "y")],
    "writes in the other order": [write(0, 5, "x"), write(1, 4, "y"), read(6, 7, "x")],
    "unknown write never applied": [write(0, 1, "x"), write(2, UNKNOWN, "y"), read(8, 9, "x")],
    "unknown write applied late": [write(0, UNKNOWN, "y"), write(1, 2, "x"), read(3, 4, "x"), read(5, 6, "y")],
    "unknown rename applied": [write(0, 1, "x"), rename(2, UNKNOWN, "a", "b"), read(3, 4, None), read(5, 6, "x", "b")],
    "one winner of two renames": [write(0, 1, "x"), rename(2, 5, "a", "b", False), rename(3, 4, "a", "c")],
}
IMPOSSIBLE = {
    "stale read": [write(0, 1, "x"), write(2, 3, "y"), read(4, 5, "x")],
    "new then old during a write": [write(0, 1, "x"), write(2, 9, "y"), read(3, 4, "y"), read(5, 6, "x")],
    "lost write": [write(0, 1, "x"), read(2, 3, None)],
    "lost rename": [write(0, 1, "x"), rename(2, 3, "a", "b"), read(4, 5, "x")],
    "doubled write": [write(0, 9, "x"), read(1, 2, "x"), write(3, 4, "y"), read(5, 6, "x")],
    "doubled unknown write": [write(0, UNKNOWN, "x"), read(1, 2, "x"), write(3, 4, "y"), read(5, 6, "x")],
    "doubled rename": [write(0, 1, "x"), rename(2, 9, "a", "b"), read(3, 4, "x", "b"), write(5, 6, "y"),
                       read(10, 11, "y", "b")],
    "rename refused by its own repeat": [write(0, 1, "x"), rename(2, 3, "a", "b", False), read(4, 5, "x", "b")],
    "two winners of one rename": [write(0, 1, "x"), rename(2, 5, "a", "b"), rename(3, 4, "a", "c")],
    "unknown write seen before it began": [read(0, 1, "x"), write(2, UNKNOWN, "x")],
    "unknown write seen and then undone": [write(0, 1, "x"), write(2, UNKNOWN, "y"), read(3, 4, "y"), read(5, 6, "x")],
}


def test_histories_that_some_order_explains_are_accepted():
    assert [name for name, history in POSSIBLE.items() if violations(history)] == []


def test_stale_reads_and_lost_and_doubled_operations_are_rejected():
    assert [name for name, history in IMPOSSIBLE.items() if not violations(history)] == []


def some_order_explains(history):
    for order in itertools.permutations(history):
        if not any(later.ended < earlier.began for earlier, later in itertools.combinations(order, 2)):
            files = {}
            # An unknown operation that never took effect is as good as one that came last.
            if all(each.apply(files) or each.ended == UNKNOWN for each in order):
                return True
    return False


def test_the_search_agrees_with_trying_every_order():
    rng = random.Random(1)

    def operation():
        began = rng.randrange(10)
        ended = began + rng.randrange(5)
        maybe_ended = rng.choice([ended, ended, UNKNOWN])
        source, target = rng.sample("ab", 2)
        return rng.choice([write(began, maybe_ended, rng.choice("xy"), source), rename(began, maybe_ended, "a", "b"),
                           read(began, ended, rng.choice(["x", "y", None]), source),
                           rename(began, ended, source, target, False)])

    histories = [[operation() for _ in range(5)] for _ in range(500)]
    verdicts = [some_order_explains(history) for history in histories]
    assert [not violations(history) for history in histories] == verdicts
    assert 100 < sum(verdicts) < 400


def test_one_stale_read_is_found_in_a_long_history_and_blamed_on_its_key():
    history = [write(n, UNKNOWN, f"unknown {n}") for n in range(0, 2000, 500)]
    for n in range(0, 2000, 2):
        history += [write(n - 2, n + 2, str(n)), read(n - 1, n + 3, str(n))]
    assert not violations(history)
    stale = read(1900, 1901, "1880")
    found = violations([*history, stale, *(replace(each, key="other") for each in history)])
    assert list(found) == ["key"] and stale in found["key"]


def test_the_audit_finds_lost_doubled_foreign_and_misplaced_appends():
    appends = [Record(0, "append", "log", "x", 1, 2), Record(0, "append", "log", "y", 3, 4),
               Record(0, "append", "log", "?", 5, 6, error="EIO")]
    logs = ["xy", "xy?", "x", "xyy", "xy??", "xyz", "yx"]
    assert [log for log in logs if not list(audit_log(appends, b"".join(map(block, log))))] == ["xy", "xy?"]


def test_the_audit_finds_creations_that_were_lost_or_doubled():
    won, refused, unknown = (Record(0, "create", "n", **how) for how in [{}, {"refused": True}, {"error": "EIO"}])
    for attempts, done in [([won, refused], {"n"}), ([unknown, refused], {"n"}), ([unknown], set())]:
        assert not list(audit_once(attempts, done))
    for attempts, done in [([won], set()), ([won, won], {"n"}), ([refused], {"n"}), ([unknown, refused], set())]:
        assert list(audit_once(attempts, done))


def test_a_partition_drops_in_silence_what_it_should_and_nothing_else(scratch):
    network = Network(scratch / "hosts", 3)
    a, b, c = network.hosts
    listeners = {host: host.call(lambda: socket.create_server((host.address, 0))) for host in network.hosts}

    def expect_only(*cut):
        for source, target in itertools.permutations(network.hosts, 2):
            def connect(seconds):
                source.call(lambda: socket.create_connection(listeners[target].getsockname(), seconds).close())

            if {source, target} in cut:
                with pytest.raises(TimeoutError):
                    connect(0.1)
            else:
                connect(20)

    network.cut(a, b)
    expect_only({a, b})
    network.mend(a, b)
    network.isolate(c)
    expect_only({a, c}, {b, c})
    network.reconnect(c)
    expect_only()
    for listener in listeners.values():
        listener.close()
