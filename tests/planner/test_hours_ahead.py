"""`hold_hours`: a final state that lasts, one that says until when, and the relief of an overload."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps, at_time_of_day, just_tripped
from tests.support.feeders import Feeder, after, amps_for, commands, plan_for

# Half the model's load until 16:00, all of it from 18:00 to 20:00, and half again from 22:00.
EVENING = [0.5] * 17 + [0.75, 1, 1, 1, 0.75, 0.5, 0.5]
AHEAD = {"policy": {"hold_hours": 8}, "load_profile": {"daily": EVENING}}


def at(hour):
    return datetime(2026, 7, 1, hour, tzinfo=UTC)


def plan_at(planner, hour, fault="line.a1"):
    return planner.plan(at_time_of_day(planner.network, just_tripped(planner.network, [fault]), at(hour)))


def one_tie():
    """Feeder b carries a2 until the load reaches 0.8 of the model's."""
    return Feeder().chain("a", 100, 600).chain("b", 200, 400, amps=amps_for(960)).tie("tie_ab", "a2", "b1")


def with_a_way_out():
    return one_tie().chain("c", 100).tie("tie_bc", "b2", "c1")


def test_load_is_moved_at_three_so_that_the_transfer_carries_the_evening(tmp_path):
    planner = with_a_way_out().planner(tmp_path, **AHEAD)
    night, afternoon = plan_at(planner, 2), plan_at(planner, 15)
    assert commands(night) == ["open line.sw_a2", "close line.tie_ab"]
    assert commands(afternoon) == ["open line.sw_a2", "open line.sw_b2", "close line.tie_bc", "close line.tie_ab"]
    assert (night.outlook.holds, afternoon.outlook.holds, afternoon.warnings) == (True, True, ())
    assert afternoon.steps[-1].loading == pytest.approx(400 / 960, abs=0.01)  # the steps are for the present load


def test_what_fits_only_now_is_restored_with_the_time_at_which_it_stops_fitting(tmp_path):
    plan = plan_at(one_tie().planner(tmp_path, **AHEAD), 15)
    assert (plan.restored_kw, plan.outlook.holds, plan.outlook.until) == (300, False, at(17))
    assert plan.warnings[-1].startswith("the final state holds only until 17:00: overload of line.brk_b by 25")


def test_the_profile_goes_by_the_sites_own_time(tmp_path):
    plan = plan_at(one_tie().planner(tmp_path, timezone="America/New_York", **AHEAD), 19)
    assert plan.outlook.until.isoformat() == "2026-07-01T17:00:00-04:00"


@pytest.mark.parametrize(("measured", "until"), [(0.38, None), (0.7, at(16).replace(minute=15))])
def test_the_profile_is_scaled_to_the_measurements(tmp_path, measured, until):
    planner = one_tie().planner(tmp_path, **AHEAD)
    start = just_tripped(planner.network, ["line.a1"])
    scales = dict.fromkeys(range(len(planner.network.zones)), measured)
    assert planner.plan(replace(start, epoch_s=at(15).timestamp(), load_scale=scales)).outlook.until == until


def shaped(a2, b):
    feeder = one_tie()
    feeder.lines[1:1] = [
        "new loadshape.offices npts=4 interval=6 mult=(0.3 1 0.3 0.3)",
        "new loadshape.homes npts=4 interval=6 mult=(0.3 0.3 1 0.3)",
        "new loadshape.metered npts=4 interval=6 mult=(180 180 600 180) useactual=yes",
    ]
    return feeder.add(f"edit load.a2 daily={a2}", f"batchedit load.b.* daily={b}")


@pytest.mark.parametrize(("a2", "holds"), [("offices", True), ("homes", False), ("metered", False)])
def test_the_models_shapes_count_and_peaks_at_different_hours_do_not_add(tmp_path, a2, holds):
    plan = plan_at(shaped(a2, "homes").planner(tmp_path, policy={"hold_hours": 24}), 3)
    assert plan.outlook.holds == holds


def test_with_no_time_of_day_the_whole_day_counts(tmp_path):
    settings = AHEAD | {"load_profile": {"daily": [2 * share for share in EVENING]}}
    feeder = Feeder().chain("a", 100, 300).chain("b", 300, amps=amps_for(960)).tie("tie", "a2", "b1")
    outlook = plan_for(feeder.planner(tmp_path, **settings), "line.a1").outlook
    assert (outlook.holds, outlook.until) == (False, None)
    assert outlook.why.endswith("at 17:45")


def test_no_sun_is_counted_on(tmp_path):
    feeder = one_tie().add("new pvsystem.pv bus1=b1 kv=12.47 kva=500 pmpp=500 irradiance=1")
    assert not plan_at(feeder.planner(tmp_path, **AHEAD), 15).outlook.holds


def test_without_hold_hours_the_shapes_change_nothing(tmp_path):
    assert plan_for(shaped("homes", "homes").planner(tmp_path), "line.b2").outlook is None


# Relief


def transferred(planner, hour):
    start = just_tripped(planner.network, ["line.a1"])
    state = after(planner.network, start, "open line.sw_a2", "close line.tie_ab")
    return at_time_of_day(planner.network, state, at(hour))


def test_a_foreseen_overload_is_relieved_without_touching_restored_load(tmp_path):
    planner = with_a_way_out().planner(tmp_path, **AHEAD)
    assert planner.plan_relief(transferred(planner, 2)).relieves is None
    relief = planner.plan_relief(state := transferred(planner, 15))
    assert (relief.kind, commands(relief)) == ("relief", ["open line.sw_b2", "close line.tie_bc"])
    assert relief.relieves == "overload of line.brk_b by 25.0% at 17:45"
    assert planner.plan_relief(after_steps(planner.network, state, relief.steps)).relieves is None


def test_an_overload_that_nothing_relieves_is_named(tmp_path):
    planner = one_tie().planner(tmp_path, **AHEAD)
    relief = planner.plan_relief(transferred(planner, 15))
    assert (relief.steps, relief.relieves) == ((), "overload of line.brk_b by 25.0% at 17:45")


def test_one_feeder_is_relieved_although_another_cannot_be(tmp_path):
    feeder = Feeder().chain("a", 500, amps=amps_for(520)).chain("b", 200, 400, amps=amps_for(700)).chain("c", 100)
    planner = feeder.tie("tie_bc", "b2", "c1").planner(tmp_path, policy={"hold_hours": 1})
    relief = planner.plan_relief(Snapshot(load_scale=dict.fromkeys(range(5), 1.3)))
    assert commands(relief) == ["open line.sw_b2", "close line.tie_bc"]
    assert relief.relieves == "overload of line.brk_b by 11.5% now"
    assert relief.warnings[-1] == "it does not relieve overload of line.brk_a by 25.0% now"


def test_restored_load_is_relieved_only_without_a_break(tmp_path):
    feeder = one_tie().chain("c", 100).tie("tie_ac", "a2", "c1")
    planner = feeder.planner(tmp_path, **AHEAD)
    assert planner.plan_relief(transferred(planner, 15)).steps == ()
    planner = feeder.planner(tmp_path, closed_transition={"switches": ["line.tie_*"]}, **AHEAD)
    assert commands(planner.plan_relief(transferred(planner, 15))) == ["close line.tie_ac", "open line.tie_ab"]
