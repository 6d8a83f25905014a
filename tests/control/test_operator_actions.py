import pytest

from gridmend.control.effects import CheckRequest
from gridmend.messages.outbound import Command, Notice
from tests.support.bench import Bench

RESTORE_A = ["open line.sw_a2", "close line.tie"]


def proposed(planner, **policy):
    bench = Bench(planner, mode="advisory", **policy)
    bench.strike("line.a1", "line.brk_a")
    return bench


def restored(planner):
    bench = Bench(planner)
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    return bench


def test_in_advisory_mode_nothing_goes_out_before_approval(town):
    bench = proposed(town)
    bench.wait(600)
    assert (bench.commands(), bench.plan.status, bench.state.phase) == ([], "proposed", "awaiting-approval")
    assert "is refused" in bench.ask("approve", plan_id="another")
    assert bench.commands() == []
    bench.ask("approve", plan_id=bench.plan.plan_id, id="request-1")
    assert bench.obey_all() == RESTORE_A
    assert (bench.plan.status, bench.plan.approved_by) == ("completed", "kim")
    answer = next(notice for notice in bench.all(Notice) if notice.code == "operator-accepted")
    assert (answer.by, answer.request_id) == ("kim", "request-1")


@pytest.mark.parametrize("how", [{"retained": True}, {"ago_s": 120}])
def test_a_retained_or_old_approval_starts_nothing(town, how):
    bench = proposed(town)
    bench.say("operator", action="approve", by="kim", plan_id=bench.plan.plan_id, **how)
    assert (bench.commands(), bench.state.phase) == ([], "awaiting-approval")


def test_a_new_plan_needs_a_new_approval(town):
    bench = proposed(town)
    first = bench.plan.plan_id
    bench.ask("approve", plan_id=first)
    bench.ack("rejected")
    bench.commands()
    assert "is refused" in bench.ask("approve", plan_id=first)
    assert (bench.commands(), bench.plan.status) == ([], "proposed")


def test_an_approved_plan_that_fails_its_second_check_only_isolates(cooling):
    bench = proposed(cooling)
    first = bench.plan
    bench.wait(400)
    bench.ask("approve", plan_id=first.plan_id)
    assert len(bench.all(CheckRequest)) == 1
    assert (bench.obey_all(), bench.all(Command)[0].plan_id) == (["open line.sw_a2"], first.plan_id)
    assert (bench.plan.status, bench.alarms) == ("proposed", ["approval-needed"])
    assert bench.plan.steps != first.steps
    bench.wait(400)
    bench.ask("approve", plan_id=bench.plan.plan_id)
    assert bench.commands(), "the second plan allows for an approval that takes as long as the first"
    assert bench.alarms == []


def test_a_change_that_does_not_touch_a_proposal_leaves_it_standing(town):
    bench = proposed(town)
    plan_id = bench.plan.plan_id
    bench.status("line.sw_a4", remote=False)
    assert (bench.plan.plan_id, bench.plan.status) == (plan_id, "proposed")


def test_an_approval_covers_undoing_its_transfer(crowded):
    bench = proposed(crowded)
    plan_id = bench.plan.plan_id
    bench.ask("approve", plan_id=plan_id)
    bench.obey()
    bench.obey()
    bench.ack("rejected")
    assert bench.obey_all() == ["open line.sw_a2", "open line.sw_b2", "close line.tie_bc", "close line.sw_b2"]
    assert {command.plan_id for command in bench.all(Command)} == {plan_id}


@pytest.mark.parametrize("action", ["pause", "abort"])
def test_pause_and_abort_stop_the_next_command_until_resume(town, action):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.ask(action)
    bench.obey_all()
    bench.wait(600)
    assert (bench.commands(), bench.state.phase) == ([], "held")
    assert "kim" in bench.state.waiting
    bench.ask("resume")
    assert bench.obey_all() == ["close line.tie"]


@pytest.mark.parametrize(("action", "status"), [("pause", "superseded"), ("abort", "aborted")])
def test_pause_and_abort_leave_no_healthy_load_dark(crowded, action, status):
    bench = Bench(crowded)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    bench.ask(action)
    assert bench.obey_all() == ["open line.sw_a2", "open line.sw_b2", "close line.sw_b2"]
    assert (bench.plan.status, bench.state.dark_kw) == (status, 700)


def test_a_resume_overtaken_by_a_later_pause_is_void(town):
    bench = Bench(town)
    bench.ask("pause")
    assert "overtaken" in bench.ask("resume", ago_s=1)
    assert bench.state.paused


def test_a_repeated_request_counts_once(town):
    bench = Bench(town)
    pause = bench.say("operator", action="pause", by="kim")
    bench.ask("resume")
    bench.feed(pause)
    assert not bench.state.paused


def test_set_mode_takes_effect_on_the_plan_in_hand(town):
    bench = proposed(town)
    bench.ask("set-mode", mode="automatic")
    assert bench.commands() == ["open line.sw_a2"]
    bench.ask("set-mode", mode="advisory")
    assert (bench.obey_all(), bench.plan.status) == ([], "proposed")


def test_release_hands_shed_load_to_the_agent(town):
    bench = Bench(town)
    bench.trip("line.brk_a", cause="underfrequency")
    assert "Did you mean 'line.brk_a'?" in bench.ask("release", device="line.brk_aa")
    assert "neither locked" in bench.ask("release", device="line.tie")
    bench.ask("release", device="line.brk_a")
    assert len(bench.obey_all()) == 1
    assert (bench.state.dark_kw, bench.state.incident_id) == (0, None)


def test_a_cleared_fault_stays_dark_until_the_return_to_normal(town):
    bench = restored(town)
    assert "line.a1 has not been reported cleared" in bench.ask("return-to-normal")
    bench.say("fault-location/line.a1", state="cleared")
    bench.wait(600)
    assert (bench.commands(), bench.state.incident_id, bench.state.repaired) == ([], None, ("line.a1",))
    bench.ask("return-to-normal")
    assert sorted(bench.obey_all()) == ["close line.brk_a", "close line.sw_a2", "open line.tie"]
    state = bench.state
    assert (state.phase, state.positions, state.dark_kw, state.outage_kw, state.repaired) == ("normal", {}, 0, 0, ())


def test_the_return_to_normal_stops_an_island(island):
    bench = restored(island)
    (unit,) = bench.state.running
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    assert f"stop {unit}" in bench.obey_all()
    assert (bench.state.phase, bench.state.running, bench.state.positions) == ("normal", (), {})


def test_with_one_of_two_faults_cleared_only_its_zone_comes_back(town):
    bench = Bench(town)
    bench.say("fault-location/line.a3")
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    bench.say("fault-location/line.a1", state="cleared")
    assert bench.commands() == []
    bench.ask("return-to-normal")
    bench.obey_all()
    assert bench.state.dark_zones == ("a3_in",)


def test_a_source_that_is_back_takes_its_load_again(town):
    bench = Bench(town)
    bench.trip("line.brk_a", cause="loss-of-source")
    bench.obey_all()
    bench.say("fault-location/vsource.source", state="cleared")
    bench.status("line.brk_a", "open", lockout=True, cause="loss-of-source")  # nobody has reset the relay
    bench.ask("return-to-normal")
    assert bench.obey_all() == ["open line.tie", "close line.brk_a"]


def test_what_is_left_dark_by_a_switch_that_was_closed_again_can_be_released(town):
    bench = Bench(town)
    bench.status("line.sw_a4", "open")
    bench.strike("line.a2", "line.brk_a")
    bench.obey_all()
    bench.status("line.sw_a4", "closed")
    bench.obey_all()
    assert "a4_in" in bench.state.dark_zones
    bench.ask("release", device="line.sw_a4")
    bench.obey_all()
    assert bench.state.dark_zones == ("a2_in",)


def test_an_aborted_return_does_not_hold_up_the_next_incident(town):
    bench = Bench(town)
    bench.trip("line.brk_a", cause="loss-of-source")
    bench.obey_all()
    bench.ask("set-mode", mode="advisory")
    bench.say("fault-location/line.brk_a", state="cleared")
    bench.ask("return-to-normal")
    bench.ask("abort")
    assert bench.plan.status == "aborted"
    bench.strike("line.b1", "line.brk_b")
    assert bench.plan.status == "proposed"


def test_a_recloser_can_be_released_only_once_it_has_stopped_cycling(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    assert "may still reclose" in bench.ask("release", device="line.brk_a")
    bench.wait(121)
    bench.ask("release", device="line.brk_a")
    assert len(bench.commands()) == 1
