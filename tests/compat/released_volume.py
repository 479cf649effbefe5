"""Has a release write a volume and die, and sets today's code up on what it left.

The directory holds the servers' directories, credentials, a backup, etcd's keys, and a manifest in these sections:

  kept         every file under /kept, which is as it was at the backup
  later        every file under /later, which was changed while the last server was down
  half_done    the digests that each file may have, of those that were being written at the kill
  credentials  what `abacus credential list` gave
"""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import contents
import manifest
from etcd import PREFIX, Etcd, key_range
from half_done import crash_while_writing
from harness import Mount, Server, Volume, abacus, fsync_path, wait_until
from hosts import LOOPBACK

KINDS = ["plain", "etcd"]
MANIFEST, BACKUP, ETCD_KEYS = "manifest.json", "catalog.backup", "etcd-keys.json"
SERVERS, FIRST_PORT = 6, 7400
CANDIDATES = (0, 1, SERVERS - 1)
CREDENTIALS: dict[str, list[str]] = {
    "client": [], "second-admin": ["--role", "admin"], "server": ["--role", "server"],
    "subtree": ["--subtree", "/kept/names"], "read-only": ["--read-only"],
    "guest": ["--uid", str(contents.GUEST), "--gid", "4321"],
    "lasting": ["--expires", "36500d"], "expired": ["--expires", "1s"], "revoked": [],
}


def as_admin(volume: Volume, *arguments: Any) -> str:
    addresses = ",".join(each.address for each in volume.servers if each.child)
    return abacus(*arguments, "--volume", addresses, "--credential", volume.credential, program=volume.program)


def list_credentials(volume: Volume) -> dict[str, Any]:
    return {each["name"]: each for each in json.loads(as_admin(volume, "credential", "list", "--json"))["credentials"]}


def wait_until_healthy(mount: Mount, metadata_copies: int) -> None:
    def healthy() -> bool:
        report = mount.status()
        return bool(report["volume"]["health"] == "healthy" and report["volume"]["metadata_copies"] == metadata_copies
                    and all(each["state"] == "up" and not each["stale_stripes"] for each in report["servers"]))

    wait_until(healthy, "the volume to be healthy", 120)


def issue_credentials(volume: Volume) -> None:
    for name, options in CREDENTIALS.items():
        as_admin(volume, "credential", "issue", name, "-o", volume.directory / f"{name}.credential", *options)
    as_admin(volume, "credential", "revoke", "revoked")
    wait_until(lambda: bool(list_credentials(volume)["expired"]["state"] == "expired"), "a credential to expire")


def change_while_one_is_down(volume: Volume, mount: Mount, folder: str) -> None:
    """Leaves the last server with writes to catch up on, data to delete, and with etcd a journal to apply."""
    (mount / folder).mkdir()
    missed, deleted = (contents.create(mount, f"{folder}/{name}", "raid:4+2", contents.pattern(500, 5000))
                       for name in ("missed", "deleted"))
    fsync_path(mount / folder)
    volume.servers[-1].stop()
    wait_until(lambda: bool(mount.status()["servers"][-1]["state"] == "down"), "the server to be seen as down")
    contents.overwrite(missed, 0, contents.pattern(501, 4 * contents.UNIT))
    os.unlink(deleted)
    (mount / folder / "new").write_text("new")
    os.rename(missed, mount / folder / "renamed")
    fsync_path(mount / folder)
    wait_until(lambda: bool(mount.status()["servers"][-1]["stale_stripes"]), "a missed write")


def write(program: Path, kind: str, directory: Path) -> None:
    """Needs a private network. If it fails, it leaves its processes to the watchdog."""
    volume = Volume(directory)
    volume.program = program
    etcd = Etcd(directory / "etcd", [LOOPBACK]) if kind == "etcd" else None
    if etcd:
        etcd.start()
    for number in range(SERVERS):
        volume.add_server(*(etcd.options if etcd and number in CANDIDATES else []), port=FIRST_PORT + number)
    mount = volume.mount()
    wait_until_healthy(mount, len(CANDIDATES) if etcd else 1)

    contents.write_all(mount, "kept")
    issue_credentials(volume)
    # A new mount tells what was stored, where the old one would tell what it has cached.
    mount.unmount()
    mount = volume.mount()
    sections = {"kept": manifest.describe_tree(mount.path, "kept"), "credentials": list_credentials(volume)}
    as_admin(volume, "catalog", "backup", directory / BACKUP)
    change_while_one_is_down(volume, mount, "later")
    sections["later"] = manifest.describe_tree(mount.path, "later")
    assert volume.manager(mount) is volume.servers[0]
    sections["half_done"] = crash_while_writing(volume, mount, "half-done")
    manifest.save(sections, directory / MANIFEST)

    if etcd:
        assert etcd.count(f"{PREFIX}journal/") > 0
        records = etcd.as_root("/v3/kv/range", key_range(PREFIX))["kvs"]
        (directory / ETCD_KEYS).write_text(json.dumps({each["key"]: each.get("value", "") for each in records}))
        etcd.kill()


def take_over(volume: Volume, written: Path, etcd: Etcd | None) -> Any:
    """Gives an empty volume the stopped servers in `written`, and `etcd` their keys. Returns the manifest."""
    for path in written.iterdir():
        if not path.name.startswith("mount-"):
            shutil.move(path, volume.directory)
    if etcd:
        for key, value in json.loads((volume.directory / ETCD_KEYS).read_text()).items():
            etcd.as_root("/v3/kv/put", {"key": key, "value": value})
    for number in range(SERVERS):
        options = ["--join", volume.address, "--credential", volume.credential] if number else []
        options += etcd.options if etcd and number in CANDIDATES else []
        server = Server(volume.directory / f"server-{number}", options, (), LOOPBACK.address)
        server.address = f"{LOOPBACK.address}:{FIRST_PORT + number}"
        volume.servers.append(server)
    return json.loads((volume.directory / MANIFEST).read_text())
