"""Stage 1 against a search of every switch state, judged by AC power flow alone."""

import random
from dataclasses import replace
from itertools import product

import networkx as nx
import pytest

from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from tests.support.feeders import after, commands, random_site
from tests.support.protection import fault_amps, plain_engine

OPERATION_KW = 10
BREAKERS = ("line.brk_a", "line.brk_b", "line.brk_c")


def worth(network, start, state, live):
    restored = [network.loads[load] for load in start.outage if network.loads[load].zone in live]
    moved = [name for name in network.switches if state.position(network, name) != start.position(network, name)]
    return sum(load.weight * load.kw for load in restored) - OPERATION_KW * (len(moved) + 2 * len(state.running))


def radial_supply(network, state):
    """The live zones, or None if they hold a loop or two sources."""
    graph = nx.MultiGraph([("supply", network.shunts[name].zone) for name in (*network.sources, *state.running)])
    graph.add_edges_from(s.zones for s in network.switches.values() if state.position(network, s.name) == "closed")
    live = nx.node_connected_component(graph, "supply")
    return live - {"supply"} if nx.is_tree(graph.subgraph(live)) else None


def best_by_brute_force(planner, start, is_protected=lambda state, live: True):
    network, faulted = planner.network, planner.network.zones_of(min(start.faults))
    healthy = radial_supply(network, start)
    free = [name for name, switch in network.switches.items() if faulted.isdisjoint(switch.zones)]
    candidates = []
    for *closed, runs in product(*[(False, True)] * len(free), range(1 + len(network.formers))):
        positions = {name: "closed" if is_closed else "open" for name, is_closed in zip(free, closed, strict=True)}
        state = replace(
            start, positions={**start.positions, **positions}, running=frozenset(list(network.formers)[:runs])
        )
        live = radial_supply(network, state)
        if live is not None and healthy <= live and faulted.isdisjoint(live):
            candidates.append((worth(network, start, state, live), state, live))
    for value, state, live in sorted(candidates, key=lambda candidate: -candidate[0]):
        allowed = planner.power_flow.normal_reading.stress.clip(min=0) + 1e-4
        if (planner.power_flow.solve(state).stress <= allowed).all() and is_protected(state, live):
            return value
    raise AssertionError("leaving everything as it is must be feasible")


@pytest.mark.parametrize("seed", range(40))
def test_the_final_state_is_the_best_of_all(tmp_path, seed):
    draw = random.Random(seed)
    planner = random_site(tmp_path, draw)
    network = planner.network
    tripped = just_tripped(network, [f"line.a{draw.choice([0, 0, 1])}"])
    plan = planner.plan(tripped)
    isolated = after(network, tripped, *(f"open {step.device}" for step in plan.steps if step.purpose == "isolate"))
    end = after(network, tripped, *commands(plan))
    assert worth(network, isolated, end, radial_supply(network, end)) == pytest.approx(
        best_by_brute_force(planner, isolated)
    )


def least_fault_amps(folder, network, state, zones):
    """Of real Fault objects in plain OpenDSS, through each breaker, for the buses that it feeds."""
    closed = [name for name in network.switches if state.position(network, name) == "closed"]
    moves = [f"{'close' if name in closed else 'open'} {name} 1" for name in network.switches]
    engine = plain_engine(folder / "model.dss", *moves, "batchedit load..* enabled=no")
    least = {}
    for bus in (bus for zone in zones for bus in network.zones[zone].buses if bus != "src"):
        for phases in ((1,), (1, 2)):
            amps = {name: abs(fault_amps(engine, bus, phases, through=name)).max() for name in BREAKERS}
            breaker = max(amps, key=amps.get)
            least[breaker] = min(least.get(breaker, amps[breaker]), amps[breaker])
    return least


@pytest.mark.parametrize("seed", range(16))
def test_the_final_state_is_the_best_of_all_that_protection_sees(tmp_path, seed):
    network = random_site(tmp_path, random.Random(seed)).network
    normal_amps = least_fault_amps(tmp_path, network, Snapshot(), range(len(network.zones)))
    draw = random.Random(seed)
    pickups = {name: min(normal_amps[name] / (1.6 + seed % 4 / 3), 1200) for name in BREAKERS}
    settings = {"devices": {name: {"phase_amps": float(amps)} for name, amps in pickups.items()}}
    planner = random_site(tmp_path, draw, protection=settings)
    network = planner.network
    tripped = replace(just_tripped(network, ["line.a0"]), blocked=dict.fromkeys(network.formers, "is unavailable"))
    plan = planner.plan(tripped)
    isolated = after(network, tripped, *(f"open {step.device}" for step in plan.steps if step.purpose == "isolate"))
    end = after(network, tripped, *commands(plan))

    def is_protected(state, live):
        seen = least_fault_amps(tmp_path, network, state, live)
        return not state.running and all(amps >= 1.5 * pickups[name] for name, amps in seen.items())

    assert worth(network, isolated, end, radial_supply(network, end)) == pytest.approx(
        best_by_brute_force(planner, isolated, is_protected)
    )
