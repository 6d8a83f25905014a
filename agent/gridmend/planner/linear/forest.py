"""Trees of buses, numbered so that flows and voltage drops are prefix sums."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gridmend.planner.linear.wiring import Indices, Wiring

Complexes = NDArray[np.complex128]
Number = TypeVar("Number", np.float64, np.complex128)


class Forest:
    """What the roots reach over conducting edges. An edge that would close a loop is left out, and carries nothing."""

    def __init__(self, wiring: Wiring, closed: Iterable[int], roots: Iterable[int]) -> None:
        self._bus_count, self._edge_count = wiring.bus_count, wiring.edge_count
        self._walk = walk = wiring.walk(closed, roots)
        self.buses = walk.buses
        self._place: Indices = np.full(self._bus_count, -1)
        self._place[self.buses] = places = np.arange(len(self.buses))
        below_root = walk.edges >= 0
        self._edges, self._signs = walk.edges[below_root], walk.signs[below_root, None]
        self._first, self._beyond = places[below_root], (places + walk.sizes)[below_root]
        self._row: Indices = np.full(self._edge_count, -1)
        self._row[self._edges] = np.arange(len(self._edges))

    @cached_property
    def visits(self) -> list[tuple[int, int, int, int]]:
        """Depth first: each bus, the edge from its parent, that edge's sign, and the parent's place in this list."""
        walk = self._walk
        return list(
            zip(walk.buses.tolist(), walk.edges.tolist(), walk.signs.tolist(), walk.parents.tolist(), strict=True)
        )

    def flows(self, demand: Complexes) -> Complexes:
        """Each edge's flow, from its first bus to its second, when the roots supply `demand` at each bus."""
        running = np.zeros((len(self.buses) + 1, 3), dtype=complex)
        np.cumsum(demand[self.buses], axis=0, out=running[1:])
        flows = np.zeros((self._edge_count, 3), dtype=complex)
        flows[self._edges] = self._signs * (running[self._beyond] - running[self._first])
        return flows

    def fingerprints(self, buses: Sequence[int]) -> Complexes:
        """Equal in size for two edges if the same ones of these buses lie beyond them, and zero if none does."""
        marks = np.zeros((self._bus_count, 3), dtype=complex)
        marks[list(buses), 0] = 2 + np.sin(np.arange(len(buses)) ** 2 + 1.0)  # no two sums of these agree
        return self.flows(marks)

    def path_sums(self, values: NDArray[Number]) -> NDArray[Number]:
        """For each bus, the sum of the edges' values on the way from its root; reversed edges count negative."""
        sums = np.zeros((self._bus_count, 3), dtype=values.dtype)
        used = np.flatnonzero(np.asarray(values.any(axis=1))[self._edges])  # often a single edge
        along = self._signs[used] * values[self._edges[used]]
        steps = np.zeros((len(self.buses) + 1, 3), dtype=values.dtype)
        steps[self._first[used]] = along
        np.subtract.at(steps, self._beyond[used], along)
        sums[self.buses] = np.cumsum(steps[:-1], axis=0)
        return sums

    def places(self, buses: Indices) -> Indices:
        """Where buses stand in an order that keeps each subtree together; -1 if no root reaches them."""
        places: Indices = self._place[buses]
        return places

    def local_path_sums(self, edges: Indices, values: Complexes) -> tuple[int, Complexes]:
        """`path_sums` of values on a few edges: the first place at which it is not zero, and its rows from there."""
        rows = self._row[edges]
        along, rows = (values * self._signs[rows])[rows >= 0], rows[rows >= 0]
        if not rows.size:
            return 0, np.zeros((0, 3), dtype=complex)
        first, beyond = self._first[rows], self._beyond[rows]
        start = int(first.min())
        steps = np.zeros((int(beyond.max()) - start + 1, 3), dtype=complex)
        steps[first - start] = along
        np.subtract.at(steps, beyond - start, along)
        return start, np.cumsum(steps[:-1], axis=0)

    def path(self, bus: int) -> list[tuple[int, int]]:
        """The (edge, sign) pairs from a bus up to its root. The sign is +1 if the edge points away from the root."""
        place = self._place[bus]
        above = np.flatnonzero((self._first <= place) & (place < self._beyond))[::-1]
        return list(zip(self._edges[above].tolist(), self._signs[above, 0].tolist(), strict=True))
