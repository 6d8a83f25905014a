"""Unbalanced linear power flow (LinDistFlow) on one state, and how each limit responds to a change of flow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridmend.grid.laterals import laterals
from gridmend.grid.limits import Floats
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import conducting, roots
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork

_CAPACITOR_PASSES = 3
_LOWEST_SQUARED_PU = 0.01


@dataclass
class Gradient:
    """A limit's stress changes by Re(sum(weights * change of flows)), plus `taps` for each step of a tap."""

    weights: Complexes
    taps: dict[str, float] = field(default_factory=dict)
    following: list[str] = field(default_factory=list)  # regulators whose local control it relies on
    slack: float = 0.0  # how much less stress its phase has than the limit's worst phase

    def along(self, flows: Complexes) -> float:
        return float(np.vdot(self.weights.conj(), flows).real)


def loadings(linear: LinearNetwork, snapshot: Snapshot, flows: Complexes) -> Floats:
    """The loading of each branch at 1 pu, of each grid-forming unit and of each pickup, in the limit table's order."""
    branches = (np.abs(flows[linear.branch_edge]) * linear.branch_per_kva).max(axis=1, initial=0.0)
    outputs = {name: flows[linear.edge[name]].sum() for name in linear.table.formers}
    active = [kva.real / max(snapshot.former_limit_kw(linear.network, name), 1e-3) for name, kva in outputs.items()]
    reactive = [abs(kva.imag) / linear.network.ders[name].q_max_kvar for name, kva in outputs.items()]
    pickups = linear.pickups.loadings(flows) * linear.table.in_force(snapshot)
    return np.concatenate([branches, active, reactive, pickups])


def loading_gradient(
    linear: LinearNetwork, snapshot: Snapshot, flows: Complexes, limit: int, phase: int | None = None
) -> Gradient:
    """The tangent to a rating at these flows, on the given phase or else the worst."""
    kind, subject, _ = linear.table.limits[limit]
    weights = np.zeros_like(flows)
    if kind == "overload":
        row = limit - linear.table.overloads.start
        edge, per_kva = linear.branch_edge[row], linear.branch_per_kva[row]
        phase = int((np.abs(flows[edge]) * per_kva).argmax()) if phase is None else phase
        weights[edge, phase] = per_kva[phase] * np.exp(-1j * np.angle(flows[edge, phase]))
    elif limit >= linear.table.pickups.start:
        row = limit - linear.table.pickups.start
        weights[linear.pickups.edges[row]] = linear.pickups.tangent(row, flows, phase)
    elif kind == "active overload":
        weights[linear.edge[subject]] = 1 / max(snapshot.former_limit_kw(linear.network, subject), 1e-3)
    else:
        sign = np.sign(flows[linear.edge[subject]].sum().imag)
        weights[linear.edge[subject]] = -1j * sign / linear.network.ders[subject].q_max_kvar
    return Gradient(weights)


def phases_of_limit(linear: LinearNetwork, limit: int) -> list[int]:
    """Empty unless it is a limit on the current in each phase."""
    table = linear.table
    if table.limits[limit].kind == "overload":
        per_kva = linear.branch_per_kva[limit - table.overloads.start]
    elif table.limits[limit].kind == "load above the phase pickup":
        per_kva = linear.pickups.per_kva[limit - table.pickups.start]
    else:
        return []
    return [int(phase) for phase in np.flatnonzero(per_kva)]


def worst_of_each(linear: LinearNetwork, excess: Floats, paths: Complexes, above: float = 0.0) -> list[int]:
    """The limits whose excess is over `above`, worst first, less those that a worse one stands for.

    Limits of one kind, zone and phase stand for each other, unless their edges differ in `paths`.
    """
    table = linear.table
    worst: dict[tuple[object, ...], int] = {}
    candidates = np.flatnonzero(excess > above)
    for limit in candidates[np.argsort(-excess[candidates], kind="stable")].tolist():
        kind, subject, phase = table.limits[limit]
        key: tuple[object, ...] = (kind, int(table.hosts[limit]), phase)
        if kind == "overload":
            row = limit - table.overloads.start
            key = (kind, *(linear.branch_per_kva[row] > 0), round(abs(paths[linear.branch_edge[row], 0]), 6) or key)
        elif not phase:
            key = (kind, subject, limit)
        worst.setdefault(key, limit)
    return list(worst.values())


class LinearFlow:
    """Unknown positions count as open."""

    def __init__(self, linear: LinearNetwork, snapshot: Snapshot) -> None:
        self._linear, self.snapshot = linear, snapshot
        network = linear.network
        supplies = list(roots(network, snapshot))
        is_closed = conducting(network, snapshot, unknown=False)
        closed = [name for name, switch in network.switches.items() if is_closed(switch)]
        self.forest = linear.forest(closed + supplies, [linear.bus[name] for name in supplies])
        self._demand = linear.losses(snapshot)
        np.add.at(self._demand, linear.load_bus, linear.load_kva * linear.demand.factors(snapshot)[:, None])
        generates = [name not in snapshot.generation_off and name not in snapshot.running for name in network.ders]
        np.add.at(self._demand, linear.der_bus, linear.der_kva * np.array(generates)[:, None])
        capacitors = {name: snapshot.position(network, name) == "closed" for name in network.capacitors}
        self.flows = self._flows(capacitors, np.ones((len(linear.bus), 3)))

    def _flows(self, capacitors: Mapping[str, bool], squared_pu: Floats) -> Complexes:
        linear, demand = self._linear, self._demand.copy()
        closed = np.array([capacitors[name] for name in linear.network.capacitors])[:, None]
        np.add.at(demand, linear.capacitor_bus, linear.capacitor_kva * closed * squared_pu[linear.capacitor_bus])
        return self.forest.flows(demand)

    def solve(
        self, taps: Mapping[str, int], capacitors: Mapping[str, bool], passes: int = _CAPACITOR_PASSES
    ) -> tuple[Floats, Complexes]:
        """Each bus's voltages in pu and each edge's flows, with capacitors that depend on their voltage."""
        linear = self._linear
        log_ratio = linear.log_ratio.copy()
        for (edge, phase), name in linear.regulators_on.items():
            log_ratio[edge, phase] += 2 * np.log1p(taps[name] * linear.network.regulators[name].step_pu)
        gain = np.exp(self.forest.path_sums(log_ratio))
        squared_pu = np.ones((len(linear.bus), 3))
        for _ in range(passes):
            flows = self._flows(capacitors, squared_pu)
            drops = np.einsum("epk,ek->ep", linear.drop, flows).real / gain[linear.first_bus]
            squared_pu = np.maximum(gain * (1 - self.forest.path_sums(drops)), _LOWEST_SQUARED_PU)
        return np.sqrt(squared_pu), flows

    def gradient(self, limit: int, taps: Mapping[str, int] | None = None) -> Gradient:
        """With `taps`, a regulator that holds its voltage within its range hides all that lies above it."""
        linear = self._linear
        if not linear.table.is_voltage[limit]:
            return loading_gradient(linear, self.snapshot, self.flows, limit)
        node = limit % len(linear.table.nodes)
        phase, direction = linear.node_phase[node], 1 if limit == node else -1
        gradient = Gradient(np.zeros_like(self.flows))
        for edge, sign in self.forest.path(linear.node_bus[node]):
            if name := linear.regulators_on.get((edge, phase)):
                regulator = linear.network.regulators[name]
                if not regulator.control or name in self.snapshot.commanded:
                    gradient.taps[name] = -direction * sign * regulator.step_pu
                else:
                    gradient.following.append(name)
                    regulates = sign > 0 or regulator.control.reverse_threshold_kw is not None
                    if taps is not None and regulates and abs(taps[name]) < regulator.max_tap:
                        break
            gradient.weights[edge] = direction * sign * linear.drop[edge, phase] / 2
        return gradient

    def gradients(self, limit: int) -> list[Gradient]:
        """One for each phase of a limit on phase current, or the only one of any other limit."""
        linear = self._linear
        if not (phases := phases_of_limit(linear, limit)):
            return [self.gradient(limit)]
        gradients = [loading_gradient(linear, self.snapshot, self.flows, limit, phase) for phase in phases]
        levels = [gradient.along(self.flows) for gradient in gradients]
        for gradient, level in zip(gradients, levels, strict=True):
            gradient.slack = max(levels) - level
        return gradients

    def paths_to(self, loads: Iterable[str]) -> Complexes:
        """Equal for two edges if the same zones with any of these loads lie beyond them."""
        linear = self._linear
        zones = {laterals(linear.network).host(linear.network.loads[load].zone) for load in loads}
        return self.forest.fingerprints([linear.bus[linear.network.zones[zone].name] for zone in sorted(zones)])

    def load_effects(self, gradient: Gradient) -> Floats:
        """The stress that each load adds at its normal size."""
        linear = self._linear
        at_bus = self.forest.path_sums(gradient.weights)
        effects: Floats = (at_bus[linear.load_bus] * linear.load_kva).real.sum(axis=1)
        return effects * linear.demand.scales(self.snapshot)
