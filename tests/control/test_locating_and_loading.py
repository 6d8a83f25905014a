"""Fault indicators and measurements."""

import pytest

from gridmend.control.effects import PlanRequest
from tests.support.bench import Bench


def flagged(planner, **flags):
    bench = Bench(planner)
    bench.trip("line.brk_a")
    for device, seen in flags.items():
        bench.say(f"fault-indicator/line.{device}", seen=seen)
    bench.wait(3)
    return bench


@pytest.mark.parametrize(
    ("flags", "faults"),
    [
        ({"sw_a2": True, "sw_a3": False}, ["a2"]),
        ({"sw_a2": True, "sw_a3": True, "sw_a4": True}, ["a4"]),
        ({"sw_a2": False}, ["a1"]),
        ({"sw_a2": True, "sw_a4": False}, ["a2", "a3"]),  # sw_a3 is silent
        ({"brk_a": True}, ["a1", "a2", "a3", "a4"]),
        ({"sw_a2": True, "sw_a3": False, "sw_a4": True}, ["a2", "a3", "a4"]),  # they conflict
        ({"a3": True, "a2": False, "sw_a4": False}, ["a3"]),  # on lines, not switches
        ({"brk_b": True}, []),
    ],
    ids=str,
)
def test_indicators_locate_a_fault(town, flags, faults):
    bench = flagged(town, **flags)
    assert bench.state.faults == tuple(f"line.{fault}" for fault in faults)
    bench.obey_all()
    assert bench.state.dark_zones == tuple(f"{zone}_in" for zone in faults or ["a1", "a2", "a3", "a4"])


def test_flags_from_before_the_fault_say_nothing(town):
    bench = Bench(town)
    bench.say("fault-indicator/line.sw_a2", seen=True)
    bench.wait(200)
    bench.say("fault-indicator/line.sw_a3", seen=False)
    bench.wait(5)
    bench.trip("line.brk_a")
    bench.wait(5)
    assert bench.state.faults == ()


def test_an_indicator_that_resets_has_still_seen_the_fault(town):
    bench = flagged(town, sw_a2=True, sw_a3=False)
    bench.say("fault-indicator/line.sw_a2", seen=False)
    assert bench.state.faults == ("line.a2",)


def test_a_location_narrows_what_indicators_left_wide(town):
    bench = flagged(town, sw_a2=True)
    bench.obey_all()
    bench.say("fault-location/line.a2")
    bench.obey_all()
    assert bench.state.dark_zones == ("a2_in",)


def test_a_repair_anywhere_in_the_indicated_zones_clears_them(town):
    bench = flagged(town, sw_a2=True, sw_a4=False)
    bench.obey_all()
    bench.say("fault-location/load.a3", state="cleared")
    bench.ask("return-to-normal")
    bench.obey_all()
    assert (bench.state.phase, bench.state.faults, bench.state.dark_kw) == ("normal", (), 0)


def test_loads_are_scaled_to_the_measurements_from_just_before_the_fault(town):
    bench = Bench(town)
    bench.say("measurement/line.brk_a", p_kw=1550)
    bench.say("measurement/line.sw_a3", p_kw=1400)
    bench.say("measurement/line.brk_a", p_kw=0)  # it overtakes the trip
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    assert (bench.plan.outage_kw, bench.plan.restored_kw) == (1550, 1500)
    assert bench.plan.loading_basis == "measured: 155% of the model in 4 of 6 zones"


def test_a_measurement_overtaken_by_the_trip_still_counts(crowded):
    bench = Bench(crowded)
    bench.strike("line.a1", "line.brk_a")
    bench.say("measurement/line.brk_b", p_kw=140, ago_s=1)
    assert bench.obey_all() == ["open line.sw_a2", "close line.tie_ab"]


def test_an_old_measurement_is_not_used(town):
    bench = Bench(town)
    bench.say("measurement/line.brk_a", p_kw=500)
    bench.wait(3600)
    bench.strike("line.a1", "line.brk_a")
    assert bench.all(PlanRequest)[-1].snapshot.loading_basis == "model"


def test_a_measured_overload_after_restoration_is_an_alarm(crowded):
    bench = Bench(crowded)
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    bench.say("measurement/line.brk_b", p_kw=850, q_kvar=100)
    assert bench.alarms == []
    bench.say("measurement/line.brk_b", p_kw=850, q_kvar=400)
    assert bench.state.alarms[-1].text == "line.brk_b is measured at 104% of its limit."
    bench.say("measurement/line.brk_b", p_kw=800)
    assert bench.alarms == []


def test_a_later_trip_has_the_loading_of_its_own_time_and_a_dark_zone_grows_with_the_rest(crowded):
    bench = Bench(crowded)
    for meter, kw in (("a", 280), ("b", 280), ("c", 40)):
        bench.say(f"measurement/line.brk_{meter}", p_kw=kw)
    bench.wait(10)
    bench.strike("line.a2", "line.brk_a")
    bench.settle()
    assert bench.state.dark_kw == 240
    bench.wait(50_000)
    for meter, kw in (("a", 100), ("b", 700), ("c", 100)):
        bench.say(f"measurement/line.brk_{meter}", p_kw=kw)
    bench.wait(10)
    assert bench.state.dark_kw == 600
    bench.strike("line.b1", "line.brk_b")
    assert bench.all(PlanRequest)[-1].snapshot.normal_kw(bench.network, "load.b2") == pytest.approx(500)


def test_a_proposal_is_checked_against_the_loading_at_its_approval(crowded):
    bench = Bench(crowded, mode="advisory")
    bench.say("measurement/line.brk_b", p_kw=140)
    bench.strike("line.a1", "line.brk_a")
    bench.wait(20)
    bench.say("measurement/line.brk_b", p_kw=700)
    bench.ask("approve", plan_id=bench.plan.plan_id)
    assert (bench.obey_all(), bench.alarms) == (["open line.sw_a2"], ["approval-needed"])
