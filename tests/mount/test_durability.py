"""What was synced is there afterwards, whatever died."""

import contextlib
import os
import random
import shutil
import subprocess
import threading

import pytest
from harness import CHECKOUT, KIB, MIB, abacus, fsync_path, noise, status, wait_until, write_synced

SIZES = [0, 1, 4 * KIB, 64 * KIB + 1, MIB - 1, 5 * MIB + 123]


def write_files(folder):
    files = {f"file-{size}": noise(size, size) for size in SIZES}
    for name, data in files.items():
        write_synced(folder / name, data)
    return files


def differing(folder, files):
    return [name for name, data in files.items() if (folder / name).read_bytes() != data]


def describe_tree(root):
    listing = ["find", ".", "-type", "d", "-printf", "%p %m %T@\n", "-o", "-printf", "%p %y %m %U %s %n %T@ %l\n"]
    return sorted(subprocess.run(listing, cwd=root, stdout=subprocess.PIPE, check=True).stdout.splitlines())


@pytest.mark.sanitize
@pytest.mark.parametrize("place", ["client", "server"])
def test_all_that_was_synced_survives_the_death_of_every_process(volume, mount, place):
    mount.pin("all", place)
    files = write_files(mount)
    rng = random.Random(1)
    model = bytearray(files["file-1048575"])
    with open(mount / "file-1048575", "r+b", buffering=0) as file:
        for _ in range(20):
            offset, data = rng.randrange(len(model)), rng.randbytes(rng.randrange(1, 9000))
            model[offset:offset + len(data)] = data
            os.pwrite(file.fileno(), data, offset)
        os.fdatasync(file.fileno())
    files["file-1048575"] = model
    (mount / "folder").mkdir()
    for n in range(50):
        files[f"folder/{n}"] = noise(n, 300 * n)
        (mount / f"folder/{n}").write_bytes(files[f"folder/{n}"])
    os.rename(mount / "file-1", mount / "folder/renamed")
    files["folder/renamed"] = files.pop("file-1")
    fsync_path(mount / "folder")

    volume.crash()
    volume.restart()
    assert differing(mount, files) == []
    assert not (mount / "file-1").exists()


def test_a_crash_in_mid_stream_keeps_every_acknowledged_record(volume, mount):
    acknowledged = []

    def append_until_cut_off(descriptor):
        try:
            while True:
                record = noise(len(acknowledged), 5000)
                assert os.write(descriptor, record) == len(record)
                os.fsync(descriptor)
                acknowledged.append(record)
        except OSError:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    writer = threading.Thread(target=append_until_cut_off, args=[os.open(mount / "log", os.O_WRONLY | os.O_CREAT)])
    writer.start()
    wait_until(lambda: len(acknowledged) >= 100, "100 records")
    volume.crash()
    writer.join()
    volume.restart()
    assert (mount / "log").read_bytes().startswith(b"".join(acknowledged))


@pytest.mark.parametrize("victim, how", [(1, "stop"), (2, "kill")])
def test_everything_reads_with_one_data_server_of_three_gone(volume, mount, victim, how):
    files = write_files(mount)
    mount.unmount()
    getattr(volume.servers[victim], how)()
    mount.start()
    assert differing(mount, files) == []
    wait_until(lambda: mount.status()["volume"]["health"] == "degraded", "status to say so")
    assert [each["state"] == "down" for each in mount.status()["servers"]] == [n == victim for n in range(3)]

    volume.restart()
    wait_until(lambda: mount.status()["volume"]["health"] == "healthy", "the volume to heal")


@pytest.mark.sanitize
def test_a_tree_survives_down_and_up_and_a_second_mount_sees_it(scratch, local):
    directory, mountpoint = local
    tree = scratch / "tree"
    shutil.copytree(CHECKOUT / "rpc", tree)
    write_files(tree)
    os.link(tree / "file-4096", tree / "system/hard")
    (tree / "soft").symlink_to("system/hard")
    os.chown(tree / "file-1", 1234, 5678)
    (tree / "file-0").chmod(0o400)

    abacus("up", directory, mountpoint)
    subprocess.run(["cp", "-a", tree, mountpoint], check=True)
    abacus("down", directory)
    abacus("up", directory, mountpoint)
    second = scratch / "second"
    second.mkdir()
    manager = status(mountpoint)["volume"]["manager"]
    abacus("mount", manager, second, "--credential", directory / "server-0/admin.credential")
    for copy in (mountpoint / "tree", second / "tree"):
        subprocess.run(["diff", "-r", tree, copy], check=True)
        assert describe_tree(copy) == describe_tree(tree)
    subprocess.run(["umount", second], check=True)


@pytest.mark.parametrize("how", ["unmount", "stop"])
def test_a_mount_that_ends_in_good_order_saves_what_was_not_synced(volume, mount, how):
    (mount / "file").write_bytes(noise(1, 3 * MIB))
    getattr(mount, how)()
    volume.crash()
    volume.restart()
    assert differing(mount, {"file": noise(1, 3 * MIB)}) == []
