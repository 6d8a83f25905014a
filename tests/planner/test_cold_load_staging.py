import math
import random
from dataclasses import replace

import pytest

from gridmend.grid.snapshot import Pickup
from gridmend.grid.transitions import just_tripped
from tests.support.feeders import Feeder, amps_for, commands, plan_for

COLD = {"peak": 2.0, "hold_s": 60, "decay_s": 120, "full_after_s": 0}
ALL_REMOTE = {"remote": ["line.brk_*", "line.sw_*", "line.tie*", "load.*"]}


def behind_a_tie(*loads_kw, room_kw):
    """The tie comes in at the far end of `loads_kw`."""
    feeder = Feeder().chain("a", 50, *loads_kw).chain("b", 100, amps=amps_for(100 + room_kw))
    return feeder.tie("tie", f"a{len(loads_kw) + 1}", "b1")


def test_without_load_switches_the_pickup_is_staged_by_zone(tmp_path):
    plan = plan_for(behind_a_tie(200, 400, room_kw=1000).planner(tmp_path, cold_load=COLD), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie", "close line.sw_a3"]
    # 400 kW must have decayed to 1.5 times its size before 200 kW fits at twice its own.
    earliest_s = plan.steps[2].at_s + 60 + 120 * math.log(2)
    assert earliest_s <= plan.steps[3].at_s <= earliest_s + 6
    assert plan.steps[3].wait_s == pytest.approx(plan.steps[3].at_s - plan.steps[2].at_s - 2)


def test_a_short_outage_needs_no_staging_and_a_long_one_does(tmp_path):
    planner = behind_a_tie(200, 400, room_kw=1000).planner(tmp_path, cold_load={"peak": 2.0})
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a2", "close line.tie"]
    assert commands(plan_for(planner, "line.a1", outage_s=3600))[-2:] == ["close line.tie", "close line.sw_a3"]


def test_load_that_fits_only_once_settled_is_left_dark(tmp_path):
    plan = plan_for(behind_a_tie(300, 400, room_kw=900).planner(tmp_path, cold_load=COLD), "line.a1")
    assert plan.restored_kw == 400
    assert [area.limit for area in plan.dark if area.cause == "limit"] == ["line.brk_b"]


def test_a_topology_whose_cold_load_does_not_fit_gives_way_to_one_that_does(tmp_path):
    feeder = behind_a_tie(300, 400, room_kw=900).chain("c", 100, amps=amps_for(750)).tie("tie_c", "a2", "c1")
    plan = plan_for(feeder.planner(tmp_path, cold_load=COLD), "line.a1")
    assert sorted(commands(plan)) == ["close line.tie", "close line.tie_c", "open line.sw_a2", "open line.sw_a3"]


def test_the_large_load_goes_first_and_the_small_ones_fill_in(tmp_path):
    feeder = behind_a_tie(400, room_kw=820).load("a2", 200, name="mill").load("a2", 100, name="shop")
    plan = plan_for(feeder.planner(tmp_path, cold_load=COLD, devices=ALL_REMOTE), "line.a1")
    assert commands(plan)[-3:] == ["close line.tie", "close load.mill", "close load.shop"]
    assert plan.restored_kw == 700


def test_a_priority_load_is_not_the_one_that_waits(tmp_path):
    feeder = behind_a_tie(200, room_kw=700).load("a2", 200, name="hospital")
    for first, held in (("hospital", "a2"), ("a2", "hospital")):
        planner = feeder.planner(tmp_path, cold_load=COLD, devices=ALL_REMOTE, priority={f"load.{first}": 10})
        assert commands(plan_for(planner, "line.a1"))[-1] == f"close load.{held}"


def test_a_passing_overload_does_not_license_a_lasting_one(tmp_path):
    feeder = Feeder().chain("a", 50, 300).chain("b", 800, amps=amps_for(1000)).tie("tie", "a2", "b1")
    planner = feeder.planner(tmp_path, cold_load=COLD)
    reclosed_by_others = replace(just_tripped(planner.network, ["line.a1"]), pickups={"load.b1": Pickup(0, 0)})
    assert planner.plan(reclosed_by_others).restored_kw == 0


@pytest.mark.parametrize("seed", range(8))
def test_many_load_switches_never_overload_and_nearly_fill_the_room(tmp_path, seed):
    draw, room_kw = random.Random(seed), 900
    feeder, sizes_kw = behind_a_tie(0, 0, room_kw=room_kw), {}
    for number in range(24):
        sizes_kw[f"load.n{number}"] = kw = draw.choice([8, 15, 30, 60, 120])
        feeder.load(draw.choice(["a2", "a3"]), kw, name=f"n{number}")
    planner = feeder.planner(tmp_path, cold_load=COLD, devices=ALL_REMOTE)
    plan = planner.plan(just_tripped(planner.network, ["line.a1"]))
    assert plan.restored_kw >= 0.95 * min(room_kw, sum(sizes_kw.values()))
    waves = [
        (step.at_s, step.restored_kw - before.restored_kw)
        for before, step in zip(plan.steps, plan.steps[1:], strict=False)
    ]
    for now_s, _ in waves:
        drawn_kw = sum(kw * (1 + math.exp(-max(0, now_s - at_s - 60) / 120)) for at_s, kw in waves if at_s <= now_s)
        assert drawn_kw <= room_kw + 0.2
