import math
import random
import re
from dataclasses import replace
from itertools import combinations, pairwise

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.reports.diagram.map_layout import map_layout
from gridmend.reports.diagram.scene import Diagram
from gridmend.reports.diagram.schematic import schematic_layout
from gridmend.reports.diagram.supplies import feeder_heads
from tests.support.feeders import public_site


def load(folder, lines):
    script = ["New Circuit.c bus1=b0 basekv=12.47", *lines, "Set VoltageBases=[69 12.47]", "CalcVoltageBases"]
    (folder / "m.dss").write_text("\n".join(script))
    (folder / "site.toml").write_text('model = "m.dss"')
    return load_site(folder / "site.toml")[0]


def switch(name, one, other, closed=True):
    return f"New Line.{name} bus1={one} bus2={other} switch=yes" + ("" if closed else f"\nOpen Line.{name} 1")


def random_network(folder, seed):
    chance = random.Random(seed)
    count = chance.randint(2, 60)
    lines = [
        switch(f"s{n}", f"b{chance.randrange(max(0, n - 6), n)}", f"b{n}", chance.random() < 0.95)
        for n in range(1, count)
    ]
    lines += [switch(f"t{n}", *(f"b{end}" for end in chance.sample(range(count), 2)), closed=False) for n in range(5)]
    return load(folder, lines)


def segments(path):
    for run in path.split("M")[1:]:
        numbers = [float(number) for number in run.split()]
        yield from pairwise(zip(numbers[::2], numbers[1::2], strict=True))


def meeting(one, other):
    """The corners of what two level or upright segments share, if anything."""
    low = tuple(max(min(one[0][axis], one[1][axis]), min(other[0][axis], other[1][axis])) for axis in (0, 1))
    high = tuple(min(max(one[0][axis], one[1][axis]), max(other[0][axis], other[1][axis])) for axis in (0, 1))
    return (low, high) if low[0] <= high[0] and low[1] <= high[1] else None


def touches(path, point):
    return any(math.dist(end, point) < 0.01 for segment in segments(path) for end in segment)


def assert_reads_true(network, layout):
    """Zones meet only at their switches, and each switch is drawn between its own two."""
    for name, found in network.switches.items():
        for zone in found.zones:
            assert touches(layout.zone_paths[zone] + layout.tie_paths[zone], layout.switch_points[name]), name
    assert len(set(layout.switch_points.values())) == len(network.switches)
    drawn = [(zone, segment) for zone, path in enumerate(layout.zone_paths) for segment in segments(path)]
    for (zone, one), (other_zone, other) in combinations(drawn, 2):
        if zone != other_zone and (shared := meeting(one, other)):
            between = set(network.zones[zone].switches) & set(network.zones[other_zone].switches)
            assert any(all(math.dist(end, layout.switch_points[name]) < 0.01 for end in shared) for name in between)
    for tie in (segment for path in layout.tie_paths for segment in segments(path)):
        assert all(shared[0] == shared[1] for _, other in drawn if (shared := meeting(tie, other))), "runs along a zone"
    assert all(0 <= x <= layout.width and 0 <= y <= layout.height for x, y in layout.switch_points.values())


@pytest.mark.parametrize("seed", range(12))
def test_a_schematic_shows_no_false_connection(tmp_path, seed):
    network = random_network(tmp_path, seed)
    assert_reads_true(network, schematic_layout(network))


@pytest.mark.parametrize(("system", "feeders"), [("ieee-123", 1), ("pnnl-1069", 4), ("ieee-9500", 3)])
def test_a_public_system_fits_a_screen_with_a_colour_for_each_feeder(system, feeders):
    network, _ = load_site(public_site(system))
    layout = schematic_layout(network)
    assert_reads_true(network, layout)
    pixel = max(layout.width / 1000, layout.height / 500)
    assert min(math.dist(*pair) for pair in combinations(layout.zone_points, 2)) / pixel > 12
    assert len(feeder_heads(network)) == feeders


def test_odd_switches_and_unconnected_parts_are_all_drawn(tmp_path):
    lines = [
        switch("main", "b0", "b1"),
        switch("parallel", "b0", "b1", closed=False),
        "New Line.wire bus1=b1 bus2=b2",
        switch("within_one_zone", "b1", "b2", closed=False),
        "New Vsource.second bus1=c0 basekv=12.47",
        switch("other", "c0", "c1"),
        switch("adrift", "d0", "d1"),
    ]
    network = load(tmp_path, lines)
    layout = schematic_layout(network)
    assert_reads_true(network, layout)
    assert list(layout.line_paths) == ["line.wire"]


def test_a_model_with_no_switch_and_no_coordinates_is_one_zone(tmp_path):
    [diagram] = Diagram.choices(load(tmp_path, ["New Line.wire bus1=b0 bus2=b1"]))
    assert diagram.layout.kind == "schematic"
    assert re.fullmatch(r"M[\d. ]+", *diagram.layout.zone_paths)


def moved(network, move):
    return replace(network, buses={name: replace(bus, xy=move(name, bus.xy)) for name, bus in network.buses.items()})


def test_a_map_is_to_scale_with_north_up(millbrook):
    points = Diagram.best(millbrook).layout.bus_points
    (x0, y0), (x1, y1) = (millbrook.buses[bus].xy for bus in ("west", "hill1"))
    scale = (points["hill1"].x - points["west"].x) / (x1 - x0)
    assert scale > 0
    assert points["hill1"].y - points["west"].y == pytest.approx(-scale * (y1 - y0))


def test_degrees_of_longitude_are_shorter_far_from_the_equator(millbrook):
    flat = map_layout(millbrook)
    span = max(abs(value) for bus in millbrook.buses.values() for value in bus.xy) * 20
    at_60_north = map_layout(moved(millbrook, lambda _, xy: (10 + 2 * xy[0] / span, 60 + xy[1] / span)))
    assert at_60_north.height / at_60_north.width == pytest.approx(flat.height / flat.width, rel=0.01)


@pytest.mark.parametrize("lacking", [None, (0.0, 0.0), (math.nan, 1.0)])
def test_a_bus_without_a_real_place_lies_at_its_neighbour(millbrook, lacking):
    layout = map_layout(moved(millbrook, lambda bus, xy: lacking if bus == "hill1" else (xy[0] + 5e6, xy[1] + 4e6)))
    assert layout.bus_points["hill1"] in (layout.bus_points["mill2"], layout.bus_points["hill2"])
    assert layout.height == pytest.approx(map_layout(millbrook).height)


@pytest.mark.parametrize("move", [lambda bus, xy: xy if bus.startswith("mill") else None, lambda *_: (1.0, 1.0)])
def test_too_few_coordinates_give_the_schematic(millbrook, move):
    assert [diagram.layout.kind for diagram in Diagram.choices(moved(millbrook, move))] == ["schematic"]
