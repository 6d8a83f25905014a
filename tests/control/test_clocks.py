"""Rule 10: doubt only forbids."""

import pytest

from tests.support.bench import Bench


@pytest.mark.parametrize("ago_s", [3600, 5, -30, -900])
@pytest.mark.parametrize(("field", "shown"), [({"tagged": True}, "tagged"), ({"remote": False}, "blocked")])
def test_a_tag_or_local_control_counts_whatever_its_time_and_names_the_clock(town, ago_s, field, shown):
    bench = Bench(town)
    bench.status("line.tie", "open", ago_s=ago_s, **field)
    assert "line.tie" in getattr(bench.state, shown)
    assert ("clock-skew", "line.tie") in [(alarm.code, alarm.device) for alarm in bench.state.alarms]


@pytest.mark.parametrize(
    ("ago_s", "is_lifted"), [(0, True), (-1.5, True), (10, True), (30, False), (200, False), (-30, False)]
)
def test_only_a_provably_newer_report_from_a_sound_clock_lifts_a_tag(town, ago_s, is_lifted):
    bench = Bench(town)
    bench.status("line.tie", tagged=True)
    bench.wait(100)
    bench.status("line.tie", tagged=False, ago_s=ago_s)
    assert bench.state.tagged == (() if is_lifted else ("line.tie",))


def test_a_tag_from_a_slow_clock_is_not_lifted_by_a_report_from_before_it_arrived(town):
    bench = Bench(town)
    bench.wait(100)
    bench.status("line.tie", tagged=True, ago_s=3600)
    bench.status("line.tie", tagged=False, ago_s=1)
    assert bench.state.tagged == ("line.tie",)


def test_a_repeat_of_a_tag_that_was_lifted_does_not_hang_it_again(town):
    bench = Bench(town)
    tag = bench.status("line.tie", tagged=True)
    bench.status("line.tie", tagged=False)
    bench.restart()
    bench.reconnect()
    bench.feed(tag)
    assert bench.state.tagged == ()


def test_a_relay_behind_its_gateway_does_not_hide_a_lockout(town):
    bench = Bench(town)
    bench.say("switch-trip/line.brk_a", lockout=False, ago_s=3)
    bench.status("line.brk_a", "open")
    bench.wait(2)
    bench.status("line.brk_a", "closed")
    bench.wait(0.3)
    bench.say("switch-trip/line.brk_a", ago_s=3)
    assert (bench.state.dark_kw, bench.every_alarm) == (1000, ["clock-skew", "lockout"])
    bench.status("line.brk_a", "open")
    bench.say("fault-location/line.a2")
    bench.settle()
    assert bench.state.restored_kw == 800


def test_a_device_whose_clock_is_steadily_slow_is_followed_in_order_of_arrival(town):
    bench = Bench(town)
    bench.wait(100)
    bench.say("switch-trip/line.brk_a", lockout=False, ago_s=40)
    bench.status("line.brk_a", "open", ago_s=40)
    bench.wait(2)
    bench.status("line.brk_a", "closed", ago_s=40)
    assert (bench.state.dark_kw, bench.alarms) == (0, ["clock-skew"])


def test_statuses_that_a_batch_held_up_do_not_undo_a_lockout(town):
    bench = Bench(town)
    bench.say("switch-trip/line.brk_a", lockout=False)
    bench.wait(2.5)
    bench.say("switch-trip/line.brk_a")
    bench.wait(7)
    for state, ago_s in (("open", 9.5), ("closed", 7.5), ("open", 7)):
        bench.status("line.brk_a", state, ago_s=ago_s)
    assert bench.reasons("a1") == ["not-located"]


def test_an_opening_dated_before_the_last_close_leaves_the_position_unknown_until_the_next_report(town):
    bench = Bench(town)
    bench.status("line.sw_a4", "open", ago_s=3600)
    assert (bench.state.positions, bench.reasons("a4")) == ({"line.sw_a4": "unknown"}, ["opened"])
    bench.status("line.sw_a4", "closed")
    assert (bench.state.positions, bench.alarms) == ({}, [])


def test_a_tie_that_says_closed_by_a_clock_that_was_set_back_may_be_closed(town):
    bench = Bench(town)
    bench.status("line.tie", "closed", ago_s=3600)
    assert bench.state.positions == {"line.tie": "unknown"}


def test_a_release_quiets_a_clock_alarm_and_a_pause_counts_whatever_its_time(town):
    bench = Bench(town)
    bench.status("line.tie", "open", ago_s=-10)
    assert "clock" in bench.ask("release", device="line.tie")
    bench.ask("pause", ago_s=-3600)
    assert (bench.alarms, bench.state.paused) == ([], True)
    bench.ask("resume")
    assert not bench.state.paused
