"""A volume that a release wrote opens whole under today's code."""

import errno
import json
import os

import archive
import pytest
import released_volume
from checked_io import CheckedIo
from contents import GUEST, UNIT, overwrite, pattern
from harness import abacus, run, wait_until, write_synced
from layouts import count_old_layouts, wait_until_converted
from manifest import STACK, content_digest, describe, describe_tree, differences
from released_volume import BACKUP, CANDIDATES, list_credentials, wait_until_healthy
from syscalls import as_user, fails_with
from version_support import refusal, snapshot, usage, walked_usage

# Six servers on a busy machine are slow.
pytestmark = pytest.mark.deadline(1200)


@pytest.fixture(params=["recorded", pytest.param("fresh", marks=pytest.mark.full)])
def inherit(request, release, scratch, make_volume):
    """inherit(etcd) gives a volume that the release wrote, with no server started yet, and its manifest."""
    def make(etcd=None):
        kind, written = "etcd" if etcd else "plain", scratch / "written"
        if request.param == "recorded":
            archive.unpack(release.recorded, kind, written)
        else:
            released_volume.write(release.install(scratch) / "bin/abacus", kind, written)
        volume = make_volume(0)
        return volume, released_volume.take_over(volume, written, etcd)

    return make


def assert_tree(mount, manifest, folder):
    found = differences(manifest[folder], describe_tree(mount.path, folder))
    assert not found, "\n".join(found)


def assert_whole(mount, manifest):
    assert_tree(mount, manifest, "kept")
    assert_tree(mount, manifest, "later")
    assert {f"half-done/{name}" for name in os.listdir(mount / "half-done")} == set(manifest["half_done"])
    for path, allowed in manifest["half_done"].items():
        assert content_digest(mount / path) in allowed, path


def assert_sound(mount):
    result = run("check", mount)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()


def guest_can_read(path):
    return as_user(GUEST, "cat", path).returncode == 0


def assert_credentials_hold(volume, manifest):
    listed = list_credentials(volume)
    for name, was in manifest["credentials"].items():
        assert {key: listed[name][key] for key in was} == was

    def mount_as(name):
        return volume.mount(credential=volume.directory / f"{name}.credential")

    for name in ("client", "lasting"):
        assert (mount_as(name) / "kept/attributes/owned").read_text() == "owned"
    assert_sound(mount_as("second-admin"))
    assert (mount_as("subtree") / "soft").read_text() == "file"
    reader = mount_as("read-only")
    assert (reader / "kept/names/file").read_text() == "file"
    assert fails_with((reader / "refused").touch) == errno.EROFS
    guest = mount_as("guest")
    assert (guest / "kept/attributes/acl").read_text() == "acl"
    assert fails_with((guest / "kept/attributes/owned").read_text) == errno.EACCES
    (spare := volume.directory / "spare").mkdir()
    for name, why in (("revoked", b"has been revoked"), ("expired", b"expired at")):
        result = run("mount", volume.address, spare, "--credential", volume.directory / f"{name}.credential")
        assert result.returncode == 1 and why in result.stderr


def assert_parity_serves(volume, manifest):
    """Stops one server and then another, and reads each file that has parity enough through a new mount."""
    for down, server in enumerate(volume.servers[2:4], 1):
        server.stop()
        mount = volume.mount()
        files = {path: entry for path, entry in (manifest["kept"] | manifest["later"]).items()
                 if "content" in entry and int(entry["stack"].rpartition("+")[2]) >= down}
        assert len(files) > 10
        assert differences(files, {path: describe(mount / path) for path in files}) == []
        mount.unmount()
    for server in volume.servers[2:4]:
        server.start()


def assert_usable(volume, mount, manifest):
    """Old files take changes, and new ones take after their old directory."""
    expected = {}
    for path in (mount / "kept/templates").glob("*/large"):
        data, patch = path.read_bytes(), pattern(600, 9000)
        overwrite(path, UNIT - 4500, patch)
        expected[path.relative_to(mount.path)] = data[:UNIT - 4500] + patch + data[UNIT + 4500:]
    other = volume.mount()
    assert expected and [path for path, data in expected.items() if (other.path / path).read_bytes() != data] == []

    folder = "kept/attributes/defaults"
    write_synced(new := mount / folder / "new", b"new")
    assert new.stat().st_ino not in {entry["inode"] for entry in (manifest["kept"] | manifest["later"]).values()}
    assert os.getxattr(new, STACK).decode() == manifest["kept"][folder]["stack"]
    assert [guest_can_read(each) for each in (new, mount / "kept/attributes/acl", mount / "kept/attributes/owned")] \
        == [True, True, False]


def test_a_volume_that_was_killed_opens_whole_and_goes_on(inherit):
    volume, manifest = inherit()
    volume.restart()
    mount = volume.mount()
    assert_whole(mount, manifest)
    wait_until_healthy(mount, 1)
    assert_sound(mount)
    assert_credentials_hold(volume, manifest)
    assert_parity_serves(volume, manifest)
    wait_until_healthy(mount, 1)
    assert_usable(volume, mount, manifest)
    assert_sound(mount)


def test_a_standby_that_was_behind_takes_over_from_the_journal_in_etcd(inherit, make_etcd):
    volume, manifest = inherit(make_etcd())
    # It starts alone, so all that it can know of the last changes is in the journal.
    standby = volume.servers[-1]
    standby.start()
    mount = volume.mount(through=standby)
    assert {"later", *(f"later/{name}" for name in os.listdir(mount / "later"))} == set(manifest["later"])
    volume.restart()
    assert_whole(mount, manifest)
    wait_until_healthy(mount, len(CANDIDATES))
    assert_sound(mount)
    assert_usable(volume, mount, manifest)


def test_a_volume_keeps_its_format_until_it_is_upgraded_and_then_every_file_is_converted(inherit):
    volume, manifest = inherit()
    volume.restart()
    mount = volume.mount()
    wait_until_healthy(mount, 1)
    old_files = count_old_layouts(volume)
    load = CheckedIo(mount, "busy")
    try:
        load.expect_progress()
        assert mount.status()["volume"]["format"] == 1 and count_old_layouts(volume) > old_files > 30
        assert "abacus upgrade" in refusal("snapshot", "create", mount / "kept", "early")
        assert json.loads(abacus("upgrade", mount, "--json")) == {"format": 2, "previous_format": 1, "upgraded": True}
        for server in volume.servers[:2]:
            server.kill()
            server.start()
            load.expect_progress()
        wait_until_converted(volume, mount)
    finally:
        load.finish()
    assert json.loads(abacus("upgrade", mount, "--json")) == {"format": 2, "previous_format": 2, "upgraded": False}

    mount = volume.mount()
    assert mount.status()["volume"]["format"] == 2 and load.differing_files(mount.path) == []
    assert_whole(mount, manifest)
    wait_until_healthy(mount, 1)
    assert_sound(mount)
    assert_parity_serves(volume, manifest)
    wait_until(lambda: b"being converted" not in run("du", mount).stderr, "the conversion to be declared over", 60)
    assert usage(mount.path) == walked_usage(mount.path)
    assert usage(mount / "kept/names") == walked_usage(mount / "kept/names")
    taken = snapshot(mount / "kept", "converted")
    assert_usable(volume, mount, manifest)
    files = {path: entry["content"] for path, entry in manifest["kept"].items() if "content" in entry}
    assert {path: content_digest(taken / path.removeprefix("kept/")) for path in files} == files
    assert_sound(mount)


def test_a_backup_of_the_catalog_is_restored(inherit):
    volume, manifest = inherit()
    founder = volume.servers[0]
    abacus("catalog", "restore", founder.directory, "--from", volume.directory / BACKUP, "--replace")
    volume.restart()
    wait_until(lambda: "the restore is complete" in founder.log.read_text(), "the restore to be checked", 120)
    mount = volume.mount()
    assert os.listdir(mount) == ["kept"]
    assert_tree(mount, manifest, "kept")
    assert list_credentials(volume)["revoked"]["state"] == "revoked"
    abacus("check", mount, "--repair")
    assert_sound(mount)
