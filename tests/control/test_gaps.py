"""Crashes, lost links, and a journal or a second agent that forbids commands."""

import json

import pytest

from gridmend.control.controller import Controller
from gridmend.control.events import Connected, Disconnected, Inhibited, Permitted, Started, load_event
from gridmend.files.errors import InputError
from gridmend.messages.outbound import Command, PlanMessage
from tests.support.bench import Bench


def test_after_a_crash_it_reads_the_field_and_repeats_no_command(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.commands()
    bench.restart()
    bench.reconnect()
    bench.status("line.sw_a2", "open")
    assert (bench.commands(), bench.state.phase, bench.state.faults) == ([], "reading-field", ("line.a1",))
    bench.wait(0.6)
    assert bench.obey_all() == ["close line.tie"]
    first, second = bench.all(Command)
    assert (first.command_id[-2:], second.command_id[-2:]) == ("-a", "-b")


def test_a_command_lost_in_a_crash_is_not_sent_again(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.commands()
    bench.restart()
    bench.reconnect()
    bench.wait(11)
    assert bench.obey_all() == ["open line.sw_a3", "close line.tie"]


def test_nothing_is_decided_on_a_view_from_before_a_gap(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.commands()
    bench.feed(Disconnected(), Connected())
    bench.obey()
    bench.wait(120)
    assert (bench.commands(), bench.state.positions["line.tie"]) == ([], "unknown")
    bench.feed(*bench.retained.values())
    assert bench.obey_all() == ["close line.tie"]


def test_a_trip_during_a_gap_is_learnt_from_the_retained_status(town):
    bench = Bench(town)
    bench.feed(Disconnected())
    bench.wait(20)
    bench.reconnect()
    bench.status("line.brk_a", "open", lockout=True, ago_s=10, retained=True)
    bench.say("fault-location/line.a1", ago_s=10, retained=True)
    bench.wait(1)
    assert bench.obey_all() == ["open line.sw_a2", "close line.tie"]


def test_an_approval_lapses_in_a_long_gap(town):
    bench = Bench(town, mode="advisory")
    bench.strike("line.a1", "line.brk_a")
    bench.ask("approve", plan_id=bench.plan.plan_id)
    bench.feed(Disconnected())
    bench.obey()
    bench.wait(3600)
    bench.reconnect()
    bench.wait(1)
    assert (bench.commands(), bench.state.phase) == (["open line.sw_a2"], "awaiting-approval")


def test_the_plan_is_published_again_for_a_broker_that_has_lost_it(town):
    bench = Bench(town, mode="advisory")
    bench.strike("line.a1", "line.brk_a")
    bench.feed(Disconnected(), Connected())
    first, second = bench.all(PlanMessage)
    assert (second.plan_id, second.status) == (first.plan_id, "proposed")


@pytest.mark.parametrize("code", ["journal-failed", "second-agent"])
def test_an_inhibited_agent_sends_nothing_and_says_why(town, code):
    bench = Bench(town)
    bench.feed(Inhibited(code, "the reason"))
    bench.strike("line.a1", "line.brk_a")
    bench.wait(60)
    assert (bench.commands(), bench.alarms, bench.state.waiting) == ([], [code], "the reason")
    bench.feed(Permitted(code))
    assert (bench.commands(), bench.alarms) == (["open line.sw_a2"], [])


def test_a_checkpoint_at_any_point_gives_the_same_decisions(crowded):
    bench = Bench(crowded)
    bench.say("measurement/line.brk_b", p_kw=690)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    bench.obey()
    bench.ack("rejected")
    assert "close line.sw_b2" in bench.obey_all()
    controller, decisions = Controller(bench.network), []
    for stored, at_s in bench.journal:
        controller = Controller(bench.network, controller.checkpoint())
        decisions += [
            it for it in controller.handle(load_event(*stored), at_s) if isinstance(it, Command | PlanMessage)
        ]
    assert decisions == bench.all(Command | PlanMessage)


@pytest.mark.parametrize("damage", [lambda text: text[:-20], lambda text: json.dumps(json.loads(text) | {"format": 3})])
def test_a_damaged_or_later_checkpoint_is_refused(town, damage):
    with pytest.raises(InputError, match="damaged or from a later version"):
        Controller(town.network, damage(Bench(town).controller.checkpoint()))


def test_faults_and_locks_outlive_a_change_of_model(town, crowded):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.ack("rejected")
    controller = Controller(crowded.network, bench.controller.checkpoint())
    controller.handle(Started("b"), bench.now_s)
    state = controller.state(bench.now_s)
    assert (state.faults, list(state.blocked), state.plan_id) == (("line.a1",), ["line.sw_a2"], None)


def test_a_new_mode_in_the_site_file_overrules_an_old_request(town):
    bench = Bench(town, mode="advisory")
    bench.ask("set-mode", mode="automatic")
    checkpoint = bench.controller.checkpoint()
    assert Controller(bench.network, checkpoint).state(0).mode == "automatic"
    assert Controller(Bench(town, mode="off").network, checkpoint).state(0).mode == "off"


def test_a_switch_opened_in_the_same_gap_as_a_trip_may_have_been_opened_first(town):
    bench = Bench(town)
    bench.feed(Disconnected())
    bench.wait(20)
    bench.reconnect()
    bench.status("line.brk_a", "open", lockout=True, ago_s=10)
    bench.status("line.sw_a4", "open")
    bench.say("fault-location/line.a1")
    bench.wait(1)
    assert "close line.tie" not in bench.obey_all()
