import pytest

from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for
from tests.support.wiring import POLES, bank, dead_link, standby_unit

FORMER = {"generator.g": {"grid_forming": True, "p_max_kw": 900, "q_max_kvar": 500}}


@pytest.fixture(scope="module")
def banked(tmp_path_factory):
    return bank().planner(tmp_path_factory.mktemp("bank"))


def at_the_first_pole(planner):
    bench = Bench(planner, settle_s=5)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    bench.wait(2)
    assert bench.commands() == ["open line.sw_a2", "close line.tie1"]
    return bench


@pytest.mark.parametrize("request_", [None, "pause", "abort"])
def test_a_bank_that_is_begun_is_finished_at_once(banked, request_):
    bench = at_the_first_pole(banked)
    if request_:
        bench.ask(request_)
    assert bench.obey_all() == ["close line.tie2", "close line.tie3"]
    bench.wait(30)
    assert (bench.state.restored_kw, bench.alarms) == (500, [])


def test_a_pole_that_does_not_follow_raises_an_alarm(banked):
    bench = at_the_first_pole(banked)
    bench.obey()
    bench.ack("rejected")
    bench.settle()
    assert "bank-split" in bench.alarms


def restore_and_return(bench):
    bench.strike("line.a1", "line.brk_a")
    there = bench.settle()
    assert bench.state.restored_kw == 500
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    back = bench.settle(60)
    assert (bench.state.phase, bench.state.positions, bench.state.running, bench.alarms) == ("normal", {}, (), [])
    return there, back


def test_a_return_opens_a_bank_pole_by_pole(banked):
    _, back = restore_and_return(Bench(banked))
    first = back.index("open line.tie1")
    assert back[first : first + 3] == [f"open {pole}" for pole in POLES]


def test_a_standby_unit_is_used_and_put_back(tmp_path):
    there, _ = restore_and_return(Bench(standby_unit().planner(tmp_path, der=FORMER)))
    assert there == ["open line.sw_a2", "start generator.g", "close line.gen"]


def test_an_allowed_link_is_used_and_put_back(tmp_path):
    restore_and_return(Bench(dead_link().planner(tmp_path, devices={"may_energise": ["line.link"]})))


def test_a_tag_on_an_allowed_link_keeps_it_dead(tmp_path):
    bench = Bench(dead_link().planner(tmp_path, devices={"may_energise": ["line.link"]}))
    bench.status("line.link", tagged=True)
    bench.strike("line.a1", "line.brk_a")
    assert bench.settle() == ["open line.sw_a2"]


def test_a_transfer_that_began_with_a_bank_is_undone_on_every_pole(tmp_path):
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, amps=amps_for(900)).chain("c", 100, amps=amps_for(700))
    poles = [f"line.pole{phase}" for phase in (1, 2, 3)]
    for phase in (1, 2, 3):
        feeder.switch(f"pole{phase}", f"b1.{phase}", f"b2.{phase}", phases=1)
    bench = Bench(feeder.load("b2", 500).tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1").planner(tmp_path))
    bench.strike("line.a1", "line.brk_a")
    for _ in range(4):
        bench.obey()
    assert bench.commands() == ["open line.sw_a2", *(f"open {pole}" for pole in poles), "close line.tie_bc"]
    bench.ack("rejected")
    assert sorted(bench.settle()[:3]) == [f"close {pole}" for pole in poles]
    assert not {"bank-split", "healthy-load-dark"}.intersection(bench.alarms)


def test_a_breaker_of_three_poles_is_reclosed_on_all(tmp_path):
    feeder = Feeder().line("a1", "a1_in", "a1").load("a1", 100).switch("sw_a2", "a1", "a2_in").line("a2", "a2_in", "a2")
    poles = [f"line.brk_{phase}" for phase in (1, 2, 3)]
    for phase in (1, 2, 3):
        feeder.switch(f"brk_{phase}", f"src.{phase}", f"a1_in.{phase}", phases=1)
    bench = Bench(feeder.planner(tmp_path))
    for pole in poles:
        bench.trip(pole)
    bench.say("fault-location/line.a2")
    assert bench.settle() == ["open line.sw_a2", *(f"close {pole}" for pole in poles)]
    assert (bench.state.restored_kw, bench.alarms) == (100, [])
