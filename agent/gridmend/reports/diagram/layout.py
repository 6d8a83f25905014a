"""Where a network's parts lie on the page. It depends on the model alone, so a live diagram never shifts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import networkx as nx

from gridmend.grid.network import Branch, Network

LayoutKind = Literal["map", "schematic"]


class Point(NamedTuple):
    x: float
    y: float  # grows downwards, as in SVG

    def __str__(self) -> str:
        return f"{round(self.x, 2):g} {round(self.y, 2):g}"

    def towards(self, other: "Point", share: float = 0.5) -> "Point":
        return Point(self.x + (other.x - self.x) * share, self.y + (other.y - self.y) * share)


def polyline(points: Iterable[Point]) -> str:
    """SVG path data through these points."""
    return "M" + " ".join(map(str, points))


def joined(strokes: Iterable[list[Point]]) -> str:
    """Path data in long runs, since a dash pattern starts afresh at every break."""
    graph = nx.Graph(pair for stroke in strokes for pair in pairwise(stroke))
    runs: list[list[Point]] = []
    for start, end in nx.edge_dfs(graph):
        if runs and runs[-1][-1] == start:
            runs[-1].append(end)
        else:
            runs.append([start, end])
    return "".join(map(polyline, runs))


@dataclass(frozen=True)
class Layout:
    kind: LayoutKind
    width: float
    height: float
    zone_paths: tuple[str, ...]  # SVG path data. Each half of a switch belongs to the zone that it touches.
    tie_paths: tuple[str, ...]  # by zone too: its halves of ties that are drawn apart from it, or ""
    zone_points: tuple[Point, ...]  # where a mark for the whole zone goes
    bus_points: Mapping[str, Point]
    switch_points: Mapping[str, Point]
    line_paths: Mapping[str, str]  # the lines that a viewer can point at

    def locate(self, network: Network, element: str) -> Point:
        if element in self.switch_points:
            return self.switch_points[element]
        found = network.elements[element]
        if isinstance(found, Branch):
            return self.bus_points[found.buses[0]].towards(self.bus_points[found.buses[-1]])
        return self.bus_points[found.bus]
