"""Newer etcd's refusals and wording, from a proxy on loopback in front of the real one."""

import http.client
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from etcd import PREFIX, encoded
from harness import Server, wait_until, write_synced

CURE = "--auto-compaction-retention"


class AsNewerEtcd(BaseHTTPRequestHandler):
    """Forbids compaction, and words errors as 3.6 does. `server.refusals` are answers to give first."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        request = self.rfile.read(int(self.headers["Content-Length"]))
        refusals = self.server.refusals.get(self.path)
        if self.path == "/v3/kv/compaction":
            status, reply = 403, {"code": 7, "message": "etcdserver: permission denied"}
        elif refusals:
            status, reply = refusals.pop()
        elif self.path == "/v3/auth/authenticate":
            status, reply = 200, {"token": "token"}
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self.server.member.port, timeout=20)
            connection.request("POST", self.path, request)
            response = connection.getresponse()
            status, reply = response.status, json.load(response)
            connection.close()
            reply.pop("error", None)
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        self.server.answered.append((self.path, status))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def proxy(make_etcd):
    server = ThreadingHTTPServer(("127.0.0.1", 0), AsNewerEtcd)
    server.member, server.refusals, server.answered = make_etcd().members[0], {}, []
    server.options = ["--etcd", f"http://127.0.0.1:{server.server_port}"]
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_manager_that_may_not_compact_names_the_cure_unless_etcd_compacts(proxy, make_volume):
    volume = make_volume(1, *proxy.options)
    [server] = volume.servers
    wait_until(lambda: CURE in server.log.read_text(), "the warning", 10)
    server.stop()

    latest = proxy.member.request("/v3/kv/range", {"key": encoded(PREFIX)})["header"]["revision"]
    proxy.member.request("/v3/kv/compaction", {"revision": latest})
    server.start()
    wait_until(lambda: ("/v3/kv/range", 400) in proxy.answered, "a look at the history")
    write_synced(volume.mount() / "file", b"text")
    assert server.log.read_text().count(CURE) == 1


def test_a_stale_token_is_renewed_when_the_error_has_only_a_message(scratch, proxy, make_volume):
    (scratch / "login").write_text("abacus:secret\n")
    make_volume(1, *proxy.options, "--etcd-login", scratch / "login")

    def logins():
        return proxy.answered.count(("/v3/auth/authenticate", 200))

    before = logins()
    proxy.refusals["/v3/kv/txn"] = [(400, {"code": 3, "message": "etcdserver: revision of auth store is old"})]
    wait_until(lambda: logins() > before, "a new login", 10)


def test_an_etcd_that_is_over_its_quota_is_named_with_the_cure(proxy, make_volume):
    proxy.member.request("/v3/maintenance/alarm", {
        "action": "ACTIVATE", "alarm": "NOSPACE",
        "memberID": proxy.member.request("/v3/maintenance/status", {})["header"]["member_id"]})
    volume = make_volume(0)
    server = Server(volume.directory / "server-0", proxy.options, (), "127.0.0.1")
    volume.servers.append(server)
    server.launch(server.arguments, lambda: "database space exceeded" in server.log.read_text())
    assert "database space exceeded; free it with etcdctl's 'compact', 'defrag'" in server.log.read_text()
