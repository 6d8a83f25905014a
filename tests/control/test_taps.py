"""A regulator that the agent takes off its local control, and hands back."""

import pytest

from tests.support.bench import Bench
from tests.support.feeders import Feeder


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    """a2 is within its voltage limits from feeder b only if the regulator is raised."""
    feeder = Feeder().chain("a", 100, 1500).switch("brk_b", "src", "b0")
    feeder.add(
        "new transformer.reg phases=3 windings=2 buses=[b0 b1] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01",
        "new regcontrol.reg transformer=reg winding=2 vreg=120 band=2 ptratio=60",
    )
    feeder.line("long", "b1", "b2", km=20).tie("tie", "b2", "a2")
    remote = ["line.brk_*", "line.sw_*", "line.tie", "transformer.reg"]
    return feeder.planner(tmp_path_factory.mktemp("weak"), devices={"remote": remote})


def tapping(planner):
    bench = Bench(planner)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    assert bench.commands() == ["open line.sw_a2", "tap transformer.reg"]
    return bench, bench.plan.steps[0].value


def test_a_tap_is_done_when_the_regulator_reports_that_position(weak):
    bench, tap = tapping(weak)
    bench.say("tap-status/transformer.reg", tap=tap - 1)
    assert bench.commands() == []
    bench.say("tap-status/transformer.reg", tap=tap)
    assert (bench.obey_all(), bench.state.taps) == (["close line.tie"], {"transformer.reg": tap})


def test_the_return_to_normal_hands_it_back(weak):
    bench, _ = tapping(weak)
    bench.obey_all()
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    assert "auto transformer.reg" in bench.obey_all()
    assert (bench.state.phase, bench.state.taps) == ("normal", {})


def test_an_unanswered_hand_back_is_in_doubt_only_until_the_regulator_reports(weak):
    bench, tap = tapping(weak)
    bench.obey_all()
    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    while bench.commands() != ["auto transformer.reg"] and bench.state.command_id:
        bench.obey()
    bench.wait(71)
    assert "position-unknown" in bench.alarms
    bench.say("tap-status/transformer.reg", tap=tap)
    assert "position-unknown" not in bench.alarms
