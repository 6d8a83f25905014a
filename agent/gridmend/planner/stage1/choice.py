"""A solution of Stage 1's MILP, read out so that it outlives later solves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gridmend.grid.snapshot import Snapshot
from gridmend.planner.arcs import Arc, Feeding
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.milp import Variable
from gridmend.planner.stage1.model import TopologyModel


@dataclass(frozen=True)
class Choice:
    value: float
    feeding: Feeding
    settings: Mapping[str, int]  # of every remote tap and capacitor, commanded or not
    flows: Complexes
    state: Snapshot  # with its cold load settled


def is_on(variable: Variable) -> bool:
    return bool((variable.lb if variable.value is None else variable.value) > 0.5)


def read_feeding(milp: TopologyModel) -> dict[int, Arc]:
    return {arc.child: arc for arc, used in milp.used.items() if is_on(used)}


def read_choice(milp: TopologyModel, value: float, flows: Complexes) -> Choice:
    feeding = read_feeding(milp)
    state = milp.arcs.final_state(feeding, {load: is_on(picked) for load, picked in milp.pickups.items()})
    settings = {name: round(setting.value.value) for name, setting in (*milp.taps.items(), *milp.capacitors.items())}
    return Choice(value, feeding, settings, flows, _with_settings(milp, state))


def _with_settings(milp: TopologyModel, state: Snapshot) -> Snapshot:
    taps = {name: round(tap.value.value) for name, tap in milp.taps.items() if is_on(tap.commanded)}
    banks = {name: bank for name, bank in milp.capacitors.items() if is_on(bank.commanded)}
    positions = dict(state.positions)
    positions.update({name: "closed" if is_on(bank.value) else "open" for name, bank in banks.items()})
    return replace(
        state, positions=positions, taps={**state.taps, **taps}, commanded=state.commanded.union(taps, banks)
    )
