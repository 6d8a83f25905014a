"""What `state` says is true, and a controller that contradicts itself stops."""

import json

import pytest

from gridmend.control.controller import Controller
from gridmend.control.effects import PlanRequest
from gridmend.control.events import Started
from gridmend.control.reasons import picture
from gridmend.control.switching import sequence
from gridmend.control.switching.dispatch import Dispatcher
from gridmend.control.switching.sequence import Rehearsal
from gridmend.messages.outbound import Notice
from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for


def test_with_no_gateway_a_located_lockout_is_held_with_alarms(town):
    bench = Bench(town, silent=town.network.remote)
    bench.say("switch-trip/line.brk_a")
    bench.say("fault-location/line.a1")
    bench.wait(5)
    state = bench.state
    assert (state.phase, state.outage_kw, state.restored_kw) == ("held", 1000, 0)
    assert bench.every_alarm == ["load-left-dark", "lockout", "telemetry-lost"]
    assert {zone for reason in state.dark_reasons for zone in reason.zones} == set(state.dark_zones)


def test_load_that_stays_dark_is_announced_once_however_often_the_agent_tries_again(tmp_path):
    feeder = Feeder().chain("a", 100, 300, 900).chain("b", 100, amps=amps_for(900)).tie("tie", "a2", "b1")
    bench = Bench(feeder.planner(tmp_path, cold_load={"hold_s": 20, "decay_s": 30, "full_after_s": 0}))
    bench.strike("line.a1", "line.brk_a")
    bench.settle()
    requests = len(bench.all(PlanRequest))
    bench.settle(600)
    assert len(bench.all(PlanRequest)) > requests
    announced = [notice.text for notice in bench.all(Notice) if notice.code == "load-left-dark"]
    assert announced == ["900 kW is dark outside any faulted zone."]


def test_a_recloser_that_never_comes_back_is_an_alarm(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    bench.wait(119)
    assert bench.every_alarm == []
    bench.wait(2)
    assert (bench.every_alarm, bench.state.dark_kw) == (["reclose-incomplete"], 1000)


def test_the_phase_is_not_normal_while_a_fault_stands(town):
    bench = Bench(town)
    bench.say("fault-location/line.a1")
    assert bench.state.phase == "held"


def test_the_restored_figures_outlast_the_repair(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.settle()
    bench.say("fault-location/line.a1", state="cleared")
    assert (bench.state.phase, bench.state.outage_kw, bench.state.restored_kw) == ("restored", 1000, 900)


def test_a_dark_zone_with_no_reason_stops_switching(town, monkeypatch):
    bench = Bench(town)
    bench.may_break = True
    with monkeypatch.context() as patch:
        patch.setattr(picture, "reasons_of", lambda *_: ())
        bench.strike("line.a1", "line.brk_a")
    assert (bench.settle(), bench.alarms) == ([], ["invariant-broken"])
    bench.ask("resume")
    assert bench.settle() == ["open line.sw_a2", "close line.tie"]


def test_the_gate_stops_a_command_that_the_dispatcher_should_have(town, monkeypatch):
    bench = Bench(town, settle_s=5)
    bench.may_break = True
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    monkeypatch.setattr(sequence, "rehearse", lambda _, state, steps: Rehearsal([state]))
    monkeypatch.setattr(Dispatcher, "_why_void", lambda *_: None)
    bench.status("line.sw_a4", tagged=True)
    assert (bench.settle(), bench.alarms) == ([], ["invariant-broken"])
    assert "a zone is held" in bench.state.waiting


@pytest.fixture(scope="module")
def renamed(tmp_path_factory):
    feeder = Feeder().chain("a", 100, 200, 300, 400).chain("b", 500).tie("tie", "a4", "b1")
    feeder.lines = [line.replace("line.a3 ", "line.z3 ").replace("line.sw_a4 ", "line.sw_z4 ") for line in feeder.lines]
    return feeder.planner(tmp_path_factory.mktemp("renamed"))


def with_fault(bench):
    bench.strike("line.a3", "line.brk_a")
    return "line.a3"


def with_flags(bench):
    bench.trip("line.brk_a")
    bench.say("fault-indicator/line.sw_a3", seen=True)
    bench.say("fault-indicator/line.sw_a4", seen=False)
    return "line.a3"


def with_tag(bench):
    bench.status("line.sw_a4", tagged=True)
    return "line.sw_a4"


def with_lock(bench):
    bench.strike("line.a4", "line.brk_a")
    bench.ack("rejected")
    return "line.sw_a4"


@pytest.mark.parametrize("leave", [with_fault, with_flags, with_tag, with_lock])
def test_what_a_changed_model_has_lost_stops_switching_until_it_is_settled(town, renamed, leave):
    before, bench = Bench(town), Bench(renamed)
    name = leave(before)
    bench.controller = Controller(bench.network, before.controller.checkpoint())
    bench.feed(Started("b"))
    bench.reconnect()
    bench.wait(1)
    bench.trip("line.brk_b", cause="load-shed")
    bench.ask("release", device="line.brk_b")
    assert bench.settle() == []
    assert ("model-changed", name) in [(alarm.code, alarm.device) for alarm in bench.state.alarms]
    bench.ask("release", device=name)
    assert bench.settle()[-1].startswith("close")
    assert json.loads(bench.controller.checkpoint())["stops"]["unmapped"] == {}
