"""Listening on names and dialling them, on test hosts that each have an /etc/hosts of their own."""

import socket
import subprocess

import pytest
from harness import ABACUS
from hosts import Network, configure


def launcher(scratch, host, name, lines):
    """Runs a command on that host, which is called `name`."""
    hosts = scratch / f"hosts-{name}"
    hosts.write_text("127.0.0.1 localhost\n" + "".join(f"{line}\n" for line in lines))
    script = 'mount --bind "$0" /etc/hosts && hostname "$1" && shift && exec "$@"'
    return [*host.launcher, "unshare", "--mount", "--uts", "sh", "-c", script, hosts, name]


def accepts(host, address, server):
    """Whether a connection from `host` to that address reaches the server's port."""
    def connect():
        try:
            socket.create_connection((address, int(server.address.rpartition(":")[2])), 10).close()
        except ConnectionRefusedError:
            return False
        return True
    return host.call(connect)


@pytest.fixture
def network(scratch):
    return Network(scratch / "network", 3)


@pytest.mark.parametrize("own_line", ["127.0.1.1 first.example first", "127.0.0.1 first"])
def test_a_server_on_its_own_name_is_reached_though_the_name_is_loopback_there(scratch, network, make_volume, own_line):
    first, second, _ = network.hosts
    volume = make_volume(0)
    founder = volume.add_server(launcher=launcher(scratch, first, "first", [own_line, f"{second.address} second"]),
                                host="first")
    assert founder.address.startswith("first:")
    assert accepts(second, first.address, founder)
    on_second = launcher(scratch, second, "second", ["127.0.1.1 second", f"{first.address} first"])
    joiner = volume.add_server(launcher=on_second, host="second")
    assert accepts(first, second.address, joiner)


@pytest.mark.parametrize("name", ["localhost", "127.0.1.1", "alias"])
def test_a_server_that_was_asked_for_loopback_stays_there(scratch, network, make_volume, name):
    first, second, _ = network.hosts
    on_first = launcher(scratch, first, "first", ["127.0.1.1 first", "127.0.0.2 alias"])
    assert not accepts(second, first.address, make_volume(0).add_server(launcher=on_first, host=name))


def test_a_name_is_served_on_each_of_its_addresses_that_the_machine_has(scratch, network, make_volume):
    first, second, third = network.hosts
    other = "198.18.0.101"
    configure(first, [f"address add {other}/24 dev eth0"])
    lines = [f"{address} store" for address in (third.address, first.address, other, other)]
    server = make_volume(0).add_server("--metrics", "store:9100", launcher=launcher(scratch, first, "first", lines),
                                       host="store")
    for address in (first.address, other):
        assert accepts(second, address, server)
        second.call(lambda: socket.create_connection((address, 9100), 10).close())
    assert not accepts(first, "127.0.0.1", server)


def test_a_name_is_dialled_past_an_address_that_drops_packets(scratch, network, make_volume):
    client, silent, home = network.hosts
    volume = make_volume(0)
    server = volume.add_server(launcher=launcher(scratch, home, "home", [f"{home.address} store"]), host="store")
    network.isolate(silent)
    on_client = launcher(scratch, client, "client", [f"{silent.address} store", f"{home.address} store"])
    listed = subprocess.run([*on_client, ABACUS, "credential", "list", "--volume", server.address,
                             "--credential", volume.credential], capture_output=True, text=True)
    assert listed.returncode == 0 and "admin" in listed.stdout, listed.stderr
