"""What an admin sees of placement, and how they steer it."""

import errno
import json
import os
import re
import socket
import subprocess
import threading

import pytest
from harness import ABACUS, KIB, abacus, run, wait_until
from metrics import free_port, scrape

pytestmark = pytest.mark.sanitize

HOSTILE = 'red\x1b[31m "quoted" \\ \n\udcff'
SHOWN = 'red\\x1b[31m "quoted" \\ \\x0a\\xff'


@pytest.fixture
def busy(mount):
    """A file with a hostile name that is being written and synced."""
    stop = threading.Event()
    with open(mount / HOSTILE, "wb", buffering=0) as file:
        def write():
            while not stop.is_set():
                os.pwrite(file.fileno(), bytes(4 * KIB), 0)
                os.fdatasync(file.fileno())

        writer = threading.Thread(target=write)
        writer.start()
        yield mount / HOSTILE
        stop.set()
        writer.join()


def test_top_shows_a_stacks_cut_and_rates_and_keeps_names_text(mount, busy):
    mount.pin("all", "client")
    mount.pin("raid", "server")
    rate = r"[\d.]+ [KM]iB/s"
    line = rf"127\.0\.0\.1:\d+ +-{rate}-> cache ={rate}=> raid -{rate}-> stores +/{re.escape(SHOWN)}\n"
    text = wait_until(lambda: re.search(line, abacus("top", mount, "-n", "2", "--interval", "300")), "rates").string
    assert f"/{SHOWN}: pinned" in text and "\x1b" not in text
    assert run("top", mount, "--interval", "0").returncode == 2


def test_explain_gives_the_inputs_and_a_prediction_for_every_cut_on_every_server(volume, mount, busy):
    mount.pin("all", "client")

    def explained():
        stack = json.loads(abacus("explain", busy, "--json"))["stacks"][0]
        return stack if stack["objects"][1]["anchored"]["calls"] > 0 else None

    stack = wait_until(explained, "the stack to be measured")
    assert bytes.fromhex(stack["path_hex"]) == b"/" + os.fsencode(HOSTILE)
    servers = {each.address for each in volume.servers}
    assert {node["node"] for node in stack["nodes"]} == {None, *servers}
    hosted = {(cut, server) for cut in (0, 1) for server in servers}
    assert {(cut["cut"], cut["node"]) for cut in stack["cuts"]} == {(2, None), *hosted}
    current, = [cut for cut in stack["cuts"] if cut["current"]]
    assert current["cut"] == 2 and [cut for cut in stack["cuts"] if cut["allowed"]] == [current]
    assert current["stall_seconds"] == pytest.approx(stack["objects"][0]["stall_seconds"], rel=1e-3)

    text = abacus("explain", mount)
    assert f"/{SHOWN}: all on the client" in text and "leave it one cut" in text and "\x1b" not in text
    (mount / "empty").mkdir()
    assert "No stack" in abacus("explain", volume.mount() / "empty")


def test_status_of_the_whole_volume_covers_other_clients_and_names_a_silent_one(volume, mount, busy):
    mount.pin("raid", "server")
    other = volume.mount()
    assert not [each for each in other.status()["objects"] if each["kind"] == "raid"]
    report = json.loads(abacus("status", other, "--all", "--json"))
    names = {client["session"]: client["name"] for client in report["clients"]}
    raid, = [each for each in report["objects"] if each["kind"] == "raid"]
    assert raid["location"] == "server" and names[raid["client"]] == f"{socket.gethostname()}:{mount.path}"
    assert f"/{SHOWN} ({names[raid['client']]})" in abacus("top", other, "--all", "-n", "1")

    silent = volume.mount()
    silent.pause()
    assert "(silent)" in abacus("status", other, "--all")
    with ABACUS.open("rb") as program:  # the checkout may be closed to other users
        refused = subprocess.run([f"/proc/self/fd/{program.fileno()}", "status", other, "--all"],
                                 user=12345, pass_fds=[program.fileno()], capture_output=True)
    assert refused.returncode == 1 and b"only root" in refused.stderr


def test_a_directorys_defaults_hold_for_every_mount_unless_its_own_pins_differ(volume, mounts):
    a, b = mounts
    (a / "logs/old").mkdir(parents=True)
    abacus("pin", a / "logs", "all", "server", "--default")
    abacus("pin", a / "logs/old", "all", "client", "--default")
    abacus("pin", a / "logs/old", "raid", "server", "--default")
    assert os.getxattr(b / "logs/old", "user.abacus.placement") == b"all=client,raid=server"

    def places(name):
        (b / name).write_bytes(b"text")
        found = b.locations()
        return found["/" + name, "cache"], found["/" + name, "raid"]

    wait_until(lambda: places("logs/file") == ("server", "server"), "the default to hold")
    wait_until(lambda: places("logs/old/file") == ("client", "server"), "the nearer default to hold")
    b.pin("all", "client", "logs")
    assert places("logs/file") == ("client", "client")
    b.pin("all", "auto", "logs")
    assert places("logs/file") == ("server", "server")
    os.setxattr(a / "logs", "user.abacus.placement", b" Raid = Client\n")
    wait_until(lambda: places("logs/file") == ("client", "client"), "live objects to follow a change")

    for path, kind, cause in [("logs", "riad", b"'riad' is not a kind"), ("logs/file", "raid", b"only a directory")]:
        result = run("pin", a / path, kind, "server", "--default")
        assert result.returncode == 1 and cause in result.stderr
    with pytest.raises(OSError) as error:
        os.setxattr(a / "logs", "user.abacus.placement", b"raid=moon")
    assert error.value.errno == errno.EINVAL
    assert os.getxattr(b / "logs", "user.abacus.placement") == b" Raid = Client\n"


def test_metrics_are_served_on_loopback_only_when_asked_for(make_volume):
    server_port, mount_port = free_port(), free_port()
    volume = make_volume(1, "--metrics", str(server_port))
    mount, plain = volume.mount(f"metrics={mount_port}"), volume.mount()
    mount.pin("all", "client")
    mount.pin("raid", "server")
    with open(mount / HOSTILE, "wb", buffering=0) as file:
        file.write(bytes(100 * KIB))
        os.fsync(file.fileno())
        wait_until(lambda: scrape(server_port)["abacus_host_stacks"] == 1, "the server to count the stack")
        ours = scrape(mount_port)
    assert ours['abacus_volume_health{health="healthy"}'] == 1
    label = SHOWN.replace("\\", "\\\\").replace('"', '\\"')
    written, = [value for name, value in ours.items()
                if name.startswith(f'abacus_object_in_bytes_total{{path="/{label}",kind="cache"')]
    assert 100 * KIB <= written < 101 * KIB

    def listening(process):
        sockets = {os.readlink(each.path) for each in os.scandir(f"/proc/{process.pid}/fd")}
        rows = [line.split() for name in ("tcp", "tcp6") if os.path.exists(f"/proc/net/{name}")
                for line in open(f"/proc/net/{name}")]
        return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]

    assert listening(mount) == [f"0100007F:{mount_port:04X}"] and not listening(plain)
    (spare := volume.directory / "spare").mkdir()
    taken = run("mount", volume.address, spare, "--credential", volume.credential, "-o", f"metrics={mount_port}")
    assert taken.returncode == 1 and b"cannot serve metrics" in taken.stderr and not os.path.ismount(spare)


def test_a_pin_passes_over_a_server_that_hosts_nothing_and_holds_without_metering(make_volume):
    volume = make_volume(1, "--stacks", "0")
    mount = volume.mount("nometer")
    with open(mount / "file", "w+b", buffering=0) as file:
        file.write(b"before")
        assert run("pin", mount / "file", "raid", "server").returncode == 1
        file.write(b" after")
        os.fsync(file.fileno())
        assert mount.locations()["/file", "raid"] == "client"
    assert (mount / "file").read_bytes() == b"before after"

    willing = volume.add_server()
    wait_until(lambda: len(mount.status()["servers"]) == 2, "the mount to know of the server")
    mount.set_stack("cache,raid:1+1")

    def hosts_after_a_write(files):
        for file in files:
            file.write(b"more")
            os.fsync(file.fileno())
        raids = [each for each in mount.status()["objects"] if each["kind"] == "raid"]
        return {each["node"] for each in raids if each["path"] != "/file"}

    mount.pin("raid", "client", "file")
    files = [open(mount / str(number), "wb", buffering=0) for number in range(6)]
    for file in files:
        mount.pin("raid", "server", os.path.basename(file.name))
    assert hosts_after_a_write(files) == {willing.address}
    willing.kill()
    wait_until(lambda: hosts_after_a_write(files) == {None}, "the objects to come home")
    willing.start()
    wait_until(lambda: hosts_after_a_write(files) == {willing.address}, "the objects to go back", 90)
    for file in files:
        file.close()
