"""Make before break: only between listed switches, and only if the loop is within its limits."""

from dataclasses import replace

import numpy as np
import pytest

import gridmend
from benchmarks.returns import repaired
from gridmend.dss.loading.reader import load_model
from gridmend.grid.interlocks import refusal
from gridmend.grid.site_file import read_site
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import supplied_loads
from gridmend.grid.transitions import after_steps, just_tripped
from gridmend.planner import Planner
from gridmend.sim.demo_site import DEMO_FAULT, DEMO_SITE
from tests.support.feeders import Feeder, after, amps_for, commands, plan_for, public_site
from tests.support.protection import plain_engine

LISTED = {"switches": ["line.sw_b2", "line.tie_bc"]}
CLOSED, BROKEN = ["close line.tie_bc", "open line.sw_b2"], ["open line.sw_b2", "close line.tie_bc"]


def crowded(angle_deg=0.0, pu=1.0, amps=1000):
    """Feeder b can take a2 only once b2 has moved to feeder c, which has a substation of its own."""
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 500, amps=amps_for(900))
    feeder.add(f"new vsource.east bus1=east basekv=12.47 pu={pu} angle={angle_deg} r1=1 x1=8 r0=1 x0=8")
    return feeder.chain("c", 100, start="east", amps=amps).tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")


def transfer(plan):
    return commands(plan)[1:3]


def test_healthy_load_moves_without_a_break_only_between_listed_switches(tmp_path):
    assert transfer(plan_for(crowded().planner(tmp_path), "line.a1")) == BROKEN
    assert (
        transfer(plan_for(crowded().planner(tmp_path, closed_transition={"switches": "line.tie_bc"}), "line.a1"))
        == BROKEN
    )
    plan = plan_for(crowded().planner(tmp_path, closed_transition=LISTED), "line.a1")
    assert (transfer(plan), plan.steps[1].then_open, plan.warnings) == (CLOSED, "line.sw_b2", ())


def test_the_current_round_the_loop_is_that_of_plain_opendss(tmp_path):
    plan = plan_for(crowded(angle_deg=1).planner(tmp_path, closed_transition=LISTED), "line.a1")
    plain = plain_engine(tmp_path / "model.dss", "open line.brk_a 1", "close line.tie_bc 1")
    plain.Solution.Solve()
    plain.Circuit.SetActiveElement("line.brk_b")
    assert plan.steps[1].loading == pytest.approx(
        np.max(plain.CktElement.CurrentsMagAng()[::2]) / amps_for(900), abs=0.002
    )


@pytest.mark.parametrize(
    ("feeder", "site", "why"),
    [
        (crowded(angle_deg=2), {"max_angle_deg": 1}, "degrees apart"),
        (crowded(pu=1.03), {"max_difference_pu": 0.02}, "differ by 0.0"),
        (crowded(angle_deg=-3), {}, "with the loop closed, overload of line.brk_b"),
        (crowded(angle_deg=2), {"max_amps": 15}, "would flow round the loop through line.tie_bc"),
    ],
)
def test_a_loop_beyond_its_limits_gives_a_break_and_says_why(tmp_path, feeder, site, why):
    plan = plan_for(feeder.planner(tmp_path, closed_transition=LISTED | site), "line.a1")
    assert (transfer(plan), plan.restored_kw) == (BROKEN, 600)
    [warning] = plan.warnings
    assert warning.startswith("line.sw_b2 opens before line.tie_bc closes") and why in warning


def test_two_supplies_together_may_exceed_a_fault_rating(tmp_path):
    rated = {"devices": {"line.brk_c": {"interrupting_amps": 3000}}}
    plan = plan_for(crowded().planner(tmp_path, closed_transition=LISTED, protection=rated), "line.a1")
    assert transfer(plan) == BROKEN
    assert "with the loop closed, a fault at line.brk_c would draw" in plan.warnings[0]


def test_it_moves_load_that_may_not_be_interrupted(tmp_path):
    assert plan_for(crowded().planner(tmp_path, policy={"max_transfer_s": 0}), "line.a1").restored_kw == 0
    plan = plan_for(crowded().planner(tmp_path, policy={"max_transfer_s": 0}, closed_transition=LISTED), "line.a1")
    assert (transfer(plan), plan.restored_kw) == (CLOSED, 600)


def test_generation_that_is_moved_without_a_break_stays_on(tmp_path):
    planner = (
        crowded().add("new pvsystem.pv bus1=b2 kv=12.47 kva=60 pmpp=50").planner(tmp_path, closed_transition=LISTED)
    )
    start = just_tripped(planner.network, ["line.a1"])
    assert after_steps(planner.network, start, planner.plan(start).steps).generation_off == frozenset()


def leaning_on_generation(folder, **site):
    """The plan for the way back of a2, which its own feeder can carry only while its generator runs."""
    feeder = Feeder().chain("a", 100, 900, amps=amps_for(800)).chain("b", 100).tie("tie", "a2", "b1")
    planner = feeder.add("new generator.mill bus1=a2 kv=12.47 kw=500 pf=1").planner(folder, **site)
    return planner.plan_return(Snapshot(positions={"line.sw_a2": "open", "line.tie": "closed"}))


def test_a_return_that_needs_generation_to_stay_on_is_made_without_a_break(tmp_path):
    plan = leaning_on_generation(tmp_path, closed_transition={"switches": ["line.sw_a2", "line.tie"]})
    assert (commands(plan), plan.warnings) == (["close line.sw_a2", "open line.tie"], ())


@pytest.mark.parametrize(
    "listed", [{"switches": []}, {"switches": ["line.tie"]}, {"switches": ["line.sw_a2", "line.tie"], "max_amps": 1}]
)
def test_if_it_would_take_a_break_it_is_not_made_and_the_plan_says_why(tmp_path, listed):
    plan = leaning_on_generation(tmp_path, closed_transition=listed)
    assert plan.steps == ()
    assert plan.warnings[-1].startswith(
        "going back with a break would trip 500 kW of generation, and so break a limit: overload of line.brk_a"
    )


@pytest.mark.parametrize(
    ("state", "opening", "why"),
    [
        (Snapshot(), "line.sw_b2", None),
        (Snapshot(), None, "it could join two sources"),
        (Snapshot(), "line.brk_b", "line.brk_b is not listed"),
        (Snapshot(), "line.sw_a2", "line.sw_a2 would not open the loop"),
        (Snapshot(blocked={"line.sw_b2": "is in local control"}), "line.sw_b2", "could not open the loop"),
        (Snapshot(positions={"line.tie_ab": "unknown"}), "line.sw_b2", "the position of line.tie_ab is unknown"),
        (Snapshot(positions={"line.tie_ab": "closed"}), "line.sw_b2", "there is a loop through"),
        (Snapshot(looped_at="line.far_away"), "line.sw_b2", "may still be closed"),
        (Snapshot(tagged=frozenset(["line.c1"])), "line.sw_b2", "line.c1 is tagged"),
        (Snapshot(faults=frozenset(["line.b1"])), "line.sw_b2", "line.b1 is faulted"),
        (
            Snapshot(lost_sources=frozenset(["vsource.east"]), running=frozenset(["generator.g"])),
            "line.sw_b2",
            "on the grid",
        ),
    ],
)
def test_the_interlocks_allow_one_loop_on_the_grid_that_a_listed_switch_can_open(tmp_path, state, opening, why):
    feeder = crowded().add("new generator.g bus1=c1 kv=12.47 enabled=no")
    der = {"generator.g": {"grid_forming": True, "p_max_kw": 500, "q_max_kvar": 300}}
    network = feeder.planner(tmp_path, der=der, closed_transition={"switches": ["line.sw_*", "line.tie_*"]}).network
    found = refusal(network, state, "line.tie_bc", "close", None, opening)
    assert found is None if why is None else why in found


def test_steps_that_leave_the_loop_closed_do_not_pass(tmp_path):
    planner = crowded().planner(tmp_path, closed_transition=LISTED)
    start = just_tripped(planner.network, ["line.a1"])
    isolate, close, opening, restore = planner.plan(start).steps
    assert planner.check(start, [isolate, close, opening, restore]) == []
    for steps in ([isolate, close], [close, isolate, opening]):
        assert "the loop is still closed" in planner.check(start, steps)[0]


def test_loops_that_are_tried_in_vain_do_not_cost_the_search_its_plan():
    site = read_site(public_site("ieee-9500", "site-breakers.toml"))
    listed = site.closed_transition.model_copy(update={"switches": ("line.*_sw",)})
    unhurried = site.policy.model_copy(update={"solve_limit_s": 600})
    planner = Planner(*load_model(site.model_copy(update={"closed_transition": listed, "policy": unhurried})))
    plan = planner.plan_return(repaired(planner, just_tripped(planner.network, ["line.hvmv69s1s2-1"])))
    assert plan.restored_kw == plan.outage_kw > 0


def test_the_demos_hospital_is_not_blacked_out_on_the_way_back():
    planner = gridmend.load_site(DEMO_SITE)
    network, start = planner.network, just_tripped(planner.network, [DEMO_FAULT])
    end = after_steps(network, start, planner.plan(start).steps)
    state = replace(end, now_s=7200, faults=frozenset(), restored=frozenset(), outage=frozenset(end.dark_since))
    for command in commands(planner.plan_return(state)):
        state = after(network, state, command)
        assert "load.hospital" in supplied_loads(network, state)
    assert all(state.position(network, name) == Snapshot().position(network, name) for name in network.switches)
