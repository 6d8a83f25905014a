"""What real feeders hold beyond a radial three-phase line."""

import pytest

from gridmend.planner import Planner
from gridmend.planner.accuracy import linear_error
from tests.support.feeders import Feeder, amps_for, commands, plan_for, public_site

EQUIPMENT = {
    "delta load": ["new load.x bus1=far phases=3 conn=delta kv=12.47 kw=900 kvar=300"],
    "line-to-line load": ["new load.x bus1=far.1.3 phases=1 conn=delta kv=12.47 kw=400 kvar=100"],
    "single-phase capacitor": [
        "new load.x bus1=far kv=12.47 kw=900",
        "new capacitor.c bus1=far.2 phases=1 kv=7.2 kvar=150",
    ],
    "centre-tapped transformer": [
        "new transformer.t phases=1 windings=3 buses=[far.3 x.1.0 x.0.2] kvs=[7.2 0.12 0.12]",
        "~ kvas=[500 500 500] xhl=2 xht=2 xlt=1.4",
        "new load.x bus1=x.1.2 phases=1 kv=0.24 kw=200 kvar=50",
        "new load.y bus1=x.1 phases=1 kv=0.12 kw=80 kvar=20",
    ],
    "delta-wye transformer": [
        "new transformer.t buses=[far x] conns=[delta wye] kvs=[12.47 0.48] kvas=[1500 1500] xhl=4",
        "new load.x bus1=x kv=0.48 kw=900 kvar=200",
    ],
    "second voltage level": [
        "new transformer.t buses=[far x] kvs=[12.47 4.16] kvas=[3000 3000] xhl=4 taps=[1 1.025]",
        "new line.x bus1=x bus2=y r1=0.2 x1=0.3 r0=0.4 x0=0.9 length=0.5",
        "new load.x bus1=y kv=4.16 kw=900 kvar=200",
    ],
    "series reactor": ["new reactor.r bus1=far bus2=x r=0.1 x=3", "new load.x bus1=x kv=12.47 kw=900 kvar=400"],
    "line geometry": [
        "new wiredata.w gmrac=0.0244 diam=0.721 rac=0.306 normamps=530 runits=mi radunits=in gmrunits=ft",
        "new linegeometry.g nconds=4 nphases=3 units=ft cond=1 wire=w x=-4 h=28 cond=2 wire=w x=-1.5 h=28"
        " cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24 reduce=yes",
        "new line.x bus1=far bus2=x geometry=g length=3 units=km",
        "new load.x bus1=x.2 phases=1 kv=7.2 kw=400 kvar=100",
    ],
}


@pytest.mark.parametrize("equipment", EQUIPMENT)
def test_the_linear_model_follows_opendss(tmp_path, equipment):
    planner = Feeder().chain("a", 100).line("far", "a1", "far", km=4).add(*EQUIPMENT[equipment]).planner(tmp_path)
    error = linear_error(planner, 0.75)
    assert error.voltage_pu < 0.001
    assert error.flow < 0.015


@pytest.mark.parametrize("level", [0.75, 1.0])
def test_the_linear_model_is_inside_the_papers_error_on_its_system(level):
    error = linear_error(Planner.open(public_site("pnnl-1069")), level)
    assert error.voltage_pu < 0.002
    assert error.flow < 0.0324


@pytest.mark.parametrize("nodes", [".2", ".1.3"])
def test_a_thin_tie_feeds_only_a_lateral_with_its_phases(tmp_path, nodes):
    count = nodes.count(".")
    feeder = Feeder().chain("a", 100, 200).chain("b", 100).switch("sw_lateral", f"a2{nodes}", f"l{nodes}", phases=count)
    feeder.load(f"l{nodes[:2]}", 70).tie("tie", f"l{nodes}", f"b1{nodes}", phases=count)
    plan = plan_for(feeder.planner(tmp_path), "line.a1")
    assert commands(plan) == ["open line.sw_a2", "open line.sw_lateral", "close line.tie"]
    assert plan.restored_kw == 70


def test_a_second_source_takes_the_load_of_a_lost_one(tmp_path):
    feeder = Feeder().chain("a", 100, 200).add("new vsource.other bus1=other basekv=12.47 r1=0 x1=0.01 r0=0 x0=0.01")
    plan = plan_for(feeder.chain("b", 100, start="other").tie("tie", "a2", "b1").planner(tmp_path), "vsource.source")
    assert commands(plan) == ["open line.brk_a", "close line.tie"]
    assert plan.restored_kw == 300


def test_switches_in_parallel_are_both_opened_to_isolate(tmp_path):
    feeder = Feeder().chain("a", 100, 200).switch("sw_twin", "a1", "a2_in").chain("b", 100).tie("tie", "a2", "b1")
    assert commands(plan_for(feeder.planner(tmp_path), "line.a1")) == [
        "open line.sw_a2",
        "open line.sw_twin",
        "close line.tie",
    ]


def test_of_two_ties_in_parallel_the_one_with_room_is_closed(tmp_path):
    feeder = (
        Feeder()
        .chain("a", 100, 500)
        .chain("b", 100)
        .tie("tie1", "a2", "b1", amps=amps_for(300))
        .tie("tie2", "a2", "b1")
    )
    assert commands(plan_for(feeder.planner(tmp_path), "line.a1")) == ["open line.sw_a2", "close line.tie2"]


def test_a_switch_with_both_ends_in_one_zone_is_left_alone(tmp_path):
    feeder = Feeder().chain("a", 100, 500).tie("bypass", "a2_in", "a2").chain("b", 100).tie("tie", "a2", "b1")
    assert commands(plan_for(feeder.planner(tmp_path), "line.a1")) == ["open line.sw_a2", "close line.tie"]


@pytest.mark.parametrize(("room_kw", "restored_kw"), [(1000, 500), (450, 300)])
def test_a_loop_of_the_normal_state_stays_closed_and_shares_the_load(tmp_path, room_kw, restored_kw):
    rating = amps_for((200 + room_kw) / 2)
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 100, amps=rating).chain("c", 100, amps=rating)
    plan = plan_for(feeder.switch("ring", "b1", "c1").tie("tie", "a3", "b1").planner(tmp_path), "line.a1")
    assert plan.restored_kw == restored_kw
    assert {step.device for step in plan.steps}.isdisjoint({"line.ring", "line.brk_b", "line.brk_c"})


def test_a_limit_that_was_already_broken_may_stay_so_but_get_no_worse(tmp_path):
    feeder = Feeder().chain("a", 100, 200).chain("b", 500, amps=amps_for(400)).chain("c", 100)
    feeder.tie("tie_b", "a2", "b1")
    assert plan_for(feeder.planner(tmp_path), "line.a1").restored_kw == 0
    assert commands(plan_for(feeder.tie("tie_c", "a2", "c1").planner(tmp_path), "line.a1"))[-1] == "close line.tie_c"


def test_a_model_with_no_switches_gives_an_empty_plan(tmp_path):
    plan = plan_for(Feeder().line("only", "src", "end").load("end", 100).planner(tmp_path), "line.only")
    assert (plan.steps, plan.outage_kw, plan.restored_kw) == ((), 100, 0)


def test_a_plan_does_not_depend_on_the_plans_before_it():
    planner = Planner.open(public_site("ieee-9500"))
    first = plan_for(planner, "line.ln5714974-1", tripped=["line.hvmv69s1b2_sw"])
    plan_for(planner, "line.ln5987955-2", tripped=["line.ln3693186_sw"])
    again = plan_for(planner, "line.ln5714974-1", tripped=["line.hvmv69s1b2_sw"])
    assert commands(again) == commands(first)
    assert [step.voltage_min_pu for step in again.steps] == pytest.approx(
        [step.voltage_min_pu for step in first.steps], abs=1e-3
    )
