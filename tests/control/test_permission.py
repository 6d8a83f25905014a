"""Rule 11: an operator's permission has a scope and an end."""

import pytest

from gridmend.control.incidents import TRANSITIONS
from gridmend.messages.outbound import Notice
from tests.support.bench import Bench


def repaired(planner, fault="line.a1"):
    bench = Bench(planner)
    bench.strike(fault, "line.brk_a")
    bench.settle()
    bench.say(f"fault-location/{fault}", state="cleared")
    return bench


def test_a_release_with_no_location_allows_one_close_of_the_device_that_tripped(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    bench.ask("release", device="line.brk_a")
    assert bench.obey_all() == ["close line.brk_a"]
    bench.trip("line.brk_a")
    assert (bench.settle(), bench.reasons("a4")) == ([], ["not-located"])


def test_a_trial_close_that_cannot_be_made_is_made_from_no_tie_and_lapses(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    bench.status("line.brk_a", remote=False)
    bench.ask("release", device="line.brk_a")
    bench.wait(901)
    bench.status("line.brk_a", remote=True)
    assert (bench.settle(), bench.reasons("a1")) == ([], ["not-located"])


@pytest.mark.parametrize(("stopped_s", "goes_on"), [(880, True), (910, False)])
def test_a_return_lapses_after_15_minutes_without_progress(town, stopped_s, goes_on):
    bench = repaired(town)
    bench.status("line.brk_a", tagged=True)
    bench.ask("return-to-normal")
    bench.obey_all()
    bench.wait(stopped_s)
    bench.status("line.brk_a", tagged=False)
    assert bool(bench.settle(10)) == goes_on
    assert ("permission-lapsed" in [notice.code for notice in bench.all(Notice)]) != goes_on


def test_an_aborted_return_is_not_revived_by_resume_or_by_the_next_incident(town):
    bench = repaired(town)
    bench.solves = False
    bench.ask("return-to-normal")
    bench.ask("abort")
    bench.solves = True
    bench.ask("resume")
    bench.strike("line.a3", "line.brk_b")
    bench.settle()
    assert {"a1_in", "a3_in"} <= set(bench.state.dark_zones)
    assert "repaired" in bench.reasons("a1")


def test_a_return_puts_switches_back_where_they_were_and_not_where_the_model_has_them(town):
    bench = Bench(town)
    bench.status("line.tie", "closed")
    bench.status("line.sw_a3", "open")
    bench.wait(86_400)
    bench.strike("line.a1", "line.brk_a")
    assert bench.settle() == ["open line.sw_a2", "close line.sw_a3"]
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    bench.settle()
    assert (bench.state.phase, bench.state.positions) == ("normal", {"line.tie": "closed", "line.sw_a3": "open"})


def test_a_return_leaves_a_crews_switch_alone_until_it_is_released(town):
    bench = Bench(town, isolation="observe")
    bench.strike("line.a1", "line.brk_a")
    bench.status("line.sw_a2", "open")
    bench.settle()
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    assert bench.settle() == ["close line.brk_a"]
    bench.ask("release", device="line.sw_a2")
    assert (bench.settle(), bench.state.phase) == (["open line.tie", "close line.sw_a2"], "normal")


def test_an_abort_stops_its_own_incident_and_no_other(crowded):
    bench = Bench(crowded)
    bench.strike("line.a1", "line.brk_a")
    bench.ask("abort")
    bench.settle()
    first = bench.state.incident_id
    bench.strike("line.b1", "line.brk_b")
    assert bench.settle() == ["open line.sw_b2", "close line.tie_bc"]
    assert (bench.reasons("a2"), bench.state.incident_id != first) == (["aborted", "located"], True)


def test_one_incident_is_put_back_while_another_stands(crowded):
    bench = Bench(crowded)
    bench.strike("line.a2", "line.brk_a")
    bench.strike("line.b2", "line.brk_b")
    bench.settle()
    bench.say("fault-location/line.a2", state="cleared")
    assert "line.b2 is not cleared yet" in bench.ask("return-to-normal")
    assert (bench.settle(), bench.state.dark_zones) == (["close line.sw_a2"], ("b2_in",))


def test_every_state_of_an_incident_is_reached_and_can_end():
    def reach(state):
        found = [state]
        for current in found:
            found += [new for new in dict.fromkeys(TRANSITIONS[current].values()) if new not in found]
        return set(found)

    assert reach("open") == TRANSITIONS.keys()
    assert all("closed" in reach(state) for state in TRANSITIONS)
