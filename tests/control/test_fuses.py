import pytest

from gridmend.control.controller import Controller
from tests.support.bench import Bench
from tests.support.wiring import fused_town


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    return fused_town().planner(tmp_path_factory.mktemp("fused"))


def with_a_blown_fuse(planner, fault="line.spur"):
    bench = Bench(planner)
    bench.say(f"fault-location/{fault}")
    bench.wait(15)
    return bench


def test_a_fault_behind_a_fuse_that_trips_nothing_is_a_fuse_outage(fused):
    bench = with_a_blown_fuse(fused)
    assert (bench.commands(), bench.alarms, bench.state.phase) == ([], ["fuse-blown"], "held")
    assert (bench.state.dark_kw, bench.state.outage_kw, bench.state.dark_zones) == (50, 50, ("farm", "lane"))
    bench.say("fault-location/line.spur", state="cleared")
    assert (bench.commands(), bench.alarms, bench.state.phase, bench.state.dark_kw) == ([], [], "normal", 0)


def test_a_fuse_outage_does_not_keep_its_trunk_dark_in_a_later_incident(fused):
    bench = with_a_blown_fuse(fused)
    bench.controller = Controller(bench.network, bench.controller.checkpoint())
    bench.strike("line.a1", "line.brk_a")
    assert bench.settle() == ["open line.sw_a2", "close line.tie"]
    assert (bench.state.restored_kw, bench.state.dark_kw) == (550, 150)


def test_a_fuse_outage_explains_no_later_trip(fused):
    bench = with_a_blown_fuse(fused)
    bench.trip("line.brk_a")
    assert bench.settle() == []
    assert "trip-not-located" in bench.alarms


@pytest.mark.parametrize("news_late_s", [0, 20])
def test_a_fault_that_tripped_the_breaker_did_not_blow_its_fuse(fused, news_late_s):
    bench = Bench(fused)
    bench.say("fault-location/line.spur")
    bench.wait(2 + news_late_s)
    bench.trip("line.brk_a", ago_s=news_late_s)
    bench.settle()
    assert "fuse-blown" not in bench.alarms
    assert {"a2_in", "lane"} <= set(bench.state.dark_zones)


def test_a_fuse_that_is_replaced_in_the_dark_comes_back_with_its_trunk(fused):
    bench = with_a_blown_fuse(fused)
    bench.trip("line.brk_a")
    bench.say("fault-location/line.spur", state="cleared")
    bench.say("fault-location/line.a1")
    assert bench.settle() == ["open line.sw_a2", "close line.tie"]
    assert (bench.plan.restored_kw, bench.state.dark_kw) == (600, 100)


def test_fuses_in_series_may_be_replaced_in_any_order(fused):
    bench = with_a_blown_fuse(fused, "line.twig")
    bench.say("fault-location/line.spur")
    bench.wait(15)
    bench.say("fault-location/line.twig", state="cleared")
    assert bench.state.dark_kw == 50
    bench.say("fault-location/line.spur", state="cleared")
    assert (bench.state.dark_kw, bench.state.phase) == (0, "normal")


def test_a_fuse_that_is_seen_closed_after_the_fault_has_not_blown(fused):
    bench = with_a_blown_fuse(fused)
    bench.status("line.spur", "closed")
    assert (bench.alarms, bench.state.dark_kw) == (["fault-on-live-zone"], 0)


def test_a_crew_behind_a_fuse_keeps_the_trunk_dark_unless_the_fuse_is_out(fused):
    for bench, is_restored in ((Bench(fused), False), (with_a_blown_fuse(fused), True)):
        bench.status("load.farm", tagged=True)
        bench.strike("line.a1", "line.brk_a")
        bench.settle()
        assert ("a2_in" not in bench.state.dark_zones) == is_restored


def test_indicators_point_to_a_zone_and_not_to_each_of_its_laterals(fused):
    bench = Bench(fused)
    bench.trip("line.brk_a")
    for switch, seen in (("sw_a2", True), ("sw_a3", False)):
        bench.say(f"fault-indicator/line.{switch}", seen=seen)
    bench.settle()
    assert (bench.state.faults, bench.state.restored_kw) == (("line.a2",), 410)
    assert bench.every_alarm == []
    bench.wait(1)
    bench.say("fault-location/line.twig", state="cleared")
    assert bench.state.faults == ()
