"""What one close can pick up: a dark section, whole or cut back at some of its switches."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gridmend.grid.network import Network
from gridmend.planner.arcs import Arc, Arcs, Feeding
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import Link


@dataclass(frozen=True)
class Section:
    arcs: tuple[Arc, ...]  # parents first
    value: float  # less the cost of its operations

    @property
    def entry(self) -> Arc:
        """The arc that closes."""
        return self.arcs[0]

    @property
    def feeding(self) -> Feeding:
        return {arc.child: arc for arc in self.arcs}


@dataclass(frozen=True)
class Ceiling:
    """How much of some limit each block takes, and how much there is for them all."""

    effects: Mapping[int, float]
    room: float
    block: int | None = None  # if the limit lies in one of these blocks, it binds only while that is live


class Sections:
    def __init__(self, network: Network, arcs: Arcs, objective: PlanObjective) -> None:
        self._arcs, self._objective = arcs, objective
        self.values = {
            block: sum(objective.of(load) for load in loads if arcs.settled.position(network, load) == "closed")
            - sum(map(objective.opening, arcs.scope.blocks[block].fence))
            for block, loads in arcs.dark_loads.items()
        }
        self._closed_at: dict[int, list[Link]] = defaultdict(list)
        for link in arcs.scope.links:
            for block in arcs.scope.ends(link) if link.closed else ():
                self._closed_at[block].append(link)

    def whole(self, entry: Arc, feeding: Feeding) -> Section:
        """All that closed switches join to an open link's dark side."""
        arcs, reached = [entry], {entry.child, *feeding}
        for above in arcs:  # it grows as it is walked
            for arc in self._arcs.leaving[above.child]:
                if arc.link.closed and arc.child not in reached:
                    reached.add(arc.child)
                    arcs.append(arc)
        return self._section(arcs)

    def _section(self, arcs: Sequence[Arc]) -> Section:
        used = {arc.link for arc in arcs}
        cuts = {link for arc in arcs for link in self._closed_at[arc.child] if link not in used}
        cost = self._objective.closing(arcs[0].link) + math.fsum(map(self._objective.opening, cuts))
        return Section(tuple(arcs), sum(self.values[arc.child] for arc in arcs) - cost)

    def largest_part(self, whole: Section, ceilings: Sequence[Ceiling]) -> Section | None:
        """The best that should fit and is worth its operations.

        Each cut at one switch is tried. Then the cut that frees most for least is made, and each is tried again.
        """
        arcs, column = whole.arcs, {arc.child: number for number, arc in enumerate(whole.arcs)}
        beyond = np.eye(len(arcs), dtype=bool)  # [a, b]: b's block is fed through a
        for number in range(len(arcs) - 1, 0, -1):
            beyond[column[arcs[number].parent]] |= beyond[number]
        effects = np.array([[each.effects.get(block, 0.0) for each in ceilings] for block in column])
        rooms, values = np.array([each.room for each in ceilings]), np.array([self.values[block] for block in column])
        binding = [number for number, each in enumerate(ceilings) if each.block is None or each.block in column]
        homes = [0 if (block := ceilings[number].block) is None else column[block] for number in binding]
        kept, fitting = np.ones(len(arcs), dtype=bool), []
        while True:
            options = np.vstack([kept, (kept & ~beyond[1:])[kept[1:]]])
            excess = ((options @ effects - rooms)[:, binding].clip(min=0) * options[:, homes]).sum(axis=1)
            fitting += list(options[excess == 0])
            lost = (~options @ (values * kept)).clip(min=0) + self._objective.operation
            relief = np.where(excess > 0, excess[0] - excess, 0.0) / lost
            if relief.max() <= 0:
                break
            kept = options[relief.argmax()]
        parts = (
            [whole] if kept.all() and not excess[0] else [self._section([*compress(arcs, each)]) for each in fitting]
        )
        return max((part for part in parts if part.value > 0), key=lambda part: part.value, default=None)
