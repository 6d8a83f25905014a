import pytest

from gridmend.console.approval import approvable_plan, plan_progress
from gridmend.console.curve import restored_load_chart
from gridmend.console.watch import KEPT_NOTICES, View, Watch
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus
from gridmend.service.link import Message
from tests.support.console import TRIPPED, awaiting, notice, plan, state

NOW_S = 1_800_000_000


def hear(*messages, now_s=NOW_S, view=None):
    view = view or View(connected=True)
    for message in messages:
        view = view.after(message, now_s)
    return view


def headline(view, now_s):
    doubt = view.doubt(now_s)
    return doubt and doubt.headline


def test_a_view_goes_stale_after_two_missed_heartbeats():
    view = hear(state(at_s=NOW_S, heartbeat_s=5))
    assert [headline(view, NOW_S + age_s) for age_s in (0, 9, 11)] == [None, None, "View is stale"]


def test_an_old_retained_state_is_stale_on_arrival():
    assert headline(hear(state(at_s=NOW_S - 3600, heartbeat_s=5)), NOW_S) == "View is stale"


def test_a_repeat_or_a_fast_clock_does_not_keep_a_view_fresh():
    ahead = state(at_s=NOW_S + 50, heartbeat_s=5)
    assert headline(hear(ahead, now_s=NOW_S + 11, view=hear(ahead)), NOW_S + 11) == "View is stale"


def test_a_late_state_is_ignored_unless_the_view_is_overdue():
    view = hear(state("restored", NOW_S + 50, heartbeat_s=5), state("planning", NOW_S - 1))
    assert view.state.phase == "restored"
    assert hear(state("held", NOW_S + 20), now_s=NOW_S + 20, view=view).state.phase == "held"


def test_a_last_will_counts_although_its_time_is_old():
    online, will = AgentStatus(ts=timestamp(NOW_S), online=True), AgentStatus(ts=timestamp(NOW_S - 99), online=False)
    assert headline(hear(state(at_s=NOW_S), online, will), NOW_S) == "Agent offline"


def test_notices_are_bounded_and_count_once():
    notices = [notice(str(number)) for number in range(KEPT_NOTICES + 5)]
    assert hear(*notices, notices[-2]).notices == tuple(reversed(notices[5:]))


@pytest.mark.parametrize("payload", [b"", b"\xff", b"[]", b'{"phase": "normal"}'])
def test_a_malformed_message_changes_nothing(payload):
    watch = Watch("site")
    watch.receive(Message("gridmend/site/state", payload, False), NOW_S)
    assert watch.view == View()


def test_a_plan_is_approvable_only_while_the_state_names_it():
    assert approvable_plan(hear(plan(), awaiting())) == "p1"
    assert approvable_plan(hear(plan(), awaiting("p2"))) is None
    assert approvable_plan(hear(plan("executing"), awaiting())) is None


def test_progress_is_not_taken_from_another_plan_or_beyond_the_last_step():
    assert plan_progress(hear(plan("executing"), awaiting(step=3))) == (2, 3)
    assert plan_progress(hear(plan("executing"), awaiting("p2", step=3))) == (0, None)
    assert plan_progress(hear(plan("executing"), awaiting(step=5))).current is None
    assert plan_progress(hear(plan("completed"), state())) == (4, None)


def test_the_curve_keeps_an_outage_until_the_next_begins():
    def restoring(after_s, kw, **fields):
        return state("restoring", NOW_S + after_s, **TRIPPED | {"restored_kw": kw} | fields)

    view = hear(state(at_s=NOW_S - 1), restoring(0, 0), restoring(9, 900), restoring(14, 900), state(at_s=NOW_S + 99))
    assert view.history.from_start
    assert view.history.points == ((NOW_S, 2050, 0), (NOW_S + 9, 2050, 900))
    assert hear(restoring(200, 0, incident_id="i2"), view=view).history.points == ((NOW_S + 200, 2050, 0),)


def test_the_curve_does_not_fall_when_the_agent_starts_its_count_again():
    counts = [(2050, 0), (2050, 1800), (250, 0), (250, 250), (0, 0), (400, 0)]
    states = [awaiting(at_s=NOW_S + n, outage_kw=lost, restored_kw=back) for n, (lost, back) in enumerate(counts)]
    points = hear(*states).history.points
    assert [point[1:] for point in points] == [(2050, 0), (2050, 1800), (2050, 2050), (2450, 2050)]


def test_the_planned_curve_waits_as_the_agent_does():
    waiting = awaiting(at_s=NOW_S, step=4, restored_kw=900, waiting_until=timestamp(NOW_S + 49))
    chart = restored_load_chart(hear(plan("executing"), waiting), NOW_S)
    assert chart.y_ticks[-1].label == "3,000"
    planned = [value for point in chart.curves[-1].points for value in point]
    assert planned == pytest.approx([0, 70, 98, 70, 98, 100 - 130 / 3, 100, 100 - 130 / 3])
    assert "console joined" in chart.x_title
