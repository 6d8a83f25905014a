"""A solution of Stage 1's MILP, read out so that it outlives later solves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.milp import Variable
from gridmend.planner.scope import SUPPLY
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.stage1.routes import Route
from gridmend.planner.verify.verifier import SETTLED_S


@dataclass(frozen=True)
class Choice:
    value: float
    routes: Mapping[int, Route]  # by block
    settings: Mapping[str, int]  # of every remote tap and capacitor, commanded or not
    flows: Complexes
    state: Snapshot  # with its cold load settled


@dataclass(frozen=True)
class Shortfall:
    """Loads that are too large for any of them to come on last under a limit."""

    limit: int
    lack: float  # the further headroom that the smallest would need
    loads: tuple[str, ...]
    lost: float = 0.0  # the value of all that is dropped for this and any further shortfall


def _is_on(variable: Variable) -> bool:
    return bool((variable.lb if variable.value is None else variable.value) > 0.5)


def read_choice(network: Network, milp: TopologyModel, start: Snapshot, value: float, flows: Complexes) -> Choice:
    routes = {route.arc.child: route for route, chosen in milp.routes.items() if _is_on(chosen)}
    state = _with_settings(milp, _with_topology(network, milp, start, routes))
    zones = {zone for block in (SUPPLY, *routes) for zone in milp.scope.blocks[block].zones}
    settings = {name: round(setting.value.value) for name, setting in (*milp.taps.items(), *milp.capacitors.items())}
    return Choice(value, routes, settings, flows, _with_pickups(network, milp, state, zones))


def _with_topology(network: Network, milp: TopologyModel, start: Snapshot, routes: Mapping[int, Route]) -> Snapshot:
    scope, live, used = milp.scope, {SUPPLY, *routes}, {route.arc.link for route in routes.values()}
    positions, running = dict(start.positions), set(start.running)
    for link in scope.links:
        if link.zones[0] == SUPPLY:
            (running.add if link in used else running.discard)(link.devices[0])
        elif (link in used) != link.closed and not live.isdisjoint(scope.ends(link)):
            positions.update(dict.fromkeys(link.devices, "closed" if link in used else "open"))
    fences = (fence for block in sorted(live) for fence in scope.blocks[block].fence)
    positions.update({name: "open" for fence in fences for name in fence.devices})
    moved = [block for block, kept in milp.undisturbed.items() if not _is_on(kept)]
    tripped = {der for block in moved for zone in scope.blocks[block].zones for der in network.zones[zone].ders}
    return replace(
        start, positions=positions, running=frozenset(running), generation_off=start.generation_off | tripped
    )


def _with_settings(milp: TopologyModel, state: Snapshot) -> Snapshot:
    taps = {name: round(tap.value.value) for name, tap in milp.taps.items() if _is_on(tap.commanded)}
    banks = {name: bank for name, bank in milp.capacitors.items() if _is_on(bank.commanded)}
    positions = dict(state.positions)
    positions.update({name: "closed" if _is_on(bank.value) else "open" for name, bank in banks.items()})
    return replace(
        state, positions=positions, taps={**state.taps, **taps}, commanded=state.commanded.union(taps, banks)
    )


def _with_pickups(network: Network, milp: TopologyModel, state: Snapshot, zones: set[int]) -> Snapshot:
    positions = dict(state.positions)
    for load, picked in milp.pickups.items():
        if network.loads[load].zone in zones:
            positions[load] = "closed" if _is_on(picked) else "open"
    state = replace(state, positions=positions)
    reached = (load for load in state.dark_since if network.loads[load].zone in zones)
    back = {load for load in reached if state.position(network, load) == "closed"}
    return replace(
        state,
        dark_since={load: since_s for load, since_s in state.dark_since.items() if load not in back},
        pickups={**state.pickups, **dict.fromkeys(sorted(back & state.outage), Pickup(state.now_s - SETTLED_S, 0.0))},
    )
