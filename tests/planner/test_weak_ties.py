"""Feeders on which voltage binds, against every radial state in a power flow of the test's own."""

import random
from typing import NamedTuple

import pytest

from gridmend.grid.transitions import just_tripped
from tests.support.feeders import Feeder, commands

KV = 12.47
LOWEST_PU = 0.95
WORSENING_PU = 0.005
TOLERANCE_PU = 2e-4  # twice OpenDSS's own
OPERATION_KW = 10


class Line(NamedTuple):
    name: str
    ends: tuple[str, str]
    ohms: complex
    is_closed: bool


def weak_system(draw, dark_buses, ties):
    """Feeder a has lost its first line. Long ties join it to feeders b and c, and to itself."""

    def line(name, first, second, km, is_closed=True):
        return Line(name, (first, second), km * complex(draw.uniform(0.25, 0.45), draw.uniform(0.2, 0.45)), is_closed)

    dark = [f"a{number}" for number in range(dark_buses)]
    lines = [
        line(bus, dark[draw.randrange(max(0, number - 3), number)], bus, draw.uniform(0.3, 1.8))
        for number, bus in enumerate(dark)
        if number
    ]
    lines += [line("b0", "src", "b0", draw.uniform(2, 7)), line("b1", "b0", "b1", draw.uniform(1, 3))]
    lines += [line("c0", "src", "c0", draw.uniform(2, 7))]
    for number in range(ties):
        far = ("b1", "c0")[number] if number < 2 else draw.choice(["b0", "c0", *dark])
        near = draw.choice([bus for bus in [*dark, "b1"][: dark_buses + (number > 1)] if bus != far])
        lines.append(line(f"tie{number}", near, far, draw.uniform(3, 8), is_closed=False))
    sizes_kw = {bus: draw.randrange(80, 620, 10) for bus in (*dark, "b0", "b1", "c0")}
    return lines, {bus: complex(kw, draw.uniform(0.2, 0.6) * kw) for bus, kw in sizes_kw.items()}


def planner_for(folder, lines, loads_kva):
    feeder = Feeder().switch("brk_a", "src", "head").line("faulty", "head", "tail").switch("sw_a", "tail", "a0")
    for name, (first, second), ohms, is_closed in lines:
        impedance = f"r1={ohms.real} x1={ohms.imag} r0={ohms.real} x0={ohms.imag} c1=0 c0=0"
        feeder.add(f"new line.sw_{name} bus1={first} bus2={second} {impedance} emergamps=900")
        feeder.opened += [f"open line.sw_{name} 1"] * (not is_closed)
    for bus, kva in loads_kva.items():
        feeder.load(bus, kva.real, kvar=kva.imag)
    return feeder.planner(folder, devices={"remote": ["line.sw_*", "line.brk_a"]})


def trees(lines):
    """Every tree that grows from the source, each once, as (bus, its parent, the line between) from the top down."""

    def grow(tree, live, edge):
        if not edge:
            yield tree
            return
        (parent, line), *rest = edge
        yield from grow(tree, live, rest)
        if (bus := line.ends[line.ends[0] == parent]) not in live:
            onward = [(bus, other) for other in lines if bus in other.ends and not live.intersection(other.ends)]
            yield from grow([*tree, (bus, parent, line)], live | {bus}, rest + onward)

    return grow([], {"src"}, [("src", line) for line in lines if "src" in line.ends])


def worth(lines, loads_kva, tree):
    live, used = {bus for bus, _, _ in tree}, {line for _, _, line in tree}
    moved = [line for line in lines if line.is_closed != (line in used) and live.intersection(line.ends)]
    return sum(loads_kva[bus].real for bus in live if bus[0] == "a") - OPERATION_KW * len(moved)


def voltages_pu(loads_kva, tree):
    """By sweeping currents up the tree and voltages down it."""
    volts = dict.fromkeys(["src", *(bus for bus, _, _ in tree)], 1 + 0j)
    for _ in range(12):
        amps = {bus: (loads_kva.get(bus, 0) / 1000 / volts[bus]).conjugate() for bus in volts}
        for bus, parent, _ in reversed(tree):
            amps[parent] += amps[bus]
        for bus, parent, line in tree:
            volts[bus] = volts[parent] - line.ohms / KV**2 * amps[bus]
        if min(map(abs, volts.values())) < 0.8:  # it only falls from here, and may never settle
            break
    return {bus: abs(pu) for bus, pu in volts.items()}


def lowest_allowed_pu(lines, loads_kva):
    """A voltage that is too low in the normal state may stay so, and fall a little further."""
    normal = [*(line for line in lines if line.is_closed), Line("head", ("src", "a0"), 0.03 + 0.04j, True)]
    normal_pu = voltages_pu(loads_kva, max(trees(normal), key=len))
    return {bus: LOWEST_PU if pu >= LOWEST_PU else pu - WORSENING_PU for bus, pu in normal_pu.items()}


def compare(folder, seed, dark_buses=9, ties=4):
    """The plan's worth, the best worth of all, and the worth if voltage were no limit."""
    lines, loads_kva = weak_system(random.Random(seed), dark_buses, ties)
    planner = planner_for(folder, lines, loads_kva)
    plan = planner.plan(just_tripped(planner.network, ["line.faulty"]))
    sent = set(commands(plan))
    closed = {
        line
        for line in lines
        if line.is_closed != bool({f"open line.sw_{line.name}", f"close line.sw_{line.name}"} & sent)
    }
    chosen = max(trees(list(closed)), key=len)
    allowed_pu = lowest_allowed_pu(lines, loads_kva)

    def margin_pu(tree):
        return min(pu - allowed_pu[bus] for bus, pu in voltages_pu(loads_kva, tree).items())

    assert margin_pu(chosen) >= -TOLERANCE_PU
    states = [tree for tree in trees(lines) if {"b0", "b1", "c0"} <= {bus for bus, _, _ in tree}]
    states.sort(key=lambda tree: -worth(lines, loads_kva, tree))
    best = next(tree for tree in states if margin_pu(tree) >= TOLERANCE_PU)
    return [worth(lines, loads_kva, tree) for tree in (chosen, best, states[0])]


@pytest.mark.parametrize("seed", [*range(30), 243])  # HiGHS's presolve has called the last one infeasible
def test_the_plan_is_within_one_percent_of_the_best_state(tmp_path, seed):
    planned, best, unlimited = compare(tmp_path, seed)
    assert best < unlimited, "voltage does not bind on this feeder"
    assert planned >= 0.99 * best
