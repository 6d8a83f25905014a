"""Feeders that an operator has put in advisory mode, or off. The stricter of that and the site's mode counts."""

from collections.abc import Iterator

from gridmend.control.memory import Memory
from gridmend.control.reasons.observed import equipment
from gridmend.control.reasons.reason import Reason
from gridmend.grid.banks import is_split
from gridmend.grid.network import Network
from gridmend.grid.site import Mode
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import fed_through, feeds


def feeder_zones(network: Network, memory: Memory, mode: Mode) -> dict[str, set[int]]:
    """For each feeder in this mode: what its breaker feeds in the normal state, and what it feeds or last fed now."""
    normal = feeds(network, Snapshot())
    return {
        head: fed_through(network, normal, network.switches[head].poles)
        | memory.history.last_fed_through(network, head)
        for head, its_mode in memory.orders.feeder_modes.items()
        if its_mode == mode and head in network.switches
    }


def holds(network: Network, memory: Memory, dark: frozenset[int]) -> Iterator[Reason]:
    """Healthy load that the agent has cut off comes back in any mode."""
    for head, zones in feeder_zones(network, memory, "off").items():
        if held := (dark & zones) - memory.history.cut_off:
            yield Reason("feeder-off", head, f"the agent is off for the feeder of {head}", held)


def out_of_use(network: Network, memory: Memory, observed: Snapshot) -> dict[str, str]:
    """The devices on and round feeders that are off. A half-made transfer or bank is still finished or undone."""
    transfer = memory.work.transfer
    needed = transfer.run.plan.steps if transfer and transfer.loads & memory.history.stranded else ()
    return {
        name: f"is on the feeder of {head}, for which the agent is off"
        for head, zones in feeder_zones(network, memory, "off").items()
        for name in (*equipment(network, zones), *_voltage_controls(network, zones))
        if not (is_split(network, observed, name) or any(step.device == name for step in needed))
    }


def _voltage_controls(network: Network, zones: set[int]) -> list[str]:
    controls = {**network.regulators, **network.capacitors}
    return [name for name in controls if name in network.remote and not zones.isdisjoint(network.sides_of(name))]
