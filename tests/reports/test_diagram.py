from dataclasses import replace

import pytest

from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped, operate
from gridmend.reports.chart import Series, duration, load_chart, round_levels
from gridmend.reports.diagram.scene import Diagram
from tests.support.console import STEPS


@pytest.fixture(scope="module")
def diagram(millbrook):
    return Diagram.best(millbrook)


def looks(diagram, snapshot, *buses):
    strokes = diagram.scene(snapshot).strokes
    return [strokes[diagram.network.buses[bus].zone].look for bus in buses]


def symbols(diagram, snapshot, element):
    return {mark.symbol for mark in diagram.scene(snapshot).marks if mark.element == element}


def test_each_feeder_of_one_source_has_its_own_colour(diagram):
    assert len(set(looks(diagram, Snapshot(), "west", "mill1", "orchard1", "harbour1", "college1"))) == 5
    total_kw = sum(supply.kw for supply in diagram.scene(Snapshot()).supplies)
    assert total_kw == pytest.approx(sum(load.kw for load in diagram.network.loads.values()))


def test_restored_zones_take_the_colour_of_what_feeds_them_now(diagram, millbrook):
    normal = looks(diagram, Snapshot(), "mill1", "orchard1", "harbour1", "college1")
    snapshot = just_tripped(millbrook, ["line.mill_road"])
    assert looks(diagram, snapshot, "mill1", "market1", "hill1") == ["faulted", "dark", "dark"]
    for step in STEPS:
        snapshot = operate(millbrook, snapshot, step.device, step.action)
    market, harbour, hill = looks(diagram, snapshot, "market1", "harbour1", "hill1")
    assert market == harbour == normal[2]
    assert hill.startswith("c")
    assert hill not in normal
    assert symbols(diagram, snapshot, "generator.hill_diesel") == {"running"}


def test_a_zone_behind_an_unknown_switch_is_never_shown_as_dark(diagram):
    snapshot = Snapshot(positions={"line.sw_market": "unknown"})
    assert looks(diagram, snapshot, "market1", "hospital1") == ["uncertain", "uncertain"]
    assert symbols(diagram, snapshot, "line.sw_market") == {"unknown"}


def test_a_tag_or_a_block_does_not_hide_a_position(diagram):
    snapshot = replace(Snapshot(), tagged=frozenset({"line.tie_mill"}), blocked={"line.sw_hill": "has failed"})
    assert symbols(diagram, snapshot, "line.tie_mill") == {"open", "tag"}
    assert symbols(diagram, snapshot, "line.sw_hill") == {"closed", "blocked"}


@pytest.mark.parametrize(
    ("seconds", "words"),
    [
        (0, "0 s"),
        (-0.01, "0 s"),
        (2.34, "2.3 s"),
        (59.99, "1 min"),
        (185, "3 min 5 s"),
        (-90, "-1 min 30 s"),
        (7260, "2 h 1 min"),
    ],
)
def test_durations(seconds, words):
    assert duration(seconds) == words


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 2050), (0, 4000), (0.95, 0.95), (0.9167, 1.01), (41.5, 100)])
def test_an_axis_takes_in_its_values_with_few_levels(low, high):
    levels = round_levels(low, high)
    assert levels[0] <= low + 1e-9
    assert levels[-1] >= high - 1e-9
    assert 2 <= len(levels) <= 6


def test_the_first_minute_of_a_long_incident_stays_visible():
    chart = load_chart([Series("Restored", "restored", [(0, 0), (60, 500), (6000, 1000)])], "the trip")
    assert chart.curves[0].points == ((0, 100), (10, 50), (100, 0))
    assert "square-root" in chart.x_title
