"""What a crew could add to a plan, with a few operations of manual switches."""

from collections.abc import Callable
from dataclasses import replace

from gridmend.grid.manual import manual_switches_in_the_dark
from gridmend.grid.network import Network
from gridmend.grid.plan import CrewOrder, CrewStep, Plan
from gridmend.grid.snapshot import Snapshot

# What one manual operation must gain, as a share of the load that is still dark. It rises until few enough are left.
_SHARES = (0.05, 0.15, 0.3, 0.55)


def crew_order(network: Network, state: Snapshot, plan_for: Callable[[Snapshot, float], Plan]) -> CrewOrder | None:
    """From the state in which the agent has done all that it can. None if no crew would restore more."""
    policy, crewed = network.site.policy, manual_switches_in_the_dark(network, state)
    if not (crewed and policy.crew_switches):
        return None
    # Nobody knows when the crew will get there, so the dark load is as cold as it gets.
    long_ago_s = state.now_s - network.site.cold_load.full_after_s
    dark_since = {load: min(since_s, long_ago_s) for load, since_s in state.dark_since.items()}
    for share in _SHARES:
        plan = plan_for(replace(state, crewed=crewed, dark_since=dark_since), share)
        switches = tuple(dict.fromkeys(step.device for step in plan.steps if step.device in crewed))
        gain_kw = round(plan.restored_kw - state.restored_kw(network), 1)
        if not switches or gain_kw <= 0:
            return None
        if len({network.switches[name].poles for name in switches}) <= policy.crew_switches:
            steps = (CrewStep(**dict(step), by="crew" if step.device in crewed else "agent") for step in plan.steps)
            return CrewOrder(
                switches=switches,
                gain_kw=gain_kw,
                steps=tuple(steps),
                interruptions=plan.interruptions or (),
                warnings=plan.warnings,
            )
    return None
