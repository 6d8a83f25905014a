"""Ways for a schematic's ties, on a lattice of half cells. They cross zones at right angles and avoid each other."""

from collections import Counter
from itertools import pairwise

import networkx as nx

from gridmend.reports.diagram.layout import Point

Cell = tuple[int, int]  # column, row

TURN_COST, SHARING_COST = 3, 12  # in steps of half a cell


def route_ties(ties: list[tuple[Cell, Cell]], taken: set[Cell]) -> list[tuple[list[Point], list[Point]]]:
    """For each tie, the lattice points from each of its zones to its switch, which stands in a gap between rows."""
    lattice = _lattice(taken)
    routes = [_route(lattice, start, end) for start, end in ties]
    crowding = Counter(point for route in routes for point in route)
    halves = []
    for route in routes:
        # On a crossing, nobody could tell which tie the switch is in.
        _, _, at = min((crowding[route[at]], abs(2 * at + 1 - len(route)), at) for at in range(1, len(route) - 1))
        crowding[route[at]] += len(routes)
        halves.append((route[: at + 1], route[: at - 1 : -1]))
    return halves


def _lattice(taken: set[Cell]) -> nx.Graph:
    """Its nodes are (x, y, whether a route is upright there). Zones lie at even x and y."""
    columns, rows = (max(axis) + 1 for axis in zip(*taken, strict=True))
    lattice = nx.Graph()
    for x in range(2 * columns):
        for y in range(-1, 2 * rows, 2):
            lattice.add_edge((x, y, False), (x + 1, y, False), weight=1)
            lattice.add_edge((x, y, False), (x, y, True), weight=TURN_COST)
            if y < 2 * rows - 1 and (x % 2 or (x // 2, (y + 1) // 2) not in taken):
                lattice.add_edge((x, y, True), (x, y + 2, True), weight=2)
    return lattice


def _route(lattice: nx.Graph, start: Cell, end: Cell) -> list[Point]:
    """The cheapest way, which is then made dearer for the ties to come."""
    ends = [(2 * column, 2 * row, True) for column, row in (start, end)]
    if start == end:
        x, y, _ = ends[0]
        return [Point(x, y), Point(x, y - 1), Point(x + 0.3, y - 1), Point(x + 0.3, y)]
    for x, y, _ in ends:
        for gap in ((x, y - 1, True), (x, y + 1, True)):
            lattice.add_edge((x, y, True), gap, weight=1 + lattice.nodes[gap].get("toll", 0))
    _, route = nx.bidirectional_dijkstra(lattice, *ends)
    for step in pairwise(route):
        lattice.edges[step]["weight"] += SHARING_COST
        lattice.nodes[step[1]]["toll"] = SHARING_COST
    lattice.remove_nodes_from(ends)
    return list(dict.fromkeys(Point(x, y) for x, y, _ in route))
