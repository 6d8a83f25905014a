"""Stage 1 against a search of every switch state, judged by AC power flow alone."""

import random
from dataclasses import replace
from itertools import product

import networkx as nx
import pytest

from gridmend.grid.transitions import just_tripped
from tests.support.feeders import Feeder, after, amps_for, commands

OPERATION_KW = 10


def random_site(folder, draw):
    feeder, buses = Feeder(source_pu=1.02), []
    for name, size in zip("abc", (4, 2, 2), strict=True):
        loads_kw = [draw.choice([0, 4, *range(100, 700, 37)]) for _ in range(size)]
        feeder.switch(f"brk_{name}", "src", f"{name}0_in", amps=amps_for(sum(loads_kw) + draw.randrange(150, 1300)))
        for number, kw in enumerate(loads_kw):
            bus = f"{name}{number}"
            if number:
                feeder.switch(f"sw_{bus}", f"{name}{draw.randrange(max(0, number - 2), number)}", f"{bus}_in")
            feeder.line(bus, f"{bus}_in", bus, km=draw.choice([0.2, 1, 6]))
            if kw:
                feeder.load(f"{bus}.{draw.randint(1, 3)}" if kw < 140 else bus, kw, kvar=0.2 * kw)
            buses.append(bus)
    for number, pool in enumerate((buses[1:4], buses[1:], buses[4:])):
        near = draw.choice(pool)
        feeder.tie(f"tie{number}", near, draw.choice([bus for bus in buses if bus[0] != near[0]]))
    feeder.add(f"new generator.g bus1={draw.choice(buses[1:4])} kv=12.47 kw=1 enabled=no")
    unit = {"grid_forming": draw.random() < 0.5, "p_max_kw": draw.randrange(200, 900), "q_max_kvar": 500}
    return feeder.planner(folder, der={"generator.g": unit}, priority={"load.a2": draw.choice([1, 3])})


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


def best_by_brute_force(planner, start):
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
            candidates.append((worth(network, start, state, live), state))
    for value, state in sorted(candidates, key=lambda candidate: -candidate[0]):
        if (
            planner.power_flow.solve(state).stress <= planner.power_flow.normal_reading.stress.clip(min=0) + 1e-4
        ).all():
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
