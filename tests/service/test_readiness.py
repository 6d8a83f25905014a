"""Preparing plans: first on a bench with a virtual clock, then in a real agent."""

import json
import time

import pytest

from gridmend.control.events import PlannerFailed
from gridmend.service.readiness.preparer import Preparer
from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for
from tests.support.millbrook import gridmend
from tests.support.mosquitto import Listener, wait_until
from tests.support.rig import FAULT, ROOT, Rig


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The hospital at a3 has one way back, which carries a third more than today. That at c1 never had one."""
    feeder = Feeder().chain("a", 100, 0, 600).chain("b", 0, 150, amps=amps_for(1000)).chain("c", 50)
    feeder.tie("tie", "a3", "b2")
    return feeder.planner(tmp_path_factory.mktemp("site"), priority={"load.a3": 10, "load.c1": 10})


class Idle:
    """The shell's part: it asks the planner for whatever the preparer wants."""

    def __init__(self, site, **policy):
        self.bench, self.notices, self.searches = Bench(site, **policy), [], 0
        self.preparer = Preparer(self.bench.network)

    def follow(self):
        bench = self.bench
        self.notices += self.preparer.follow(
            bench.state, lambda: bench.controller.snapshot(bench.now_s), is_active=True
        )

    def work(self, span_s=10):
        """Returns the zones that were asked for, in order."""
        bench, zones = self.bench, []
        for _ in range(span_s):
            self.follow()
            while request := self.preparer.request(bench.now_s):
                answer = request.answer(bench.planner)
                zones.append(bench.network.zones[request.zone].name.removesuffix("_in"))
                self.searches += answer.found[0] is not request.earlier
                self.notices += self.preparer.take(answer, bench.now_s)
            bench.wait(1)
        return zones

    @property
    def report(self):
        return self.preparer.report(self.bench.now_s)

    @property
    def said(self):
        return [(notice.code, notice.device) for notice in self.notices]


def test_the_most_valuable_come_first_and_nothing_is_made_twice(site):
    idle = Idle(site)
    assert idle.work()[:3] == ["src", "a2", "a1"]
    assert (idle.report.prepared, idle.report.zones, idle.work(), idle.said) == (7, 7, [], [])
    dark = {fault.zone: (fault.dark_kw, fault.priority_dark) for fault in idle.report.faults}
    assert (dark["a1_in"], dark["c1_in"]) == ((100, ()), (50, ("load.c1",)))


def test_a_tag_renews_only_the_plans_that_it_bears_on_and_the_lost_way_back_is_said_once(site):
    idle = Idle(site)
    idle.work()
    idle.searches = 0
    idle.bench.ask("tag", device="line.tie")
    idle.follow()
    assert idle.report.prepared == 0
    idle.work()
    assert (idle.report.prepared, idle.searches, idle.said) == (7, 3, [("way-back-lost", "load.a3")])
    (lost,) = idle.report.lost_ways_back
    assert (lost.zones, "tag on line.tie" in lost.text) == (("a1_in", "a2_in"), True)
    idle.bench.ask("untag", device="line.tie")
    idle.work()
    assert (idle.report.lost_ways_back, idle.said[1:]) == ((), [("way-back-regained", "load.a3")])


def test_an_agent_that_starts_with_the_way_already_gone_says_so(site):
    idle = Idle(site)
    idle.bench.status("line.brk_b", "open")
    idle.work(30)
    assert idle.said == [("way-back-lost", "load.a3")]


def test_load_growth_renews_plans_and_takes_the_way_back_but_a_slight_change_does_neither(site):
    idle = Idle(site)
    idle.work()
    idle.bench.say("measurement/line.brk_a", p_kw=715)
    assert idle.work() == []
    idle.bench.say("measurement/line.brk_a", p_kw=1100)
    idle.work(30)
    assert (idle.report.prepared, idle.said) == (7, [("way-back-lost", "load.a3")])
    assert "overload of line.brk_b" in idle.report.lost_ways_back[0].text


def test_a_trip_stops_it_and_the_plan_is_still_there_when_the_location_comes_late(site):
    idle = Idle(site)
    idle.work()
    idle.bench.say("measurement/line.brk_c", p_kw=80)
    idle.follow()
    assert idle.preparer.request(idle.bench.now_s)
    idle.bench.trip("line.brk_a")
    assert (idle.work(30), idle.report.prepared) == ([], 0)
    assert sorted(idle.work(60)) == ["b1", "b2", "c1", "src"]
    idle.bench.solves = False
    idle.bench.say("fault-location/line.a1")
    assert idle.preparer.store.for_fault(idle.bench.controller.snapshot(idle.bench.now_s)).plan.faults == ("line.a1",)


def test_a_zone_that_breaks_the_planner_is_left_alone_for_an_hour(site):
    idle = Idle(site)
    idle.follow()
    idle.bench.wait(2)
    idle.preparer.take(
        PlannerFailed(idle.preparer.request(idle.bench.now_s).request_id, "it crashed"), idle.bench.now_s
    )
    assert ("src" in idle.work(), idle.report.prepared) == (False, 6)
    idle.bench.wait(3600)
    assert idle.work() == ["src"]


def test_it_can_be_switched_off(site):
    idle = Idle(site, prepare=False)
    assert (idle.work(), idle.report.prepared, idle.report.preparing) == ([], 0, False)


def test_a_real_agent_uses_its_prepared_plan_and_its_journal_replays_to_the_same_decisions(tmp_path):
    with Rig(tmp_path, prepare=True, telemetry_s=0.2) as rig:
        heard = rig.enter_context(Listener(rig.mosquitto.broker, ROOT + "readiness", ROOT + "telemetry"))
        agent = rig.start()
        heard.wait_for(ROOT + "readiness", zones=14, prepared=14)
        assert "gridmend_zones_prepared 14.0" in agent.get("/metrics")[1]
        assert "14 of 14 zones have a prepared plan" in rig.cli("status").stdout
        rig.strike()
        rig.play_to_the_end()
        assert rig.bus.wait_for(ROOT + "plan", kind="restoration", status="completed")["prepared"] == "used"
        assert 'gridmend_prepared_plans_total{use="used"} 1.0' in agent.get("/metrics")[1]
        rig.bus.wait_for(ROOT + "event", code="way-back-lost", device="load.hospital")

        rig.say(rig.field.measurements(time.time()))
        wait_until(lambda: heard.bodies(ROOT + "telemetry")[-1]["devices"]["line.brk_orchard"].get("p_kw"))
        (tmp_path / "journal.jsonl").write_text(gridmend("journal", "--state-dir", tmp_path / "state").stdout)
    replayed = gridmend("replay", rig.site, tmp_path / "journal.jsonl", "--check", "--json")
    assert (replayed.returncode, json.loads(replayed.stdout)["differences"]) == (0, [])
    assert json.loads(replayed.stdout)["incidents"][0]["faults"] == [FAULT]


def test_an_operator_works_an_incident_from_the_command_line_and_an_engineer_plans_from_its_state(tmp_path):
    with Rig(tmp_path, mode="advisory") as rig:
        rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        assert rig.cli("tag", "tie_farm", "--note", "permit 7", "--by", "Bo").stdout.startswith("Bo hung a tag")
        live = json.loads(rig.cli("plan", "--live", "--fault", "orchard_road", "--json").stdout)
        assert (live["restored_kw"], "tag on line.tie_farm" in live["dark"][-1]["why"]) == (0, True)
        assert rig.cli("untag", "tie_farm", "--by", "Bo").returncode == 0
        assert rig.cli("set-mode", "off", "--feeder", "brk_orchard", "--by", "Bo").returncode == 0

        rig.say(rig.field.strike(FAULT, time.time(), "none"))
        assert rig.cli("locate", "mill_road", "--by", "Bo").returncode == 0
        plan_id = rig.wait_for_state(lambda state: state.phase == "awaiting-approval").plan_id
        assert rig.cli("approve", plan_id, "--isolation-only", "--by", "Bo").returncode == 0
        rig.play_until(lambda: rig.state.waiting == f"for approval of step 3 of plan {plan_id}")
        assert [command.action for command in rig.commands] == ["open", "open"]
        assert rig.cli("approve", plan_id, "--by", "Bo").returncode == 0
        rig.play_to_the_end()
        assert rig.cli("record", "man_bridge", "open", "--by", "Bo").returncode == 0
        rig.wait_for_state(lambda state: state.positions.get("line.man_bridge") == "open")
        assert rig.cli("withdraw", "line.farm_road", "--by", "Bo").returncode == 1
        assert rig.cli("clear", "mill_road", "--by", "Bo").returncode == 0
        rig.wait_for_state(lambda state: state.repaired == (FAULT,))
