"""Trips, isolation and interlocks, on this network (ties dotted):

src -brk_a- a1 -sw_a2- a2 -sw_a3- a3 ..tie_ab.. b2 -sw_b2- b1 -brk_b- src
                        `-sw_spur- spur1
"""

from dataclasses import replace

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.grid.interlocks import refusal
from gridmend.grid.isolation import faulted_area, switches_to_isolate
from gridmend.grid.snapshot import Pickup, Snapshot
from gridmend.grid.transitions import just_tripped, trip
from tests.support.feeders import Feeder, after


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 400, 500).tie("tie_ab", "a3", "b2")
    feeder.switch("sw_spur", "a2", "spur1").load("spur1", 50).tie("tie_loop", "a3", "a2_in")
    feeder.tie("tie_thin", "a3.1", "b1.1", phases=1).add("new generator.g bus1=a3 kv=12.47 kw=100 enabled=no")
    der = {"generator.g": {"grid_forming": True, "p_max_kw": 500, "q_max_kvar": 200}}
    return load_site(feeder.write(tmp_path_factory.mktemp("rules"), der=der, cold_load={"peak": 2.0}))[0]


@pytest.fixture
def isolated(network):
    return after(network, just_tripped(network, ["line.a1"]), "open line.sw_a2")


def with_position(snapshot, device, position):
    return replace(snapshot, positions={**snapshot.positions, device: position})


def zone_names(network, zones):
    return sorted(network.zones[zone].name for zone in zones)


def test_the_nearest_breaker_trips_and_its_load_is_the_outage(network):
    state = just_tripped(network, ["Line.A2"], outage_s=90)
    assert state.tripped == {"line.brk_a"}
    assert state.outage_kw(network) == 650
    assert set(state.dark_since.values()) == {-90}


def test_a_faulted_tie_trips_both_feeders(network):
    assert just_tripped(network, ["line.tie_ab"]).tripped == {"line.brk_a", "line.brk_b"}


def test_a_fault_with_no_breaker_above_it_takes_the_source(network):
    state = just_tripped(network, ["line.brk_a"])
    assert state.lost_sources == {"vsource.source"}
    assert state.outage_kw(network) == 1550


@pytest.mark.parametrize(
    ("faults", "tripped", "outage_s", "message"),
    [
        (["line.a22"], [], 0, "no element 'line.a22'. Did you mean 'line.a2'"),
        (["a2"], [], 0, "could be"),
        (["line.a2"], ["line.a1"], 0, "line.a1 cannot have tripped"),
        (["line.a2"], ["line.brk_b"], 0, "still fed: line.brk_a would clear it"),
        (["line.a2"], [], float("nan"), "number of seconds"),
    ],
)
def test_an_impossible_trip_is_refused(network, faults, tripped, outage_s, message):
    with pytest.raises(InputError, match=message):
        just_tripped(network, faults, tripped, outage_s)


def test_isolation_leaves_dead_ends_closed(network):
    assert switches_to_isolate(network, just_tripped(network, ["line.a2"])) == ["line.sw_a2", "line.sw_a3"]


@pytest.mark.parametrize(
    "trouble",
    [
        {"blocked": {"line.sw_a2": "has failed"}},
        {"tagged": frozenset({"line.sw_a2"})},
        {"positions": {"line.brk_a": "open", "line.sw_a2": "unknown"}},
    ],
)
def test_the_faulted_area_grows_through_a_switch_that_cannot_be_opened(network, trouble):
    state = replace(just_tripped(network, ["line.a1"]), **trouble)
    assert zone_names(network, faulted_area(network, state)) == ["a1_in", "a2_in"]
    assert switches_to_isolate(network, state) == ["line.sw_a3"]


def test_the_faulted_area_never_grows_into_live_load(network):
    state = with_position(just_tripped(network, ["line.a3"]), "line.tie_ab", "unknown")
    assert zone_names(network, faulted_area(network, state)) == ["a3_in"]


def test_outage_load_goes_cold_and_moved_load_does_not(network, isolated):
    state = after(network, replace(isolated, now_s=900), "close line.tie_ab")
    assert state.pickups["load.a3"] == Pickup(900, 900)
    assert state.cold_factor(network, "load.a3") == 1.5
    moved = after(network, Snapshot(), "open line.sw_b2", "close line.tie_ab")
    assert (moved.pickups, moved.dark_since) == ({}, {})


@pytest.mark.parametrize(
    ("done", "command", "reason"),
    [
        ([], "close line.tie_ab", None),
        ([], "start generator.g", None),
        ([], "close line.brk_a", "is in the faulted area"),
        ([], "close line.sw_a2", "undo the isolation"),
        ([], "close line.tie_loop", "close a loop"),
        ([], "close line.tie_thin", "too few phases"),
        ([], "open line.a2", "no remote control"),
        ([], "start line.tie_ab", "cannot start"),
        (["close line.tie_loop"], "close line.tie_ab", "energise a loop through line.tie_loop"),
        (["close line.tie_ab"], "start generator.g", "join generator.g to vsource.source"),
        (["start generator.g"], "close line.tie_ab", "join two sources"),
        (["close line.tie_ab"], "open line.sw_b2", "a second time"),
    ],
)
def test_interlocks(network, isolated, done, command, reason):
    action, device = command.split()
    found = refusal(network, after(network, isolated, *done), device, action)
    assert found is None if reason is None else reason in found


def test_an_unknown_switch_is_taken_as_closed_onto_the_fault(network, isolated):
    state = with_position(isolated, "line.sw_a2", "unknown")
    assert "is in the faulted area" in refusal(network, state, "line.tie_ab", "close")


@pytest.mark.parametrize("tagged", ["line.sw_spur", "line.brk_a"])
def test_a_tag_covers_the_zones_beside_it_and_all_that_a_breaker_protects(network, isolated, tagged):
    state = replace(isolated, tagged=frozenset({tagged}))
    assert f"tag on {tagged}" in refusal(network, state, "line.tie_ab", "close")


def test_what_was_dark_before_the_fault_is_not_the_agents_to_restore(network):
    state = trip(network, Snapshot(positions={"line.sw_spur": "open"}), ["line.a1"], ["line.brk_a"])
    state = after(network, state, "open line.sw_a2", "close line.tie_ab")
    assert "not dark because of a located fault" in refusal(network, state, "line.sw_spur", "close")


def test_restored_load_counts_as_healthy_from_the_next_trip(network, isolated):
    state = trip(network, after(network, isolated, "close line.tie_ab"), ["load.spur1"], ["line.sw_spur"])
    assert refusal(network, state, "line.sw_b2", "open") is None
    assert state.outage == {"load.a1", "load.spur1"}
