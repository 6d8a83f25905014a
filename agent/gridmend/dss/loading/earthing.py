"""Finds the parts of a network whose voltage counts between phases, and not to earth."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from gridmend.dss.loading.survey import WOUND_KINDS, kind_of
from gridmend.grid.components import components
from gridmend.grid.network import Branch, Network, Nodes

Connection = Literal["between phases", "star", "to earth", "unearthed supply"]

_ANOTHER_LEVEL = 1.25
_SERVICE_KV = 1.0


def three_wire_buses(network: Network) -> frozenset[str]:
    """Where every consumer is connected between phases, or the supply is unearthed and none needs a return by earth."""
    connections = list(_connections(network))
    if all(how in ("star", "to earth") for _, how in connections):
        return frozenset()
    wires = (it.buses for it in network.branches.values() if it.normally_closed and not _changes_level(network, it))
    part_of = components(network.buses, wires)
    found: dict[int, set[Connection]] = defaultdict(set)
    for bus, how in connections:
        found[part_of[bus]].add(how)
    parts = {
        part
        for part, hows in found.items()
        if hows == {"between phases"} or ("unearthed supply" in hows and "to earth" not in hows)
    }
    return frozenset(bus for bus, part in part_of.items() if part in parts)


def _changes_level(network: Network, branch: Branch) -> bool:
    if kind_of(branch.name) not in WOUND_KINDS:
        return False
    levels = [network.buses[bus].kv for bus in branch.buses]
    return max(levels) > min(levels) * _ANOTHER_LEVEL or any(branch.delta)


def _connections(network: Network) -> Iterator[tuple[str, Connection]]:
    """How each consumer is connected, and each supply that is not earthed, at the buses whose voltage is a limit."""

    def is_watched(bus: str) -> bool:
        return network.buses[bus].kv >= network.site.limits.min_kv

    for load in network.loads.values():
        if is_watched(load.bus):
            is_delta = len(load.nodes) == load.phase_count  # a star has one more conductor
            yield load.bus, _connection(load.nodes, load.phase_count, is_delta=is_delta)
    for branch in network.branches.values():
        if branch.normally_closed and _changes_level(network, branch):
            levels = [network.buses[bus].kv for bus in branch.buses]
            for terminal, bus in enumerate(branch.buses):
                if not is_watched(bus):
                    continue
                nodes = branch.nodes[terminal]
                how = _connection(nodes, branch.phase_count, is_delta=branch.delta[terminal])
                if terminal != levels.index(max(levels)):
                    if how == "between phases" or (how == "star" and nodes[-1]):
                        yield bus, "unearthed supply"
                elif how != "between phases" or min(levels) < _SERVICE_KV:  # a substation is no consumer
                    yield bus, how


def _connection(nodes: Nodes, phase_count: int, *, is_delta: bool) -> Connection:
    if is_delta or all(1 <= node <= 3 for node in nodes):
        return "between phases"
    return "star" if phase_count == 3 else "to earth"
