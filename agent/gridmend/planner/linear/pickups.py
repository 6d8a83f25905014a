"""The relays' pickups in the linear model: the current in each phase, and the residual current that unbalance makes."""

from collections.abc import Sequence

import numpy as np

from gridmend.grid.limits import Floats, PickupRow
from gridmend.planner.linear.forest import Complexes
from gridmend.planner.linear.wiring import Indices

PHASOR = np.exp(-2j * np.pi / 3 * np.arange(3))


class LinearPickups:
    def __init__(self, rows: Sequence[PickupRow], edges: Indices, amps_per_kva: Floats) -> None:
        self.edges = edges
        self._amps = np.array([row.amps for row in rows])
        self.per_kva = amps_per_kva / self._amps[:, None]  # loading for each kVA on each phase, at 1 pu
        self._is_earth = np.array([row.is_earth for row in rows], dtype=bool)
        self._signs = np.array([row.sign for row in rows])

    def loadings(self, flows: Complexes, missed_amps: Floats | None = None) -> Floats:
        """`missed_amps` is added to the phase current on each edge."""
        scaled = flows[self.edges] * self.per_kva
        by_phase = np.abs(scaled).max(axis=1, initial=0.0)
        if missed_amps is not None:
            by_phase += missed_amps[self.edges] / self._amps
        is_restrained = self._signs * scaled.real.sum(axis=1) < 0
        return np.where(is_restrained, 0.0, np.where(self._is_earth, np.abs(scaled @ PHASOR.conj()), by_phase))

    def tangent(self, row: int, flows: Complexes, phase: int | None = None) -> Complexes:
        """The weights on its edge's flow. For a phase element: on the given phase, or else the worst."""
        flow, weights = flows[self.edges[row]], self.per_kva[row].astype(complex)
        if self._is_earth[row]:
            weights *= PHASOR.conj()
        else:
            weights *= np.arange(3) == (np.abs(flow * weights).argmax() if phase is None else phase)
        turned: Complexes = weights * np.exp(-1j * np.angle(flow @ weights))
        return turned
