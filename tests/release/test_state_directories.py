"""A real agent takes over each state directory that a release left in an incident, and carries the incident on."""

import json
import shutil
import time
from contextlib import contextmanager

import pytest

from gridmend.messages.outbound import Command
from tests.release.pin import LOCKED
from tests.release.released import RELEASE, SITE
from tests.support.millbrook import gridmend
from tests.support.rig import FAULT, Rig

pytestmark = pytest.mark.parametrize("ending", ["killed", "stopped"])


def exported(state_dir):
    return [json.loads(line) for line in gridmend("journal", "--state-dir", state_dir).stdout.splitlines()]


@contextmanager
def taken_over(folder, name, *, last_took_effect):
    """The field is as the recorded commands left it. Only the journal knows where the fault is."""
    shutil.copytree(RELEASE / "state" / name, folder / "state")
    stored = exported(folder / "state")
    sent = [Command.model_validate(line["body"]) for line in stored if line["name"] == "command"]
    with Rig(folder, SITE) as rig:
        rig.field.strike(FAULT, time.time())
        for command in sent if last_took_effect else sent[:-1]:
            rig.field.finish(command, time.time())
        rig.report()
        agent = rig.start()
        rig.wait_for_state(lambda state: state.phase != "reading-field")
        yield rig
        assert rig.state.faults == (FAULT,)
        assert rig.state.incident_id == next(line["body"]["incident_id"] for line in stored if line["name"] == "plan")
        assert {command.command_id for command in sent}.isdisjoint(command.command_id for command in rig.commands)
        agent.kill()
    assert exported(folder / "state")[: len(stored) - 1] == stored[:-1]  # a new checkpoint may replace the last


def play_until_restored(rig, kw):
    rig.play_until(lambda: rig.state.phase == "restored" and rig.state.restored_kw >= kw)
    assert rig.field.snapshot.restored_kw(rig.field.network) == pytest.approx(rig.state.restored_kw, rel=0.01)


def test_a_lock_and_a_pause_still_stand(tmp_path, ending):
    with taken_over(tmp_path, f"locked-and-paused-{ending}", last_took_effect=False) as rig:
        assert (rig.state.phase, rig.state.paused, rig.commands) == ("held", True, [])
        assert ("device-locked", LOCKED) in [(alarm.code, alarm.device) for alarm in rig.state.alarms]
        rig.cli("resume").check_returncode()
        play_until_restored(rig, 1200)  # all but the market, which cannot be cut from the fault
        assert LOCKED not in [command.device for command in rig.commands]


@pytest.mark.parametrize("took_effect", [True, False])
def test_an_outstanding_command_is_settled_by_what_the_field_reports(tmp_path, ending, took_effect):
    with taken_over(tmp_path, f"command-outstanding-{ending}", last_took_effect=took_effect) as rig:
        play_until_restored(rig, 1800)
        assert [command.action for command in rig.commands if command.device == LOCKED] == ["open"] * (not took_effect)


@pytest.mark.parametrize("took_effect", [True, False])
def test_a_half_made_transfer_is_finished(tmp_path, ending, took_effect):
    with taken_over(tmp_path, f"half-made-transfer-{ending}", last_took_effect=took_effect) as rig:
        if not took_effect:  # the tie may have closed while no agent ran, and been opened by hand
            rig.wait_for_state(lambda state: "line.tie_docks" in state.blocked)
            rig.cli("release", "line.tie_docks").check_returncode()
        rig.play_until(lambda: rig.state.phase == "restored" and rig.state.dark_kw == 250)
        assert rig.field.snapshot.dark_since.keys() == {"load.mill_cottages", "load.sawmill"}


def test_an_island_is_left_running_and_is_ended_after_the_repair(tmp_path, ending):
    with taken_over(tmp_path, f"running-island-{ending}", last_took_effect=True) as rig:
        play_until_restored(rig, 1800)
        assert (rig.state.running, rig.commands) == (("generator.hill_diesel",), [])
    with Rig(tmp_path, SITE) as later:
        later.field = rig.field
        later.report()
        later.start()
        later.wait_for_state(lambda state: state.phase == "restored")
        later.say(later.field.repair(FAULT, time.time()))
        later.wait_for_state(lambda state: state.repaired)
        later.cli("return-to-normal").check_returncode()
        later.play_until(lambda: later.state.phase == "normal")
        assert (later.state.positions, later.state.running, later.state.dark_kw) == ({}, (), 0)
