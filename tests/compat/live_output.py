"""The JSON fields and metrics of a running volume, as the facts of interface.py."""

import http.client
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from contents import has_versions
from harness import KIB, Volume, abacus, run, wait_until

METRICS_PORTS = {"server": 9100, "mount": 9101}
TYPE_NAMES = {dict: "object", list: "list", str: "string", bool: "boolean", int: "integer", float: "number",
              type(None): "null"}
# Labels whose values are names that a query would spell out.
ENUMERATED_LABELS = {"health"}


def fields(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """The path and type of everything in a JSON value."""
    if path:
        yield path, TYPE_NAMES[type(value)]
    if isinstance(value, dict):
        for name, member in value.items():
            yield from fields(member, f"{path}.{name}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")


def json_facts(command: str, value: Any) -> set[str]:
    found = set(fields(value))
    if command == "explain":
        # Its figures are measured. One may happen to be whole, or be null because it is not finite.
        found = {(path, "number" if kind in ("integer", "null") and not path.endswith((".node", ".cut")) else kind)
                 for path, kind in found}
    return {f"json {command} {path} {kind}" for path, kind in found}


def metric_facts(process: str) -> set[str]:
    connection = http.client.HTTPConnection("127.0.0.1", METRICS_PORTS[process], timeout=60)
    try:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    finally:
        connection.close()
    facts = {f"{name} {kind}" for name, kind in re.findall(r"^# TYPE (abacus_\w+) (\w+)", text, re.M)}
    for name, labels in re.findall(r"^(abacus_\w+)\{(.*)\} ", text, re.M):
        for label, value in re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels):
            facts.add(f"{name} label {label}" + (f"={value}" if label in ENUMERATED_LABELS else ""))
    return {f"metric {process} {fact}" for fact in facts}


def version_facts(program: Path, top: Path) -> set[str]:
    """Of snapshots, forks and quotas. The name of `top` is not UTF-8."""
    def facts(command: str, *operands: Any) -> set[str]:
        output = run(*command.split("-"), *operands, "--json", program=program).stdout
        return json_facts(command, json.loads(output))

    (origin := top / "origin").mkdir()
    (origin / top.name).touch()
    found = facts("quota-get", origin)
    abacus("quota", "set", origin, "--bytes", "1M", "--files", "10", program=program)
    abacus("snapshot", "create", origin, top.name, program=program)
    abacus("snapshot", "schedule", origin, "minutely=1,hourly=1,daily=1,weekly=1,monthly=1", program=program)
    wait_until(lambda: len(os.listdir(origin / ".snapshots")) > 1, "the schedule to be followed")
    abacus("fork", origin, top / "fork", program=program)
    for side in origin, top / "fork":
        (side / top.name).rename(side / f"{top.name}-{side.name}")
    return (found | facts("quota-get", origin) | facts("du", origin) | facts("snapshot-list", origin)
            | facts("diff", origin / ".snapshots" / top.name, origin) | facts("merge", top / "fork")
            | facts("snapshot-restore", origin, top.name))


def survey(program: Path, directory: Path) -> set[str]:
    """Brings a volume to where every list has entries and every optional field shows.

    Needs a private network. If it fails, it leaves its processes to the watchdog."""
    def ask(*arguments: Any) -> Any:
        return json.loads(abacus(*arguments, "--json", program=program))

    volume = Volume(directory)
    volume.program = program
    volume.add_server("--metrics", str(METRICS_PORTS["server"]))
    mount = volume.mount(f"metrics={METRICS_PORTS['mount']}")
    # A path that is not UTF-8 comes with path_hex.
    (folder := mount / "\udcff").mkdir()
    admin = ["--volume", volume.address, "--credential", volume.credential]
    abacus("credential", "issue", "guest", "-o", directory / "guest.credential", "--subtree", f"/{folder.name}",
           "--uid", "7", "--expires", "1d", *admin, program=program)
    facts = json_facts("credential-list", ask("credential", "list", *admin))

    mount.pin("all", "client")
    with open(folder / "file", "wb", buffering=0) as file:
        def explain_after_work() -> Any:
            os.pwrite(file.fileno(), bytes(64 * KIB), 0)
            os.fsync(file.fileno())
            answer = ask("explain", folder / "file")
            return answer if any(path.endswith(".price") for path, _ in fields(answer)) else None

        for place in ("server", "client", "server"):
            mount.pin("raid", place)
            facts |= json_facts("explain", wait_until(explain_after_work, "explain to give a server's price"))
        facts |= json_facts("status", ask("status", mount, "--all"))
        facts |= metric_facts("server") | metric_facts("mount")
    if has_versions(program):
        facts |= version_facts(program, folder)
    volume.stop()
    return facts
