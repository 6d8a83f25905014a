"""Each bus's base, phases and place, and which of its nodes nothing feeds."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

import networkx as nx

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import WOUND_KINDS, Element, Survey
from gridmend.grid.network import Bus

_PLAINLY_FED_PU = 0.9


def read_buses(engine: Engine, survey: Survey, zone_of: Mapping[str, int], live: Collection[int]) -> dict[str, Bus]:
    """`live` holds the zones that are normally live."""
    phases: dict[str, set[int]] = defaultdict(set)
    for element in survey.elements.values():
        for bus, nodes in zip(element.buses, element.nodes, strict=True):
            if element.enabled or zone_of[bus] not in live:
                phases[bus].update(nodes)
    kv, xy, active = {}, {}, engine.Bus
    for number, name in enumerate(map(str.lower, engine.Circuit.AllBusNames())):
        engine.Circuit.SetActiveBusi(number)
        kv[name] = active.kVBase() * math.sqrt(3)
        xy[name] = (active.X(), active.Y()) if active.Coorddefined() else None
    kv |= _dead_bases(engine, survey, kv, {bus for bus, zone in zone_of.items() if zone not in live})
    return {
        name: Bus(name, zone, kv.get(name, 0.0), tuple(sorted(phases[name] & {1, 2, 3})), xy.get(name))
        for name, zone in zone_of.items()
    }


def _dead_bases(engine: Engine, survey: Survey, kv: Mapping[str, float], dead: set[str]) -> dict[str, float]:
    """OpenDSS gives a bus without voltage the first base in its list, or none. Each takes that of its neighbour."""
    found: dict[str, float] = {}
    touching: dict[str, list[Element]] = defaultdict(list)
    for element in survey.elements.values() if dead else ():
        if element.is_series and element.poles and not dead.isdisjoint(element.buses):
            for bus in element.buses:
                touching[bus].append(element)
    known = [(bus, kv[bus]) for bus in touching if bus not in dead and kv.get(bus)]
    for bus, base_kv in known:  # it grows as it is walked
        for element in touching[bus]:
            levels = _levels(engine, element)
            for other, level in zip(element.buses, levels, strict=True):
                if other in dead and other not in found:
                    found[other] = base_kv * level / levels[element.buses.index(bus)]
                    known.append((other, found[other]))
    return found


def _levels(engine: Engine, element: Element) -> list[float]:
    """In proportion to the line-to-line voltage at each terminal."""
    if element.kind not in WOUND_KINDS:
        return [1.0] * len(element.buses)
    engine.Circuit.SetActiveElement(element.name)
    ratings = engine.Properties.Value("kvs").strip("[] ").replace(",", " ").split()
    return [
        float(kv) * (1.0 if element.phase_count > 1 or sum(1 <= node <= 3 for node in nodes) > 1 else math.sqrt(3))
        for kv, nodes in zip(ratings, element.nodes, strict=True)
    ]


def floating_nodes(survey: Survey, buses: Collection[Bus], volts: Mapping[str, complex]) -> frozenset[tuple[str, int]]:
    """The phases of these live buses that no conductor joins to a source. Their voltage is only induced."""
    weak = [
        (bus.name, phase)
        for bus in buses
        for phase in bus.phases
        if abs(volts.get(f"{bus.name}.{phase}", 0.0)) < _PLAINLY_FED_PU * bus.kv * 1000 / math.sqrt(3)
    ]
    if not weak:
        return frozenset()
    joined, supply = nx.utils.UnionFind(), ("", 0)
    for element in (element for element in survey.elements.values() if element.closed):
        ends = list(zip(element.buses, element.nodes, strict=True))
        if element.kind == "vsource":
            joined.union(supply, *((ends[0][0], node) for node in ends[0][1] if node))
        elif element.kind in WOUND_KINDS and not _is_wound_phase_by_phase(element):
            joined.union(*((bus, node) for bus, nodes in ends for node in nodes if 1 <= node <= 3))
        elif element.is_series:
            opened = {conductor for _, conductor in element.open_contacts}
            for conductor in set(range(len(element.nodes[0]))) - opened:
                if all(nodes[conductor] for _, nodes in ends):
                    joined.union(*((bus, nodes[conductor]) for bus, nodes in ends))
    return frozenset(node for node in weak if joined[node] != joined[supply])


def _is_wound_phase_by_phase(transformer: Element) -> bool:
    return transformer.phase_count > 1 and len(transformer.buses) == 2
