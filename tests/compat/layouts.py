"""Which files still have a layout of format 1. It reads a backup of the catalog, and so takes no status on trust."""

import ctypes
import json
import stat
import subprocess
from collections.abc import Iterator
from typing import Any

from harness import CHECKOUT, MIB, Mount, Volume, wait_until
from released_volume import as_admin

MOST_PIECE_BYTES = 16 * MIB


def decode(schema: str, struct: str, messages: bytes) -> list[Any]:
    """Each `Data` becomes a list of its bytes."""
    text = subprocess.check_output(["capnp", "convert", "packed:json", "--short", "-I.", schema, struct],
                                   input=messages, cwd=CHECKOUT)
    return [json.loads(line) for line in text.splitlines()]


def pieces_in(backup: bytes) -> Iterator[bytes]:
    """fs/manager/replication/backup.h has the form of the file."""
    decompress = ctypes.CDLL("libzstd.so.1").ZSTD_decompress
    decompress.argtypes, decompress.restype = [ctypes.c_char_p, ctypes.c_size_t] * 2, ctypes.c_size_t
    plain, rest = ctypes.create_string_buffer(MOST_PIECE_BYTES), backup.partition(b"\n")[2]
    while rest:
        end = 4 + int.from_bytes(rest[:4], "little")
        frame, rest = rest[5:end], rest[end:]
        size = decompress(plain, len(plain), frame, len(frame))
        assert size <= len(plain), "the backup is damaged"
        yield ctypes.string_at(plain, size)


def count_old_layouts(volume: Volume) -> int:
    """A layout of format 1 lists its servers, where a newer one names groups."""
    backup = volume.directory / "layouts.backup"
    as_admin(volume, "catalog", "backup", backup)
    pieces = decode("fs/manager/replication/piece.capnp", "Piece", b"".join(pieces_in(backup.read_bytes())))
    records = [bytes(change["value"][0]["value"]) for piece in pieces for change in piece.get("changes", [])
               if change["key"][0] == ord("i")]
    files = [each for each in decode("volume/inode.capnp", "Inode", b"".join(records)) if stat.S_ISREG(each["mode"])]
    assert files
    return sum(bool(each["layout"].get("servers")) for each in files)


def wait_until_converted(volume: Volume, mount: Mount) -> None:
    wait_until(lambda: count_old_layouts(volume) == 0, "every file to be converted", 180)
    wait_until(lambda: bool(mount.status()["upkeep"]["activity"] == "none"), "status to show no more work", 60)
