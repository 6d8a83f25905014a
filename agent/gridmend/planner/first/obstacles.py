"""Why a section cannot be picked up, as ceilings that a smaller part of it must keep under."""

from typing import NamedTuple

import numpy as np

from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.arcs import Arcs
from gridmend.planner.first.sections import Ceiling, Section
from gridmend.planner.islands import drained_kw
from gridmend.planner.linear.flow import LinearFlow, loadings, worst_of_each
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.verify.verifier import Verifier

_WORST_LIMITS = 6
_NEAR_PU = 0.003
_OVERSTATED = 0.3  # of a voltage's excess beyond that


class Obstacle(NamedTuple):
    limits: list[int]  # those that a state broke, worst first
    flows: Complexes  # its linear flows
    ceilings: list[Ceiling]  # none if less load would not mend what is wrong


def find_obstacle(
    linear: LinearNetwork, verifier: Verifier, arcs: Arcs, section: Section, state: Snapshot, reading: Reading
) -> Obstacle | None:
    """None if `state`, which has this section live, is safe."""
    table, network = linear.table, linear.network
    drained = drained_kw(network, arcs.settled, state)
    if not verifier.complaint(reading) and not drained:
        return None
    flow = LinearFlow(linear, state)
    stress = reading.stress if np.isfinite(reading.stress).any() else _linear_stress(linear, verifier, flow)
    excess = stress - verifier.allowed
    numbers = {
        block: [linear.demand.number[load] for load in arcs.dark_loads[block] if load not in state.dark_since]
        for block in section.feeding
    }

    def ceiling(by_load: Floats, too_much: float, zone: int | None = None) -> Ceiling:
        settled = network.site.cold_load.settled
        effects = {block: settled * float(by_load[loads].sum()) for block, loads in numbers.items()}
        home = None if zone is None else arcs.scope.block_of.get(zone)
        return Ceiling(effects, sum(effects.values()) - too_much, home if home in effects else None)

    limits = worst_of_each(linear, excess, flow.paths_to(load for block in numbers for load in arcs.dark_loads[block]))
    ceilings = [
        ceiling(flow.load_effects(flow.gradient(limit)), _trusted(linear, limit, excess[limit]), table.zones[limit])
        for limit in [limit for limit in limits if table.limits[limit].kind != "high voltage"][:_WORST_LIMITS]
    ]
    # The linear model cannot always say why: local controls and loops of the normal state are beyond it.
    ceilings = [each for each in ceilings if each.room >= 0 or each.block is not None]
    sizes_kw = linear.load_kva.sum(axis=1).real * linear.demand.scales(state)
    unprotected = {arcs.scope.block_of.get(gap.zone) for gap in reading.gaps}
    ceilings += [Ceiling({block: 1.0}, 0.0) for block in section.feeding if block in unprotected]
    if limits and not ceilings and reading.converged:  # any part might be the cause
        ceilings.append(ceiling(sizes_kw, 1.0))
    return Obstacle(limits, flow.flows, ceilings + [ceiling(sizes_kw, kw) for kw in drained.values()])


def _trusted(linear: LinearNetwork, limit: int, excess: float) -> float:
    """Far beyond a voltage limit, losses and local controls make the excess look larger than it is."""
    return excess - _OVERSTATED * max(excess - _NEAR_PU, 0.0) if linear.table.is_voltage[limit] else excess


def _linear_stress(linear: LinearNetwork, verifier: Verifier, flow: LinearFlow) -> Floats:
    """For a state that AC power flow cannot solve."""
    volts_pu = flow.solve(verifier.controls.taps, verifier.controls.capacitors)[0][linear.node_bus, linear.node_phase]
    low = linear.network.site.limits.voltage_min_pu - volts_pu
    return np.concatenate([low, np.full(len(low), -np.inf), loadings(linear, flow.snapshot, flow.flows) - 1])
