"""Gateways that publish in batches, and that repeat themselves."""

import pytest

from tests.support.bench import Bench


@pytest.mark.parametrize(("interval_s", "alarms"), [(0, ["clock-skew"]), (10, [])])
def test_a_report_that_waited_for_its_batch_is_no_sign_of_a_wrong_clock(town, interval_s, alarms):
    bench = Bench(town, report_interval_s=interval_s)
    bench.wait(60)
    bench.status("line.sw_a4", tagged=True, ago_s=9)
    assert bench.alarms == alarms
    bench.wait(60)
    bench.status("line.sw_a4", remote=False, ago_s=13)
    assert bench.alarms == ["clock-skew"]


@pytest.mark.parametrize(("interval_s", "is_awaited"), [(0, False), (10, True)])
def test_a_command_is_awaited_for_one_more_batch_but_expires_no_later(town, interval_s, is_awaited):
    bench = Bench(town, report_interval_s=interval_s)
    bench.strike("line.a4", "line.brk_a")
    command_id, sent_s = bench.state.command_id, bench.now_s
    assert [it.expires_at.timestamp() for it in bench.effects if hasattr(it, "expires_at")] == [
        pytest.approx(sent_s + 10, abs=0.1)
    ]
    bench.wait(19)
    assert (bench.state.command_id == command_id) is is_awaited


@pytest.mark.parametrize(
    ("topic", "fields"),
    [
        ("fault-location/line.a4", {}),
        ("fault-indicator/line.sw_a4", {"seen": True}),
        ("fault-indicator/line.a4", {"seen": False}),
        ("fault-location/line.sw_a4", {"state": "cleared"}),
    ],
)
def test_a_standing_flag_is_journalled_once_however_often_it_is_repeated(town, topic, fields):
    bench = Bench(town)
    bench.strike("line.a4", "line.brk_a")
    bench.settle(60)
    entries = len(bench.journal)
    for _ in range(100):
        bench.say(topic, **fields)
        bench.wait(1)
    assert sum(name == topic.partition("/")[0] for (name, _), _ in bench.journal[entries:]) <= 1
