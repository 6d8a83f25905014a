"""What operators report of the field: a fault's place, its withdrawal and repair, and their own tags."""

import pytest

from gridmend.control.controller import Controller
from gridmend.control.events import Started
from gridmend.messages.outbound import Notice
from tests.support.bench import Bench
from tests.support.feeders import Feeder

RESTORATION = ["open line.sw_a2", "close line.tie"]


def two_feeders():
    return Feeder().chain("a", 100, 200, 300).chain("b", 100).tie("tie", "a3", "b1")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return two_feeders().planner(tmp_path_factory.mktemp("site"), names={"line.brk_a": "North CB 1"})


def locked_out(site, **policy):
    bench = Bench(site, **policy)
    bench.trip("line.brk_a")
    bench.wait(600)
    assert "trip-not-located" in bench.alarms
    return bench


def test_a_place_that_an_operator_reports_starts_the_restoration_and_a_repair_allows_the_return(site):
    bench = locked_out(site)
    assert bench.ask("locate", device="line.a1") == "kim reported a fault on line.a1."
    assert bench.settle() == RESTORATION
    assert "has not been reported cleared" in bench.ask("return-to-normal")
    bench.ask("clear", device="line.a1")
    assert (bench.settle(), bench.state.repaired) == ([], ("line.a1",))
    bench.ask("return-to-normal")
    bench.settle()
    assert (bench.state.phase, bench.state.positions) == ("normal", {})


def test_an_operators_word_is_new_evidence_although_a_gateway_has_long_repeated_that_fault(site):
    bench = Bench(site)
    for _ in range(3):
        bench.say("fault-location/line.a1")
        bench.wait(400)
    bench.trip("line.brk_a")
    assert bench.settle() == []
    bench.ask("locate", device="line.a1")
    assert bench.settle() == RESTORATION


def test_a_withdrawn_place_is_no_repair_and_leaves_the_trip_unexplained(site):
    bench = locked_out(site, mode="advisory")
    bench.ask("locate", device="line.a1")
    plan_id = bench.state.plan_id
    bench.ask("withdraw", device="line.a1")
    assert "is not awaiting approval" in bench.ask("approve", plan_id=plan_id)
    bench.ask("return-to-normal")
    assert bench.settle() == []
    assert (bench.state.phase, bench.state.faults, bench.state.repaired) == ("locating", (), ())
    assert bench.reasons("a1") == ["not-located"]

    bench.ask("locate", device="line.a3")
    bench.ask("approve", plan_id=bench.state.plan_id)
    assert bench.settle() == ["open line.sw_a3", "close line.brk_a"]


def test_after_a_withdrawal_what_is_still_dark_stays_dark_even_for_a_return(site):
    bench = locked_out(site)
    bench.ask("locate", device="line.a1")
    bench.settle()
    bench.ask("withdraw", device="line.a1")
    bench.ask("return-to-normal")
    assert (bench.settle(), bench.state.dark_zones) == ([], ("a1_in",))
    assert "trip-not-located" in bench.alarms


def test_flags_cannot_be_withdrawn_but_a_repair_in_their_zone_clears_them(site):
    bench = Bench(site)
    bench.trip("line.brk_a")
    for device, seen in [("line.brk_a", True), ("line.sw_a2", False)]:
        bench.say(f"fault-indicator/{device}", seen=seen)
    bench.settle()
    (suspect,) = bench.state.faults
    assert "indicators point to" in bench.ask("withdraw", device=suspect)
    assert "no fault stands on line.a3" in bench.ask("clear", device="line.a3")
    bench.ask("clear", device="load.a1")
    assert bench.state.faults == ()


def test_a_repair_that_was_typed_before_the_fault_was_located_is_refused(site):
    bench = locked_out(site)
    bench.say("fault-location/line.a1")
    assert "dated before that fault was located" in bench.ask("clear", device="line.a1", ago_s=30)
    assert bench.state.faults == ("line.a1",)


def test_an_operator_reports_that_a_source_is_back(site):
    bench = Bench(site)
    bench.trip("line.brk_a", cause="loss-of-source")
    bench.settle()
    assert "is back" in bench.ask("clear", device="line.brk_a")
    bench.ask("return-to-normal")
    bench.settle()
    assert bench.state.positions == {}


def test_an_operators_tag_outlasts_the_fields_word_and_a_restart_and_only_an_operator_lifts_it(site):
    bench = Bench(site)
    bench.ask("tag", device="line.a3", note="permit 41", ago_s=3600)
    bench.status("line.a3", tagged=False)
    bench.restart()
    bench.reconnect()
    bench.wait(30)
    assert "it lifts no tag" in bench.ask("release", device="line.a3")
    bench.strike("line.a1", "line.brk_a")
    assert bench.settle() == ["open line.sw_a2"]
    assert [(tag.device, tag.by, tag.note) for tag in bench.state.operator_tags] == [("line.a3", "kim", "permit 41")]
    bench.ask("untag", device="line.a3")
    assert bench.settle() == ["close line.tie"]


def test_each_tag_is_lifted_by_itself_and_never_the_fields(site):
    bench = Bench(site)
    bench.status("line.tie", tagged=True)
    bench.say("operator", action="tag", by="lee", device="line.tie")
    bench.ask("tag", device="line.tie")
    assert bench.ask("untag", device="tie") == "kim lifted the tag on line.tie; it is still tagged by lee, the field."
    assert bench.ask("untag", device="tie") == "kim lifted lee's tag on line.tie; it is still tagged by the field."
    assert "only the field can lift its own tag" in bench.ask("untag", device="tie")
    assert bench.state.tagged == ("line.tie",)


def test_a_lifting_that_a_later_tag_has_overtaken_is_void(site):
    bench = Bench(site)
    bench.ask("tag", device="line.tie")
    assert "a later `tag` has overtaken it" in bench.ask("untag", device="TIE", ago_s=5)


def test_a_device_may_be_named_in_any_of_its_ways_but_never_by_a_guess(site):
    bench = Bench(site)
    assert bench.ask("tag", device=" north cb 1") == "kim hung a tag on line.brk_a."
    assert bench.all(Notice)[-1].names == bench.state.names == {"line.brk_a": "North CB 1"}
    assert "could be line.a1 or load.a1" in bench.ask("locate", device="a1")
    assert "Did you mean 'north cb 1'" in bench.ask("tag", device="north cb1")


def test_a_tag_or_a_feeders_mode_that_a_new_model_has_no_device_for_stops_switching(site, tmp_path):
    bench = Bench(site)
    bench.ask("tag", device="line.a3")
    bench.ask("set-mode", device="line.brk_b", mode="off")
    changed = Feeder().chain("a", 100, 200).chain("c", 100).planner(tmp_path).network
    controller = Controller(changed, bench.controller.checkpoint())
    controller.handle(Started("b"), bench.now_s)
    alarms = controller.state(bench.now_s).alarms
    assert [(it.code, it.device) for it in alarms] == [("model-changed", "line.a3"), ("model-changed", "line.brk_b")]
