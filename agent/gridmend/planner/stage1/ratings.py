"""The ratings in Stage 1's MILP (12): tangents, added as solutions come near them and corrected by AC power flow."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gridmend.grid.limits import Flags, Floats, Reading
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.islands import lasting_kw
from gridmend.planner.linear.flow import LinearFlow, loading_gradient, loadings, phases_of_limit, worst_of_each
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.milp import Variable
from gridmend.planner.stage1.flows import Flows
from gridmend.planner.stage1.model import TopologyModel
from gridmend.planner.verify.verifier import OVERSHOOT, Verifier

_LIKELY_TO_BIND = 0.6  # a rating that some state loads this far is given its rows
_NEARLY_BROKEN = 0.9


class Ratings:
    def __init__(self, linear: LinearNetwork, verifier: Verifier, milp: TopologyModel, flows: Flows) -> None:
        self._linear, self._table, self._verifier, self._milp = linear, linear.table, verifier, milp
        self._start = settled = _in_roomiest_groups(linear.network, milp.arcs.settled)
        self._first = self._table.overloads.start  # the ratings are numbered from here in the limit table
        self._flows, self.paths = flows, flows.paths()
        self.idle_flows = LinearFlow(linear, settled).flows
        self._idle = loadings(linear, settled, self.idle_flows)
        present = loadings(linear, settled, LinearFlow(linear, verifier.start).flows) if settled.pickups else self._idle
        self._true_per_linear = _ratios(verifier.reading.stress[self._first :] + 1, present)
        self._reserve = np.zeros_like(self._idle)
        self._room: dict[int, Variable] = {}
        self._units()
        self.anticipate(self.idle_flows)
        self.anticipate(self.idle_flows + flows.with_outage_at_every_port(), share=1.0)

    def _units(self) -> None:
        linear = self._linear
        for number, name in enumerate(self._table.formers):
            self._add([self._table.overloads.stop + number], self.idle_flows)
            edges = np.array([linear.edge[name]])
            most_kw = lasting_kw(linear.network, self._start, name)
            if most_kw < math.inf and (terms := self._flows.terms_on(edges, np.ones((1, 3), dtype=complex))):
                self._milp.require(terms, at_most=max(most_kw, self.idle_flows[edges].sum().real + 1e-3))

    def _caps(self) -> Floats:
        """The linear loading that each rating allows. Leaving things as they are is allowed, but for a relief."""
        true_caps = 1 + self._verifier.allowed[self._first :] - self._reserve
        as_it_is = np.where(self._verifier.to_relieve[self._first :], 0.0, self._idle + 1e-6)
        caps: Floats = np.maximum(true_caps / self._true_per_linear, as_it_is)
        return caps

    def _worst(self, flows: Complexes, share: float) -> dict[int, float]:
        """The ratings that these flows fill by more than `share`, each with its excess, worst first."""
        excess = loadings(self._linear, self._start, flows) - self._caps()
        limits = worst_of_each(self._linear, np.append(np.full(self._first, -np.inf), excess), self.paths, share - 1)
        return {limit: excess[limit - self._first] for limit in limits}

    def anticipate(self, flows: Complexes, share: float = _LIKELY_TO_BIND) -> None:
        """Adds the ratings that these flows load heavily, where a plan can change that."""
        limits = [limit for limit in self._worst(flows, share) if limit not in self._room]
        self._add(filter(self._can_change, limits), flows)

    def _can_change(self, limit: int) -> bool:
        subject, linear = self._table.limits[limit].subject, self._linear
        return subject in linear.network.formers or bool(self.paths[linear.edge.get(subject, 0), 0])

    def has_row_for(self, limit: int) -> bool:
        """Of a relay's setting groups, only the one that lets most load through binds every state."""
        return limit < self._table.pickups.start or bool(
            self._table.in_force(self._start)[limit - self._table.pickups.start]
        )

    def screen(self, flows: Complexes) -> bool:
        """Adds the ratings that these linear flows break. True if they broke any."""
        near = self._worst(flows, _NEARLY_BROKEN)
        if max(near.values(), default=0.0) <= 2 * OVERSHOOT:
            return False
        self._add([limit for limit, excess in near.items() if excess > 0], flows)
        self.anticipate(flows)
        return True

    def _add(self, limits: Iterable[int], flows: Complexes) -> None:
        milp, caps = self._milp, self._caps()
        for limit in limits:
            row = limit - self._first
            if limit not in self._room:
                self._room[limit] = milp.variable(0, None)
            spare = (float(self._idle[row] < _NEARLY_BROKEN), milp.margin)
            for phase in phases_of_limit(self._linear, limit) or (None,):
                gradient = loading_gradient(self._linear, self._start, flows, limit, phase)
                milp.require([*self._flows.terms_for(gradient.weights), spare, (-1, self._room[limit])], at_most=0)
        for limit, room in self._room.items():
            room.bounds = (float(caps[limit - self._first]),) * 2

    def tighten(self, flows: Complexes, reading: Reading, broken: list[int]) -> bool:
        """Corrects the ratings by the error that this reading shows. True if that rules out these flows."""
        linear, measured, is_near = self._measure(flows, reading)
        self._true_per_linear[is_near] = np.maximum(measured, self._true_per_linear)[is_near]
        self._add(broken, flows)
        return bool((linear > self._caps())[[limit - self._first for limit in broken]].any())

    def loosen(self, flows: Complexes, reading: Reading) -> bool:
        """Takes back what the linear model overstates in this safe state. True if that frees enough to matter."""
        before = self._caps()
        _, measured, is_near = self._measure(flows, reading)
        self._true_per_linear[is_near] = measured[is_near]
        self._add([], flows)
        gains = (self._caps() - before)[[limit - self._first for limit in self._room]]
        return bool(gains.max(initial=0.0) > 4 * OVERSHOOT)

    def _measure(self, flows: Complexes, reading: Reading) -> tuple[Floats, Floats, Flags]:
        """The linear loadings, the true loading for each unit of them, and which are near enough to their limits."""
        linear, true = loadings(self._linear, self._start, flows), reading.stress[self._first :] + 1
        is_near = np.maximum(linear / self._caps(), true) > _NEARLY_BROKEN
        return linear, _ratios(true, linear) * (1 + OVERSHOOT), is_near

    def reserve(self, flows: Complexes, limit: int, lack: float) -> bool:
        """Keeps `lack` more of a rating free than these flows do. True if that rules them out."""
        row = limit - self._first
        loading = loadings(self._linear, self._start, flows)[row]
        kept = 1 + self._verifier.allowed[limit] - loading * self._true_per_linear[row]
        self._reserve[row] = kept + lack + 3 * OVERSHOOT
        self._add([limit], flows)
        return bool(loading > self._caps()[row])


def _in_roomiest_groups(network: Network, state: Snapshot) -> Snapshot:
    free = {name: it.roomiest_group for name, it in network.grouped.items() if not state.why_inoperable(network, name)}
    return replace(state, groups={**state.groups, **free})


def _ratios(true: Floats, linear: Floats) -> Floats:
    """True loading for each unit of linear loading, where there is enough of it to tell."""
    telling = np.isfinite(true) & (linear > 0.3)
    return np.where(telling, np.maximum(true, 0.0) / np.where(telling, linear, 1.0), 1.0).clip(min=0.5)
