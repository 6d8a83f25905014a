"""Studies from another state than the normal one, customers, and the estimate of SAIDI and SAIFI."""

import json

import pytest

from gridmend.messages.wire import payload_of
from tests.support.console import state
from tests.support.feeders import Feeder
from tests.support.millbrook import gridmend


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Each of the lines a1, a2 and b1 is 0.1 km long. The lateral behind its fuse is 2 miles."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    feeder = (
        Feeder().chain("a", 100, 200).chain("b", 400).tie("tie", "a2", "b1").line("spur", "b1", "b9").load("b9", 10)
    )
    feeder.add("edit line.spur length=2 units=mi", "new fuse.spur monitoredobj=line.spur")
    feeder.add(
        *(f"edit load.{name} numcust={count}" for name, count in {"a1": 10, "a2": 30, "b1": 55, "b9": 5}.items())
    )
    rates = {"faults_per_km_year": 1, "faults_per_year": {"line.b1": 0.5}, "repair_hours": 3}
    return feeder.write(tmp_path, reliability=rates, names={"line.tie": "N/O 7"})


def study(site, *options):
    done = gridmend("study", site, "--json", "--workers", 1, *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def dark_customers(found):
    plans = {case["zones"][0]: case["plan"] for case in found["cases"]}
    return {zone: plan["outage_customers"] - plan["restored_customers"] for zone, plan in plans.items()}


def test_the_indices_are_those_worked_out_by_hand(site):
    found, spur_km = study(site), 2 * 1.609344
    assert dark_customers(found) == {"src": 100, "a1_in": 10, "a2_in": 30, "b1_in": 60, "b9": 5}
    repaired = 0.1 * 10 + 0.1 * 30 + 0.5 * 60 + spur_km * 5  # customers a year who wait for the repair
    switched = 0.1 * 30 + 0.1 * 10
    assert found["reliability"]["with_agent"] == pytest.approx(
        {"saifi": repaired / 100, "saidi_minutes": 180 * repaired / 100}, rel=1e-3
    )
    assert found["reliability"]["without_agent"] == pytest.approx(
        {"saifi": (repaired + switched) / 100, "saidi_minutes": (180 * repaired + 60 * switched) / 100}, rel=1e-3
    )
    assert study(site, "--outage-s", 300)["reliability"]["with_agent"]["saifi"] == pytest.approx(
        (repaired + switched) / 100, rel=1e-3
    )
    assert study(site, "--zone", "a1")["reliability"] is None


def test_a_planned_outage_shows_what_it_costs_by_itself_and_after_each_fault(site, tmp_path):
    found = study(site, "--open", "brk_a", "--open", "sw_a2", "--close", "n/o 7", "--report", tmp_path / "study.html")
    assert (found["begins"]["dark_kw"], found["begins"]["dark_customers"]) == (100, 10)
    assert dark_customers(found) == {"src": 90, "a2_in": 30, "b1_in": 90, "b9": 5}
    assert "N/O 7 closed" in (tmp_path / "study.html").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_saved_state_brings_its_tags_and_its_load(site, tmp_path, encoding):
    saved = json.loads(payload_of(state(tagged=("line.tie",), loading={"a1_in": 0.5, "a2_in": 0.5})))
    (tmp_path / "state.json").write_text(json.dumps({"live": True, "state": saved}), encoding=encoding)
    order = gridmend("plan", site, "--fault", "line.a1", "--state", tmp_path / "state.json").stdout
    assert "Restores 0 kW of 150 kW" in order
    assert "the tag on N/O 7" in order and "holds only from the agent's state of" in order
    assert study(site, "--state", tmp_path / "state.json", "--zone", "a1")["cases"][0]["plan"]["outage_kw"] == 150
    assert (
        study(site, "--state", tmp_path / "state.json", "--zone", "a1", "--load-level", 1)["cases"][0]["plan"][
            "outage_kw"
        ]
        == 300
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--close", "tie"], "would make a loop"),
        (["--open", "line.a1"], "is not a switch"),
        (["--open", "tie", "--close", "tie"], "both --open and --close"),
        (["--live"], "--live needs a broker"),
        (["--state", __file__], "this is not JSON"),
    ],
)
def test_a_state_that_cannot_be_is_refused(site, options, cause):
    done = gridmend("plan", site, "--fault", "line.a1", *options)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
