"""An active agent and its standby, as processes. `make sweep` tries each mishap at each step."""

import json
import signal
import time

import pytest

from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Operator
from tests.support.millbrook import gridmend
from tests.support.mosquitto import wait_until
from tests.support.pair import MISHAPS, Pair
from tests.support.rig import FAULT, ROOT, Rig


def test_a_restoration_finishes_though_the_active_agent_is_killed_frozen_and_cut_off(tmp_path):
    with Pair(tmp_path) as pair:
        assert len(pair.restore_through({1: "kill", 3: "freeze", 5: "cut"}.get)) == 3
        exported = tmp_path / "journal.jsonl"
        exported.write_text(gridmend("journal", "--state-dir", tmp_path / f"state-{pair.active()}").stdout)
        replayed = json.loads(gridmend("replay", pair.site, exported, "--json").stdout)
        assert replayed["state"]["restored_kw"] == pair.state.restored_kw
        assert "Standby  ready" in pair.cli("status").stdout


@pytest.mark.sweep
@pytest.mark.parametrize("mishap", MISHAPS)
def test_at_every_step(tmp_path, mishap):
    with Pair(tmp_path) as pair:
        assert len(pair.restore_through(lambda _: mishap)) == len(pair.commands) >= 6


def request(action, **fields):
    return Operator(ts=timestamp(time.time()), action=action, by="kim", **fields)


def test_the_successor_has_the_lock_and_the_mode_and_a_pause_that_only_it_heard(tmp_path):
    with Pair(tmp_path) as pair:
        victim = pair.active()
        pair.strike()
        refused = pair.next_command()
        pair.say([request("set-mode", mode="advisory")])
        pair.wait_for_state(lambda state: state.mode == "advisory")
        ack = {"ts": timestamp(time.time()).isoformat(), "command_id": refused.command_id, "result": "rejected"}
        pair.bus.publish(f"{ROOT}ack/{refused.device}", json.dumps(ack))
        before = pair.wait_for_state(lambda state: refused.device in state.blocked)
        pair.strike_down(victim, "freeze")
        pair.say([request("pause"), request("set-mode", mode="automatic")])
        pair.bus.wait_for(ROOT + "event", code="took-over")
        state = pair.wait_for_state(lambda state: state.paused and state.phase == "held")
        assert (state.faults, state.mode, state.incident_id) == ((FAULT,), "advisory", before.incident_id)
        assert state.blocked[refused.device] == before.blocked[refused.device]
        assert pair.commands == [refused]


def test_under_the_first_releases_access_list_the_agent_works_and_its_successor_is_held(tmp_path):
    topics = ["command/#", "plan", "state", "event", "agent", "operator", "ack/#", "+/+"]
    (tmp_path / "acl").write_text(f"topic read {ROOT}#\n" + "".join(f"topic write {ROOT}{it}\n" for it in topics))
    settings = f"allow_anonymous true\nacl_file {tmp_path / 'acl'}"
    with Rig(tmp_path, broker_settings=settings, takeover_s=3, prepare=True, telemetry_s=1) as rig:
        first = rig.start()
        rig.strike()
        rig.carry_out(rig.next_command())
        rig.next_command()
        first.kill()
        rig.bus.wait_for(ROOT + "agent", online=False)
        second = rig.start("other-state")
        assert "no replica" in rig.bus.wait_for(ROOT + "event", code="state-missing")["text"]
        second.process.send_signal(signal.SIGTERM)
        assert second.exit_status() == 0
        heard = len(rig.bus.bodies(ROOT + "state"))
        rig.start("other-state")
        wait_until(lambda: any(body["phase"] == "held" for body in rig.bus.bodies(ROOT + "state")[heard:]))
        assert ([alarm.code for alarm in rig.state.alarms].count("state-missing"), len(rig.commands)) == (1, 2)
        rig.say([request("resume")])
        rig.wait_for_state(lambda state: all(alarm.code != "state-missing" for alarm in state.alarms))


def test_an_agent_whose_claim_does_not_come_back_sends_nothing_and_says_why(tmp_path):
    (tmp_path / "acl").write_text(f"topic readwrite {ROOT}#\nuser deaf\ntopic write {ROOT}#\ntopic read {ROOT}+/+\n")
    with Rig(tmp_path, broker_settings=f"allow_anonymous true\nacl_file {tmp_path / 'acl'}") as rig:
        agent = rig.start("state", "--username", "deaf")
        rig.strike()
        state = rig.wait_for_state(lambda state: state.faults and state.phase == "held")
        assert ("claim-lost" in [alarm.code for alarm in state.alarms], rig.commands) == (True, [])
        assert "its claim does not come back" in agent.get("/readyz")[1]


@pytest.mark.sweep
def test_a_trip_that_comes_while_the_active_agent_is_frozen_is_restored(tmp_path):
    with Pair(tmp_path) as pair:
        victim = pair.active()
        pair.wait_for_state(lambda state: state.phase == "normal")
        pair.strike_down(victim, "freeze")
        pair.strike()
        first = pair.next_command()
        pair.bring_back(victim, "freeze")  # it finds the trip waiting for it
        pair.agents[victim].wait_for_log("standing_by")
        pair.carry_out(first)
        pair.play_to_the_end()
        assert {command.epoch for command in pair.commands} == {first.epoch}
        assert pair.agents[victim].logs("command_sent") == []
