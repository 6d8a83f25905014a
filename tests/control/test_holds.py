"""Rules 4, 7 and 8: one hold outweighs any permit."""

import pytest

from gridmend.control.events import Disconnected
from tests.support.bench import Bench


@pytest.mark.parametrize("shed_first", [True, False])
def test_load_shedding_holds_whichever_came_first(town, shed_first):
    bench = Bench(town)
    for device, cause in [("line.sw_a4", "load-shed"), ("line.brk_a", "fault")][:: 1 if shed_first else -1]:
        bench.trip(device, cause=cause)
        bench.wait(20)
    bench.say("fault-location/line.a2")
    assert "close line.tie" not in bench.settle()
    assert "shed" in bench.reasons("a4")


def test_shedding_at_a_breaker_that_is_open_already_covers_what_the_agent_has_cut_from_it(town):
    bench = Bench(town)
    bench.solves = False
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    bench.solves = True
    bench.trip("line.brk_a", cause="underfrequency")
    assert (bench.settle(120), bench.reasons("a4")) == ([], ["shed", "located"])


def test_a_crew_that_isolates_the_fault_holds_nothing(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    bench.wait(5)
    bench.status("line.sw_a2", "open")
    bench.say("fault-location/line.a1")
    assert bench.settle() == ["close line.tie"]


@pytest.mark.parametrize("delay_s", [0.2, 8])
@pytest.mark.parametrize("cause", ["underfrequency", "fault"])
def test_a_loss_of_source_is_the_outage_of_the_opening_above_it(town, delay_s, cause):
    bench = Bench(town)
    bench.trip("line.sw_a3", cause="loss-of-source")
    bench.wait(delay_s)
    bench.trip("line.brk_a", cause=cause, ago_s=delay_s)
    assert bench.settle() == []
    bench.status("line.brk_a", "closed")
    assert (bench.settle(), bench.reasons("a4")) == ([], ["shed" if cause == "underfrequency" else "not-located"])


def test_a_loss_of_source_that_nothing_above_explains_is_restored(town):
    bench = Bench(town)
    bench.trip("line.sw_a3", cause="loss-of-source")
    assert bench.settle() == ["close line.tie"]


@pytest.mark.parametrize("topic", ["switch-status/line.a4", "switch-status/load.a4", "der-status/generator.engine"])
def test_a_tag_on_anything_in_a_zone_holds_it(solar, topic):
    bench = Bench(solar)
    bench.say(topic, tagged=True)
    bench.strike("line.a1", "line.brk_a")
    assert (bench.settle(), bench.reasons("a4")) == (["open line.sw_a2"], ["tagged", "located"])


def test_a_tag_on_a_breaker_covers_what_it_last_fed_though_that_is_not_normal(town):
    bench = Bench(town)
    bench.status("line.tie", "closed")
    bench.status("line.sw_a3", "open")
    bench.wait(600)
    bench.status("line.brk_b", tagged=True)
    bench.strike("line.b1", "line.brk_b")
    assert "close line.sw_a3" not in bench.settle()


@pytest.mark.parametrize(("unit", "must_report"), [("generator.engine", True), ("pvsystem.pv", False)])
def test_a_machine_that_ran_at_the_trip_must_report_that_it_has_stopped(solar, unit, must_report):
    bench = Bench(solar)
    bench.say(f"der-status/{unit}", running=True)
    bench.wait(60)
    bench.strike("line.a1", "line.brk_a")
    assert ("close line.tie" not in bench.settle()) == must_report
    assert bench.alarms == ["unit-running"] * must_report
    bench.say(f"der-status/{unit}", running=False)
    bench.settle()
    assert bench.state.restored_kw == 900


def test_an_inverter_that_says_it_runs_after_the_trip_holds_its_zone(solar):
    bench = Bench(solar)
    bench.say("der-status/pvsystem.pv", running=True)
    bench.trip("line.brk_a")
    bench.wait(1)
    bench.say("der-status/pvsystem.pv", running=True)
    bench.say("fault-location/line.a1")
    bench.settle()
    assert (bench.state.dark_zones, bench.reasons("a3")) == (("a1_in", "a2_in", "a3_in"), ["unit-running", "located"])


def sensed(planner):
    bench = Bench(planner)
    bench.say("voltage-status/line.tie", side1="live", side2="live")
    bench.strike("line.a1", "line.brk_a")
    return bench


def test_a_close_waits_for_the_dark_side_to_read_dead_and_costs_no_plan(town):
    bench = sensed(town)
    assert bench.settle(5) == ["open line.sw_a2"]
    plan_id = bench.plan.plan_id
    bench.say("voltage-status/line.tie", side1="dead")
    assert (bench.commands(), bench.plan.plan_id, bench.alarms) == (["close line.tie"], plan_id, [])


@pytest.mark.parametrize(
    ("sides", "alarms"),
    [
        ({"side1": "live"}, ["voltage-unexpected"]),
        ({"side1": "dead", "side2": "dead"}, ["voltage-unexpected"]),
        ({"side1": "unknown"}, []),
    ],
)
def test_it_closes_only_from_live_onto_dead(town, sides, alarms):
    bench = sensed(town)
    bench.say("voltage-status/line.tie", **sides)
    assert (bench.settle(), bench.alarms) == (["open line.sw_a2"], alarms)
    bench.say("voltage-status/line.tie", side1="dead", side2="live")
    assert bench.settle(1) == ["close line.tie"]


@pytest.mark.parametrize(
    "says",
    [
        [("switch-trip", {"single_pole": True})],
        [("switch-status", {"single_pole": True})],
        [("switch-status", {"state": "closed", "lockout": True})],
        [("switch-status", {"state": "unknown", "lockout": True})],
        [("switch-trip", {}), ("switch-status", {"state": "closed"})],
        [("switch-trip", {}), ("switch-status", {"state": "unknown"})],
        [("switch-status", {"state": "unknown"}), ("switch-trip", {})],
    ],
    ids=str,
)
def test_nothing_is_switched_in_an_outage_of_unknown_extent(town, says):
    bench = Bench(town)
    for topic, fields in says:
        bench.say(f"{topic}/line.brk_a", **fields)
    bench.say("fault-location/line.a2")
    assert (bench.settle(), bench.state.phase) == ([], "held")
    assert "outage-extent-unknown" in bench.alarms


def test_a_lockout_flag_may_come_before_the_position_and_may_stay_up_after_a_close(town):
    bench = Bench(town)
    bench.status("line.brk_a", lockout=True)
    bench.status("line.brk_a", "open")
    bench.say("fault-location/line.a4")
    assert bench.commands() == ["open line.sw_a4"]
    bench.obey()
    bench.status("line.brk_a", "closed", lockout=True)
    assert (bench.settle(), bench.state.restored_kw, bench.alarms) == (["close line.brk_a"], 600, [])


def test_a_switch_found_open_after_a_gap_that_swallowed_its_close_holds_its_zones(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    assert bench.commands()[-1] == "close line.tie"
    bench.feed(Disconnected())
    bench.wait(80)
    bench.reconnect()
    bench.status("line.tie", "open")
    bench.wait(1)
    assert (bench.settle(), bench.reasons("a2")) == ([], ["opened", "located"])
    bench.ask("release", device="line.tie")
    assert bench.settle() == ["close line.tie"]


def test_a_switch_opened_by_hand_after_it_ignored_an_open_is_not_taken_for_obedience(crowded):
    bench = Bench(crowded)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    assert bench.commands()[-1] == "open line.sw_b2"
    bench.ask("pause")
    bench.wait(75)
    bench.status("line.sw_b2", "closed")
    bench.wait(30)
    bench.status("line.sw_b2", "open")
    assert bench.reasons("b2") == ["opened"]
