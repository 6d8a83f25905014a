"""Holds the normal state that plans start from against that of an untouched engine, so no misreading is silent."""

import math
from collections.abc import Iterator

from gridmend.dss.loading.normal_state import node_volts
from gridmend.dss.loading.survey import Element, Survey, read_element, short_name
from gridmend.dss.loading.untouched import Untouched
from gridmend.dss.power_flow import PowerFlow
from gridmend.files.problems import Problem, error
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, spread

SAME_PU = 0.001  # ten times the engine's usual tolerance
LIVE_SHARE = 0.5  # of its base: induction gives a dead node less
_CURE = "No plan could be trusted. Draw it in a plainer way."


def misreadings(flow: PowerFlow, survey: Survey, untouched: Untouched) -> list[Problem]:
    """`flow` has just solved the normal state. A wrong position would explain all else, so it is named alone."""
    found = list(_positions(flow, survey, untouched))
    if not found and _is_solved(flow.network, untouched):
        taps = dict(_tap_differences(flow, untouched))
        # A control at the very edge of its band may take one more step when the same state is solved again.
        steps = {name: it.step_pu for name, it in flow.network.regulators.items() if it.control and name in taps}
        found = [
            (name, f"its tap is {ours:.5f} for gridmend and {theirs:.5f} in OpenDSS")
            for name, (ours, theirs) in taps.items()
            if abs(ours - theirs) > 1.01 * steps.get(name, 0.0)
        ]
        tolerance_pu = max(SAME_PU, 10 * flow.engine.Solution.Convergence()) + 1.5 * sum(steps.values())
        found = found or [*_live_in_the_dark(flow.network, untouched)] or [*_voltages(flow, untouched, tolerance_pu)]
    return [error("misread", name, f"{text}.", _CURE) for name, text in found]


def _is_solved(network: Network, untouched: Untouched) -> bool:
    """A unit alone on its bus makes the matrix singular, and OpenDSS then takes whatever it had for converged."""
    sources = [source for source in network.sources.values() if source.normally_closed]
    return all(
        LIVE_SHARE * base < abs(untouched.volts.get(f"{source.bus}.{node}", 0j)) < 2 * base
        for source in sources
        if (base := source.voltage_pu * _base_volts(network.buses[source.bus].kv))
        for node in source.nodes[:3]
        if node and source.phase_count == 3
    ) and bool(untouched.volts)


def _positions(flow: PowerFlow, survey: Survey, untouched: Untouched) -> Iterator[tuple[str, str]]:
    """As the network has them, and as they now stand in the engine wherever there is voltage."""
    network, live = flow.network, feeds(flow.network, Snapshot())
    for name, element in survey.elements.items():
        is_stranded_unit = name in network.ders and network.ders[name].zone not in live
        readings = [] if is_stranded_unit else [element]
        if (name in network.switches or name in network.capacitors) and not network.sides_of(name).isdisjoint(live):
            readings.append(read_element(flow.engine, name))
        opened = untouched.open_conductors.get(name, ())
        for reading in readings if opened or len(readings) > 1 or element.open_contacts or not element.closed else ():
            ours, theirs = _open_poles(reading), [pole for pole in element.poles if pole in opened]
            if ours != theirs:
                yield name, f"it is {_in_words(element, ours)} for gridmend and {_in_words(element, theirs)} in OpenDSS"
                break


def _open_poles(element: Element) -> list[int]:
    return list(element.open_poles if element.closed else element.poles)


def _in_words(element: Element, open_poles: list[int]) -> str:
    if len(open_poles) in (0, len(element.poles)):
        return "open" if open_poles else "closed"
    return f"open on conductor {' and '.join(str(pole + 1) for pole in open_poles)}"


def _tap_differences(flow: PowerFlow, untouched: Untouched) -> Iterator[tuple[str, tuple[float, float]]]:
    network, transformers, live = flow.network, flow.engine.Transformers, feeds(flow.network, Snapshot())
    for name, taps in untouched.taps.items():
        if network.sides_of(name) <= live.keys():
            transformers.Name(short_name(name))
            for winding, tap in enumerate(taps, 1):
                transformers.Wdg(winding)
                if abs(transformers.Tap() - tap) > 1e-6:
                    yield name, (transformers.Tap(), tap)


def _live_in_the_dark(network: Network, untouched: Untouched) -> Iterator[tuple[str, str]]:
    live = feeds(network, Snapshot())
    stranded = [unit.zone for unit in (*network.ders.values(), *network.sources.values()) if unit.zone not in live]
    islands = spread(network, stranded, lambda switch: switch.normally_closed)  # their voltage means nothing
    for number, zone in enumerate(network.zones):
        for bus in (network.buses[name] for name in zone.buses if number not in live and number not in islands):
            volts = max((abs(untouched.volts.get(f"{bus.name}.{phase}", 0j)) for phase in bus.phases), default=0.0)
            if volts > LIVE_SHARE * _base_volts(bus.kv or 1.0):
                yield bus.name, "it is live in OpenDSS, but gridmend finds no way to it on nodes 1, 2 and 3"
                break


def _voltages(flow: PowerFlow, untouched: Untouched, tolerance_pu: float) -> Iterator[tuple[str, str]]:
    network, live, volts = flow.network, feeds(flow.network, Snapshot()), node_volts(flow.engine)
    errors = {node: volts.get(node, 0j) - theirs for node, theirs in untouched.volts.items()}
    suspects = {
        node.rpartition(".")[0] for node, error in errors.items() if abs(error) > 1e-4 * abs(untouched.volts[node])
    }
    worst = []
    for bus in (network.buses[name] for name in sorted(suspects & network.buses.keys())):
        nodes = [f"{bus.name}.{phase}" for phase in bus.phases if (bus.name, phase) not in network.floating]
        if bus.zone in live and (nodes := [node for node in nodes if node in errors]):
            # Only stray capacitance holds an unearthed bus to earth, so its phases may all be shifted alike.
            may_float = len(nodes) > 1 and (bus.name in network.three_wire or bus.kv < network.site.limits.min_kv)
            shift = sum(errors[node] for node in nodes) / len(nodes) if may_float else 0j
            base = max(_base_volts(bus.kv), *(abs(untouched.volts[node]) for node in nodes), 1.0)
            worst.append(max((abs(errors[node] - shift) / base, node) for node in nodes))
    if beyond := [pair for pair in worst if pair[0] > tolerance_pu]:
        error_pu, node = max(beyond)
        others = f", and {len(beyond) - 1:,} more buses differ" * (len(beyond) > 1)
        yield node, f"its voltage for gridmend is {error_pu:.4f} pu from that in OpenDSS{others}"


def _base_volts(kv: float) -> float:
    return kv * 1000 / math.sqrt(3)
