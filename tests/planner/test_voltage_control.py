from dataclasses import replace

import pytest

from gridmend.grid.transitions import just_tripped, operate
from tests.support.feeders import Feeder, commands, plan_for

SWITCHES = ["line.brk_*", "line.sw_*", "line.tie"]


def regulator(name, nodes="", control=""):
    size = "phases=1 kvs=[7.2 7.2]" if nodes else "phases=3 kvs=[12.47 12.47]"
    yield f"new transformer.{name} buses=[b1{nodes} r{nodes}] {size} kvas=[9000 9000] xhl=0.1 %loadloss=0.01 ppm=0"
    if control:
        yield f"new regcontrol.{name} transformer={name} winding=2 ptratio=60 band=1 {control}"


def long_tie(*equipment, load="a2", kw=1500):
    """Feeder a's load sags to about 0.93 pu when it is fed through bus r."""
    feeder = Feeder().chain("a", 100, 0).load(load, kw, kvar=kw / 2).chain("b", 100).add(*equipment)
    return feeder.line("long", "r", "far", km=13).tie("tie", "far", "a2")


def planned(tmp_path, feeder, *remote):
    return plan_for(feeder.planner(tmp_path, devices={"remote": [*SWITCHES, *remote]}), "line.a1")


def test_low_voltage_keeps_load_dark(tmp_path):
    plan = planned(tmp_path, long_tie(*regulator("reg")))
    assert plan.restored_kw == 0
    assert "low voltage" in plan.dark[1].why


@pytest.mark.parametrize("control", ["", "vreg=120"])
def test_load_is_restored_only_because_of_a_tap(tmp_path, control):
    feeder = long_tie(*regulator("reg", control=control))
    assert planned(tmp_path, feeder).restored_kw == 0
    plan = planned(tmp_path, feeder, "transformer.reg")
    assert commands(plan) == ["open line.sw_a2", "tap transformer.reg", "close line.tie"]
    assert 3 <= plan.steps[1].value <= 5
    assert plan.steps[2].voltage_min_pu >= 0.95


def test_a_local_control_that_is_enough_is_left_alone(tmp_path):
    plan = planned(tmp_path, long_tie(*regulator("reg", control="vreg=125")), "transformer.reg")
    assert commands(plan) == ["open line.sw_a2", "close line.tie"]


def test_only_the_phase_that_needs_it_is_tapped(tmp_path):
    bank = [statement for phase in "123" for statement in regulator(f"reg{phase}", f".{phase}")]
    plan = planned(tmp_path, long_tie(*bank, load="a2.2", kw=300), "transformer.*")
    assert commands(plan) == ["open line.sw_a2", "tap transformer.reg2", "close line.tie"]


def test_load_is_restored_only_because_of_a_capacitor(tmp_path):
    feeder = long_tie(*regulator("reg"), "new capacitor.bank bus1=far kv=12.47 kvar=900 states=[0]")
    assert planned(tmp_path, feeder).restored_kw == 0
    plan = planned(tmp_path, feeder, "capacitor.bank")
    assert commands(plan) == ["open line.sw_a2", "close capacitor.bank", "close line.tie"]


def test_a_capacitor_waits_for_load_if_alone_it_would_raise_the_voltage_too_far(tmp_path):
    feeder = Feeder(source_pu=1.03).chain("a", 100, 0, 0).load("a2", 1500, kvar=700).load("a3", 900, kvar=400)
    feeder.chain("b", 100).line("long", "b1", "far", km=13).tie("tie", "far", "a3")
    plan = planned(tmp_path, feeder.add("new capacitor.bank bus1=a2 kv=12.47 kvar=1200 states=[0]"), "capacitor.bank")
    assert commands(plan) == ["open line.sw_a2", "close capacitor.bank", "close line.tie"]
    feeder.lines[-1] = feeder.lines[-1].replace("bus1=a2", "bus1=far")
    plan = planned(tmp_path, feeder, "capacitor.bank")
    assert plan.restored_kw == 2400
    assert commands(plan)[-3:] == ["close line.tie", "close capacitor.bank", "close line.sw_a3"]


@pytest.mark.parametrize(("control", "restored_kw"), [("", 0), ("reversible=yes revvreg=122 revband=1", 500)])
def test_a_regulator_fed_backwards_runs_away_unless_it_is_reversible(tmp_path, control, restored_kw):
    feeder = Feeder().chain("a", 100, 500).chain("b", 100).tie("tie", "r", "b1")
    feeder.add(*(line.replace("b1", "a2") for line in regulator("reg", control=f"vreg=124 {control}")))
    assert planned(tmp_path, feeder).restored_kw == restored_kw


def test_a_regulator_fed_backwards_is_not_relied_on_to_stay_in_its_band(tmp_path):
    """At 120 V it rests, but half a volt less would send it to its last tap."""
    feeder = Feeder().chain("a", 100, 500).chain("b", 100).tie("tie", "r", "b1")
    feeder.add(*(line.replace("b1", "a2") for line in regulator("reg", control="vreg=120")))
    plan = planned(tmp_path, feeder)
    assert plan.restored_kw == 0
    assert "transformer.reg could run away" in plan.dark[1].why


def test_a_return_to_normal_hands_a_regulator_back(tmp_path):
    planner = long_tie(*regulator("reg", control="vreg=120")).planner(
        tmp_path, devices={"remote": [*SWITCHES, "transformer.reg"]}
    )
    state = just_tripped(planner.network, ["line.a1"])
    for step in planner.plan(state).steps:
        state = operate(planner.network, state, step.device, step.action, step.value)
    plan = planner.plan_return(replace(state, faults=frozenset(), restored=frozenset()))
    assert commands(plan)[-1] == "auto transformer.reg"
    assert plan.warnings == ()


def test_a_capacitor_that_its_control_has_opened_comes_in_when_the_voltage_falls(tmp_path):
    feeder = long_tie(*regulator("reg"), "new capacitor.bank bus1=a2 kv=12.47 kvar=900")
    feeder.add("new capcontrol.c capacitor=bank element=line.a2 type=voltage ptratio=60 onsetting=116 offsetting=119.9")
    planner = feeder.planner(tmp_path)
    assert not planner.network.capacitors["capacitor.bank"].normally_closed
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a2", "close line.tie"]
