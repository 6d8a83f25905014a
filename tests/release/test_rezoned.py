"""`rezoned/` has a model whose zones have changed since release 0.1.0, and a checkpoint that the release made on it.

The fault on line.a1 is isolated there, and the tie has refused to close. Feeder a was measured at half its load.
"""

from pathlib import Path

import pytest

from gridmend.control.controller import Controller
from gridmend.control.events import Started
from gridmend.planner import Planner
from gridmend.study.contingencies import contingencies
from tests.support.bench import Bench

REZONED = Path(__file__).with_name("rezoned")


@pytest.fixture(scope="module")
def planner():
    return Planner.open(REZONED / "site.toml")


def test_an_incident_is_carried_on_in_the_new_zones(planner):
    bench = Bench(planner)
    bench.wait(20)
    bench.controller = Controller(bench.network, (REZONED / "checkpoint.json").read_text())
    bench.feed(Started("b"))
    bench.reconnect()
    for switch in ("line.brk_a", "line.sw_a2"):
        bench.status(switch, "open")
    assert bench.settle() == []
    assert (bench.state.faults, bench.alarms) == (("line.a1",), ["device-locked"])
    bench.ask("release", device="line.tie")
    assert bench.settle() == ["close line.tie"]
    assert (bench.state.dark_zones, bench.state.restored_kw) == (("a1_in",), pytest.approx(300, rel=0.02))


@pytest.mark.parametrize(("old", "cases"), [("a2_in", ["a2_in", "lane"]), ("b1_in", ["b1_in", "hill"])])
def test_an_old_zone_name_takes_in_all_that_it_did(planner, old, cases):
    assert [case.name for case in contingencies(planner.network, patterns=[old])] == cases
