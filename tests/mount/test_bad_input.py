"""Bad input gets one line that names the cause, and changes nothing."""

import shutil
import socket
import subprocess

import pytest
from harness import ABACUS, abacus, mountpoints, run, status
from watchdog import processes_in

pytestmark = [pytest.mark.sanitize, pytest.mark.servers(1)]

ANY_PORT = ["--listen", "127.0.0.1:0"]


@pytest.fixture
def place(scratch):
    """A directory that no refused command may change. It holds an empty `mnt`."""
    (scratch / "place/mnt").mkdir(parents=True)
    return scratch / "place"


@pytest.fixture
def refused(scratch, place):
    def snapshot():
        files = {path: path.is_file() and path.read_bytes() for path in place.rglob("*")}
        mounted = [path for path in mountpoints() if scratch in path.parents]
        return files, mounted, processes_in(scratch), (scratch / "state").exists()

    def check(cause, *arguments, exit_status=1, wrapper=()):
        before = snapshot()
        result = subprocess.run([*wrapper, ABACUS, *arguments], capture_output=True, text=True, timeout=30)
        assert result.stderr.startswith("abacus: ") and cause in result.stderr
        assert (result.returncode, result.stderr.count("\n"), result.stdout) == (exit_status, 1, "")
        assert snapshot() == before

    return check


def address_of(held):
    return f"127.0.0.1:{held.getsockname()[1]}"


def test_wrong_usage_has_exit_status_2(refused, place):
    mount = ["mount", "127.0.0.1:1", place / "mnt"]
    for cause, arguments in [
        ("command is required", []),
        ("command is required", ["stack"]),
        ("frobnicate", ["frobnicate"]),
        ("MOUNTPOINT is required", ["up", place / "new"]),
        ("1 to 64", ["up", place / "new", place / "mnt", "--servers", "0"]),
        ("not a number", ["up", place / "new", place / "mnt", "--servers", "3\nx"]),
        ("--listen is required", ["serve", place / "new"]),
        ("HOST:PORT", ["serve", place / "new", "--listen", "7400"]),
        ("not a size", ["serve", place / "new", *ANY_PORT, "--capacity", "10Q"]),
        ("not a size", ["serve", place / "new", *ANY_PORT, "--capacity", "99999999999T"]),
        ("less than 32.0 MiB", ["serve", place / "new", *ANY_PORT, "--memory", "512"]),
        ("--credential", ["serve", place / "new", *ANY_PORT, "--join", "127.0.0.1:1"]),
        ("need --etcd", ["serve", place / "new", *ANY_PORT, "--etcd-prefix", "/other/"]),
        ("https://HOST:PORT", ["serve", place / "new", *ANY_PORT, "--etcd", "127.0.0.1:1"]),
        ("ABACUS_CREDENTIAL", mount),
        ("'cahce=1G' is not a mount option", [*mount, "-o", "ro,cahce=1G"]),
        ("client, server or auto", ["pin", place, "raid", "moon"]),
        ("PATH is required", ["grep", "pattern"]),
    ]:
        refused(cause, *arguments, exit_status=2)


def test_plain_http_to_etcd_is_warned_of_unless_it_stays_on_this_machine(place):
    for url, warned in [("http://127.0.0.1:1", False), ("http://[::1]:1", False), ("http://localhost:1", False),
                        ("https://127.invalid:1", False), ("http://127.invalid:1", True)]:
        # For want of a credential it stops before it connects to anything.
        result = run("serve", place / "new", *ANY_PORT, "--etcd", url, "--join", "127.0.0.1:1")
        assert (result.returncode, b"use https://" in result.stderr) == (2, warned), url


def test_an_unreachable_server(refused, place, volume):
    with socket.socket() as closed, socket.create_server(("127.0.0.1", 0)) as mute:
        closed.bind(("127.0.0.1", 0))
        for address in (address_of(closed), address_of(mute)):
            refused(f"cannot reach {address}", "mount", address, place / "mnt", "--credential", volume.credential)


def test_a_busy_port(refused, place):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        refused("Address already in use", "serve", place / "new", "--listen", address_of(busy))


def test_a_directory_in_use(refused, place, local, volume):
    refused("in use", "serve", volume.servers[0].directory, *ANY_PORT)
    directory, mountpoint = local
    abacus("up", directory, mountpoint, "--servers=2")
    refused("in use", "up", directory, mountpoint)
    refused("in use", "up", directory, place / "mnt")
    refused("already mounted", "up", place / "new", mountpoint)
    refused("already mounted", "mount", volume.address, mountpoint, "--credential", volume.credential)
    assert status(mountpoint)["volume"]["health"] == "healthy"
    abacus("down", directory)
    refused("has 2 servers", "up", directory, mountpoint, "--servers=1")
    shutil.rmtree(directory / "server-0")
    refused("metadata", "up", directory, mountpoint)


def test_a_directory_that_holds_something_else(refused, place):
    (place / "photos").mkdir()
    (place / "photos/identity").write_text("mine")
    for path, cause in [(place / "photos", "holds something other"), (place / "photos/identity", "Not a directory")]:
        refused(cause, "serve", path, *ANY_PORT)
        refused(cause, "up", path, place / "mnt")
        refused(cause, "down", path)
    refused("holds no volume", "down", place / "new")
    refused("would hide", "up", place / "mnt/new", place / "mnt")


def test_a_directory_of_a_newer_version_or_with_parts_missing(refused, place, volume):
    volume.stop()
    copy = shutil.copytree(volume.servers[0].directory, place / "server")
    identity = (copy / "identity").read_text()
    (copy / "identity").write_text(identity.replace("AbacusFS server 1", "AbacusFS server 2"))
    refused("upgrade", "serve", copy, *ANY_PORT)
    (copy / "identity").write_text(identity)
    for part in ("data", "server.credential"):
        (copy / part).rename(place / part)
        refused(f"{part}: No such file", "serve", copy, *ANY_PORT)
        (place / part).rename(copy / part)


def test_a_missing_mountpoint_or_fuse_device(refused, place, volume):
    (place / "file").touch()
    no_devices = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmpfs /dev && exec "$@"', "sh"]
    for command in (["up", place / "new"], ["mount", "--credential", volume.credential, volume.address]):
        refused("does not exist", *command, place / "missing")
        refused("not a directory", *command, place / "file")
        refused("FUSE device", *command, place / "mnt", wrapper=no_devices)


def test_a_wrong_credential(refused, place, volume, make_volume):
    other = make_volume(2)
    (place / "garbage").write_text("-----BEGIN CERTIFICATE-----\n")
    for credential, cause in [
        (other.credential, "another volume"),
        (place / "garbage", "not an AbacusFS credential"),
        (place / "missing", "No such file"),
    ]:
        refused(cause, "mount", volume.address, place / "mnt", "--credential", credential)
        refused(cause, "serve", place / "new", *ANY_PORT, "--join", volume.address, "--credential", credential)

    other.stop()
    founder, joiner = (shutil.copytree(each.directory, place / each.directory.name) for each in other.servers)
    refused("another volume", "serve", joiner, *ANY_PORT, "--join", volume.address, "--credential", volume.credential)
    refused("another volume", "serve", joiner, *ANY_PORT, "--join", volume.address)
    refused("founded its own volume", "serve", founder, *ANY_PORT, "--join", volume.address)


@pytest.mark.servers(3)
def test_a_template_that_is_misspelt_or_too_wide(refused, mount):
    for template, cause in [("cahce,raid:2+1", "cahce"), ("cache,raid:2", "raid:2"), ("cache,raid:4+2", "servers")]:
        refused(cause, "stack", "set", mount, template)
    assert abacus("stack", "get", mount) == "cache,raid:2+1\n"


def test_a_path_outside_any_mount_or_an_unknown_kind(refused, place, mount):
    for path, cause in [(place, "not in an AbacusFS mount"), (mount / "missing", "No such file")]:
        refused(cause, "status", path)
        refused(cause, "stack", "get", path)
        refused(cause, "pin", path, "all", "server")
    refused("riad", "pin", mount, "riad", "server")
    assert run("status", mount).returncode == 0
