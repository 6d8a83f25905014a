"""When the agent acts, and in what order."""

from itertools import permutations

import pytest

from gridmend.control.effects import CheckRequest, PlanRequest
from gridmend.messages.outbound import Command, PlanMessage, State
from tests.support.bench import Bench

AROUND_A2 = ["open line.sw_a2", "open line.sw_a3", "close line.brk_a", "close line.tie"]


def is_restoration_around_a2(commands):
    return commands[:2] == AROUND_A2[:2] and sorted(commands[2:]) == AROUND_A2[2:]


def test_a_fault_is_isolated_and_both_sides_are_restored(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    assert is_restoration_around_a2(bench.obey_all())
    state = bench.state
    assert (state.phase, state.faults, state.outage_kw, state.restored_kw) == ("restored", ("line.a2",), 1000, 800)
    assert state.positions == {"line.sw_a2": "open", "line.sw_a3": "open", "line.tie": "closed"}
    assert state.dark_zones == state.faulted_zones == ("a2_in",)
    assert [(plan.kind, plan.status) for plan in bench.all(PlanMessage)] == [
        ("isolation", "executing"),
        ("isolation", "completed"),
        ("restoration", "executing"),
        ("restoration", "completed"),
    ]
    assert bench.all(State)[-1].phase == "restored"


def test_isolation_does_not_wait_for_the_solver(town):
    bench = Bench(town)
    bench.solves = False
    bench.strike("line.a2", "line.brk_a")
    assert [type(effect) for effect in bench.effects[-3:]] == [Command, PlanRequest, State]
    assert bench.obey_all() == AROUND_A2[:2]
    assert bench.state.phase == "planning"


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_trip_status_and_location_may_come_in_any_order(town, order):
    bench = Bench(town)
    messages = [
        ("switch-trip/line.brk_a", {"ago_s": 0.3}),
        ("switch-status/line.brk_a", {"ago_s": 0.2, "state": "open"}),
        ("fault-location/line.a2", {"ago_s": 0.1}),
    ]
    for index in order:
        bench.say(messages[index][0], **messages[index][1])
    assert is_restoration_around_a2(bench.obey_all())


def test_a_status_that_carries_the_lockout_is_a_trip(town):
    bench = Bench(town)
    bench.status("line.brk_a", "open", lockout=True)
    bench.say("fault-location/line.a2")
    assert is_restoration_around_a2(bench.obey_all())


@pytest.mark.parametrize("tripped", list(permutations(["line.brk_a", "line.sw_a2"])))
def test_two_devices_in_series_may_trip_for_one_fault(town, tripped):
    bench = Bench(town)
    for device in tripped:
        bench.trip(device)
    bench.say("fault-location/line.a2")
    bench.obey_all()
    assert bench.state.dark_zones == ("a2_in",)


def test_one_command_is_outstanding_and_accepted_releases_nothing(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    bench.ack("accepted")
    bench.wait(50)
    assert bench.commands() == ["open line.sw_a2"]
    assert bench.state.waiting == "for line.sw_a2 to open"
    bench.ack("done")
    assert bench.commands() == ["open line.sw_a3"]


def test_a_fresh_status_stands_in_for_a_lost_acknowledgement(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    bench.status("line.sw_a2", "open", ago_s=2)
    assert bench.commands() == ["open line.sw_a2"]
    bench.status("line.sw_a2", "open")
    assert bench.commands() == ["open line.sw_a3"]


def test_with_require_status_done_alone_is_not_enough(town):
    bench = Bench(town, require_status=True)
    bench.strike("line.a2", "line.brk_a")
    bench.ack("done")
    assert bench.commands() == ["open line.sw_a2"]
    bench.status("line.sw_a2", "open")
    assert bench.commands() == ["open line.sw_a3"]


def test_it_waits_to_see_that_a_close_holds(town):
    bench = Bench(town, settle_s=5)
    bench.strike("line.a2", "line.brk_a")
    bench.obey_all()
    bench.wait(1)
    assert len(bench.obey_all()) == 1
    bench.wait(4.9)
    assert (bench.commands(), bench.state.waiting) == ([], "to see that the last close holds")
    bench.wait(0.2)
    assert len(bench.commands()) == 1


@pytest.mark.parametrize(
    "trip", [{"lockout": False}, {"cause": "underfrequency"}, {"cause": "load-shed"}, None], ids=str
)
def test_only_a_lockout_for_a_fault_starts_anything(town, trip):
    bench = Bench(town)
    if trip:
        bench.trip("line.brk_a", **trip)
    else:
        bench.status("line.brk_a", "open")
    bench.say("fault-location/line.a2")
    bench.wait(600)
    assert (bench.commands(), bench.state.incident_id) == ([], None)


def test_a_fault_located_elsewhere_does_not_explain_a_trip(town):
    bench = Bench(town)
    bench.strike("line.b1", "line.brk_a")
    bench.wait(11)
    assert bench.commands() == []
    assert bench.alarms == ["fault-on-live-zone", "trip-not-located"]


def test_a_location_from_long_before_does_not_explain_a_trip(town):
    bench = Bench(town)
    bench.say("fault-location/line.a2")
    bench.wait(3600)
    bench.trip("line.brk_a")
    assert (bench.commands(), bench.state.phase) == ([], "locating")


def test_a_location_outlasts_the_shots_of_a_recloser(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    bench.say("fault-location/line.a2")
    bench.status("line.brk_a", "closed")
    bench.wait(15)
    bench.trip("line.brk_a")
    assert is_restoration_around_a2(bench.obey_all())


def test_a_fault_that_a_recloser_cleared_is_forgotten(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    bench.say("fault-location/line.a2")
    bench.status("line.brk_a", "closed")
    bench.wait(121)
    assert (bench.state.phase, bench.state.faults, bench.alarms) == ("normal", (), [])


@pytest.mark.parametrize("is_late", [False, True])
def test_what_was_switched_off_on_purpose_stays_dark(town, is_late):
    bench = Bench(town)
    if not is_late:
        bench.status("line.sw_a4", "open")
    bench.strike("line.a2", "line.brk_a")
    if is_late:
        bench.status("line.sw_a4", "open", ago_s=2)
    assert [command for command in bench.obey_all() if command.startswith("close")] == ["close line.brk_a"]
    assert bench.state.blocked == {"line.sw_a4": "was opened by someone else"}


def test_under_observe_it_restores_only_once_others_have_isolated(town):
    bench = Bench(town, isolation="observe")
    bench.strike("line.a2", "line.brk_a")
    bench.status("line.sw_a2", "open")
    bench.wait(60)
    assert (bench.commands(), bench.state.waiting) == ([], "for others to open line.sw_a3")
    bench.status("line.sw_a3", "open")
    assert sorted(bench.obey_all()) == AROUND_A2[2:]


def test_under_observe_it_settles_for_a_wider_cut(town):
    bench = Bench(town, isolation="observe")
    bench.strike("line.a2", "line.brk_a")
    bench.status("line.sw_a4", "open")
    bench.wait(71)
    assert bench.obey_all() == ["close line.tie"]


def test_mode_off_only_watches(town):
    bench = Bench(town, mode="off")
    bench.strike("line.a2", "line.brk_a")
    bench.wait(600)
    assert (bench.commands(), bench.state.phase, bench.state.outage_kw) == ([], "held", 1000)


def test_a_staged_pickup_is_not_cut_short(staged):
    bench = Bench(staged)
    bench.strike("line.a1", "line.brk_a")
    assert bench.obey_all() == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]
    wait_s = bench.plan.steps[-1].wait_s
    assert wait_s > 20
    bench.wait(wait_s)
    assert (bench.commands(), bench.state.waiting) == ([], "for cold load to decay")
    bench.wait(10)
    assert bench.commands() == ["close line.sw_a3"]


def test_a_plan_that_runs_late_is_verified_again_for_colder_load(cooling):
    bench = Bench(cooling, operate_timeout_s=600)
    bench.strike("line.a1", "line.brk_a")
    bench.ack("accepted")
    bench.wait(300)
    assert bench.obey_all() == ["open line.sw_a2", "open line.sw_a3", "close line.tie"]
    assert [step.device for step in bench.all(CheckRequest)[0].steps] == ["line.tie"]


def test_a_lost_source_needs_no_location_and_its_breaker_stays_open(town):
    bench = Bench(town, settle_s=1)
    bench.trip("line.brk_a", cause="loss-of-source")
    bench.wait(2)
    assert bench.obey_all() == ["close line.tie"]
    assert bench.state.blocked == {"line.brk_a": "has lost its source"}


def test_a_dead_source_is_opened_before_its_load_is_moved(town):
    bench = Bench(town)
    bench.say("switch-trip/line.brk_a", cause="loss-of-source")
    assert bench.obey_all() == ["open line.brk_a", "close line.tie"]


def test_a_dead_source_that_will_not_open_is_not_fed_backwards(town):
    bench = Bench(town)
    bench.say("switch-trip/line.brk_a", cause="loss-of-source")
    bench.commands()
    bench.ack("rejected")
    commands = bench.obey_all()
    assert commands in ([], ["open line.sw_a2", "close line.tie"])


def test_a_second_fault_leads_to_a_new_plan(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    bench.obey_all()
    bench.wait(60)
    incident_id = bench.state.incident_id
    bench.strike("line.a3", "line.brk_b")
    assert bench.obey_all() == ["open line.sw_a4", "close line.brk_b"]
    assert (bench.state.incident_id, bench.state.dark_kw) == (incident_id, 500)


def test_a_fault_that_has_long_been_live_again_does_not_explain_the_next_trip(town):
    bench = Bench(town, mode="off")
    bench.strike("line.a2", "line.brk_a")
    bench.status("line.brk_a", "closed")
    bench.wait(3600)
    bench.ask("set-mode", mode="automatic")
    bench.trip("line.brk_a")
    assert "close line.brk_a" not in bench.obey_all()
    assert bench.state.phase == "locating"
