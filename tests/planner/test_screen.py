"""The reduced circuit, against the whole model."""

import random
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.synthetic import fault_in, write_system
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from gridmend.planner import Planner
from gridmend.planner.screen.screen import Screens
from tests.support.feeders import Feeder, after, amps_for, commands, plan_for, public_site


def screened(planner):
    """Small models have no screen unless they are given one."""
    planner.screens = Screens(planner.linear, planner.power_flow, fewest_buses=0)
    return planner


def errors(planner, screen, state):
    """The worst in voltage and in loading, with the local controls starting from the normal state in both."""
    whole = planner.power_flow
    whole.reset()
    screen.restore(whole.control_state())
    true, seen = whole.solve(state), screen.solve(state)
    assert (true.converged, seen.converged) == (True, True)
    assert (np.isfinite(true.stress) == np.isfinite(seen.stress)).all()
    assert screen.control_state().taps == whole.control_state().taps
    error = np.abs(np.nan_to_num(true.stress, neginf=0) - np.nan_to_num(seen.stress, neginf=0))
    return error[whole.table.is_voltage].max(), error[~whole.table.is_voltage].max()


def mixed_feeders(draw):
    """Two feeders with laterals, service transformers, generation, a regulator and a switched capacitor."""
    feeder = Feeder(source_pu=1.02).chain("a", 100, 0, 0).switch("brk_b", "src", "b0").line("b0", "b0", "b1", km=2)
    feeder.add(
        "new transformer.reg phases=3 buses=[b1 b2] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01 ppm=0",
        "new regcontrol.reg transformer=reg winding=2 ptratio=60 vreg=123 band=3",
    )
    for start, name in (("a2", "p"), ("a3", "q"), ("b2", "r")):
        above = start
        for number in range(6):
            bus, phase = f"{name}{number}", draw.randint(1, 3)
            feeder.line(bus, *draw.sample([above, bus], 2), km=draw.uniform(0.1, 0.6))
            feeder.line(f"{bus}_tap", f"{bus}.{phase}", f"{bus}_tap.{phase}", km=0.5, phases=1, amps=100)
            feeder.add(
                f"new transformer.{bus} phases=1 windings=3 buses=[{bus}_tap.{phase} {bus}_x.1.0 {bus}_x.0.2]"
                " kvs=[7.2 0.12 0.12] kvas=[150 150 150] xhl=2 xht=2 xlt=1.4",
                f"new load.{bus} bus1={bus}_x.1.2 phases=1 kv=0.24 kw={draw.randrange(30, 120)} pf=0.95 vminpu=0.7",
            )
            above = bus
    return feeder.tie("tie", "q5", "r5").add(
        "new pvsystem.pv bus1=q2 kv=12.47 kva=200 pmpp=200",
        "new capacitor.bank bus1=r4 kv=12.47 kvar=300 states=[0]",
        "new capcontrol.bank capacitor=bank element=line.b0 type=kvar ptratio=1 ctratio=1",
        "~ onsetting=350 offsetting=-200",
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_the_whole_model_through_a_transfer(tmp_path, seed):
    planner = screened(mixed_feeders(random.Random(seed)).planner(tmp_path))
    network = planner.network
    state = just_tripped(network, ["line.a1"])
    screen = planner.screens.around(state, ["line.tie"])
    assert len(screen.reduced.buses) < len(network.buses) / 3
    for sent in ([], ["open line.sw_a3", "close line.tie"], ["open line.sw_a2", "close line.tie"]):
        voltage_pu, loading = errors(planner, screen, after(network, state, *sent))
        assert voltage_pu < 0.001
        assert loading < 0.02


def test_it_follows_a_large_public_system_with_a_thirtieth_of_its_buses():
    planner = Planner.open(public_site("ieee-9500", "site-breakers.toml"))
    network = planner.network
    state = just_tripped(network, ["line.ln5502532-1"])
    screen = planner.screens.around(state, network.switches)
    assert len(screen.reduced.buses) < len(network.buses) / 30
    state = after(network, state, "open line.ln4586093_sw", "open line.ln5472335_sw", "close line.hvmv69s2b2_sw")
    voltage_pu, loading = errors(planner, screen, state)
    assert voltage_pu < 0.001
    assert loading < 0.02


def test_feeders_that_a_plan_does_not_touch_are_folded_whole(tmp_path):
    planner = screened(Planner.open(write_system(tmp_path, feeders=6)))
    state = just_tripped(planner.network, [fault_in(0, 2)])
    screen = planner.screens.around(state, ["line.tie_f0_1"])
    assert {bus.split("_")[0] for bus in screen.reduced.buses} == {"substation", "f0", "f1"}
    assert (
        errors(planner, screen, after(planner.network, state, "open line.switch_f0_s3", "close line.tie_f0_1"))[0]
        < 0.001
    )


def test_a_model_that_the_screen_gets_wrong_is_planned_without_it(tmp_path):
    """Most of its loads, and so all of the screen's, draw constant power. The large one draws far from that."""
    feeder = Feeder().chain("a", 100, 200).chain("b", 100).tie("tie", "a2", "b1").line("far", "b1", "far", km=12)
    planner = screened(feeder.add("new load.far bus1=far kv=12.47 kw=3000 model=2 vminpu=0.5").planner(tmp_path))
    assert planner.screens.around(Snapshot(), ["line.tie"]) is None
    assert plan_for(planner, "line.a1").restored_kw == 200


def test_the_whole_model_has_the_last_word(tmp_path, monkeypatch):
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 400, amps=amps_for(750)).tie("tie", "a3", "b1")
    planner = screened(feeder.planner(tmp_path))
    screen = planner.screens.around(Snapshot(), planner.network.switches)
    solve = screen.solve
    monkeypatch.setattr(
        screen, "solve", lambda state: replace(seen := solve(state), stress=seen.stress.clip(max=-0.01))
    )
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_is_the_same_with_the_screen_as_without(tmp_path, seed):
    feeder = mixed_feeders(random.Random(seed)).add(f"line.tie.emergamps={amps_for(1300)}")
    feeder.load("a2", 600)
    plans = [plan_for(planner, "line.a1") for planner in (feeder.planner(tmp_path), screened(feeder.planner(tmp_path)))]
    assert 0 < plans[0].restored_kw < plans[0].outage_kw - 100
    assert commands(plans[0]) == commands(plans[1])
