"""A layout from the model's bus coordinates."""

import math
from statistics import fmean, median

import networkx as nx

from gridmend.grid.network import Network
from gridmend.reports.diagram.layout import Layout, Point, joined, polyline

SIDE = 1000.0  # of the longer edge, in drawing units
LEAST_PLACED = 0.5  # the share of primary buses that must have coordinates
STRAY = 20  # a bus this many times farther from the middle than most is a placeholder, such as 0,0 among real places
WIDEST_FEEDER_DEG = 2.0


def map_layout(network: Network) -> Layout | None:
    """None if the model has too few coordinates to draw from."""
    primary = {name for name, bus in network.buses.items() if bus.kv >= network.site.limits.min_kv} or {*network.buses}
    given = _without_strays({name: bus.xy for name, bus in network.buses.items() if bus.xy})
    if len(primary & given.keys()) < LEAST_PLACED * len(primary) or len(set(given.values())) < 2:
        return None
    points = _with_neighbours(network, _projected(given))
    strokes: list[list[list[Point]]] = [[] for _ in network.zones]
    switch_points, line_paths = {}, {}
    for name, branch in network.branches.items():
        ends = [points[bus] for bus in branch.buses]
        if switch := network.switches.get(name):
            ends = [points[bus] for bus in switch.buses]
            share = 0.5 if switch.lies_in is None else float(switch.lies_in == switch.zones[0])
            switch_points[name] = ends[0].towards(ends[1], share)
            for zone, end in zip(switch.zones, ends, strict=True):
                if not switch.fuse or (end != switch_points[name] and primary.issuperset(switch.buses)):
                    strokes[zone].append([end, switch_points[name]])
        elif branch.normally_closed and primary.issuperset(branch.buses) and len(set(ends)) > 1:
            strokes[network.buses[branch.buses[0]].zone].append(ends)
            if name.startswith("line."):
                line_paths[name] = polyline(ends)
    return Layout(
        kind="map",
        width=max(point.x for point in points.values()),
        height=max(point.y for point in points.values()),
        zone_paths=tuple(map(joined, strokes)),
        tie_paths=("",) * len(strokes),
        zone_points=tuple(_middlemost([points[bus] for bus in zone.buses]) for zone in network.zones),
        bus_points=points,
        switch_points=switch_points,
        line_paths=line_paths,
    )


def _without_strays(given: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    given = {bus: xy for bus, xy in given.items() if all(map(math.isfinite, xy))}
    if not given:
        return given
    middle = [median(axis) for axis in zip(*given.values(), strict=True)]
    distances = sorted(math.dist(xy, middle) for xy in given.values())
    reach = STRAY * distances[len(distances) * 3 // 4] or math.inf
    return {bus: xy for bus, xy in given.items() if math.dist(xy, middle) <= reach}


def _projected(given: dict[str, tuple[float, float]]) -> dict[str, Point]:
    """North up, to scale, with the top left corner at the origin."""
    xs, ys = zip(*given.values(), strict=True)
    west, east, south, north = min(xs), max(xs), min(ys), max(ys)
    in_degrees = max(east - west, north - south) < WIDEST_FEEDER_DEG < abs(north) < 90 and abs(west) <= 360
    squeeze = math.cos(math.radians(north)) if in_degrees else 1.0
    scale = SIDE / max((east - west) * squeeze, north - south)
    return {bus: Point((x - west) * squeeze * scale, (north - y) * scale) for bus, (x, y) in given.items()}


def _with_neighbours(network: Network, placed: dict[str, Point]) -> dict[str, Point]:
    """Every bus, those without coordinates lying at the nearest bus that has them."""
    graph = nx.Graph((branch.buses[0], bus) for branch in network.branches.values() for bus in branch.buses[1:])
    graph.add_nodes_from(network.buses)
    points = dict(placed)
    for layer in nx.bfs_layers(graph, sorted(placed)):
        for bus in layer:
            if bus not in points:
                points[bus] = points[min(other for other in graph[bus] if other in points)]
    return {bus: points.get(bus, Point(0, 0)) for bus in network.buses}


def _middlemost(points: list[Point]) -> Point:
    middle = (fmean(point.x for point in points), fmean(point.y for point in points))
    return min(points, key=lambda point: math.dist(point, middle))
