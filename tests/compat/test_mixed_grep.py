"""grep with a mount and a server of different releases."""

import pytest
from harness import ABACUS, abacus, wait_until
from mount.test_grep import expect_as_grep

pytestmark = pytest.mark.full

TEXT = "Échec\nÉtat\nxa\nxA\nxab\nother\n"
NEWER = (["-E", "Échec|État"], ["-E", "xa|x[aA]"], ["-w", "xa"], ["-b", "-A1", "-m1", "xa"])


def mixed_mount(make_volume, server, client):
    volume = make_volume(0)
    volume.program = server
    volume.add_server(*(["--format", "1"] if server == ABACUS else []))
    volume.program = client
    mount = volume.mount()
    (mount / "text").write_text(TEXT)
    mount.pin("filter", "server")
    return mount


def filter_of_view(mount, name, *arguments):
    """What the view holds, and status's entry for its filter once that has moved or been refused."""
    def placed():
        return [each for each in mount.status()["objects"] if each["kind"] == "filter" and each["stack"] > newest
                and (each["location"] == "server" or each["refusal"])]

    abacus("view", mount / "text", mount / name, "grep", *arguments, program=mount.program)
    newest = max(each["stack"] for each in mount.status()["objects"])
    with open(mount / name) as view:
        [entry] = wait_until(placed, "the filter to be placed")
        return view.read(), entry


def test_a_released_server_runs_only_what_it_gets_right(released_prefix, make_volume):
    mount = mixed_mount(make_volume, released_prefix / "bin/abacus", ABACUS)
    for arguments in NEWER:
        expect_as_grep(mount, *arguments, "text")
    text, entry = filter_of_view(mount, "refused", "-E", "Échec|État")
    assert (text, entry["location"]) == ("Échec\nÉtat\n", "client") and "upgrade" in entry["refusal"]
    text, entry = filter_of_view(mount, "taken", "-nE", "other|xab")
    assert (text, entry["location"]) == ("5:xab\n6:other\n", "server")


def test_a_released_mount_gets_right_answers_from_todays_server_and_command(released_prefix, make_volume):
    mount = mixed_mount(make_volume, ABACUS, released_prefix / "bin/abacus")
    text, entry = filter_of_view(mount, "view", "-nE", "Échec|État")
    assert (text, entry["location"]) == ("1:Échec\n2:État\n", "server")
    mount.pin("filter", "client")
    for arguments in NEWER:
        expect_as_grep(mount, *arguments, "text")
