import json
import time

import pytest

from gridmend.cli.status_text import status_text
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus, Alarm, State
from gridmend.messages.wire import payload_of
from tests.support.millbrook import NOW_S, gridmend
from tests.support.mosquitto import Listener, free_port
from tests.support.rig import FAULT, ROOT, Rig


def test_an_operator_takes_an_incident_from_proposal_back_to_normal(tmp_path):
    with Rig(tmp_path, mode="advisory") as rig:
        rig.start()
        rig.strike()
        plan_id = rig.wait_for_state(lambda state: state.phase == "awaiting-approval").plan_id
        shown = rig.cli("status").stdout
        assert f"Plan     {plan_id}, proposed" in shown
        assert "line.tie_docks" in shown
        assert f"Faults   {FAULT}" in shown
        refused = rig.cli("approve", "no-such-plan", "--by", "Bo")
        assert (refused.returncode, refused.stdout, rig.commands) == (1, "", [])
        assert rig.cli("abort", plan_id, "--by", "Bo").returncode == 0
        rig.bus.wait_for(ROOT + "plan", plan_id=plan_id, status="aborted")
        assert rig.cli("resume", "--by", "Bo").returncode == 0
        again = rig.wait_for_state(lambda state: state.phase == "awaiting-approval" and state.plan_id != plan_id)
        assert rig.cli("approve", again.plan_id, "--by", "Åsa").returncode == 0
        rig.play_to_the_end()

        rig.say(rig.field.repair(FAULT, time.time()))
        assert rig.cli("set-mode", "Automatic", "--by", "Åsa").returncode == 0
        assert rig.cli("return-to-normal", "--by", "Åsa").returncode == 0
        rig.play_until(lambda: rig.state.phase == "normal")
        assert rig.cli("pause", "--by", "Bo").returncode == 0
        assert rig.cli("release", "line.nowhere", "--by", "Bo").returncode == 1
        final = json.loads(rig.cli("status", "--json").stdout)
        assert (final["live"], final["state"]["paused"], final["state"]["positions"]) == (True, True, {})

        lines = gridmend("journal", "--state-dir", tmp_path / "state").stdout.splitlines()
    asked = [(e["body"]["by"], e["body"]["action"]) for e in map(json.loads, lines) if e["name"] == "operator"]
    assert asked == [
        *(("Bo", action) for action in ("approve", "abort", "resume")),
        *(("Åsa", action) for action in ("approve", "set-mode", "return-to-normal")),
        *(("Bo", action) for action in ("pause", "release")),
    ]


def test_nothing_is_sent_to_an_agent_that_is_offline_and_silence_is_not_success(mosquitto):
    def announce(online):
        bus.publish(ROOT + "agent", payload_of(AgentStatus(ts=timestamp(NOW_S), online=online)), qos=1, retain=True)
        assert bus.flush(60)
        return gridmend("pause", "millbrook", "--broker", mosquitto.url, "--timeout-s", "0.2", "--by", str(online))

    with Listener(mosquitto.broker, ROOT + "operator") as bus:
        offline, silent = announce(False), announce(True)
        bus.wait_for(ROOT + "operator", by="True")
        assert len(bus.messages) == 1
    assert (offline.returncode, silent.returncode) == (1, 1)
    assert "is offline, so nothing was sent" in offline.stderr
    assert "did not answer within 0.2 s" in silent.stderr


@pytest.mark.parametrize(
    ("site", "cause"), [("north", "Connection refused"), ("nowhere.toml", "no such file"), ("#", "neither a site file")]
)
def test_bad_input_is_one_line_and_exit_2(site, cause):
    result = gridmend("status", site, "--broker", f"mqtt://127.0.0.1:{free_port()}")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


def test_an_old_state_is_marked_and_text_from_the_field_stays_text():
    alarm = Alarm(code="rejected", text="it said \x1b[2J\nPhase    normal", since=timestamp(NOW_S))
    state = State(ts=timestamp(NOW_S), phase="held", mode="automatic", alarms=(alarm,))
    assert status_text("north", state, None, NOW_S + 90, is_live=False).splitlines() == [
        "Site     north, OUT OF DATE: last heard 90 s ago",
        "Mode     automatic",
        "Phase    held",
        r"ALARM    it said \x1b[2J Phase    normal [rejected]",
    ]
