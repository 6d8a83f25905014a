"""Trees of buses, numbered so that flows and voltage drops are prefix sums."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Neighbours = Sequence[Sequence[tuple[int, int, int]]]  # for each bus: (edge, other bus, +1 if the edge leaves it)
Number = TypeVar("Number", np.float64, np.complex128)


class Forest:
    """What the roots reach over conducting edges. An edge that would close a loop is left out, and carries nothing."""

    def __init__(self, neighbours: Neighbours, conducts: Sequence[bool], roots: Iterable[int]) -> None:
        self._bus_count, self._edge_count = len(neighbours), len(conducts)
        seen = [False] * self._bus_count
        visits: list[tuple[int, int, int, int]] = []  # bus, edge from its parent, sign, parent's place
        for root in roots:
            stack = [] if seen[root] else [(root, -1, 0, -1)]
            seen[root] = True
            while stack:
                visit = stack.pop()
                place = len(visits)
                visits.append(visit)
                for edge, other, sign in neighbours[visit[0]]:
                    if conducts[edge] and not seen[other]:
                        seen[other] = True
                        stack.append((other, edge, sign, place))
        sizes = [1] * len(visits)
        for place in range(len(visits) - 1, 0, -1):
            if (parent := visits[place][3]) >= 0:
                sizes[parent] += sizes[place]
        self.visits = visits
        self.buses, edges, signs, _ = np.fromiter(chain.from_iterable(visits), np.intp).reshape(-1, 4).T
        self._place: Indices = np.full(self._bus_count, -1)
        self._place[self.buses] = places = np.arange(len(visits))
        below_root = edges >= 0
        self._edges, self._signs = edges[below_root], signs[below_root, None]
        self._row: Indices = np.full(self._edge_count, -1)
        self._row[self._edges] = np.arange(len(self._edges))
        self._first, self._beyond = places[below_root], (places + np.array(sizes, dtype=np.intp))[below_root]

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
        steps = []
        place = int(self._place[bus])
        while place >= 0 and self.visits[place][1] >= 0:
            _, edge, sign, place = self.visits[place]
            steps.append((edge, sign))
        return steps
