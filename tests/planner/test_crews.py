"""Orders for a crew: separate from the plan, verified, and short."""

from dataclasses import replace

from gridmend.grid.transitions import after_steps, just_tripped
from tests.support.feeders import Feeder, amps_for, commands


def planned(feeder, folder, remote=("line.brk_*", "line.tie"), **site):
    planner = feeder.planner(folder, devices={"remote": list(remote)}, **site)
    return planner, planner.plan_with_crew(just_tripped(planner.network, ["line.a1"]))


def errands(order):
    return [f"{step.by}: {step.action} {step.device}" for step in order.steps]


def town(**breaker):
    return Feeder().chain("a", 100, 300, 340).chain("b", 100, **breaker).tie("tie", "a3", "b1")


def test_a_crew_shrinks_the_faulted_area_and_the_agent_does_the_rest(tmp_path):
    _, plan = planned(town(), tmp_path)
    assert (plan.steps, plan.restored_kw) == ((), 0)
    assert errands(plan.crew) == ["crew: open line.sw_a2", "agent: close line.tie"]
    assert (plan.crew.summary, plan.crew.preparation) == ("With a crew at line.sw_a2, 640 kW more", ())


def test_a_manual_tie_is_offered_with_the_steps_that_must_come_before_it(tmp_path):
    _, plan = planned(town(amps=amps_for(600)), tmp_path, remote=["line.brk_*", "line.sw_*"])
    assert commands(plan) == ["open line.sw_a2"]
    assert errands(plan.crew) == ["agent: open line.sw_a3", "crew: close line.tie"]
    assert (plan.crew.gain_kw, commands(plan.crew)[:1]) == (340, [f"open {it.device}" for it in plan.crew.preparation])


def test_it_allows_for_all_the_cold_load_that_the_crews_journey_could_bring(tmp_path):
    planner, plan = planned(town(amps=amps_for(1000)), tmp_path, cold_load={"peak": 2})
    assert errands(plan.crew) == ["crew: open line.sw_a3", "agent: close line.tie"]
    start = replace(just_tripped(planner.network, ["line.a1"], outage_s=7200), crewed=frozenset(plan.crew.switches))
    assert planner.check(start, plan.crew.steps) == []


def test_a_switch_that_gains_little_is_left_out_and_the_count_is_bounded(tmp_path):
    feeder = Feeder().chain("a", 100).chain("b", 100)
    for name, kw in {"x": 900, "y": 500, "z": 30}.items():
        feeder.switch(f"sw_{name}", "a1", name).load(name, kw).tie(f"tie_{name}", name, "b1")
    remote = ["line.brk_*", "line.tie_*"]
    assert planned(feeder, tmp_path, remote)[1].crew.switches == ("line.sw_x", "line.sw_y")
    assert planned(feeder, tmp_path, remote, policy={"crew_switches": 1})[1].crew.switches == ("line.sw_x",)
    assert planned(feeder, tmp_path, remote, policy={"crew_switches": 0})[1].crew is None


def test_a_crew_is_held_to_tags_and_to_protection(tmp_path):
    planner, _ = planned(town(), tmp_path)
    start = just_tripped(planner.network, ["line.a1"])
    assert errands(planner.plan_crew(replace(start, tagged=frozenset(["line.a2"]))))[0] == "crew: open line.sw_a3"
    assert planner.plan_crew(replace(start, tagged=frozenset(["line.sw_a3"]))) is None
    blind = {"devices": {"line.brk_b": {"phase_amps": 40000}}}
    assert planned(town(), tmp_path, protection=blind)[1].crew is None


def test_no_healthy_load_waits_in_the_dark_for_a_crew(tmp_path):
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 500, amps=amps_for(900)).chain("c", 100)
    feeder.tie("tie", "a2", "b1").tie("tie_bc", "b2", "c1")
    assert planned(feeder, tmp_path, ["line.brk_*", "line.sw_*", "line.tie"])[1].crew is None
    _, plan = planned(feeder, tmp_path, ["line.brk_*", "line.sw_*", "line.tie_bc"])
    assert errands(plan.crew) == ["agent: open line.sw_b2", "agent: close line.tie_bc", "crew: close line.tie"]


def test_once_the_order_is_done_no_other_is_offered(tmp_path):
    planner, plan = planned(town(), tmp_path)
    assert (
        planner.plan_crew(after_steps(planner.network, just_tripped(planner.network, ["line.a1"]), plan.crew.steps))
        is None
    )
