"""What was built against a release runs, without being rebuilt, on today's library and in today's sandbox."""

import os
import subprocess
from pathlib import Path

import pytest
from app_support import prefix
from harness import abacus, wait_until
from interface import library_in
from programs import program, tally_plugin

pytestmark = pytest.mark.full


def run_on(installation, built, *arguments, **variables):
    """Every symbol is bound at the start, so one that is missing fails even if it is not called."""
    folder = library_in(installation).parent
    environment = os.environ | {"LD_LIBRARY_PATH": str(folder), "LD_BIND_NOW": "1"} | variables
    assert f"{folder}/libabacus.so" in subprocess.check_output(["ldd", built], env=environment, text=True)
    return subprocess.check_output([built, *arguments], env=environment, text=True, timeout=120)


def test_the_notes_example_reopens_the_volume_that_it_embedded_and_connects(release, released_prefix, make_volume):
    notes = program(release, release.source / "examples/notes.cc")
    volume = make_volume(0)
    embedded = volume.directory / "server-0"
    assert run_on(released_prefix, notes, embedded, "/notes", "one") == "one\n"
    assert run_on(prefix(), notes, embedded, "/notes", "two") == "one\ntwo\n"
    volume.add_server()
    login = {"ABACUS_CREDENTIAL": str(volume.credential)}
    assert run_on(prefix(), notes, volume.address, "/notes", "three", **login) == "one\ntwo\nthree\n"
    assert run_on(released_prefix, notes, volume.address, "/notes", "four", **login) == "one\ntwo\nthree\nfour\n"


def test_every_call_of_the_library_means_what_it_did(release, make_volume):
    built = program(release, Path(__file__).with_name("every_call.cc"))
    volume = make_volume(1)
    run_on(prefix(), built, volume.address, volume.credential, tally_plugin(release).parent)
    assert (volume.mount() / "view").read_text() == "2\n"


def test_the_tally_plugin_runs_on_either_side(release, monkeypatch, make_volume):
    monkeypatch.setenv("ABACUS_PLUGIN_PATH", str(tally_plugin(release).parent))
    mount = make_volume(1).mount()
    (mount / "log").write_text("b 1\na 2\nb 3\n" * 100_000)
    abacus("view", mount / "log", mount / "counts", "tally", "1")
    for place in ("server", "client"):
        mount.pin("all", place)
        with open(mount / "counts") as view:
            wait_until(lambda: mount.locations().get(("/log", "tally")) == place, f"the plug-in to be on the {place}")
            assert view.read() == "100000 a\n200000 b\n"
