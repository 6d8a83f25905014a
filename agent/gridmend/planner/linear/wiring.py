"""Grows the trees of a state in a few array operations, as a plan may need dozens of them on thousands of buses."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]


class Walk(NamedTuple):
    """The buses that the roots reach, depth first. At a root, the edge and the parent are -1 and the sign is 0."""

    buses: Indices
    edges: Indices  # from the parent
    signs: Indices  # +1 if that edge points away from the root
    parents: Indices  # as places in this walk
    sizes: Indices  # of each subtree


class _Groups:
    """Union-find on small integers."""

    def __init__(self, count: int) -> None:
        self._above = list(range(count))

    def find(self, member: int) -> int:
        above = self._above
        while above[member] != member:
            above[member] = above[above[member]]
            member = above[member]
        return member

    def join(self, first: int, second: int) -> bool:
        """False if they were together already."""
        first, second = self.find(first), self.find(second)
        self._above[first] = second
        return first != second


class Wiring:
    def __init__(self, bus_count: int, ends: Sequence[tuple[int, int]], always_conducts: Sequence[bool]) -> None:
        self.bus_count, self.edge_count = bus_count, len(ends)
        self._ends = np.array(ends, dtype=np.intp).reshape(-1, 2)
        groups = _Groups(bus_count)
        fixed = [edge for edge, pair in enumerate(ends) if always_conducts[edge] and groups.join(*pair)]
        self._fixed = np.array(fixed, dtype=np.intp)
        # A part is what stays connected whatever is switched.
        _, self._part = np.unique([groups.find(bus) for bus in range(bus_count)], return_inverse=True)
        self._part_count = int(self._part.max(initial=-1)) + 1

    def walk(self, closed: Iterable[int], roots: Iterable[int]) -> Walk:
        """An edge that would close a loop is left out, and so is a root that an earlier one reaches."""
        groups, switched = _Groups(self._part_count + 1), np.array(sorted(closed), dtype=np.intp)
        joins = [groups.join(first, second) for first, second in self._part[self._ends[switched]].tolist()]
        tops = [root for root in roots if groups.join(int(self._part[root]), self._part_count)]
        supplied = groups.find(self._part_count)
        is_reached = np.array([groups.find(part) == supplied for part in range(self._part_count)], dtype=bool)
        edges = np.concatenate([self._fixed, switched[np.array(joins, dtype=bool)]])
        edges = edges[is_reached[self._part[self._ends[edges, 0]]]]
        # One more bus, above the roots, makes the forest a single tree.
        above = np.column_stack([np.full(len(tops), self.bus_count), np.array(tops, dtype=np.intp)])
        pairs = np.concatenate([above, self._ends[edges]])
        times = _euler_tour(pairs).reshape(-1, 2)
        is_forwards = times[:, 0] < times[:, 1]
        order = np.argsort(times.min(axis=1))
        parents, buses = np.where(is_forwards[:, None], pairs, pairs[:, ::-1])[order].T
        place = np.full(self.bus_count + 1, -1)
        place[buses] = np.arange(len(buses))
        return Walk(
            buses=buses,
            edges=np.concatenate([np.full(len(tops), -1), edges])[order],
            signs=np.where(is_forwards, 1, -1)[order] * (order >= len(tops)),
            parents=place[parents],
            sizes=(np.abs(times[:, 1] - times[:, 0])[order] + 1) // 2,
        )


def _euler_tour(pairs: Indices) -> Indices:
    """When a walk round a tree passes along each edge, and when it passes back. It starts along the first."""
    tails = pairs.ravel()  # step 2e goes along edge e, and step 2e + 1 back
    if not tails.size:
        return tails
    # On arriving at a bus, the walk leaves by the edge after the one it came by, in a ring of that bus's edges.
    by_bus = np.argsort(tails, kind="stable")
    is_first = np.append(True, np.diff(tails[by_bus]) != 0)
    next_in_ring = np.roll(by_bus, -1)
    next_in_ring[np.roll(is_first, -1)] = by_bus[is_first]
    following = np.empty_like(tails)
    following[by_bus ^ 1] = next_in_ring
    # Each step then counts the steps that are left, by looking twice as far ahead each time.
    last = int(np.flatnonzero(following == 0)[0])
    following[last], left = last, np.ones_like(tails)
    left[last] = 0
    for _ in range(len(tails).bit_length()):
        left, following = left + left[following], following[following]
    return len(tails) - 1 - left
