"""The exact text of --json, which scripts may match."""

import json
import os
import re
import struct

import pytest
from harness import abacus

pytestmark = pytest.mark.servers(1)

ODD_NAME = bytes(range(1, 32)) + b'"\\\x7f\xff\xe2\x80 ' + "\x85\u202e\u2066é\ufffd😀".encode()
ODD_PATH = ('"path": "/' + "".join(f"\\u{each:04x}" for each in range(1, 32))
            + '\\"\\\\\\u007f\\ufffd\\ufffd\\ufffd \\u0085\\u202e\\u2066é\ufffd😀", '
            + f'"path_hex": "2f{ODD_NAME.hex()}", ')


def laid_out(report):
    """A line for each member, and for each item of a member that is a list."""
    def lines(value):
        if value and isinstance(value, list):
            return "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        return json.dumps(value)
    return "{\n  " + ",\n  ".join(f'"{name}": {lines(value)}' for name, value in report.items()) + "\n}\n"


def test_each_member_and_each_item_of_a_list_has_a_line(volume, mount):
    abacus("credential", "issue", "guest", "-o", volume.directory / "guest", "--uid", "4000000000", "--expires", "1d",
           "--volume", volume.address, "--credential", volume.credential)
    credentials = abacus("credential", "list", "--json", "--volume", volume.address, "--credential", volume.credential)
    assert '"uid": 4000000000, ' in credentials and '"expires": null, ' in credentials
    for text in (abacus("status", mount, "--json"), credentials):
        assert text == laid_out(json.loads(text))


def test_names_and_reals_have_one_spelling(mount):
    with open(mount / os.fsdecode(ODD_NAME), "wb", buffering=0) as file:
        file.write(b"text")
        status, explained = abacus("status", mount, "--json"), abacus("explain", mount, "--json")
    assert f'\n    {{{ODD_PATH}"kind": "cache", "location": "client", "node": null, "pinned": false, ' in status
    assert f'\n    {{{ODD_PATH}"reason": ' in explained

    reals = []
    json.loads(explained, parse_float=reals.append, parse_constant=pytest.fail)
    assert reals
    for text in reals:
        assert re.fullmatch(r"\d+(\.\d*[1-9])?(e[-+]\d\d)?", text)
        digits = len(text.split("e")[0].replace(".", "").strip("0"))
        as_float = struct.pack("f", float(text))
        assert digits == 1 or struct.pack("f", float(f"{float(text):.{digits - 1}g}")) != as_float, text
