"""The plan that comes first, whatever the time limit, and the choices between plans that restore the same."""

import random

import pytest

from benchmarks.protection import invented_settings
from gridmend.dss.loading.reader import load_model
from gridmend.grid.site_file import read_site
from gridmend.grid.transitions import just_tripped
from gridmend.planner import Planner
from tests.planner.test_weak_ties import planner_for, weak_system
from tests.support.feeders import Feeder, amps_for, commands, plan_for, public_site

NO_TIME = {"solve_limit_s": 1e-9}


def hurried(site):
    """Its planner, with no time to search."""
    return Planner(*load_model(site.model_copy(update={"policy": site.policy.model_copy(update=NO_TIME)})))


def test_with_no_time_it_isolates_recloses_and_closes_a_tie(tmp_path):
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 400).tie("tie", "a3", "b1")
    plan = plan_for(feeder.planner(tmp_path, policy=NO_TIME), "line.a2")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie", "close line.brk_a"]
    assert (plan.restored_kw, plan.gap, plan.cut_short) == (400, 0, False)


def test_with_no_time_a_section_is_cut_back_to_what_the_tie_can_carry(tmp_path):
    feeder = Feeder().chain("a", 100, 200, 300, 400).chain("b", 400, amps=amps_for(1150)).tie("tie", "a4", "b1")
    plan = plan_for(feeder.planner(tmp_path, policy=NO_TIME), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]
    assert plan.cut_short
    assert plan.gap > 0
    assert [(area.cause, area.kw) for area in plan.dark] == [("faulted", 100), ("time-limit", 200)]


def test_with_no_time_a_section_is_cut_at_several_switches_if_one_is_not_enough(tmp_path):
    feeder = Feeder().chain("a", 100, 50).chain("b", 100, amps=amps_for(500)).tie("tie", "a2", "b1")
    for name, kw in (("x", 300), ("y", 400), ("z", 500)):
        feeder.switch(f"sw_{name}", "a2", name).load(name, kw)
    assert plan_for(feeder.planner(tmp_path, policy=NO_TIME), "line.a1").restored_kw == 350


def test_with_no_time_what_one_tie_leaves_goes_to_another(tmp_path):
    feeder = Feeder().chain("a", 100, 500, 600).chain("b", 100, amps=amps_for(750)).chain("c", 100, amps=amps_for(750))
    plan = plan_for(
        feeder.tie("tie_b", "a2", "b1").tie("tie_c", "a3", "c1").planner(tmp_path, policy=NO_TIME), "line.a1"
    )
    assert plan.restored_kw == 1100


def test_with_no_time_cold_load_that_one_tie_cannot_carry_goes_to_another(tmp_path):
    feeder = Feeder().chain("a", 100, 500).chain("b", 100, amps=amps_for(800)).tie("tie", "a2", "b1")
    feeder.add("new generator.g bus1=a2 kv=12.47 kw=1 enabled=no")
    unit = {"generator.g": {"grid_forming": True, "p_max_kw": 1100, "q_max_kvar": 300}}
    planner = feeder.planner(tmp_path, policy=NO_TIME, der=unit, cold_load={"peak": 2.0, "full_after_s": 0})
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a2", "start generator.g"]


@pytest.mark.parametrize("seed", range(10))
def test_the_search_only_improves_on_a_first_plan_that_restores_something(tmp_path, seed):
    planner = planner_for(tmp_path, *weak_system(random.Random(seed), dark_buses=12, ties=4))
    searched = plan_for(planner, "line.faulty")
    assert 0 < plan_for(hurried(planner.network.site), "line.faulty").restored_kw <= searched.restored_kw


def test_with_no_time_the_loss_of_a_substation_line_still_restores_a_feeder():
    planner = hurried(read_site(public_site("ieee-9500", "site-breakers.toml")))
    state = just_tripped(planner.network, ["line.hvmv69s2s3-1"])
    plan = planner.plan(state)
    assert plan.restored_kw == pytest.approx(5434, abs=1)
    assert planner.check(state, plan.steps) == []


def test_a_smaller_section_gets_its_turn_when_the_cold_load_of_the_larger_ones_does_not_fit():
    site = read_site(public_site("ieee-9500", "site-breakers.toml"))
    planner = hurried(site.model_copy(update={"protection": invented_settings(hurried(site))}))
    state = just_tripped(planner.network, ["line.hvmv69s2b1_sw"])
    plan = planner.plan(state)
    assert plan.restored_kw >= 2720
    assert planner.check(state, plan.steps) == []


@pytest.mark.parametrize("tie", ["a_tie", "z_tie"])
def test_after_a_fault_on_a_spur_the_feeder_goes_back_on_its_own_breaker(tmp_path, tie):
    feeder = Feeder().chain("a", 100, 200, amps=amps_for(320)).chain("b", 100).tie(tie, "a2", "b1")
    feeder.switch("sw_spur", "a2", "s1").line("spur", "s1", "s2").load("s2", 10)
    assert commands(plan_for(feeder.planner(tmp_path), "line.spur")) == ["open line.sw_spur", "close line.brk_a"]


@pytest.mark.parametrize(("small", "large"), ["bc", "cb"])
def test_of_two_transfers_the_one_that_interrupts_less_is_made(tmp_path, small, large):
    feeder = Feeder().chain("a", 100, 300).chain("d", 100)
    for name, kw in ((small, 250), (large, 600)):
        feeder.chain(name, 100, kw, amps=amps_for(200 + kw))
        feeder.tie(f"tie_a{name}", "a2", f"{name}1").tie(f"tie_{name}d", f"{name}2", "d1")
    assert f"open line.sw_{small}2" in commands(plan_for(feeder.planner(tmp_path), "line.a1"))


@pytest.mark.parametrize(("roomy", "tight"), ["bc", "cb"])
def test_of_two_ties_the_one_that_leaves_more_margin_is_closed(tmp_path, roomy, tight):
    feeder = Feeder().chain("a", 100, 300).chain(roomy, 100, amps=amps_for(900)).chain(tight, 100, amps=amps_for(500))
    plan = plan_for(feeder.tie("tie_b", "a2", "b1").tie("tie_c", "a2", "c1").planner(tmp_path), "line.a1")
    assert commands(plan)[-1] == f"close line.tie_{roomy}"


def test_two_ties_share_a_section_where_both_keep_most_margin(tmp_path):
    feeder = Feeder().chain("a", 100, *[200] * 6).chain("b", 100, amps=amps_for(1150))
    feeder.chain("c", 100, amps=amps_for(1150)).tie("tie_b", "a2", "b1").tie("tie_c", "a7", "c1")
    assert "open line.sw_a5" in commands(plan_for(feeder.planner(tmp_path), "line.a1"))


@pytest.mark.parametrize(("limits", "restored_kw"), [({}, 600), ({"worsening_rating": 0}, 0)])
def test_an_overload_that_was_there_before_may_grow_by_the_sites_margin(tmp_path, limits, restored_kw):
    feeder = Feeder().chain("a", 100, 600).chain("b", 100).line("long", "b1", "far", km=8).tie("tie", "a2", "far")
    feeder.line("thin", "far", "mill", amps=amps_for(400)).load("mill", 500)
    assert plan_for(feeder.planner(tmp_path, limits=limits), "line.a1").restored_kw == restored_kw


@pytest.mark.parametrize(("worsening_pu", "restored_kw"), [(0.005, 100), (0.001, 0)])
def test_so_may_a_low_voltage(tmp_path, worsening_pu, restored_kw):
    feeder = Feeder().chain("a", 100, 100).chain("b", 100).line("long", "b1", "mid", km=10).tie("tie", "a2", "mid")
    feeder.line("longer", "mid", "far", km=10).load("far", 1400)
    plan = plan_for(feeder.planner(tmp_path, limits={"worsening_pu": worsening_pu}), "line.a1")
    assert plan.restored_kw == restored_kw
