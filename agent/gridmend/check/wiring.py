"""Problems in how a network is connected and switched."""

import re
from collections.abc import Iterator
from itertools import product

import networkx as nx

from gridmend.check.ties import tie_problems
from gridmend.files.problems import Problem, warning
from gridmend.grid.network import Branch, Network, Nodes
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import fed_through, feeds

_SWITCH_LIKE = re.compile(r"(^|[^a-z])(sw|swt|switch|tie|brk|breaker|cb|rec|recl|recloser)([^a-z]|$)")
_SUPPLY = "supply"  # one node for every source, so that joined sources show as a loop


def wiring_problems(network: Network) -> Iterator[Problem]:
    yield from _missing_switches(network)
    yield from tie_problems(network)
    yield from _missing_protection(network)
    yield from _loops(network)
    yield from _unsupplied_loads(network)


def lines_named_like_switches(network: Network) -> list[str]:
    lines = (name for name in network.branches if name.startswith("line.") and name not in network.switches)
    return sorted(name for name in lines if _SWITCH_LIKE.search(name.partition(".")[2]))


def _missing_switches(network: Network) -> Iterator[Problem]:
    switches = [switch for switch in network.switches.values() if not switch.fuse]
    ties = [switch for switch in switches if not switch.normally_closed]
    if not switches:
        likely = lines_named_like_switches(network)
        cure = "Give switch=yes to the lines that are switches, or list them under [devices] remote."
        cure += f" By their names these may be: {', '.join(likely[:8])}." if likely else ""
        yield warning("no-switches", network.name, "the model has no switches, so nothing can be restored.", cure)
    elif not any(switch.remote for switch in switches):
        text = "there are no remote switches, so the agent can neither isolate nor restore."
        yield warning("no-remote-switches", "devices.remote", text, "List the switches that SCADA can operate.")
    if not ties:
        text = "there are no ties (normally open switches), so no other feeder can pick up load beyond a fault."
        cure = "Draw each tie between its two buses with switch=yes, and open it with `Open Line.NAME 1`."
        yield warning("no-ties", network.name, text, cure)
    elif not any(tie.remote for tie in ties):
        text = f"none of the {len(ties)} ties is remote, so the agent cannot close one."
        yield warning("no-remote-ties", "devices.remote", text, f"List those that SCADA can operate: {ties[0].name}?")


def _missing_protection(network: Network) -> Iterator[Problem]:
    supply = feeds(network, Snapshot())
    guards = {name for name, switch in network.switches.items() if switch.clears_faults}
    unprotected = [network.zones[zone] for zone in sorted(supply.keys() - fed_through(network, supply, guards))]
    if network.switches and (loaded := [zone for zone in unprotected if zone.kw > 0]):
        text = (
            f"{sum(zone.kw for zone in loaded):,.0f} kW in {len(loaded)} zone(s) has no breaker or recloser above it,"
            " so a fault there takes out the source."
        )
        yield warning("unprotected", loaded[0].name, text, "List the feeder's breaker under [devices] protective.")
    if any(switch.remote for switch in network.switches.values()):
        for name, switch in network.switches.items():
            if switch.protective and not switch.remote:
                text = "this protective device is not remote, so the agent cannot reclose it after isolating a fault."
                yield warning("manual-protection", name, text, "If SCADA operates it, list it under [devices] remote.")


def _phases(nodes: Nodes) -> list[int]:
    return [node for node in nodes if 1 <= node <= 3]


def _conductors(branch: Branch, *, every_coupling: bool) -> Iterator[tuple[tuple[str, int], tuple[str, int]]]:
    """Pairs of nodes that a branch joins. With `every_coupling`, a transformer joins each node to each."""
    for bus, nodes in zip(branch.buses[1:], branch.nodes[1:], strict=True):
        near, far = _phases(branch.nodes[0]), _phases(nodes)
        pairs = list(zip(near, far, strict=False))
        if branch.name.startswith(("transformer.", "autotrans.")):
            pairs = list(product(near, far)) if every_coupling else pairs[: branch.phase_count]
        yield from (((branch.buses[0], one), (bus, other)) for one, other in pairs if bus != branch.buses[0])


def _source_graph(network: Network) -> nx.Graph:
    live = [source for source in network.sources.values() if source.normally_closed]
    graph = nx.Graph()
    for source in live:
        graph.add_edges_from((((_SUPPLY, n), (source.bus, n)) for n in _phases(source.nodes)), branch=source.name)
    return graph


def _loops(network: Network) -> Iterator[Problem]:
    """Phase by phase, so that a bank of single-phase regulators is not a loop."""
    tree, joined = _source_graph(network), nx.utils.UnionFind()
    for edge in tree.edges:
        joined.union(*edge)
    closed = (branch for branch in network.branches.values() if branch.normally_closed)
    meshed = {bus for mesh in network.meshes for bus in mesh.buses}  # each mesh has one warning for all its loops
    # Switches come last, so that a loop that has one is blamed on it.
    for branch in sorted(closed, key=lambda branch: (branch.name in network.switches, branch.name)):
        closing = None
        for near, far in dict.fromkeys(_conductors(branch, every_coupling=False)):
            if joined[near] == joined[far]:
                closing = near, far
            else:
                joined.union(near, far)
                tree.add_edge(near, far, branch=branch.name)
        path = nx.shortest_path(tree, *closing) if closing else []
        if path and meshed.isdisjoint(bus for bus, _ in path):
            yield _loop_through(network, branch, [tree.edges[edge]["branch"] for edge in nx.utils.pairwise(path)])


def _loop_through(network: Network, branch: Branch, others: list[str]) -> Problem:
    sources = [name for name in others if name in network.sources]
    switches = [name for name in (branch.name, *others) if name in network.switches]
    what = f"joins {' and '.join(sources)}" if sources else "closes a loop"
    text = f"it {what} in the normal state, through {', '.join(others[:4])}{', ...' * (len(others) > 4)}."
    if switches:
        return warning(
            "loop", branch.name, text, f"Open the normal open point in the model: {', '.join(switches[:8])}?"
        )
    cure = "The loop has no switch. Open or remove one of its branches, or merge parallel ones into one."
    return warning("loop", branch.name, text, cure)


def _unsupplied_loads(network: Network) -> Iterator[Problem]:
    graph = _source_graph(network)
    for branch in network.branches.values():
        if branch.normally_closed:
            graph.add_edges_from(_conductors(branch, every_coupling=True))
    feeding = [(_SUPPLY, phase) for phase in (1, 2, 3) if (_SUPPLY, phase) in graph]
    live = set().union(*(nx.node_connected_component(graph, node) for node in feeding))
    for name, load in network.loads.items():
        dead = [f"{load.bus}.{phase}" for phase in _phases(load.nodes) if (load.bus, phase) not in live]
        if dead and load.normally_closed:
            text = f"its {load.kw:,.1f} kW has no source in the normal state: nothing feeds {', '.join(dead)}."
            cure = "Correct its bus and phases, or close the switch that feeds it."
            yield warning("no-source", name, text, cure)
