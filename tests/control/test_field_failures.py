"""Devices that refuse, stick, fall silent or are moved by others."""

import pytest

from gridmend.control.effects import PlanRequest
from gridmend.control.events import Planned, PlannerFailed
from gridmend.grid.plan import Plan, Step
from gridmend.messages.outbound import Command
from tests.support.bench import Bench

WIDER = ["open line.sw_a4", "close line.tie"]


def struck(planner, **policy):
    """A fault on a1, with the command that isolates it outstanding."""
    bench = Bench(planner, **policy)
    bench.strike("line.a1", "line.brk_a")
    assert bench.commands() == ["open line.sw_a2"]
    return bench


def mid_transfer(crowded):
    bench = struck(crowded)
    bench.obey()
    bench.obey()
    assert bench.commands() == ["open line.sw_b2", "close line.tie_bc"]
    return bench


@pytest.mark.parametrize("result", ["rejected", "failed"])
def test_isolation_widens_round_a_switch_that_does_not_open(town, result):
    bench = struck(town)
    bench.ack(result, reason="motor")
    assert bench.state.positions.get("line.sw_a2") == ("unknown" if result == "failed" else None)
    assert bench.obey_all() == ["open line.sw_a3", "close line.tie"]
    assert "motor" in bench.state.blocked["line.sw_a2"]
    assert "device-locked" in bench.alarms


def test_a_locked_device_is_used_again_only_once_released(town):
    bench = struck(town)
    bench.obey()
    bench.ack("rejected")
    bench.commands()
    bench.status("line.tie", "open")
    bench.wait(3600)
    assert bench.commands() == []
    bench.ask("release", device="Line.Tie")
    assert (bench.commands(), bench.alarms) == (["close line.tie"], [])


def test_a_command_with_no_answer_leaves_the_position_unknown(town):
    bench = struck(town)
    bench.wait(9.9)
    assert bench.commands() == []
    bench.wait(0.2)
    assert bench.state.positions["line.sw_a2"] == "unknown"
    assert bench.obey_all() == ["open line.sw_a3", "close line.tie"]


def test_a_device_may_still_be_moving_after_its_command_has_expired(town):
    bench = struck(town)
    bench.obey()
    bench.wait(11)
    bench.commands()
    bench.status("line.tie", "open")
    assert (bench.commands(), bench.state.positions["line.tie"]) == ([], "unknown")
    bench.status("line.tie", "closed")
    assert (bench.state.restored_kw, bench.alarms) == (900, [])


def test_a_device_that_never_answers_is_tried_twice(town):
    bench = struck(town)
    bench.obey()
    for _ in range(10):
        bench.wait(60)
        bench.status("line.tie", "open")
    assert bench.commands() == ["close line.tie"] * 2
    assert bench.alarms == ["device-locked"]


def test_done_counts_from_a_gateway_whose_clock_is_behind(town):
    bench = struck(town)
    bench.ack("done", ago_s=30)
    assert bench.commands() == ["close line.tie"]


@pytest.mark.parametrize("status", [{"state": "unknown"}, {"remote": False}])
def test_an_unknown_or_local_switch_is_not_operated(town, status):
    bench = Bench(town)
    bench.status("line.sw_a3", **status)
    bench.strike("line.a2", "line.brk_a")
    assert sorted(bench.obey_all()) == sorted(["open line.sw_a2", "close line.brk_a", *WIDER])


@pytest.mark.parametrize(("assume_normal", "restored_kw"), [(False, 0), (True, 900)])
def test_a_device_that_has_never_reported_is_unknown_unless_assumed_normal(town, assume_normal, restored_kw):
    bench = Bench(town, silent=["line.tie"], assume_normal=assume_normal)
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    assert bench.state.restored_kw == restored_kw


def test_a_silent_device_becomes_unknown(town):
    bench = Bench(town, max_status_age_s=30)
    bench.wait(20)
    bench.status("line.brk_a", "closed")
    bench.wait(20)
    assert bench.state.positions == dict.fromkeys(town.network.remote - {"line.brk_a"}, "unknown")
    bench.status("line.tie", "open")
    assert "line.tie" not in bench.state.positions


def test_a_tag_hung_during_a_plan_stops_the_close(town):
    bench = struck(town)
    bench.status("line.sw_a4", tagged=True)
    assert bench.obey_all() == []
    bench.status("line.sw_a4", tagged=False)
    assert bench.obey_all() == ["close line.tie"]


def test_a_switch_opened_by_hand_during_a_plan_holds_what_is_below_it(town):
    bench = struck(town)
    bench.status("line.sw_a4", "open")
    assert (bench.obey_all(), bench.reasons("a4")) == ([], ["opened", "located"])
    bench.ask("release", device="line.sw_a4")
    bench.obey_all()
    assert bench.state.restored_kw == 900


def test_an_isolating_switch_closed_by_hand_is_opened_again_before_any_close(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    bench.obey()
    bench.commands()
    bench.status("line.sw_a2", "closed")
    assert bench.obey_all()[0] == "open line.sw_a2"


@pytest.mark.parametrize("tripped", ["line.tie", "line.brk_b"])
@pytest.mark.parametrize("done_comes_first", [True, False])
def test_a_close_that_trips_again_is_not_repeated_until_the_fault_is_located(town, tripped, done_comes_first):
    bench = struck(town, settle_s=1)
    bench.obey()
    bench.wait(1)
    assert bench.commands() == ["close line.tie"]
    if done_comes_first:
        bench.ack("done")
    bench.trip(tripped)
    bench.ack("done")
    bench.wait(60)
    assert (bench.commands(), bench.alarms) == ([], ["trip-not-located"])
    bench.say("fault-location/line.a3")
    assert bench.obey_all() == ["open line.sw_a4", f"close {tripped}"]
    assert bench.state.dark_kw == 600


@pytest.mark.parametrize("result", ["rejected", "failed"])
def test_a_transfer_that_cannot_be_finished_is_undone(crowded, result):
    bench = mid_transfer(crowded)
    plan_id = bench.plan.plan_id
    assert bench.controller.is_mid_transfer
    bench.solves = False
    bench.ack(result)
    bench.status("line.tie_bc", "open")
    assert bench.obey_all() == ["close line.sw_b2"]
    assert (bench.all(Command)[-1].plan_id, bench.state.dark_kw) == (plan_id, 700)
    assert not bench.controller.is_mid_transfer


def test_a_transfer_is_not_undone_while_that_could_close_a_loop(crowded):
    bench = mid_transfer(crowded)
    bench.wait(65)
    assert "close line.sw_b2" not in bench.obey_all()
    assert {"healthy-load-dark", "position-unknown"} <= set(bench.alarms)


def test_a_lost_unit_is_replaced_by_another(island):
    bench = struck(island)
    first = bench.obey_all()[0].split()[1]
    bench.say(f"der-status/{first}", available=False, running=False)
    assert bench.commands() == []
    bench.wait(1.1)
    (second,) = island.network.formers.keys() - {first}
    assert bench.obey_all() == [f"start {second}"]


@pytest.mark.parametrize(("after_s", "ago_s", "is_known_again"), [(1, 30, True), (300, 0, False)])
def test_an_island_is_known_again_if_its_stop_was_an_overtaken_report(island, after_s, ago_s, is_known_again):
    bench = struck(island)
    unit = bench.obey_all()[0].split()[1]
    bench.say(f"der-status/{unit}", running=True)
    bench.wait(after_s)
    bench.say(f"der-status/{unit}", running=False, available=True, ago_s=ago_s)
    assert bench.state.running == ()
    bench.wait(0.5)
    bench.say(f"der-status/{unit}", running=True)
    assert bench.settle(120) == []
    assert (bench.state.running == (unit,), "unit-running" in bench.alarms) == (is_known_again, not is_known_again)


def test_an_island_that_trips_for_a_fault_stays_dark(island):
    bench = struck(island)
    unit = bench.obey_all()[0].split()[1]
    bench.say(f"der-status/{unit}", running=False)
    bench.say(f"switch-trip/{unit}")
    bench.wait(60)
    assert (bench.commands(), bench.alarms) == ([], ["trip-not-located"])


def test_unavailable_and_derated_units_are_not_started(island):
    bench = Bench(island)
    bench.say("der-status/generator.g1", available=False)
    bench.say("der-status/generator.g2", p_max_kw=200)
    bench.strike("line.a1", "line.brk_a")
    assert bench.obey_all() == ["open line.sw_a2"]
    bench.say("der-status/generator.g2", p_max_kw=400)
    assert bench.obey_all() == ["start generator.g2"]
    bench.say("der-status/generator.g2", p_max_kw=200)
    assert bench.alarms == ["unit-overloaded"]


def test_no_second_unit_is_started_beside_one_that_may_be_running(island):
    bench = struck(island)
    bench.obey()
    bench.wait(600)
    assert len(bench.commands()) == 1


def test_a_unit_that_follows_the_grid_holds_no_island(island):
    bench = Bench(island)
    bench.say("der-status/generator.g1", running=True)
    assert bench.state.running == ()


def test_an_unsafe_plan_is_never_carried_out_and_the_agent_gives_up(town):
    bench = Bench(town)
    bench.solves = False
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    onto_the_fault = Plan(steps=(Step(at_s=2, device="line.brk_a", action="close"),))
    for _ in range(20):
        bench.feed(Planned(bench.all(PlanRequest)[-1].request_id, onto_the_fault))
    assert (bench.commands(), bench.alarms) == ([], ["gave-up"])
    assert "is in the faulted area" in bench.state.waiting


def test_a_failing_planner_is_tried_three_times_and_again_on_resume(town):
    bench = Bench(town)
    bench.solves = False
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    bench.feed(PlannerFailed(bench.all(PlanRequest)[-1].request_id, "it crashed"))
    bench.wait(600)
    assert (len(bench.all(PlanRequest)), bench.alarms) == (3, ["gave-up"])
    bench.solves = True
    bench.ask("resume")
    assert (bench.commands(), bench.alarms) == (["close line.tie"], [])


def test_nothing_is_restored_through_a_switch_that_may_yet_open(staged):
    bench = struck(staged)
    bench.obey()
    bench.wait(69)
    assert bench.commands() == ["open line.sw_a3"]
    bench.status("line.sw_a3", "open")
    assert bench.commands() == ["close line.tie"]


def test_a_reclose_beside_an_unanswered_close_does_not_take_the_outage_away(town):
    bench = struck(town)
    bench.obey()
    bench.wait(11)
    bench.trip("line.brk_b", lockout=False)
    bench.status("line.brk_b", "closed")
    bench.wait(60)
    bench.status("line.tie", "open")
    bench.obey_all()
    assert bench.state.dark_zones == ("a1_in",)
