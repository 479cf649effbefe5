"""Filters of one's own, in their sandboxes."""

import collections
import hashlib
import shutil
import subprocess

import pytest
from app_support import access_log, moving, plugin
from harness import abacus, run, wait_until

TALLY, UNRULY = "examples/tally.cc", "tests/mount/programs/unruly.cc"


@pytest.fixture
def site(scratch, monkeypatch, make_volume):
    """A mount and one server, which each have a directory of plug-ins that starts with both in it."""
    monkeypatch.setenv("ABACUS_PLUGIN_CPU_SECONDS", "1")
    for side in ("server", "client"):
        (scratch / side).mkdir()
        for source in (TALLY, UNRULY):
            shutil.copy(plugin(source), scratch / side)
    monkeypatch.setenv("ABACUS_PLUGIN_PATH", str(scratch / "server"))
    volume = make_volume(1)
    monkeypatch.setenv("ABACUS_PLUGIN_PATH", str(scratch / "client"))
    return volume.servers[0], volume.mount()


def tally_of(log):
    counts = collections.Counter(line.split(b" ")[0] for line in log.splitlines())
    return b"".join(b"%d %s\n" % (count, value) for value, count in sorted(counts.items()))


def restamp(path, interface, version):
    """Makes a copy of the example into what a build with these numbers would give."""
    stamp = interface.to_bytes(4, "little") + version.to_bytes(4, "little") + b"tally\0"
    path.write_bytes(plugin(TALLY).read_bytes().replace(b"\1\0\0\0\1\0\0\0tally\0", stamp))


def children_of(process):
    """All but the one that every mount keeps in case it is killed."""
    listing = subprocess.run(["ps", "-o", "comm=", "--ppid", str(process.pid)], capture_output=True)
    return [name for name in listing.stdout.splitlines() if name != b"fuse-guard"]


@pytest.mark.sanitize
def test_a_plugin_keeps_its_place_while_it_moves_and_its_sandboxes_end(site):
    server, mount = site
    log = access_log(1, 20_000) * 12
    (mount / "log").write_bytes(log)
    abacus("view", "log", "hosts", "tally", "1", cwd=mount)
    with moving(mount, "tally", "tally"):
        readers = [subprocess.Popen(["cat", mount / "hosts"], stdout=subprocess.PIPE) for _ in range(12)]
        assert [reader.communicate()[0] for reader in readers] == [tally_of(log)] * 12
    wait_until(lambda: len(children_of(server) + children_of(mount)) == 0, "the sandboxes to end")


@pytest.mark.parametrize("lack, why", [("file", "'tally' is not installed"), ("version", "tally.so is version 2")])
def test_a_plugin_that_a_server_lacks_stays_home_and_status_says_why(scratch, site, lack, why):
    _, mount = site
    restamp(scratch / "server/tally.so", 1, 2)
    if lack == "file":
        (scratch / "server/tally.so").unlink()
    log = access_log(1, 20_000)
    (mount / "log").write_bytes(log)
    mount.pin("all", "server")
    abacus("view", "log", "hosts", "tally", "1", cwd=mount)
    assert (mount / "hosts").read_bytes() == tally_of(log)

    def refused():
        return [each for each in mount.status()["objects"] if each["kind"] == "tally" and why in each["refusal"]]

    assert all(each["location"] == "client" for each in wait_until(refused, "the refusal"))
    assert why in abacus("status", mount)

    restamp(scratch / "server/tally-1.so", 1, 1)
    with open(mount / "hosts", "rb") as view:
        wait_until(lambda: mount.locations()["/log", "tally"] == "server", "the plug-in to move")
        assert view.read() == tally_of(log)


def test_a_wrong_plugin_or_wrong_arguments_get_a_clear_error(scratch, site):
    _, mount = site
    (mount / "log").write_text("text\n")

    def refusal(*words):
        result = run("view", "log", "view", *words, cwd=mount)
        assert result.returncode == 1 and not (mount / "view").exists()
        return result.stderr.decode()

    assert "the filter tally failed: it takes the number of a field" in refusal("tally", "first")
    assert "version 3 of the plug-in 'tally' is not installed" in refusal("tally@3", "1")
    assert "not NAME or NAME@VERSION" in refusal("tally@x", "1")
    assert "unknown filter" in refusal("../server/tally", "1")
    restamp(scratch / "client/tally.so", 2, 1)
    assert "built for plug-in interface 2" in refusal("tally", "1")
    (scratch / "client/tally.so").write_bytes(plugin(TALLY).read_bytes()[:999])
    assert "is not a plug-in" in refusal("tally", "1")


@pytest.mark.parametrize("place", ["client", pytest.param("server", marks=pytest.mark.sanitize)])
def test_an_unruly_plugin_is_confined_and_fails_only_its_own_stream(site, place):
    server, mount = site
    mount.pin("filter", place)
    causes = {"crash": "crashed (Aborted)", "throw": "no \\x1B[31mgood", "spin": "limit of 1 s of CPU",
              "hog": "limit of 512 MiB of memory", "bloat": "limit of 256 KiB", "overrun": "more than it was given"}
    (mount / "log").write_text("not yet\n")
    for act in ("probe", *causes):
        abacus("view", "log", act, "unruly", act, cwd=mount)
    (mount / "log").write_text(text := "now\n" * 200_000)

    def read(act):
        with open(mount / act, "rb") as view:
            wait_until(lambda: mount.locations()["/log", "unruly"] == place, "the plug-in to move")
            return view.read()

    assert set(read("probe").split()) == {b"early", b"open", b"socket", b"fork", b"refused"}
    for act, cause in causes.items():
        with pytest.raises(OSError):
            read(act)
        assert cause.lower() in (server if place == "server" else mount).log.read_text().lower()
        assert cause.lower() in run("sum", mount / act).stderr.decode().lower()

    with subprocess.Popen(["cat", mount / "spin"], stderr=subprocess.DEVNULL) as spinning:
        assert abacus("sum", mount / "log").startswith(hashlib.sha256(text.encode()).hexdigest())
    assert spinning.returncode == 1
