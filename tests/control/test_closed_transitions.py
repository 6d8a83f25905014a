"""A loop is opened at once, one way or the other, whatever else happens."""

import pytest

from gridmend.messages.outbound import Command
from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 500, amps=amps_for(900)).chain("c", 100)
    feeder.tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")
    listed = {"switches": ["line.sw_b2", "line.tie_bc"], "max_loop_s": 20}
    return feeder.planner(tmp_path_factory.mktemp("loop"), closed_transition=listed)


def closing(site, **policy):
    bench = Bench(site, **policy)
    bench.strike("line.a1", "line.brk_a")
    if policy.get("mode") == "advisory":
        bench.ask("approve", plan_id=bench.plan.plan_id)
    bench.wait(1)
    bench.obey()
    bench.wait(1)
    assert bench.commands() == ["open line.sw_a2", "close line.tie_bc"]
    return bench


def looped(site, **policy):
    bench = closing(site, **policy)
    bench.obey()
    assert bench.commands() == ["open line.sw_b2"]
    return bench


def test_the_opening_follows_with_no_wait_and_nothing_goes_dark(site):
    bench = looped(site, settle_s=5)
    assert bench.state.dark_kw == 700 and bench.controller.is_mid_transfer
    assert (bench.settle(), bench.alarms, bench.state.dark_kw) == (["close line.tie_ab"], [], 100)


@pytest.mark.parametrize("mode", ["automatic", "advisory"])
@pytest.mark.parametrize("result", ["rejected", "failed"])
def test_if_the_opening_fails_the_close_is_undone_at_once_under_the_same_plan(site, result, mode):
    bench = looped(site, mode=mode)
    bench.solves = False
    bench.ack(result)
    assert bench.commands() == ["open line.tie_bc"]
    assert len({command.plan_id for command in bench.all(Command)[-3:]}) == 1
    assert "loop-closed" in bench.alarms
    bench.obey()
    assert "loop-closed" not in bench.alarms


def test_an_opening_that_is_accepted_and_never_done_is_given_up_after_max_loop_s(site):
    bench = looped(site)
    bench.ack("accepted")
    bench.wait(19.9)
    assert bench.commands() == []
    bench.wait(0.2)
    assert bench.commands() == ["open line.tie_bc"]


def test_load_that_a_late_opening_drops_is_brought_back(site):
    bench = looped(site)
    bench.ack("accepted")
    bench.wait(21)
    bench.obey()
    bench.status("line.sw_b2", "open")
    bench.settle()
    assert (bench.state.dark_kw, "healthy-load-dark" in bench.alarms) == (100, False)


@pytest.mark.parametrize("was_sent", [False, True])
def test_after_a_crash_the_loop_is_opened_with_no_planner(site, was_sent):
    bench = looped(site) if was_sent else closing(site)
    bench.restart()
    bench.solves = False
    bench.status("line.tie_bc", "closed")
    bench.reconnect()
    bench.wait(11)
    assert bench.commands() == ["open line.tie_bc"]


@pytest.mark.parametrize("request_", [{"action": "pause"}, {"action": "abort"}, {"action": "set-mode", "mode": "off"}])
def test_a_stop_finishes_it_and_nothing_more(site, request_):
    bench = closing(site)
    bench.ask(**request_)
    assert bench.settle() == ["open line.sw_b2"]


def test_if_the_second_switch_goes_out_of_use_the_first_opens_again(site):
    bench = closing(site)
    bench.status("line.sw_b2", remote=False)
    bench.obey()
    assert bench.commands() == ["open line.tie_bc"]


def test_a_close_that_reports_failure_but_has_happened_is_finished(site):
    bench = closing(site)
    bench.ack("failed")
    assert (bench.commands(), "loop-closed" in bench.alarms) == ([], True)
    bench.status("line.tie_bc", "closed")
    assert bench.commands() == ["open line.sw_b2"]


def test_with_both_switches_out_of_use_the_alarm_stands_until_someone_opens_one(site):
    bench = looped(site)
    bench.ack("rejected")
    bench.ack("rejected")
    bench.wait(600)
    assert "loop-closed" in bench.alarms
    bench.status("line.tie_bc", "open")
    assert "loop-closed" not in bench.alarms


def test_a_loop_that_a_recloser_makes_again_is_still_opened(site):
    bench = closing(site)
    bench.trip("line.brk_c", lockout=False)
    bench.obey()
    assert bench.commands() == []
    bench.wait(2)
    bench.status("line.brk_c", "closed")
    assert bench.commands() == ["open line.tie_bc"]
