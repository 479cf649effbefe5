"""flock, fcntl and open-file-description locks across mounts."""

import errno
import fcntl
import os
import signal
import struct
import subprocess
import sys
import time

import pytest
from harness import wait_until
from syscalls import fails_with

FLOCK = "hhqqi"
TAKE = {
    "flock": "fcntl.flock(f, fcntl.LOCK_EX)",
    "fcntl": "fcntl.lockf(f, fcntl.LOCK_EX)",
    "ofd": f"fcntl.fcntl(f, fcntl.F_OFD_SETLKW, struct.pack('{FLOCK}', fcntl.F_WRLCK, 0, 0, 0, 0))",
}


@pytest.fixture
def locker():
    """locker(path, *steps) starts a process that prints a line after each step, then stays."""
    children = []

    def start(path, *steps):
        lines = ["import fcntl, struct, sys", "f = open(sys.argv[1], 'a+')", "print(flush=True)"]
        lines += [f"{step}; print('done', flush=True)" for step in steps] + ["sys.stdin.read()"]
        children.append(subprocess.Popen([sys.executable, "-c", "\n".join(lines), path], bufsize=0,
                                         stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE))
        assert children[-1].stdout.readline() == b"\n"
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def has_finished_step(child):
    return child.stdout.readline() == b"done\n"


def is_waiting(child):
    def asleep():
        with open(f"/proc/{child.pid}/wchan") as wchan:
            return wchan.read() == "request_wait_answer"

    wait_until(asleep, "the process to block")
    time.sleep(0.2)
    return asleep()


def blocker(file, start, length):
    asked = struct.pack(FLOCK, fcntl.F_WRLCK, 0, start, length, 0)
    kind, _, first, size, _ = struct.unpack(FLOCK, fcntl.fcntl(file, fcntl.F_GETLK, asked))
    return None if kind == fcntl.F_UNLCK else (kind, first, size)


@pytest.mark.sanitize
@pytest.mark.parametrize("kind", TAKE)
def test_a_waiter_gets_the_lock_when_its_holder_is_killed(mounts, locker, kind):
    a, b = mounts
    holder = locker(a / "file", TAKE[kind])
    assert has_finished_step(holder)
    waiter = locker(b / "file", TAKE[kind])
    assert is_waiting(waiter)
    holder.kill()
    assert has_finished_step(waiter)


def test_a_waiter_gets_the_lock_when_the_holders_mount_is_killed(mounts, locker):
    a, b = mounts
    holder = locker(a / "file", TAKE["fcntl"])
    assert has_finished_step(holder)
    waiter = locker(b / "file", TAKE["fcntl"])
    assert is_waiting(waiter)
    a.kill()
    assert has_finished_step(waiter)


def test_a_lock_and_its_waiter_outlast_a_restart_of_the_manager(volume, mounts, locker):
    a, b = mounts
    holder = locker(a / "file", TAKE["flock"])
    assert has_finished_step(holder)
    waiter = locker(b / "file", TAKE["flock"])
    assert is_waiting(waiter)
    volume.servers[0].kill()
    volume.restart()
    with open(b / "file") as file:
        assert fails_with(lambda: fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)) == errno.EAGAIN
    holder.kill()
    assert has_finished_step(waiter)


def test_a_signal_ends_a_wait_and_leaves_no_lock(mounts, locker):
    a, b = mounts
    with open(a / "file", "w") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        waiter = locker(b / "file", TAKE["fcntl"])
        assert is_waiting(waiter)
        waiter.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in waiter.stderr.read()
        fcntl.lockf(file, fcntl.LOCK_UN)
        assert blocker(file, 0, 0) is None


def test_a_lock_that_is_asked_for_again_after_an_interruption_is_held(volume, mounts, locker):
    a, b = mounts
    child = locker(a / "file", "import signal; signal.signal(signal.SIGUSR1, lambda *_: None)",
                   "sys.stdin.readline()", TAKE["fcntl"], "fcntl.lockf(f, fcntl.LOCK_UN, 1, 9)")
    assert has_finished_step(child)
    volume.servers[0].pause()
    child.stdin.write(b"\n")
    assert has_finished_step(child)
    assert is_waiting(child)
    child.send_signal(signal.SIGUSR1)
    time.sleep(1.5)
    volume.servers[0].resume()
    assert has_finished_step(child) and has_finished_step(child)
    with open(b / "file", "r+") as theirs:
        assert blocker(theirs, 0, 5) == (fcntl.F_WRLCK, 0, 9)


def test_ranges_split_and_any_close_drops_them(mounts):
    a, b = mounts
    with open(a / "file", "w+") as mine, open(b / "file", "r+") as theirs:
        fcntl.lockf(mine, fcntl.LOCK_EX, 100, 0)
        fcntl.lockf(mine, fcntl.LOCK_UN, 10, 40)
        fcntl.lockf(mine, fcntl.LOCK_SH, 10, 90)
        assert blocker(theirs, 0, 45) == (fcntl.F_WRLCK, 0, 40)
        assert blocker(theirs, 40, 10) is None
        assert blocker(theirs, 95, 0) == (fcntl.F_RDLCK, 90, 10)
        fcntl.lockf(theirs, fcntl.LOCK_SH | fcntl.LOCK_NB, 10, 90)
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(os.open(a / "file", os.O_RDONLY))
        assert blocker(theirs, 0, 0) is None


def test_a_description_keeps_its_lock_until_its_last_close(mounts):
    a, b = mounts
    descriptor = os.open(a / "file", os.O_CREAT | os.O_RDWR)
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack(FLOCK, fcntl.F_WRLCK, 0, 5, 10, 0))
    os.close(os.dup(descriptor))
    with open(b / "file", "r+") as theirs:
        assert blocker(theirs, 0, 0) == (fcntl.F_WRLCK, 5, 10)
        os.close(descriptor)
        wait_until(lambda: blocker(theirs, 0, 0) is None, "the lock to go")


def test_a_deadlock_between_mounts_is_refused(mounts, locker):
    a, b = mounts
    with open(a / "file", "w+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 1, 0)
        other = locker(b / "file", "fcntl.lockf(f, fcntl.LOCK_EX, 1, 1)", "fcntl.lockf(f, fcntl.LOCK_EX, 1, 0)")
        assert has_finished_step(other)
        assert is_waiting(other)
        assert fails_with(lambda: fcntl.lockf(file, fcntl.LOCK_EX, 1, 1)) == errno.EDEADLK
    assert has_finished_step(other)
