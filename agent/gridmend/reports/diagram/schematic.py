"""A tidy layout of zones on a grid: supply runs left to right, trunks are straight, and ties keep to the gaps."""

from dataclasses import dataclass

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network, Switch
from gridmend.grid.topology import spread
from gridmend.reports.diagram.layout import Layout, Point, joined, polyline
from gridmend.reports.diagram.tie_routes import Cell, route_ties

Outline = dict[int, tuple[int, int]]  # column -> the top and bottom rows that a subtree takes, from its root's row

COLUMN = 60.0
SHAPE = 2.0  # the width over the height that the row pitch aims for
ROW_RANGE = (14.0, 54.0)
# Along a column: the switch that feeds a zone, the zone's middle, and its dead end or its fork to the zones beyond.
SWITCH_AT, MIDDLE_AT, END_AT, FORK_AT = 0.35, 0.68, 0.85, 1.0
HEIGHT_COST = 2  # a row of the page counts as this many rows of tie
UNTANGLING_EFFORT = 40_000  # zones placed in all the trials, which bounds the time on a large network


@dataclass(frozen=True)
class _Tree:
    """The zones as they are normally fed, less fused laterals. Normally dark ones hang from an open switch."""

    fed_by: dict[int, str | None]  # parents first
    children: dict[int, list[int]]
    roots: list[int]


def schematic_layout(network: Network) -> Layout:
    tree = _spanning_tree(network)
    fused, drawn = laterals(network), set(tree.fed_by.values())
    others = (it for name, it in network.switches.items() if name not in fused.fuses and drawn.isdisjoint(it.poles))
    ties = [switch for switch in others if switch.name == switch.poles[0]]
    cells = _untangled(tree, [tie.zones for tie in ties])
    columns, rows = (max(axis) + 1 for axis in zip(*cells.values(), strict=True))
    pitch = min(max(columns * COLUMN / SHAPE / rows, ROW_RANGE[0]), ROW_RANGE[1])

    def along(zone: int, share: float) -> Point:
        column, row = cells[fused.host(zone)]
        return Point((column + share) * COLUMN, (row + 0.5) * pitch)

    def zone_path(zone: int) -> str:
        children = tree.children[zone]
        start, end = SWITCH_AT if tree.fed_by[zone] else MIDDLE_AT, FORK_AT if children else END_AT
        upright = sorted({along(zone, end), *(along(child, 0) for child in children)})
        arms = ([along(child, 0), along(child, SWITCH_AT)] for child in children)
        return joined([[along(zone, start), along(zone, end)], upright, *arms])

    zones = range(len(network.zones))
    zone_paths = tuple("" if zone in fused.host_of else zone_path(zone) for zone in zones)
    switch_points = {switch: along(zone, SWITCH_AT) for zone, switch in tree.fed_by.items() if switch}
    tie_paths = [""] * len(zones)
    routes = route_ties([(cells[tie.zones[0]], cells[tie.zones[1]]) for tie in ties], set(cells.values()))
    for tie, halves in zip(ties, routes, strict=True):
        for zone, half in zip(tie.zones, halves, strict=True):
            turns = [Point((x / 2 + MIDDLE_AT) * COLUMN, (y / 2 + 0.5) * pitch) for x, y in half]
            tie_paths[zone] += polyline(turns)
            switch_points[tie.name] = turns[-1]
    switch_points |= {fuse: along(zone, END_AT) for zone, fuse in fused.fuse_of.items()}
    switch_points = {
        pole: at for name, at in switch_points.items() for pole in network.switches[name].poles
    } | switch_points

    bus_points = {name: along(bus.zone, MIDDLE_AT) for name, bus in network.buses.items()}
    return Layout(
        kind="schematic",
        width=columns * COLUMN,
        height=rows * pitch,
        zone_paths=zone_paths,
        tie_paths=tuple(tie_paths),
        zone_points=tuple(along(zone, MIDDLE_AT) for zone in zones),
        bus_points=bus_points,
        switch_points=switch_points,
        line_paths={line: zone_paths[zone] for zone, line in _first_lines(network).items() if zone_paths[zone]},
    )


def _spanning_tree(network: Network) -> _Tree:
    fused = laterals(network)

    def is_drawn_closed(switch: Switch) -> bool:
        return switch.normally_closed and switch.name not in fused.fuses

    fed_by = spread(network, [source.zone for source in network.sources.values()], is_drawn_closed)
    while left := set(range(len(network.zones))).difference(fed_by, fused.host_of):
        ways_on = ((it.name, it.across(zone)) for zone in fed_by for it in fused.trunk_switches[zone])
        apart = min(left)
        switch, zone = next(((name, zone) for name, zone in ways_on if zone not in fed_by), (None, apart))
        fed_by |= {**spread(network, [zone], is_drawn_closed), zone: switch}
    children: dict[int, list[int]] = {zone: [] for zone in fed_by}
    for zone, switch in fed_by.items():
        if switch:
            children[network.switches[switch].across(zone)].append(zone)
    return _Tree(fed_by, children, [zone for zone, switch in fed_by.items() if switch is None])


def _untangled(tree: _Tree, ties: list[tuple[int, int]]) -> dict[int, Cell]:
    """Move branches to the other side of their trunks, for as long as that shortens the ties and the page."""

    def sprawl(cells: dict[int, Cell]) -> int:
        return sum(abs(cells[a][1] - cells[b][1]) for a, b in ties) + HEIGHT_COST * max(r for _, r in cells.values())

    tied = {zone for tie in ties for zone in tie}
    for zone in reversed(tree.fed_by):
        if tied.intersection(tree.children[zone]):
            tied.add(zone)
    forks = [tree.children[zone] for zone in tree.fed_by if len(tree.children[zone]) > 1]
    branches = [zone for fork in forks for zone in fork if zone in tied]
    flipped: frozenset[int] = frozenset()
    best = _place(tree, flipped)
    for zone in (branches * 2)[: UNTANGLING_EFFORT // len(best)]:
        if sprawl(cells := _place(tree, flipped ^ {zone})) < sprawl(best):
            best, flipped = cells, flipped ^ {zone}
    return best


def _place(tree: _Tree, flipped: frozenset[int]) -> dict[int, Cell]:
    """Pack each zone's subtrees round the deepest, on the nearer side, or the farther if they are `flipped`."""
    outlines: dict[int, Outline] = {}
    row_shift: dict[int, int] = {}
    for zone in reversed(tree.fed_by):
        packed: Outline = {}
        for child in sorted(tree.children[zone], key=lambda child: -len(outlines[child])):
            row_shift[child] = sorted(_clearances(packed, outlines[child]), key=abs)[child in flipped]
            _merge(packed, outlines.pop(child), row_shift[child])
        # The fork's upright stands in the zone's own column, so nothing else may come between its rows.
        fork = [0, *(row_shift[child] for child in tree.children[zone])]
        outlines[zone] = {0: (min(fork), max(fork))} | {column + 1: rows for column, rows in packed.items()}
    cells: dict[int, Cell] = {}
    forest: Outline = {}
    for root in tree.roots:
        cells[root] = (0, _clearances(forest, outlines[root])[0] + 1 if forest else 0)
        _merge(forest, outlines[root], cells[root][1])
    for zone in tree.fed_by:
        column, row = cells[zone]
        cells.update({child: (column + 1, row + row_shift[child]) for child in tree.children[zone]})
    top = min(row for _, row in cells.values())
    return {zone: (column, row - top) for zone, (column, row) in cells.items()}


def _clearances(packed: Outline, outline: Outline) -> tuple[int, int]:
    """The least shifts that put a subtree below, and above, what is already packed."""
    shared = packed.keys() & outline.keys()
    return (
        max((packed[column][1] - outline[column][0] + 1 for column in shared), default=0),
        min((packed[column][0] - outline[column][1] - 1 for column in shared), default=0),
    )


def _merge(packed: Outline, outline: Outline, shift: int) -> None:
    for column, (top, bottom) in outline.items():
        old_top, old_bottom = packed.get(column, (top + shift, bottom + shift))
        packed[column] = (min(old_top, top + shift), max(old_bottom, bottom + shift))


def _first_lines(network: Network) -> dict[int, str]:
    """One line of each zone that has any, to stand for the zone."""
    lines: dict[int, str] = {}
    for name, branch in network.branches.items():
        if name.startswith("line.") and name not in network.switches and branch.normally_closed:
            lines.setdefault(network.buses[branch.buses[0]].zone, name)
    return lines
