"""`gridmend run` as a process, and what it does when it, its disk or its broker fails."""

import json
import os
import re
import resource
import signal
import socket
import tempfile
import time
from pathlib import Path

import pytest

from gridmend.service.journal import FILE_NAME
from tests.support.millbrook import gridmend
from tests.support.mosquitto import free_port, wait_until
from tests.support.rig import FAULT, ROOT, AgentProcess, Rig


@pytest.fixture
def policy():
    return {}


@pytest.fixture
def rig(tmp_path, policy):
    with Rig(tmp_path, **policy) as rig:
        yield rig


def exported(rig, name):
    lines = gridmend("journal", "--state-dir", rig.folder / "state").stdout.splitlines()
    return [entry["body"] for entry in map(json.loads, lines) if entry["name"] == name]


def has_alarm(code):
    return lambda state: any(alarm.code == code for alarm in state.alarms)


def test_a_restoration_is_logged_counted_and_journalled(rig):
    agent = rig.start()
    rig.strike()
    rig.play_to_the_end()
    sent = [(command.plan_id, command.command_id) for command in rig.commands]
    assert [(line["plan_id"], line["command_id"]) for line in agent.logs("command_sent")] == sent
    assert {line["incident_id"] for line in agent.logs("command_sent")} == {rig.state.incident_id}
    assert all(json.loads(line)["ts"] for line in agent.lines)
    assert [(body["plan_id"], body["command_id"]) for body in exported(rig, "command")] == sent
    closes = sum(command.action == "close" for command in rig.commands)
    assert f'gridmend_commands_total{{action="close"}} {closes}.0' in agent.get("/metrics")[1]
    assert [agent.get(path)[0] for path in ("/livez", "/readyz", "/other")] == [200, 200, 404]
    assert not any(message.retained for message in rig.bus.messages if "/command/" in message.topic)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs /proc")
def test_only_the_planner_process_loads_the_engines_and_it_dies_with_the_agent(rig):
    agent = rig.start()
    planner = Path(f"/proc/{agent.wait_for_log('planner_ready')['pid']}")
    assert "dss_capi" in (planner / "maps").read_text()
    assert not re.search("dss_capi|highs", Path(f"/proc/{agent.process.pid}/maps").read_text())
    agent.process.kill()
    wait_until(lambda: not (planner / "exe").exists())


def test_after_sigkill_it_knows_the_fault_and_repeats_no_command(rig):
    agent = rig.start()
    rig.strike()
    rig.carry_out(rig.next_command())
    unanswered = rig.next_command()
    agent.kill()
    assert exported(rig, "command")[-1]["command_id"] == unanswered.command_id
    rig.bus.wait_for(ROOT + "agent", online=False)
    rig.carry_out(unanswered)
    successor = rig.start()
    rig.play_to_the_end()
    assert rig.state.faults == (FAULT,)
    assert "second-agent" not in "".join(successor.lines)


def test_sigterm_finishes_a_half_made_transfer_and_then_stops_cleanly(rig):
    def healthy_load_is_dark():
        return bool(rig.field.snapshot.dark_since.keys() - rig.field.snapshot.outage)

    agent = rig.start()
    rig.strike()
    rig.play_until(healthy_load_is_dark)
    os.killpg(agent.process.pid, signal.SIGTERM)  # as systemd does
    rig.play_until(lambda: not healthy_load_is_dark())
    assert agent.exit_status() == 0
    rig.bus.wait_for(ROOT + "agent", online=False)
    assert json.loads(agent.lines[-1])["event"] == "stopped"


@pytest.mark.parametrize("policy", [{"ack_timeout_s": 4}])
def test_a_broker_restart_loses_everything_and_the_agent_waits_for_the_field(rig):
    agent = rig.start()
    rig.strike()
    first = rig.next_command()
    rig.mosquitto.kill()
    rig.field.execute(first, time.time())
    wait_until(lambda: agent.get("/readyz")[0] == 503 and not rig.bus.is_up)
    assert agent.get("/livez")[0] == 200
    rig.mosquitto.start()
    wait_until(lambda: rig.bus.is_up)
    heard = len(rig.bus.bodies(ROOT + "state"))
    wait_until(lambda: any(body["phase"] != "reading-field" for body in rig.bus.bodies(ROOT + "state")[heard:]))
    assert rig.commands == [first]
    rig.report()
    rig.play_to_the_end()


def test_a_broker_that_is_down_at_start_is_named_and_waited_for(rig):
    rig.mosquitto.kill()
    agent = rig.spawn()
    line = agent.wait_for_log("broker_unreachable")
    assert (line["broker"], line["cause"]) == (rig.mosquitto.url, "Connection refused")
    rig.mosquitto.start()
    rig.bus.wait_for(ROOT + "agent", online=True)
    assert [line["link"] for line in agent.logs("broker_unreachable")].count("agent") == 1


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
def test_a_full_disk_stops_commands_until_there_is_room_again(tmp_path):
    with Rig(tmp_path, ack_timeout_s=3) as rig:
        agent = rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        _, hard = resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (0, hard))
        rig.strike()
        rig.wait_for_state(lambda state: has_alarm("journal-failed")(state) and state.faults)
        assert "cannot be written" in agent.get("/readyz")[1]
        assert rig.commands == []
        resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (hard, hard))
        rig.play_to_the_end()
        assert exported(rig, "resume")


def test_a_damaged_journal_raises_an_alarm_and_nothing_is_switched(rig):
    (rig.folder / "state").mkdir()
    (rig.folder / "state" / FILE_NAME).write_bytes(b"scribble" * 1000)
    rig.start()
    assert "is damaged" in rig.bus.wait_for(ROOT + "event", code="journal-failed")["text"]
    rig.strike()
    rig.wait_for_state(lambda state: state.faults and state.phase == "held")
    assert rig.commands == []


def test_a_second_agent_sends_nothing_and_its_death_is_not_the_firsts(rig):
    first = rig.start()
    second = rig.spawn("other-state")
    rig.bus.wait_for(ROOT + "event", code="second-agent")
    rig.strike()
    rig.play_to_the_end()
    assert "another agent" in second.get("/readyz")[1]
    second.kill()
    wait_until(lambda: "closed its connection" in rig.mosquitto.log.read_text().rpartition("New client")[2])
    assert rig.cli("status").returncode == 0
    assert [command.command_id for command in rig.commands] == [c["command_id"] for c in first.logs("command_sent")]
    instance = first.wait_for_log("started")["instance"]
    assert {(body["online"], body["instance"]) for body in rig.bus.bodies(ROOT + "agent")} == {(True, instance)}


def test_a_second_agent_on_the_same_state_directory_exits(rig):
    rig.start()
    second = rig.spawn()
    assert second.exit_status() == 2
    assert "another agent is already running" in second.lines[-1]


def test_a_planner_killed_in_an_incident_is_replaced_and_the_load_restored(rig):
    agent = rig.start()
    pid = agent.wait_for_log("planner_ready")["pid"]
    os.kill(pid, signal.SIGSTOP)
    rig.strike()
    assert rig.next_command().action == "open"  # isolation does not wait for the solver
    os.kill(pid, signal.SIGKILL)
    rig.carry_out(rig.taken[0])
    rig.play_to_the_end()
    assert "gridmend_planner_restarts_total 1.0" in agent.get("/metrics")[1]


def test_systemd_hears_of_readiness_and_the_watchdog_starves_once_the_planner_is_beyond_help(rig):
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{short}/notify")
        systemd.settimeout(60)
        agent = rig.spawn(NOTIFY_SOCKET=f"{short}/notify")
        assert systemd.recv(999) == b"READY=1"
        assert systemd.recv(999).startswith(b"WATCHDOG=1\nSTATUS=")
        rig.site.unlink()
        os.kill(agent.wait_for_log("planner_ready")["pid"], signal.SIGKILL)
        wait_until(lambda: "the planner cannot be restarted" in agent.get("/livez")[1])
        systemd.settimeout(1.5)
        with pytest.raises(TimeoutError):
            for _ in range(600):
                systemd.recv(999)


def test_a_bad_site_is_one_message_and_exit_2(tmp_path):
    (tmp_path / "site.toml").write_text('model = "Master.dss"\n[policy]\nmoed = "off"')
    broker = f"mqtt://127.0.0.1:{free_port()}"
    agent = AgentProcess([tmp_path / "site.toml", "--broker", broker, "--state-dir", tmp_path / "state"], {})
    assert agent.exit_status() == 2
    assert "Did you mean 'mode'" in "".join(agent.lines)
    assert "Traceback" not in "".join(agent.lines)
