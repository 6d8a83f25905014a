"""Messages that repeat, overtake each other, or are old or false."""

import pytest

from gridmend.control.reasons import picture
from tests.support.bench import Bench


def test_every_message_may_come_again_at_any_time(town):
    bench = Bench(town)
    bench.strike("line.a2", "line.brk_a")
    events, feed = [], bench.feed
    bench.feed = lambda *new: (events.extend(new), feed(*new))
    bench.obey_all()
    state = bench.state
    feed(*reversed(events), *bench.retained.values())
    assert (bench.commands(), bench.state) == ([], state)


def test_a_trip_repeated_after_the_reclose_counts_once(town):
    bench = Bench(town)
    trip = bench.trip("line.brk_a")
    bench.say("fault-location/line.a2")
    bench.obey_all()
    bench.feed(trip)
    assert "line.brk_a" not in bench.state.positions


def test_the_newest_status_wins(town):
    bench = Bench(town)
    bench.status("line.sw_a4", "open")
    bench.status("line.sw_a4", "closed", ago_s=1)
    assert bench.state.positions == {"line.sw_a4": "open"}


def test_a_late_tag_is_not_lost_behind_a_newer_status_that_leaves_it_out(town):
    bench = Bench(town)
    bench.status("line.tie", "open")
    bench.status("line.tie", "open", tagged=True, ago_s=1)
    bench.status("line.tie", "open")
    assert bench.state.tagged == ("line.tie",)


def test_statuses_with_one_timestamp_count_in_order_and_once_each(town):
    bench = Bench(town)
    first = bench.status("line.sw_a4", "closed")
    bench.status("line.sw_a4", "open", ts=first.message.ts)
    bench.feed(first)
    assert bench.state.positions == {"line.sw_a4": "open"}


def test_a_retained_trip_starts_nothing(town):
    bench = Bench(town)
    bench.trip("line.brk_a", retained=True)
    bench.say("fault-location/line.a2", retained=True)
    assert (bench.commands(), bench.dropped) == ([], ["a retained trip starts nothing"])


@pytest.mark.parametrize("topic", ["switch-trip", "switch-status"])
def test_an_old_trip_waits_for_an_operator(town, topic):
    bench = Bench(town)
    bench.wait(3600)
    bench.say(f"{topic}/line.brk_a", state="open", lockout=True, ago_s=1800)
    bench.say("fault-location/line.a1", ago_s=1800)
    assert (bench.commands(), bench.alarms) == ([], ["clock-skew", "clock-skew", "trip-too-old"])
    bench.ask("release", device="line.brk_a")
    assert bench.obey_all() == ["open line.sw_a2", "close line.tie"]


def test_a_timestamp_from_the_future_is_refused_and_blocks_nothing(town):
    bench = Bench(town)
    bench.status("line.sw_a4", "open")
    bench.status("line.sw_a4", "closed", ago_s=-61)
    assert bench.dropped == ["its ts is 61 s in the future, so only what it forbids counts"]
    assert (bench.state.positions, bench.alarms) == ({"line.sw_a4": "unknown"}, ["clock-skew", "telemetry-lost"])
    bench.status("line.sw_a4", "open")
    assert (bench.state.positions, bench.alarms) == ({"line.sw_a4": "open"}, [])


@pytest.mark.parametrize("topic", ["switch-trip/line.nowhere", "switch-status/line.a1", "der-status/line.tie"])
def test_a_message_from_no_such_device_is_dropped(town, topic):
    bench = Bench(town)
    before = bench.controller.checkpoint()
    bench.say(topic)
    assert topic.split("/")[1] in bench.dropped[0]
    assert bench.controller.checkpoint() == before


def test_an_answer_to_another_command_releases_nothing(town):
    bench = Bench(town)
    bench.strike("line.a1", "line.brk_a")
    bench.say("ack/line.sw_a2", command_id="other", result="done")
    bench.say("ack/line.tie", command_id=bench.state.command_id, result="done")
    assert bench.commands() == ["open line.sw_a2"]


def test_a_location_that_is_dated_before_a_repair_stands_unless_it_is_a_repeat(town):
    bench = Bench(town)
    first = bench.say("fault-location/line.a1")
    bench.say("fault-location/line.a1", state="cleared")
    bench.feed(first)
    assert bench.state.faults == ()
    bench.say("fault-location/line.a1", ago_s=1)
    assert bench.state.faults == ("line.a1",)


def test_news_of_nothing_costs_no_work_on_the_network_and_no_journal_entry(town, monkeypatch):
    bench = Bench(town)
    bench.say("measurement/line.brk_a", p_kw=1000)
    monkeypatch.delattr(picture, "observed")
    entries = len(bench.journal)
    for _ in range(100):
        bench.status("line.brk_a", "closed", remote=True, tagged=False, lockout=False)
        bench.say("measurement/line.brk_a", p_kw=1001)
    assert len(bench.journal) == entries
