"""What a plan means for customers: who loses supply while it runs, and where it may safely stop."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeVar

from gridmend.grid.laterals import laterals
from gridmend.grid.names import mentioned
from gridmend.grid.network import Network
from gridmend.grid.plan import Interruption, Plan, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate

P = TypeVar("P", bound=Plan)


def labelled(network: Network, plan: P) -> P:
    """With what an order needs to stand alone: the site, the model's version and the utility's names."""
    names = mentioned(plan.model_dump_json(), network.names) if network.names else {}
    return plan.model_copy(update={"site": network.name, "model_version": network.model_version, "names": names})


def interruptions(network: Network, start: Snapshot, steps: Sequence[Step]) -> tuple[Interruption, ...]:
    """Of load that has supply when its step comes."""
    states = [start]
    for step in steps:
        states.append(operate(network, states[-1], step.device, step.action, step.value))
    return interruptions_in(network, states, steps)


def interruptions_in(network: Network, states: Sequence[Snapshot], steps: Sequence[Step]) -> tuple[Interruption, ...]:
    """`states` holds the state before the first step, and that after each."""
    dark = [state.dark_since.keys() for state in states]
    loads_by_span: dict[tuple[int, int | None], list[str]] = defaultdict(list)
    for cut in range(1, len(states)):
        for load in sorted(dark[cut] - dark[cut - 1]):
            back = next((later for later in range(cut, len(states)) if load not in dark[later]), None)
            loads_by_span[cut, back].append(load)
    return tuple(
        Interruption(
            from_step=cut,
            to_step=back,
            dark_s=_dark_s(network, steps[cut - 1 : back]) if back else None,
            kw=round(states[0].total_kw(network, loads), 1),
            customers=network.customers(loads),
            priority_loads=priority_loads(network, loads),
            zones=zone_names(network, loads),
        )
        for (cut, back), loads in loads_by_span.items()
    )


def _dark_s(network: Network, steps: Sequence[Step]) -> float:
    """From the first of these steps to the last. The agent lets each close between them settle."""
    settles = sum(step.action in ("close", "start") for step in steps[1:-1])
    return round(steps[-1].at_s - steps[0].at_s + settles * network.site.policy.settle_s, 3)


def priority_loads(network: Network, loads: Iterable[str]) -> tuple[str, ...]:
    """The most important first."""
    urgent = (network.loads[name] for name in loads if network.loads[name].weight > 1)
    return tuple(load.name for load in sorted(urgent, key=lambda load: (-load.weight, load.name)))


def zone_names(network: Network, loads: Iterable[str]) -> tuple[str, ...]:
    """A fused lateral goes by the zone that it hangs from."""
    zones = {laterals(network).host(network.loads[load].zone) for load in loads}
    return tuple(sorted(network.zones[zone].name for zone in zones))


def stopping_points(network: Network, steps: Sequence[Step], cuts: Iterable[Interruption]) -> list[int]:
    """The steps, counted from 1, after which no transfer, loop or bank is half made."""
    half_made = {number for cut in cuts for number in range(cut.from_step, cut.to_step or len(steps))}
    for number, step in enumerate(steps[:-1], 1):
        switch, following = network.switches.get(step.device), steps[number]
        if step.then_open or (switch and following.device in switch.bank and following.action == step.action):
            half_made.add(number)
    return [number for number in range(1, len(steps) + 1) if number not in half_made]
