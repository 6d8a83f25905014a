"""Restoration by spanning-tree search, after the account in section VI-D of Poudel and Dubey.

Each tree comes from another by a cyclic interchange: close one open link, and open another on the loop that this makes.
It knows nothing of cold load or load switches. Where no tree carries everything, it cuts off dark blocks at switches.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner import Planner
from gridmend.planner.arcs import Arc, Arcs, path_to
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY, reduce
from gridmend.planner.stage2.changes import Changes
from gridmend.planner.verify.verifier import Verifier

INTERCHANGES = 3
Tree = dict[int, Arc]


class SpanningTreeSearch:
    def __init__(self, planner: Planner, tripped: Snapshot) -> None:
        """The planner's site must have no cold load."""
        self.network, self.linear = network, linear = planner.network, planner.linear
        self.isolation, self.start = switches_to_isolate(network, tripped), tripped
        for name in self.isolation:
            self.start = operate(network, self.start, name, "open")
        self.arcs = Arcs(network, reduce(network, self.start, ()), self.start)
        self.objective, self.verifier = (
            PlanObjective(network, self.start),
            Verifier(linear, planner.power_flow, tripped),
        )
        self.kva = {
            number: sum(
                complex(network.loads[x].kw, network.loads[x].kvar) for z in block.zones for x in network.zones[z].loads
            )
            for number, block in self.arcs.scope.blocks.items()
        }
        self.ceilings = self._ceilings()

    def _ceilings(self) -> list[tuple[frozenset[Arc], complex, float]]:
        """For a quick test of a tree: arcs that share a rating, what else that carries, and the rating in kVA."""
        linear, flow = self.linear, LinearFlow(self.linear, self.start)
        rating_kva = dict(zip(linear.branch_edge.tolist(), 3 / linear.branch_per_kva.max(axis=1), strict=True))
        present_kva, sharing = self._carried(self.arcs.present), defaultdict(set)
        ceilings = []
        for arc in self.arcs.leaving[SUPPLY]:
            if arc.is_unit:
                ceilings.append((frozenset([arc]), 0j, self.network.formers[arc.device].p_max_kw / 0.9))
            else:
                for edge, _ in flow.forest.path(linear.ends[linear.edge[arc.device]][1 - arc.end]):
                    sharing[edge].add(arc)
        tightest = {}
        for edge in sharing.keys() & rating_kva.keys():
            arcs = frozenset(sharing[edge])
            other_kva = flow.flows[edge].sum() - sum(
                present_kva[a.child] for a in arcs if a in self.arcs.present.values()
            )
            found = (arcs, complex(other_kva), float(rating_kva[edge]))
            tightest[arcs] = min(tightest.get(arcs, found), found, key=lambda each: each[2] - abs(each[1]))
        return ceilings + list(tightest.values())

    def _carried(self, tree: Tree) -> dict[int, complex]:
        carried = dict.fromkeys(tree, 0j)
        for block in tree:
            for arc in path_to(tree, block):
                carried[arc.child] += self.kva[block]
        return carried

    def _span(self, links: frozenset) -> Tree:
        tree, frontier = {}, [SUPPLY]
        for block in frontier:
            for arc in self.arcs.leaving[block]:
                if arc.link in links and arc.child not in tree:
                    tree[arc.child] = arc
                    frontier.append(arc.child)
        return tree

    def _trees(self) -> Iterator[Tree]:
        """Every way to tie each dark section to a supply, and all that a few interchanges make of those."""
        level = {frozenset(link for link in self.arcs.scope.links if link.closed)}
        while ties := {
            links | {arc.link}
            for links in level
            for tree in [self._span(links)]
            for arc in self.arcs.all
            if arc.child not in tree and arc.parent in (SUPPLY, *tree)
        }:
            level = ties
        seen = set(level)
        for depth in range(INTERCHANGES + 1):
            trees = {links: self._span(links) for links in level}
            yield from trees.values()
            if depth < INTERCHANGES:
                level = {other for links, tree in trees.items() for other in self._interchanges(links, tree)} - seen
                seen |= level

    def _interchanges(self, links: frozenset, tree: Tree) -> Iterator[frozenset]:
        for link in self.arcs.scope.links:
            if link not in links and not link.closed:
                near, far = ({arc.link for arc in path_to(tree, end)} for end in self.arcs.scope.ends(link))
                yield from ((links | {link}) - {other} for other in near ^ far if other.closed)

    def _shed(self, tree: Tree) -> Tree | None:
        """Cuts off the least dark load that clears each rating, or else the most, and tries again."""
        for arcs, other_kva, rating_kva in self.ceilings:
            while True:
                carried = self._carried(tree)
                total = other_kva + sum(carried[arc.child] for arc in arcs if tree.get(arc.child) == arc)
                if abs(total) <= rating_kva:
                    break
                healthy = {arc.child for block in self.arcs.present for arc in path_to(tree, block)}
                cuts = [block for block in tree if block not in healthy and not arcs.isdisjoint(path_to(tree, block))]
                if not cuts:
                    return None
                enough = [block for block in cuts if abs(total - carried[block]) <= rating_kva]
                cut = (min if enough else max)(enough or cuts, key=lambda block: abs(carried[block]))
                tree = {block: arc for block, arc in tree.items() if tree[cut] not in path_to(tree, block)}
        return tree

    def _worth(self, tree: Tree) -> float:
        used, scope = {arc.link for arc in tree.values()}, self.arcs.scope
        moved = [
            link
            for link in scope.links
            if link.closed != (link in used) and not tree.keys().isdisjoint(scope.ends(link))
        ]
        restored_kw = sum(self.kva[block].real for block in tree if block not in self.arcs.present)
        return restored_kw - self.objective.operation * len(moved)

    def steps(self) -> list[Step]:
        """To the best tree that passes in AC at normal load. Healthy load moves first."""
        whole = (tree for tree in self._trees() if tree.keys() >= self.arcs.present.keys())
        fitting = {frozenset(tree.values()): tree for tree in filter(None, map(self._shed, whole))}
        ranked = sorted(
            fitting.values(), key=lambda tree: (-self._worth(tree), sorted(a.device for a in tree.values()))
        )
        states = (self.arcs.final_state(tree, {}) for tree in ranked)
        end = next(state for state in states if not self.verifier.complaint(self.verifier.probe(state)))
        changes = Changes(self.network, self.start, end)
        sections = changes.sections(held=())
        sections.sort(key=lambda section: bool(section.parent) or changes.was.keys().isdisjoint(section.zones))
        moves = dict.fromkeys(move for section in sections for move in (*section.opens, *section.closes))
        commands = [*((name, "open") for name in self.isolation), *((move.device, move.action) for move in moves)]
        times_s = self.network.site.policy.step_s * np.arange(1, len(commands) + 1)
        return [
            Step(at_s=at_s, device=device, action=action)
            for at_s, (device, action) in zip(times_s, commands, strict=True)
        ]
