import json
from datetime import UTC, datetime, timedelta

import pytest

from gridmend.replay import replay
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.millbrook import LOGS, gridmend
from tests.support.mosquitto import Listener, Mosquitto
from tests.support.rig import Rig, quick_site

ROOT = "gridmend/millbrook/"
NOON = datetime(2026, 5, 1, 12, tzinfo=UTC)
MILL_ROAD = [(0, "switch-trip/line.brk_mill", {}), (1, "fault-location/line.mill_road", {"state": "located"})]


def write_log(folder, events):
    path = folder / "log.jsonl"
    with path.open("w") as log:
        for at_s, topic, fields in events:
            payload = {"ts": (NOON + timedelta(seconds=at_s)).isoformat(), **fields}
            print(json.dumps({"topic": ROOT + topic, "payload": payload}), file=log)
    return path


def orders(found):
    return [(command.action, command.device) for command in found.commands]


def test_a_whole_incident_ends_in_the_normal_state():
    found = replay(DEMO_SITE, LOGS / "mill-road.jsonl")
    (incident,) = found.incidents
    assert [stone.customers for stone in incident.milestones] == [222, 447, 447]
    assert (incident.after.running, incident.after.faults) == ({"generator.hill_diesel"}, {"line.mill_road"})
    assert [plan.kind for plan in incident.plans] == ["isolation", "restoration", "return-to-normal"]
    assert incident.samples[-1].customers == incident.outage_customers == 508
    assert all(0.95 < step.voltage_min_pu < 1.05 and 0 < step.loading <= 1 for step in incident.operations)
    assert (found.differences, found.waiting, found.skipped) == (None, None, 0)
    assert replay(DEMO_SITE, LOGS / "mill-road.jsonl").summary() == found.summary()


def test_indicators_and_a_tag_in_a_capture():
    found = replay(DEMO_SITE, LOGS / "harbour-tagged.txt")
    assert [device for action, device in orders(found) if action == "close"] == ["line.tie_hospital"]
    assert found.incidents[0].restored_kw == 600


def test_a_storm_is_two_incidents_and_a_reclose_is_none():
    found = replay(DEMO_SITE, LOGS / "storm.csv")
    assert [(incident.faults, incident.tripped) for incident in found.incidents] == [
        (("line.orchard_road",), ("line.brk_orchard",)),
        (("line.market_street",), ("line.brk_mill",)),
    ]


def test_underfrequency_is_an_outage_with_no_command(tmp_path):
    found = replay(DEMO_SITE, write_log(tmp_path, [(0, "switch-trip/line.brk_mill", {"cause": "underfrequency"})]))
    assert (found.commands, found.incidents[0].outage_kw, found.incidents[0].restored_kw) == ((), 2050, 0)
    assert "underfrequency" in found.waiting


def test_a_lost_source_is_cut_off_before_its_load_is_moved(tmp_path):
    found = replay(DEMO_SITE, write_log(tmp_path, [(0, "switch-trip/line.brk_college", {"cause": "loss-of-source"})]))
    assert orders(found)[0] == ("open", "line.brk_college")
    assert found.incidents[0].outage_kw == 1900 and found.incidents[0].restored_kw > 0


def test_the_outage_counts_from_a_position_that_came_before_its_trip(tmp_path):
    opened = (-2, "switch-status/line.brk_mill", {"state": "open"})
    (incident,) = replay(DEMO_SITE, write_log(tmp_path, [opened, *MILL_ROAD])).incidents
    assert (incident.began_at, incident.outage_kw, incident.restored_kw) == (NOON - timedelta(seconds=2), 2050, 1800)


def test_feeders_that_go_dark_together_are_one_outage(tmp_path):
    breakers = ("line.brk_mill", "line.brk_orchard")
    events = [(0, f"switch-status/{name}", {"state": "open"}) for name in breakers]
    events += [(1, f"switch-trip/{name}", {"cause": "load-shed"}) for name in breakers]
    assert [incident.outage_kw for incident in replay(DEMO_SITE, write_log(tmp_path, events)).incidents] == [3810]


def test_periodic_reports_from_the_recorded_field_do_not_undo_the_replay(tmp_path):
    reports = [
        report
        for at_s in range(5, 200, 20)
        for report in (
            (at_s, "switch-status/line.tie_hospital", {"state": "open"}),
            (at_s, "switch-status/line.sw_market", {"state": "closed"}),
            (at_s, "der-status/generator.hill_diesel", {"running": False}),
        )
    ]
    quiet = orders(replay(DEMO_SITE, write_log(tmp_path, MILL_ROAD)))
    assert orders(replay(DEMO_SITE, write_log(tmp_path, MILL_ROAD + reports))) == quiet


def test_an_advisory_site_is_approved_by_the_replay_or_by_the_logs_operator(tmp_path):
    site, log = quick_site(tmp_path, mode="advisory"), write_log(tmp_path, MILL_ROAD)
    assert replay(site, log).incidents[0].restored_kw == 1800
    unapproved = replay(site, log, approve=False)
    assert not unapproved.commands and "approval" in unapproved.waiting
    approval = (40, "operator", {"action": "approve", "plan_id": "another-agents", "by": "night shift"})
    found = replay(site, write_log(tmp_path, [*MILL_ROAD, approval]))
    assert found.commands[0].ts == NOON + timedelta(seconds=40)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A real agent's restoration, in which a switch is stuck: its site, its journal and a capture of the bus."""
    folder = tmp_path_factory.mktemp("recorded")
    with Rig(folder) as rig, Listener(rig.mosquitto.broker, ROOT + "#") as bus:
        rig.field.stuck.add("line.sw_market")
        rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        rig.strike()
        rig.play_to_the_end()
        bus.wait_for(ROOT + "state", phase="restored")
        (folder / "capture.txt").write_text("".join(f"{m.topic} {m.payload.decode()}\n" for m in list(bus.messages)))
        (folder / "journal.jsonl").write_text(gridmend("journal", "--state-dir", folder / "state").stdout)
        return folder, rig.commands


def test_a_journal_replays_to_the_very_same_commands(recorded):
    folder, commands = recorded
    found = replay(folder / "site.toml", folder / "journal.jsonl")
    assert (found.answered_by, found.differences, list(found.commands)) == ("journal", (), commands)
    assert found.incidents[0].restored_kw == 1200


def test_a_capture_of_the_bus_replays_with_the_recorded_failure(recorded):
    folder, commands = recorded
    found = replay(folder / "site.toml", folder / "capture.txt")
    assert (found.differences, len(found.commands)) == ((), len(commands))


def test_a_changed_decision_in_a_journal_is_reported_with_its_line(recorded, tmp_path):
    folder, commands = recorded
    lines = (folder / "journal.jsonl").read_text().splitlines(keepends=True)
    number = next(n for n, line in enumerate(lines) if json.loads(line)["name"] == "command")
    lines[number] = lines[number].replace(commands[0].device, "line.sw_quay")
    (tmp_path / "journal").write_text("".join(lines))
    result = gridmend("replay", folder / "site.toml", tmp_path / "journal", "--check", "--json")
    (difference,) = json.loads(result.stdout)["differences"]
    assert difference.endswith(f"the agent decided open line.sw_quay; the replay decides open {commands[0].device}")
    assert (result.returncode, difference[:5]) == (1, "line ")


@pytest.mark.parametrize(("log", "words"), [("journal.jsonl", "the plan was"), ("capture.txt", "the agent sent")])
def test_a_site_that_now_plans_otherwise_is_reported(recorded, tmp_path, log, words):
    folder, _ = recorded
    found = replay(quick_site(tmp_path, operation_cost_kw=1000), folder / log)
    assert any(words in difference and "start generator.hill_diesel" in difference for difference in found.differences)


def test_the_command_prints_a_summary_and_writes_a_report_in_which_text_stays_text(tmp_path):
    pause = (500, "operator", {"action": "pause", "by": "<b>\x1b[2J\nx"})
    log = write_log(tmp_path, [*MILL_ROAD, (2, "switch-status/line.nowhere", {"state": "open"}), pause])
    result = gridmend("replay", DEMO_SITE, log, "--report", tmp_path / "report.html")
    assert result.returncode == 0 and "line 3: the model has no element 'line.nowhere'" in result.stderr
    assert "restored in all 1,800 kW 447 customers" in " ".join(result.stdout.split())
    assert r"<b>\x1b[2J\nx paused the agent" in result.stdout
    assert "&lt;b&gt;" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.csv"], "no such file"),
        (["log.jsonl", "--timezone", "Europe/Pariss"], "Did you mean 'Europe/Paris'"),
        (["log.jsonl", "--speed", "5"], "--speed needs --broker"),
        (["log.jsonl", "--report", "log.jsonl"], "would overwrite"),
    ],
)
def test_bad_input_gives_one_message(tmp_path, arguments, cause):
    write_log(tmp_path, MILL_ROAD)
    result = gridmend("replay", DEMO_SITE, *arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1) and cause in result.stderr


def test_publishing_sends_field_events_stamped_anew_and_only_when_asked(tmp_path, monkeypatch):
    mode = (2, "operator", {"action": "set-mode", "mode": "automatic", "by": "someone"})
    log = write_log(tmp_path, [*MILL_ROAD, mode, (86_400, "fault-location/line.mill_road", {"state": "cleared"})])
    with Mosquitto(tmp_path) as mosquitto, Listener(mosquitto.broker, "#") as bus:
        monkeypatch.setenv("GRIDMEND_BROKER", mosquitto.url)
        assert "1 incident" in gridmend("replay", DEMO_SITE, log).stdout
        began = datetime.now(UTC)
        result = gridmend("replay", DEMO_SITE, log, "--broker", mosquitto.url, "--speed", 10, "--max-wait-s", 0.5)
        bus.wait_for(ROOT + "fault-location", state="cleared")
    assert result.stdout.startswith("Published 3 messages")
    assert [message.topic for message in bus.messages] == [ROOT + topic for _, topic, _ in (*MILL_ROAD, MILL_ROAD[1])]
    trip, located, cleared = (datetime.fromisoformat(body["ts"]) for body in bus.bodies(ROOT))
    assert began < trip < located < cleared < datetime.now(UTC)
    assert (located - trip).total_seconds() == pytest.approx(0.1, abs=1e-3)


def test_a_journal_with_an_approval_and_a_crash_replays_the_same(tmp_path):
    with Rig(tmp_path, mode="advisory") as rig:
        agent = rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        rig.strike()
        plan_id = rig.wait_for_state(lambda state: state.phase == "awaiting-approval").plan_id
        assert rig.cli("approve", plan_id).returncode == 0
        first = rig.next_command()
        agent.kill()
        rig.carry_out(first)
        rig.start()
        assert rig.cli("set-mode", "automatic").returncode == 0
        rig.play_to_the_end()
        (tmp_path / "journal").write_text(gridmend("journal", "--state-dir", tmp_path / "state").stdout, "utf-16")
    found = replay(rig.site, tmp_path / "journal")
    assert (found.differences, list(found.commands)) == ((), rig.commands)
    assert [incident.restored_kw for incident in found.incidents] == [1800]
