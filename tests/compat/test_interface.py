"""Every command, flag, mount option, JSON field, metric, symbol and schema that a release offered is still there."""

import subprocess

import interface
import live_output
import pytest
import schemas
from app_support import prefix
from harness import ABACUS, CHECKOUT


def recorded(release, *kinds):
    facts = set((release.recorded / "interface.txt").read_text().splitlines())
    assert {fact.split()[0] for fact in facts} >= set(kinds)
    return {fact for fact in facts if not kinds or fact.split()[0] in kinds}


def assert_kept(released, today):
    problems = "\n".join(interface.broken(released, today))
    assert not problems, subprocess.check_output(["c++filt"], input=problems, text=True)


def test_commands_flags_and_mount_options_are_still_there(release, scratch):
    released = recorded(release, "command", "flag", "operand", "required", "mount-option")
    assert_kept(released, interface.command_line(prefix(), scratch))


def test_the_librarys_symbols_and_the_installed_files_are_still_there(release):
    assert_kept(recorded(release, "symbol", "soname", "file"), interface.library(prefix()) | interface.files(prefix()))


def test_json_fields_and_metrics_are_still_there(release, scratch):
    assert_kept(recorded(release, "json", "metric"), live_output.survey(ABACUS, scratch / "volume"))


def test_every_field_of_the_schemas_is_where_it_was(release, tmp_path):
    released = set((release.recorded / "schemas.txt").read_text().splitlines())
    assert released and sorted(released - schemas.listing(CHECKOUT, tmp_path / "schemas.txt")) == []


def test_more_may_be_offered_but_nothing_taken_away_or_newly_required():
    released = {"command abacus up", "flag abacus up --old", "required abacus up 1"}
    more = {"command abacus new", "required abacus new --must", "flag abacus up --new"}
    assert interface.broken(released, released - {"required abacus up 1"} | more) == []
    assert interface.broken(released, {"command abacus up", "required abacus up --must"}) == [
        "gone: flag abacus up --old", "new: required abacus up --must"]


@pytest.mark.full
def test_the_recording_has_all_that_the_release_offers(release, released_prefix, scratch):
    assert interface.survey(released_prefix, scratch / "survey") == recorded(release)
