from dataclasses import replace

import pytest

from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped, trip
from tests.support.feeders import Feeder, after, amps_for, commands, plan_for

ALL_REMOTE = {"remote": ["line.brk_*", "line.sw_*", "line.tie*", "load.*"]}


def two_feeders(room_kw=2000):
    return Feeder().chain("a", 100, 200, 300).chain("b", 400, amps=amps_for(400 + room_kw)).tie("tie", "a3", "b1")


def crowded():
    """Feeder b has room for a's load only once b2 has moved to c."""
    feeder = Feeder().chain("a", 100, 600).chain("b", 400, 500, amps=amps_for(1100)).chain("c", 100)
    return feeder.tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")


def test_isolates_recloses_and_picks_up_the_rest_over_a_tie(tmp_path):
    plan = plan_for(two_feeders().planner(tmp_path), "line.a2")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie", "close line.brk_a"]
    assert [(step.at_s, step.restored_kw) for step in plan.steps] == [(2, 0), (4, 0), (6, 300), (8, 400)]
    assert (plan.outage_kw, plan.restored_kw, plan.gap, plan.cut_short) == (600, 400, 0, False)
    assert [(area.cause, area.kw) for area in plan.dark] == [("faulted", 200)]


def test_what_does_not_fit_stays_dark_and_the_limit_is_named(tmp_path):
    plan = plan_for(two_feeders(room_kw=350).planner(tmp_path), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]
    assert [(area.kw, area.limit) for area in plan.dark if area.cause == "limit"] == [(200, "line.brk_b")]


def test_a_limit_in_the_site_file_binds(tmp_path):
    planner = two_feeders().planner(tmp_path, limits={"amps": {"line.tie": amps_for(350)}})
    assert plan_for(planner, "line.a1").restored_kw == 300


def test_load_switches_fill_the_room_by_priority(tmp_path):
    feeder = two_feeders(room_kw=420).load("a3", 110, name="clinic")
    plan = plan_for(feeder.planner(tmp_path, devices=ALL_REMOTE), "line.a1")
    assert plan.restored_kw == 410
    plan = plan_for(feeder.planner(tmp_path, devices=ALL_REMOTE, priority={"load.a2": 5}), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open load.a3", "close line.tie"]


def test_priority_decides_the_order(tmp_path):
    plan = plan_for(two_feeders().planner(tmp_path, priority={"load.a1": 10}), "line.a2")
    assert commands(plan)[2:] == ["close line.brk_a", "close line.tie"]


def test_an_operation_must_be_worth_its_cost(tmp_path):
    plan = plan_for(two_feeders().planner(tmp_path, policy={"operation_cost_kw": 150}), "line.a2")
    assert plan.restored_kw == 300
    assert ("not-worth-it", 100) in [(area.cause, area.kw) for area in plan.dark]


def test_a_transfer_is_finished_before_the_room_that_it_frees_is_used(tmp_path):
    plan = plan_for(crowded().planner(tmp_path), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_b2", "close line.tie_bc", "close line.tie_ab"]


@pytest.mark.parametrize("max_transfer_s", [0, 1])
def test_no_transfer_is_made_that_would_take_too_long(tmp_path, max_transfer_s):
    plan = plan_for(crowded().planner(tmp_path, policy={"max_transfer_s": max_transfer_s}), "line.a1")
    assert commands(plan) == ["open line.sw_a2"]


def test_restored_load_is_not_moved_again(tmp_path):
    planner = crowded().planner(tmp_path)
    state = replace(just_tripped(planner.network, ["line.a1"]), restored=frozenset({"load.b2"}))
    assert commands(planner.plan(state)) == ["open line.sw_a2"]


def test_healthy_load_left_dark_by_a_failed_transfer_comes_back_before_any_outage_load(tmp_path):
    planner = crowded().planner(tmp_path, priority={"load.a2": 100})
    state = after(planner.network, just_tripped(planner.network, ["line.a1"]), "open line.sw_a2", "open line.sw_b2")
    assert commands(planner.plan(replace(state, blocked={"line.tie_bc": "has failed"}))) == ["close line.sw_b2"]


def test_two_faults_at_once(tmp_path):
    feeder = Feeder().chain("a", 100, 200).chain("b", 300, 400).chain("c", 100)
    plan = plan_for(feeder.tie("tie_ab", "a2", "b2").tie("tie_bc", "b2", "c1").planner(tmp_path), "line.a1", "line.b1")
    assert commands(plan)[2:] == ["close line.tie_bc", "close line.tie_ab"]
    assert plan.restored_kw == 600


def test_a_manual_switch_widens_the_isolation(tmp_path):
    planner = two_feeders().planner(tmp_path, devices={"remote": ["line.brk_*", "line.sw_a3", "line.tie"]})
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a3", "close line.tie"]


def test_under_observe_only_what_others_have_cut_free_is_restored(tmp_path):
    planner = two_feeders().planner(tmp_path, policy={"isolation": "observe"})
    state = just_tripped(planner.network, ["line.a1"])
    assert planner.plan(state).steps == ()
    assert commands(planner.plan(after(planner.network, state, "open line.sw_a3"))) == ["close line.tie"]


def test_a_tie_that_may_not_be_used_is_named(tmp_path):
    planner = two_feeders().planner(tmp_path)
    plan = planner.plan(
        replace(just_tripped(planner.network, ["line.a1"]), blocked={"line.tie": "is in local control"})
    )
    assert plan.dark[1].why == "line.tie would reach it, but is in local control"


def test_a_zone_beside_a_tag_is_cut_off_and_left_dark(tmp_path):
    planner = two_feeders().tie("tie_spare", "a2", "b1").planner(tmp_path)
    plan = planner.plan(replace(just_tripped(planner.network, ["line.a1"]), tagged=frozenset({"line.tie_spare"})))
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]


def test_a_zone_beside_an_unknown_tie_is_not_fed_from_elsewhere(tmp_path):
    planner = two_feeders().chain("c", 100).tie("tie_c", "a2", "c1").planner(tmp_path)
    state = just_tripped(planner.network, ["line.a1"])
    plan = planner.plan(replace(state, positions={**state.positions, "line.tie_c": "unknown"}))
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]


@pytest.mark.parametrize(("room_kw", "restored_kw"), [(600, 300), (400, 0)])
def test_load_beyond_an_unknown_switch_needs_room_but_is_not_counted_on(tmp_path, room_kw, restored_kw):
    planner = two_feeders(room_kw).planner(tmp_path)
    state = just_tripped(planner.network, ["line.a1"])
    assert (
        planner.plan(replace(state, positions={**state.positions, "line.sw_a3": "unknown"})).restored_kw == restored_kw
    )


def test_measured_load_replaces_the_models(tmp_path):
    planner = two_feeders(room_kw=350).planner(tmp_path)
    light = Snapshot(load_scale=dict.fromkeys(range(len(planner.network.zones)), 0.5), loading_basis="measured")
    plan = planner.plan(trip(planner.network, light, ["line.a1"], ["line.brk_a"]))
    assert (plan.restored_kw, plan.loading_basis) == (250, "measured")


def test_a_normal_rating_that_is_exceeded_is_a_warning(tmp_path):
    plan = plan_for(two_feeders().add(f"line.b1.normamps={amps_for(600)}").planner(tmp_path), "line.a1")
    assert plan.warnings == ("line.b1 ends at 150% of its normal rating",)


def test_a_check_finds_what_is_wrong_with_steps(tmp_path):
    planner = two_feeders(room_kw=350).planner(tmp_path)
    state = just_tripped(planner.network, ["line.a1"])
    isolate, close = Step(at_s=2, device="line.sw_a2", action="open"), Step(at_s=4, device="line.tie", action="close")
    assert planner.check(state, planner.plan(state).steps) == []
    assert planner.check(state, [isolate, close]) == ["close line.tie: overload of line.brk_b by 20.0%"]
    assert "faulted area" in planner.check(state, [close])[0]
    assert "left dark" in planner.check(state, [Step(at_s=2, device="line.brk_b", action="open")])[0]


def test_the_way_back_to_normal_breaks_before_it_makes(tmp_path):
    planner = crowded().planner(tmp_path)
    state = just_tripped(planner.network, ["line.a1"])
    state = after(planner.network, state, *commands(planner.plan(state)))
    cleared = replace(state, faults=frozenset(), restored=frozenset())
    plan = planner.plan_return(cleared)
    end = after(planner.network, cleared, *commands(plan))
    assert all(
        end.position(planner.network, name) == Snapshot().position(planner.network, name) for name in end.positions
    )
    assert (len(plan.steps), plan.warnings, end.dark_since) == (5, (), {})
    stuck = planner.plan_return(replace(cleared, blocked={"line.tie_bc": "has failed"}))
    assert "line.tie_bc stays out of its normal state: it has failed" in stuck.warnings
    assert not any("would break a limit" in warning for warning in stuck.warnings)


def test_a_return_that_the_load_of_the_day_forbids_names_the_limit(tmp_path):
    feeder = Feeder().chain("a", 100, 600, amps=amps_for(800)).chain("b", 400).tie("tie", "a2", "b1")
    planner = feeder.planner(tmp_path)
    moved = after(planner.network, Snapshot(), "open line.sw_a2", "close line.tie")
    plan = planner.plan_return(replace(moved, load_scale=dict.fromkeys(range(len(planner.network.zones)), 1.6)))
    assert plan.steps == ()
    assert plan.warnings[-1] == (
        "at the present load, the normal state would break a limit: overload of line.brk_a by 40.1%"
    )
