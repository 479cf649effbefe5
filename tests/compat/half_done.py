"""Kills every process of a volume at a moment when writes are half done.

Servers are paused to hold each write at its step, and their files are searched to see that it has got there."""

import contextlib
import os
import threading
from pathlib import Path

from contents import create, pattern
from harness import KIB, Mount, Server, Volume, fsync_path, wait_until
from manifest import digest

# Small enough for a store to keep the bytes in the same record of RocksDB's log as the prepared write.
PATCH_BYTES = 8 * KIB


def has_logged(server: Server, data: bytes) -> bool:
    for log in server.directory.glob("**/*.log"):
        with contextlib.suppress(FileNotFoundError):
            if data[:64] in log.read_bytes():
                return True
    return False


def start_write(path: Path, data: bytes) -> threading.Thread:
    """The thread ends when the mount is killed.

    `data` must replace the whole of a cached file. Any other write first reads, and so may wait for a paused server."""
    descriptor = os.open(path, os.O_WRONLY)

    def write() -> None:
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, data, 0)
            os.fsync(descriptor)
        with contextlib.suppress(OSError):
            os.close(descriptor)

    thread = threading.Thread(target=write)
    thread.start()
    return thread


def crash_while_writing(volume: Volume, mount: Mount, folder: str) -> dict[str, list[str]]:
    """Returns the digests that each file may have afterwards. servers[0] must be the manager."""
    manager, *others = running = [each for each in volume.servers if each.child]
    (mount / folder).mkdir()
    mount.pin("all", "client")
    old_mirrored, new_mirrored = pattern(400, PATCH_BYTES), pattern(401, PATCH_BYTES)
    old_copied, new_copied = pattern(402, PATCH_BYTES), pattern(403, PATCH_BYTES)
    mirrored = create(mount, f"{folder}/prepared-everywhere", "cache,raid:1+1", old_mirrored)
    copied = create(mount, f"{folder}/prepared-in-part", f"cache,raid:1+{len(running) - 1}", old_copied)
    unsynced = create(mount, f"{folder}/unsynced", "cache,raid:2+1", b"synced")
    orphan = os.open(create(mount, f"{folder}/unlinked", "cache,raid:2+1", pattern(404, 5000)), os.O_RDONLY)
    os.unlink(mount / folder / "unlinked")
    fsync_path(unsynced)
    fsync_path(mount / folder)

    mirrors = [each for each in running if has_logged(each, old_mirrored)]
    assert len(mirrors) == 2
    prompt, late = mirrors
    deaf = next(each for each in others if each not in mirrors)
    with unsynced.open("ab") as file:
        file.write(b" and more")
    late.pause()
    deaf.pause()
    writers = [start_write(mirrored, new_mirrored), start_write(copied, new_copied)]
    wait_until(lambda: has_logged(prompt, new_mirrored), "the first mirror to prepare")
    wait_until(lambda: has_logged(manager, new_copied), "the first of the copies to prepare")
    # With the writer stopped, nobody tells the mirrors that both have prepared.
    mount.pause()
    manager.pause()
    late.resume()
    wait_until(lambda: has_logged(late, new_mirrored), "the second mirror to prepare")
    volume.crash()
    for writer in writers:
        writer.join()
    with contextlib.suppress(OSError):
        os.close(orphan)

    # A write that is prepared everywhere may have been acknowledged, for all that the servers know.
    allowed = {mirrored: [new_mirrored], copied: [old_copied, new_copied], unsynced: [b"synced", b"synced and more"]}
    return {str(path.relative_to(mount.path)): [digest(each) for each in forms] for path, forms in allowed.items()}
