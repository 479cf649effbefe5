"""A real etcd cluster, on loopback or on test hosts. Needs Debian's etcd-server and openssl."""

import base64
import http.client
import json
import random
import secrets
import shutil
import socket
import ssl
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from harness import Process, wait_until
from hosts import Host

PREFIX = "/abacus/"
USER = "abacus"


class Refused(Exception):
    pass


def encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def key_range(prefix: str) -> dict[str, str]:
    return {"key": encoded(prefix), "range_end": encoded(prefix[:-1] + chr(ord(prefix[-1]) + 1))}


def free_ports() -> Iterator[int]:
    """Below those that the kernel hands out, so that no connection takes one while its member is down."""
    lowest_automatic = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    ports = list(range(lowest_automatic // 2, lowest_automatic))
    random.SystemRandom().shuffle(ports)
    for port in ports:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        yield port


def make_certificate(path: Path, authority: Path | None = None, addresses: Sequence[str] = ()) -> Path:
    """Writes `path`, and its key beside it. Without an authority to sign it, it is one.

    None has a Common Name, since etcd's gateway refuses those when authentication is on."""
    command: list[Any] = ["openssl", "req", "-x509", "-config", "/dev/null", "-days", "7", "-subj", f"/O={path.stem}",
                          "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc",
                          "-out", path, "-keyout", path.with_suffix(".key")]
    if authority:
        # A member is also a client: of its peers, and of itself through the gateway.
        command += ["-CA", authority, "-CAkey", authority.with_suffix(".key"),
                    "-addext", "extendedKeyUsage=clientAuth" + (",serverAuth" if addresses else "")]
    else:
        command += ["-addext", "basicConstraints=critical,CA:TRUE", "-addext", "keyUsage=critical,keyCertSign"]
    if addresses:
        command += ["-addext", "subjectAltName=" + ",".join(f"IP:{each}" for each in addresses)]
    result = subprocess.run(command, capture_output=True)
    assert result.returncode == 0, result.stderr
    return path


class Member(Process):
    def __init__(self, cluster: "Etcd", name: str, host: Host, ports: Iterator[int]) -> None:
        super().__init__(cluster.directory / f"{name}.log", host.launcher)
        self.program = cluster.directory / "etcd"
        self.cluster, self.name, self.host = cluster, name, host
        self.port = next(ports)
        scheme = "https" if cluster.secure else "http"
        self.url = f"{scheme}://{host.address}:{self.port}"
        self.peer_url = f"{scheme}://{host.address}:{next(ports)}"

    def start(self) -> None:
        """Does not wait for it to serve, which takes a quorum."""
        folder = self.cluster.directory
        peers = ",".join(f"{each.name}={each.peer_url}" for each in self.cluster.members)
        arguments = ["--name", self.name, "--data-dir", folder / self.name, "--logger", "zap", "--log-level", "warn",
                     "--listen-client-urls", self.url, "--advertise-client-urls", self.url,
                     "--listen-peer-urls", self.peer_url, "--initial-advertise-peer-urls", self.peer_url,
                     "--initial-cluster", peers, "--initial-cluster-token", folder]
        for side in ("--", "--peer-") if self.cluster.secure else ():
            arguments += [f"{side}cert-file", folder / "member.pem", f"{side}key-file", folder / "member.key",
                          f"{side}trusted-ca-file", folder / "ca.pem", f"{side}client-cert-auth"]
        self.launch(arguments, lambda: True)

    def request(self, path: str, body: Any = None, token: str = "", seconds: float = 20) -> Any:
        """Asks from the member's own host, so that no partition is in the way."""
        def exchange() -> Any:
            connection = http.client.HTTPConnection(self.host.address, self.port, timeout=seconds)
            if context := self.cluster.tls:
                connection = http.client.HTTPSConnection(self.host.address, self.port, timeout=seconds, context=context)
            try:
                connection.request("GET" if body is None else "POST", path, None if body is None else json.dumps(body),
                                   {"Authorization": token} if token else {})
                response = connection.getresponse()
                if response.status != 200:
                    raise Refused(f"{self.name}: {path}: {response.read()!r}")
                return json.load(response)
            finally:
                connection.close()

        return self.host.call(exchange)

    def is_healthy(self) -> bool:
        assert self.child and self.child.poll() is None, f"{self.name} has ended:\n{self.log.read_text()}"
        try:
            return bool(self.request("/health", seconds=2)["health"] == "true")
        except (OSError, Refused, http.client.HTTPException):
            time.sleep(0.1)
            return False

    def is_leader(self) -> bool:
        status = self.request("/v3/maintenance/status", {})
        return bool(status.get("leader") == status["header"]["member_id"])


class Etcd:
    """One member on each of `hosts`. `directory` must be under one that a watchdog sweeps.

    A secure one wants TLS, a client certificate and a login, whose rights end at PREFIX."""

    def __init__(self, directory: Path, hosts: Sequence[Host], secure: bool = False) -> None:
        program = shutil.which("etcd")
        assert program, "etcd is missing; run tools/install-packages test"
        directory.mkdir()
        # The watchdog ends the programs that run from the test's own directory.
        shutil.copy(program, directory / "etcd")
        self.directory, self.secure = directory, secure
        self.password, self.root_password = secrets.token_hex(12), secrets.token_hex(12)
        self.login = directory / "login"
        self.tls: ssl.SSLContext | None = None
        ports = free_ports()
        self.members = [Member(self, f"member-{n}", host, ports) for n, host in enumerate(hosts)]
        if secure:
            authority = make_certificate(directory / "ca.pem")
            make_certificate(directory / "member.pem", authority, sorted({host.address for host in hosts}))
            client = make_certificate(directory / "client.pem", authority)
            self.tls = ssl.create_default_context(cafile=authority)
            self.tls.load_cert_chain(client, client.with_suffix(".key"))
            self.login.touch(0o600)
            self.login.write_text(f"{USER}:{self.password}\n")

    @property
    def options(self) -> list[str]:
        """For `abacus serve`."""
        options = ["--etcd", ",".join(each.url for each in self.members)]
        if self.secure:
            for option, name in {"ca": "ca.pem", "cert": "client.pem", "key": "client.key", "login": "login"}.items():
                options += [f"--etcd-{option}", str(self.directory / name)]
        return options

    def start(self) -> None:
        for member in self.members:
            member.start()
        self.wait_until_healthy()
        if self.secure:
            steps: list[tuple[str, Any]] = [
                ("user/add", {"name": "root", "password": self.root_password}),
                ("role/add", {"name": "root"}),
                ("user/grant", {"user": "root", "role": "root"}),
                ("user/add", {"name": USER, "password": self.password}),
                ("role/add", {"name": USER}),
                ("role/grant", {"name": USER, "perm": {"permType": "READWRITE", **key_range(PREFIX)}}),
                ("user/grant", {"user": USER, "role": USER}),
                ("enable", {}),
            ]
            for path, body in steps:
                self.members[0].request(f"/v3/auth/{path}", body)

    def wait_until_healthy(self) -> None:
        for member in self.members:
            wait_until(member.is_healthy, f"etcd's {member.name} to be healthy", 60)

    def as_root(self, path: str, body: Any) -> Any:
        member = next(each for each in self.members if each.child)
        login = {"name": "root", "password": self.root_password}
        token = member.request("/v3/auth/authenticate", login)["token"] if self.secure else ""
        return member.request(path, body, token)

    def count(self, prefix: str) -> int:
        """Of the keys that begin with it."""
        return int(self.as_root("/v3/kv/range", {**key_range(prefix), "count_only": True}).get("count", 0))

    def set_password(self, password: str) -> None:
        """Leaves the login file as it is."""
        self.as_root("/v3/auth/user/changepw", {"name": USER, "password": password})

    def kill(self) -> None:
        for member in self.members:
            if child := member.child:
                member.child = None
                child.kill()
                child.wait()
