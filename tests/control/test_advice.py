"""Orders for crews and reliefs: offered while the agent is idle, and never carried out unasked."""

import pytest

from gridmend.control.effects import AdviceRequest
from gridmend.messages.outbound import Notice
from tests.support.bench import START_S, Bench
from tests.support.feeders import Feeder, amps_for

ONLY_BRK_A = {"remote": ["line.brk_a"], "protective": ["line.brk_a"]}


def crewed(folder, *remote, limit_kw=2000):
    feeder = Feeder().chain("a", 100, 300, 340).chain("b", 100, amps=amps_for(limit_kw)).tie("tie", "a3", "b1")
    bench = Bench(feeder.planner(folder, devices={"remote": ["line.brk_*", *remote]}))
    bench.strike("line.a1", "line.brk_a")
    return bench


def test_once_the_operator_records_the_crews_opening_the_agent_carries_on(tmp_path):
    bench = crewed(tmp_path, "line.tie")
    assert bench.settle() == []
    assert [it.text for it in bench.all(Notice) if it.code == "crew-order"] == [
        "With a crew at line.sw_a2, 640 kW more."
    ]
    assert "its next step is the crew's" in bench.ask("approve", plan_id=bench.state.crew.order_id)
    assert bench.ask("record", device="LINE.SW_A2", state="open") == "kim recorded line.sw_a2 as open."
    assert (bench.settle(), bench.state.restored_kw, bench.state.crew) == (["close line.tie"], 640, None)


def test_an_opening_that_the_order_asks_for_holds_nothing_although_it_is_not_at_the_fault(tmp_path):
    feeder = Feeder().chain("a", 100, 300, 500, 340).chain("b", 100, amps=amps_for(600)).tie("tie", "a4", "b1")
    site = {"devices": {"remote": ["line.brk_*", "line.sw_a2", "line.tie"]}}
    for policy, expected in [({}, ["close line.tie"]), ({"crew_switches": 0}, [])]:
        bench = Bench(feeder.planner(tmp_path, **site), **policy)
        bench.strike("line.a1", "line.brk_a")
        assert bench.settle() == ["open line.sw_a2"]
        bench.ask("record", device="line.sw_a4", state="open")
        assert bench.settle() == expected


def test_nor_does_it_hold_anything_in_an_outage_that_an_operator_has_released(tmp_path):
    feeder = Feeder().chain("a", 100, 300, 340).chain("b", 100).tie("tie", "a3", "b1")
    bench = Bench(feeder.planner(tmp_path, devices={"remote": ["line.brk_*", "line.tie"]}))
    bench.status("line.brk_a", "open")  # the news of its trip is lost
    bench.wait(300)
    bench.say("fault-location/line.a1")
    bench.ask("release", device="line.brk_a")
    assert (bench.settle(), bench.state.crew.switches) == ([], ("line.sw_a2",))
    bench.ask("record", device="line.sw_a2", state="open")
    assert (bench.settle(), bench.state.restored_kw) == (["close line.tie"], 640)


def test_no_crew_is_sent_to_close_what_someone_else_has_opened_until_it_is_released(tmp_path):
    bench = Bench(Feeder().chain("a", 100, 300).chain("b", 400, start="a1").planner(tmp_path, devices=ONLY_BRK_A))
    bench.strike("line.b1", "line.brk_a")
    bench.ask("record", device="line.sw_a2", state="open")
    bench.settle()
    assert (bench.state.crew.switches, bench.state.crew.gain_kw) == (("line.brk_b",), 100)
    bench.ask("record", device="line.brk_b", state="open")
    assert (bench.settle(), bench.state.crew) == (["close line.brk_a"], None)
    bench.ask("release", device="line.sw_a2")
    bench.settle()
    assert (bench.state.crew.switches, bench.state.crew.gain_kw) == (("line.sw_a2",), 300)


def test_approving_the_order_has_the_agent_prepare_for_the_crews_close(tmp_path):
    bench = crewed(tmp_path, "line.sw_*", limit_kw=600)
    assert bench.settle() == ["open line.sw_a2"]
    bench.ask("approve", plan_id=bench.state.crew.order_id)
    assert bench.settle() == ["open line.sw_a3"]
    assert [(step.by, step.device) for step in bench.state.crew.steps] == [("crew", "line.tie")]
    bench.ask("record", device="line.tie", state="closed")
    assert (bench.settle(), bench.state.restored_kw) == ([], 340)


def test_an_order_is_withdrawn_the_moment_that_a_tag_voids_it(tmp_path):
    bench = crewed(tmp_path, "line.sw_*", limit_kw=600)
    bench.settle()
    order_id, bench.solves = bench.state.crew.order_id, False
    bench.status("line.a3", tagged=True)
    assert bench.state.crew is None
    assert "refused" in bench.ask("approve", plan_id=order_id)


def test_only_a_manual_switch_can_be_recorded_and_the_later_record_stands(tmp_path):
    bench = crewed(tmp_path, "line.tie")
    assert "it reports for itself" in bench.ask("record", device="line.tie", state="closed")
    assert "not a manual switch" in bench.ask("record", device="line.a2", state="open")
    bench.ask("record", device="line.sw_a3", state="open")
    assert "overtaken" in bench.ask("record", device="line.sw_a3", state="closed", ago_s=5)


def test_an_order_is_not_worked_out_again_while_nothing_changes(tmp_path):
    bench = crewed(tmp_path, "line.tie")
    bench.wait(7200)
    assert len(bench.all(AdviceRequest)) == 1


# Relief


def loaded(folder, **site):
    feeder = (
        Feeder().chain("a", 100, 300).chain("b", 200, 400, amps=amps_for(800)).chain("c", 100).tie("tie_bc", "b2", "c1")
    )
    return Bench(feeder.tie("tie_ac", "a2", "c1").planner(folder, **{"policy": {"hold_hours": 2}} | site))


def overload(bench, span_s):
    for _ in range(0, span_s, 30):
        bench.say("measurement/line.brk_b", p_kw=900)
        bench.wait(30)


def test_a_lasting_overload_gets_a_proposal_that_waits_for_approval_even_in_automatic_mode(tmp_path):
    bench = loaded(tmp_path)
    overload(bench, 270)
    assert (bench.alarms, bench.state.plan_id) == (["overload"], None)
    overload(bench, 90)
    assert (bench.plan.kind, bench.state.phase, bench.settle()) == ("relief", "awaiting-approval", [])
    bench.ask("approve", plan_id=bench.plan.plan_id)
    assert bench.settle() == ["open line.sw_b2", "close line.tie_bc"]

    bench.say("measurement/line.brk_b", p_kw=150)
    bench.ask("return-to-normal")
    assert (bench.settle(), bench.state.phase) == (["open line.tie_bc", "close line.sw_b2"], "normal")


def test_a_passing_overload_gets_none_and_nor_does_a_site_without_hold_hours(tmp_path):
    bench = loaded(tmp_path)
    overload(bench, 120)
    bench.say("measurement/line.brk_b", p_kw=600)
    bench.wait(3600)
    other = loaded(tmp_path, policy={})
    overload(other, 1200)
    assert bench.state.plan_id is other.state.plan_id is None


def test_an_overload_is_foreseen_as_it_comes_within_hold_hours(tmp_path):
    assert START_S % 86400 == 8 * 3600
    bench = loaded(tmp_path, load_profile={"daily": [1] * 13 + [1.5] * 11})
    bench.wait(2 * 3600)
    assert bench.state.plan_id is None
    bench.wait(3600)
    assert (bench.plan.status, bench.alarms) == ("proposed", ["overload-foreseen"])


@pytest.fixture
def proposed(tmp_path):
    bench = loaded(tmp_path)
    overload(bench, 360)
    return bench


def test_a_proposal_does_not_stand_in_the_way_of_a_restoration(proposed):
    proposed.strike("line.a1", "line.brk_a")
    assert proposed.settle() == ["open line.sw_a2", "close line.tie_ac"]


def test_one_that_is_turned_down_is_not_made_again_for_an_hour(proposed):
    proposed.ask("abort")
    overload(proposed, 3500)
    assert proposed.state.plan_id is None
    overload(proposed, 200)
    assert proposed.plan.status == "proposed"
