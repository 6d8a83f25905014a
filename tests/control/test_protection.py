"""What protection does between a first shot and a close that holds, and what the agent may make of it."""

import pytest

from gridmend.control.events import Disconnected, Sampled
from gridmend.messages.outbound import PlanMessage
from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for


def flags(bench, **seen):
    for device, value in seen.items():
        bench.say(f"fault-indicator/line.{device}", seen=value)


def stick(bench, device):
    bench.say(f"switch-trip/{device}")
    bench.status(device, "closed", lockout=True, cause="fault")


def test_a_stuck_breaker_is_no_less_stuck_for_saying_so_again(town):
    bench = Bench(town)
    stick(bench, "line.brk_a")
    bench.say("fault-location/line.a2")
    for _ in range(3):
        bench.wait(60)
        bench.status("line.brk_a", "closed", lockout=True, cause="fault")
    assert bench.settle() == []
    bench.status("line.brk_a", "open", lockout=True, cause="fault")
    assert bench.settle() == ["open line.sw_a2", "open line.sw_a3", "close line.tie", "close line.brk_a"]


def test_the_flags_of_a_backup_trip_point_past_the_breaker_that_stuck(town):
    bench = Bench(town)
    stick(bench, "line.sw_a2")
    bench.trip("line.brk_a", lockout=False)
    bench.wait(3)
    bench.status("line.brk_a", "closed")
    bench.trip("line.brk_a")
    flags(bench, brk_a=True, sw_a3=True, sw_a4=False)
    bench.wait(5)
    assert bench.state.faults == ("line.a3",)


@pytest.mark.parametrize(("has_gap", "faults"), [(False, ()), (True, ("line.a3",))])
def test_a_reclose_clears_a_fault_only_if_it_was_seen_to_hold(town, has_gap, faults):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    bench.say("fault-location/line.a3")
    bench.wait(1)
    bench.status("line.brk_a", "closed")
    if has_gap:
        bench.feed(Disconnected())
    bench.wait(40)
    assert bench.state.faults == faults


@pytest.mark.parametrize(("dead_s", "faults"), [(45, ("line.a3",)), (100, ())])
def test_a_close_that_is_heard_of_late_may_have_held_and_so_spends_the_flags(town, dead_s, faults):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    flags(bench, sw_a2=True, sw_a3=True, sw_a4=False)
    bench.wait(dead_s)
    bench.status("line.brk_a", "closed")
    bench.wait(5)
    bench.trip("line.brk_a")
    assert bench.state.faults == faults


def test_a_plan_ends_when_its_close_trips_though_the_rest_would_only_close_in_the_dark(town):
    bench = Bench(town, settle_s=5)
    bench.trip("line.brk_a")
    bench.wait(5)
    bench.trip("line.sw_a2", cause="loss-of-source")
    bench.wait(20)
    bench.say("fault-location/line.a4")
    bench.obey()
    assert bench.commands() == ["open line.sw_a4", "close line.brk_a"]
    assert bench.plan.steps[-1].device == "line.sw_a2"
    bench.ack("done")
    bench.trip("line.brk_a")
    assert (bench.settle(), bench.reasons("a1")) == ([], ["not-located"])


def test_a_trip_that_an_opening_above_explains_is_put_back_whatever_its_clock_says(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    bench.wait(20)
    bench.say("switch-trip/line.sw_a2", cause="loss-of-source", ago_s=3600)
    bench.status("line.sw_a2", "open")
    bench.say("fault-location/line.a1")
    assert bench.settle() == ["close line.tie"]
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    assert sorted(bench.settle()) == ["close line.brk_a", "close line.sw_a2", "open line.tie"]


@pytest.mark.parametrize(("has_dialect", "reasons"), [(False, ["located"]), (True, ["opened", "located"])])
def test_a_breaker_that_shows_only_points_may_have_closed_and_tripped_between_two_reports(town, has_dialect, reasons):
    bench = Bench(town)
    bench.strike("line.a4", "line.brk_a")
    bench.obey()
    assert bench.commands() == ["open line.sw_a4", "close line.brk_a"]
    if has_dialect:
        bench.feed(Sampled(bench.state.command_id))
    bench.wait(90)
    bench.status("line.brk_a", "open")
    assert (bench.reasons("a1"), bench.commands()) == (reasons, [] if has_dialect else ["close line.brk_a"])


def test_a_trial_close_that_cannot_take_all_the_load_leaves_the_rest_to_another_release(tmp_path):
    feeder = Feeder().chain("a", 300, 300, amps=amps_for(1000))
    bench = Bench(feeder.planner(tmp_path, cold_load={"hold_s": 20, "decay_s": 30, "full_after_s": 0}))
    bench.trip("line.brk_a")
    bench.ask("release", device="line.brk_a")
    assert bench.settle(200) == ["open line.sw_a2", "close line.brk_a"]
    assert "superseded" not in [plan.status for plan in bench.all(PlanMessage)]
    bench.ask("release", device="line.sw_a2")
    assert bench.settle(200) == ["close line.sw_a2"]


def test_what_one_trial_close_restored_is_not_moved_to_make_room_for_the_next(tmp_path):
    feeder = Feeder().chain("a", 50, 370, amps=amps_for(950)).switch("sw_rest", "a1", "rest").load("rest", 350)
    cold_load = {"hold_s": 20, "decay_s": 30, "full_after_s": 0}
    bench = Bench(feeder.chain("b", 100).tie("tie", "a2", "b1").planner(tmp_path, cold_load=cold_load))
    bench.trip("line.brk_a")
    bench.ask("release", device="line.brk_a")
    assert bench.settle(300) == ["open line.sw_rest", "close line.brk_a"]
    bench.ask("release", device="line.sw_rest")
    assert bench.settle(300) == []
