"""A plan that was prepared before its fault is used only as far as the real state bears it out."""

import random

import pytest

from gridmend.grid.giving_way import GaveWayError, giving_way
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from tests.support.feeders import Feeder, after, amps_for, commands, random_site

COLD = {"peak": 1.5, "full_after_s": 1800}


def with_room_for(kw, folder, **site):
    """Feeder b can take so much of a2 and a3, which have 200 and 300 kW."""
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 100, amps=amps_for(100 + kw)).tie("tie", "a2", "b1")
    return feeder.add("edit load.a3 numcust=70").planner(folder, **site)


def loaded(planner, level):
    return Snapshot(load_scale=dict.fromkeys(range(len(planner.network.zones)), level))


def prepared_for(planner, state, element="line.a1"):
    return planner.prepare(state, min(planner.network.zones_of(element)))


def struck(planner, state, outage_s=1.0, element="line.a1"):
    return just_tripped(planner.network, [element], outage_s=outage_s, start=state)


@pytest.mark.parametrize(
    ("room_kw", "level", "outage_s", "use"),
    [
        (900, 1.0, 1, "used"),
        (900, 1.04, 100, "used"),  # it was verified with load and time to spare
        (900, 1.0, 1000, "checked"),
        (900, 1.3, 1, "searched"),
        (540, 1.02, 100, "used"),  # it has less to spare, but this much
        (510, 1.0, 1, "used"),
        (510, 1.005, 1, "checked"),  # it has nothing to spare
        (510, 1.04, 1, "searched"),
        (510, 1.0, 1000, "searched"),
        (480, 1.0, 1, "used"),
        (480, 0.92, 1, "searched"),  # now a3 fits too
    ],
)
def test_it_is_used_checked_or_searched_and_always_is_the_plan_of_a_fresh_search(
    tmp_path, room_kw, level, outage_s, use
):
    planner = with_room_for(room_kw, tmp_path, cold_load=COLD)
    prepared, _ = prepared_for(planner, loaded(planner, 1.0))
    real = struck(planner, loaded(planner, level), outage_s)
    plan, fresh = planner.plan_from(real, prepared), planner.plan(real)
    assert (plan.prepared, commands(plan)) == (use, commands(fresh))
    assert (plan.restored_kw, plan.outage_kw, plan.outage_s) == (fresh.restored_kw, fresh.outage_kw, outage_s)
    assert [area.kw for area in plan.dark] == [area.kw for area in fresh.dark]
    assert planner.check(real, plan.steps) == []


def test_the_isolation_that_has_been_done_meanwhile_is_left_out(tmp_path):
    planner = with_room_for(900, tmp_path)
    prepared, _ = prepared_for(planner, Snapshot())
    plan = planner.plan_from(after(planner.network, struck(planner, Snapshot()), "open line.sw_a2"), prepared)
    assert (plan.prepared, [(step.at_s, step.device) for step in plan.steps]) == ("used", [(2, "line.tie")])


def test_where_others_isolate_it_is_prepared_for_the_state_that_they_leave(tmp_path):
    planner = with_room_for(900, tmp_path, policy={"isolation": "observe"})
    prepared, _ = prepared_for(planner, Snapshot())
    real = struck(planner, Snapshot())
    assert planner.plan_from(real, prepared).steps == ()
    plan = planner.plan_from(after(planner.network, real, "open line.sw_a2"), prepared)
    assert (plan.prepared, commands(plan)) == ("used", ["close line.tie"])


@pytest.mark.parametrize(
    ("then", "now", "expected"),
    [
        ({}, {"tagged": frozenset({"line.a3"})}, ["open line.sw_a2", "open line.sw_a3", "close line.tie"]),
        ({}, {"blocked": {"line.tie": "is in local control"}}, ["open line.sw_a2"]),
        ({}, {"positions": {"line.brk_b": "open"}}, ["open line.sw_a2"]),
        ({"blocked": {"line.tie": "is in local control"}}, {}, ["open line.sw_a2", "close line.tie"]),
    ],
)
def test_a_change_since_that_bears_on_it_is_never_missed(tmp_path, then, now, expected):
    planner = with_room_for(900, tmp_path)
    prepared, _ = prepared_for(planner, Snapshot(**then))
    real = struck(planner, Snapshot(**now))
    plan = planner.plan_from(real, prepared)
    assert (plan.prepared, commands(plan)) == ("searched", commands(planner.plan(real)))
    assert set(commands(plan)) <= set(expected)


def test_with_no_time_to_search_it_still_beats_the_first_plan(tmp_path):
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 400, amps=amps_for(960)).chain("c", 100)
    feeder.tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")
    planner, hurried = feeder.planner(tmp_path), feeder.planner(tmp_path, policy={"solve_limit_s": 1e-6})
    prepared, _ = prepared_for(planner, Snapshot())
    real = struck(planner, loaded(planner, 1.1))
    assert (hurried.plan(real).restored_kw, hurried.plan_from(real, prepared).restored_kw) == (0, 660)


def test_it_says_what_the_fault_would_leave_dark_and_is_kept_through_a_tag_that_does_not_bear_on_it(tmp_path):
    planner = with_room_for(480, tmp_path, priority={"load.a3": 1.1})
    prepared, cost = prepared_for(planner, Snapshot())
    assert (cost.outage_kw, cost.dark_kw, cost.faulted_kw) == (600, 400, 100)
    assert (cost.dark_customers, cost.priority_dark) == (71, ("load.a3",))
    assert "overload of line.brk_b" in cost.why[0]
    zone = min(planner.network.zones_of("line.a1"))
    assert planner.prepare(Snapshot(tagged=frozenset({"line.b1"})), zone, prepared)[0] is prepared
    assert planner.prepare(Snapshot(tagged=frozenset({"line.tie"})), zone, prepared)[1].dark_kw == 600


@pytest.mark.parametrize("seed", range(12))
def test_after_any_drift_it_is_safe_and_restores_as_much_as_a_fresh_search(tmp_path, seed):
    draw = random.Random(seed)
    planner = random_site(tmp_path, draw, cold_load=COLD)
    prepared, _ = prepared_for(planner, loaded(planner, 1.0), "line.a0")
    for spread in (0.0, 0.01, 0.05, 0.3):
        scales = {zone: draw.uniform(1 - spread, 1 + spread) for zone in range(len(planner.network.zones))}
        real = struck(planner, Snapshot(load_scale=scales), draw.choice([0, 5, 100, 900]), "line.a0")
        plan = planner.plan_from(real, prepared)
        assert planner.check(real, plan.steps) == []
        assert plan.restored_kw >= planner.plan(real).restored_kw - 0.1


def test_work_that_gives_way_at_any_point_leaves_the_planner_as_it_was(tmp_path):
    planner = random_site(tmp_path, random.Random(3))
    real = just_tripped(planner.network, ["line.a0"])
    expected, stops = commands(planner.plan(real)), 0
    for patience in range(0, 60, 3):
        asked = iter(range(10**9))
        try:
            with giving_way(lambda: next(asked) >= patience):  # noqa: B023
                prepared_for(planner, loaded(planner, 1.2), "line.a0")
        except GaveWayError:
            stops += 1
        assert commands(planner.plan(real)) == expected
    assert stops > 3
