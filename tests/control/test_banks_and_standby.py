import pytest

from tests.support.bench import Bench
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
