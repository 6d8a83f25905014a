"""Ties and other switches that are not what they seem."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import networkx as nx

from gridmend.files.problems import Problem, warning
from gridmend.grid.network import Branch, Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, spread

_STUB = re.compile(r"(.+?)[_-]open\d*")
_JUMPER = re.compile(r"jumper|(^|[^a-z])jmp")
_TIE = re.compile(r"(^|[^a-z])tie")
_LONGEST_BYPASS = 5  # branches: the regulator, a disconnector on each side, and their leads


def tie_problems(network: Network) -> Iterator[Problem]:
    yield from stub_ties(network)
    yield from _useless_ties(network)
    yield from _spare_nodes(network)
    yield from _dead_zones(network)
    yield from _uneven_banks(network)
    for name, what in not_for_switching(network).items():
        if name in network.remote:
            text = f"it is {what}, and counts as a remote switch."
            yield warning("bypass", name, text, "Unless SCADA operates it, leave it out of [devices] remote.")


def stub_ties(network: Network) -> Iterator[Problem]:
    """Many models show an open point as a closed line to a bus of its own, such as `300_open`."""
    uses = Counter(bus for branch in network.branches.values() for bus in branch.buses)
    uses.update(shunt.bus for shunt in network.shunts.values())
    for line in network.branches.values():
        for end, bus in enumerate(line.buses):
            if (stub := _STUB.fullmatch(bus)) and uses[bus] == 1 and line.name.startswith("line."):
                is_known = stub[1] in network.buses and stub[1] not in line.buses
                far = ".".join([stub[1] if is_known else "FAR_BUS", *map(str, line.nodes[end])])
                text = (
                    f"it ends on the stub bus {bus}, so closing it would connect nothing and it is not used as a tie."
                )
                cure = f"Change its definition to bus{end + 1}={far}, and add `Open {line.name} {end + 1}` after it."
                cure += "" if line.name in network.switches else " List it under [devices] remote."
                yield warning("stub-tie", line.name, text, cure)


def _useless_ties(network: Network) -> Iterator[Problem]:
    for name, line in network.branches.items():
        if line.normally_closed or not (name.startswith("line.") and line.joins) or _is_stub(line):
            continue
        near_kv, far_kv = (network.buses[bus].kv for bus in line.buses)
        if name not in network.switches:
            text = "it is open but is not a switch, so it is never closed."
            yield warning("open-line", name, text, "If it is a tie, list it under [devices] remote.")
        elif near_kv and far_kv and abs(near_kv / far_kv - 1) > 0.1:
            text = f"this tie joins buses of {near_kv:.4g} kV and {far_kv:.4g} kV."
            yield warning("tie-voltages", name, text, "Correct its buses or the voltage bases.")
        elif bar := network.switches[name].bar:
            cure = "If it is in phase in the field, correct its nodes, or the windings and source angles above it."
            yield warning("tie-phasing", name, f"this tie {bar}, and is never closed.", cure)


def _is_stub(line: Branch | Switch) -> bool:
    return any(map(_STUB.fullmatch, line.buses))


def _spare_nodes(network: Network) -> Iterator[Problem]:
    """A converter may draw an open point as a closed switch to nodes that nothing else uses."""
    uses: Counter[tuple[str, int]] = Counter()
    for branch in network.branches.values():
        uses.update({(bus, node) for bus, nodes in zip(branch.buses, branch.nodes, strict=True) for node in nodes})
    uses.update((shunt.bus, node) for shunt in network.shunts.values() for node in set(shunt.nodes))
    shared = {bus for (bus, node), count in uses.items() if count > 1 and node}
    for name, line in network.branches.items():
        is_tie = name in network.switches and not line.normally_closed
        is_unjoined = (
            name.startswith("line.") and not line.joins and (len(line.nodes[0]) > 1 or any(map(line.phases, (0, 1))))
        )
        for end, bus in enumerate(line.buses if is_tie or is_unjoined else ()):
            spare = [node for node in line.nodes[end] if node and uses[bus, node] == 1 and (node <= 3 or is_unjoined)]
            if spare and (bus in shared or is_unjoined):
                place = ".".join([bus, *map(str, spare)])
                text = f"it ends on {place}, which nothing else uses, so there it joins nothing."
                cure = f"If it is a tie, draw it to the phases of {bus}, and open it with `Open {name} 1`."
                yield warning("spare-nodes", name, text, cure)
                break


def _dead_zones(network: Network) -> Iterator[Problem]:
    """What lies beyond the ties that do not end on a live zone."""
    seen = set(feeds(network, Snapshot()))
    for switch in network.switches.values():
        ends = [network.zones[zone] for zone in switch.zones]
        bare = [end for end in ends if len(end.buses) == len(end.switches) == 1 and not (end.loads or end.ders)]
        if switch.normally_closed and bare and _TIE.search(switch.name) and not _is_stub(switch):
            yield _to_nowhere(switch, bare[0].name)
    for start in range(len(network.zones)):
        if start in seen:
            continue
        group = spread(network, [start], lambda switch: switch.normally_closed)
        seen.update(group)
        zones = [network.zones[zone] for zone in group]
        ties = [network.switches[name] for zone in zones for name in zone.switches]
        ties = [tie for tie in ties if not tie.normally_closed and tie.name == tie.poles[0] and not _is_stub(tie)]
        is_empty = not any(shunt.zone in group for shunt in network.shunts.values())
        if is_empty and len(ties) == 1:
            yield _to_nowhere(ties[0], zones[0].name)
        elif len(ties) > 1 and not network.standby_zones.issuperset(group):
            text = f"zone {zones[0].name}, between it and {ties[1].name}, is normally dead, so it is barred."
            yield warning("dead-link", ties[0].name, text, f"If it is fit for service, add {_inside(network, start)}.")


def _to_nowhere(tie: Switch, bus: str) -> Problem:
    text = f"this tie leads to {bus}, where there is no source, load or further tie, so it is of no use."
    return warning("tie-to-nowhere", tie.name, text, "Correct the bus, or add the feeder beyond it to the model.")


def _inside(network: Network, zone: int) -> str:
    inside = (name for name in network.branches if network.sides_of(name) == {zone})
    return f'may_energise = ["{next(inside, network.zones[zone].switches[0])}"] under [devices]'


def _uneven_banks(network: Network) -> Iterator[Problem]:
    side_by_side: dict[frozenset[str], list[Switch]] = defaultdict(list)
    for switch in network.switches.values():
        if len(switch.phases[0]) == 1:
            side_by_side[frozenset(switch.buses)].append(switch)
    for poles in side_by_side.values():
        closed = [pole for pole in poles if pole.normally_closed]
        for pole in poles if closed else ():
            if not pole.normally_closed and all(other.phases[0] != pole.phases[0] for other in closed):
                text = f"it is open, while {closed[0].name} beside it is closed."
                yield warning("open-pole", pole.name, text, "Open or close every pole of the bank.")
    for name, switch in network.switches.items():
        if not switch.remote and not network.remote.isdisjoint(switch.bank):
            text = "this pole is not remote, so the other poles of its bank are never operated."
            yield warning("manual-pole", name, text, "List every pole under [devices] remote, or none.")


def not_for_switching(network: Network) -> dict[str, str]:
    """Regulators' bypasses and jumpers, which models draw as switches. Each with what it is."""
    graph = nx.Graph(it.buses[:2] for it in network.branches.values() if it.normally_closed and it.joins)
    regulated = {frozenset(network.branches[name].buses) for name in network.regulators}
    found = {}
    for name, switch in network.switches.items():
        near, far = switch.buses
        if switch.fuse:
            continue
        if switch.normally_closed and (switch.zones[0] == switch.zones[1] or _JUMPER.search(name)):
            found[name] = "a jumper"
        elif not switch.normally_closed and near in graph and regulated:
            path = nx.single_source_shortest_path(graph, near, _LONGEST_BYPASS).get(far, [])
            if not regulated.isdisjoint(map(frozenset, nx.utils.pairwise(path))) and not _passes_load(network, path):
                found[name] = "a regulator's bypass"
    return found


def _passes_load(network: Network, path: list[str]) -> bool:
    """Or a breaker. Then it is a way round a small feeder, and not round a regulator."""
    inner = set(path[1:-1])
    has_breaker = any(it.protective and inner.issuperset(it.buses) for it in network.switches.values())
    return has_breaker or any(load.bus in inner for load in network.loads.values())
