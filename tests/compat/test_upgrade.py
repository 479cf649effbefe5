"""The rolling upgrade of docs/operations.md, under a released mount that is in use."""

import contextlib
import fcntl
import hashlib

import pytest
from checked_io import CheckedIo
from harness import ABACUS, KIB, abacus, wait_until, write_synced
from programs import tally_plugin
from released_volume import FIRST_PORT, wait_until_healthy

pytestmark = pytest.mark.full

LINES = [b"%d line\n" % number for number in range(400_000)]
LOG = b"".join(LINES)
# The words for `abacus view`, and what the view holds.
VIEWS = {
    "numbered": (["grep", "-n", "line"], b"".join(b"%d:%b" % each for each in enumerate(LINES, 1))),
    "sum": (["sha256"], hashlib.sha256(LOG).hexdigest().encode() + b"\n"),
    "tally": (["tally", "2"], b"%d line\n" % len(LINES)),
}


def move(mount, folder, place):
    """Pins every object in the folder, and sees that they get there."""
    def arrived():
        found = {kind: where for (_, kind), where in mount.locations(folder).items()}
        return all(found.get(kind) == place for kind in ("cache", "zstd", "raid", "directory"))

    mount.pin("all", place, folder)
    wait_until(arrived, f"the objects in {folder} to be on the {place}", 60)


@pytest.mark.deadline(1200)
@pytest.mark.parametrize("with_etcd", [False, True], ids=["plain", "etcd"])
def test_servers_are_upgraded_one_by_one_under_a_released_mount(release, released_prefix, monkeypatch, make_etcd,
                                                                make_volume, with_etcd):
    monkeypatch.setenv("ABACUS_PLUGIN_PATH", str(tally_plugin(release).parent))
    options, copies = (make_etcd().options, 3) if with_etcd else ([], 1)
    volume = make_volume(0)
    volume.program = released = released_prefix / "bin/abacus"
    for number in range(3):
        volume.add_server(*options, port=FIRST_PORT + number)
    old = volume.mount()
    wait_until_healthy(old, copies)
    session = old.status()["mount"]["session"]

    with contextlib.ExitStack() as held:
        loads = [CheckedIo(old, folder) for folder in ("client", "server", "moving")]
        for load in loads:
            held.callback(load.finish)
        move(old, "client", "client")
        move(old, "server", "server")
        (old / "views").mkdir()
        write_synced(old / "views/log", LOG)
        for name, (words, _) in VIEWS.items():
            abacus("view", old / "views/log", old / f"views/{name}", *words, program=released)
        views = {name: held.enter_context(open(old / f"views/{name}", "rb", buffering=0)) for name in VIEWS}
        read_so_far = dict.fromkeys(VIEWS, b"")
        locked = held.enter_context(open(old / "locked", "wb"))
        fcntl.flock(locked, fcntl.LOCK_EX)

        def use_both_sides():
            """Each move hands a checkpoint from the released mount to a server, or back."""
            for place in ("client", "server"):
                move(old, "moving", place)
                old.pin("all", place, "views")
                read_so_far["numbered"] += views["numbered"].read(64 * KIB)
                for load in loads:
                    load.expect_progress()

        use_both_sides()
        # As when the package is upgraded: today's command now talks to the mount that the release started.
        volume.program = old.program = ABACUS
        manager = volume.manager(old)
        for server in sorted(volume.servers, key=lambda each: each is manager):
            server.stop()
            server.program = ABACUS
            server.start()
            wait_until_healthy(old, copies)
            use_both_sides()

        move(old, "server", "server")
        assert old.status()["mount"]["session"] == session
        for name, (_, expected) in VIEWS.items():
            assert hashlib.sha256(read_so_far[name] + views[name].read()).digest() == hashlib.sha256(expected).digest()
        new = volume.mount()
        with open(new / "locked", "rb") as rival, pytest.raises(BlockingIOError):
            fcntl.flock(rival, fcntl.LOCK_SH | fcntl.LOCK_NB)
        for writer, reader in ((old, new), (new, old)):
            (writer / "shared").write_text(writer.path.name)
            assert (reader / "shared").read_text() == writer.path.name

    assert [load.differing_files(new.path) for load in loads] == [[], [], []]
    old.unmount()
    old.start()
    assert [load.differing_files(old.path) for load in loads] == [[], [], []]
    assert {name: (old / f"views/{name}").read_bytes() == expected for name, (_, expected) in VIEWS.items()} \
        == dict.fromkeys(VIEWS, True)
    abacus("check", old)
