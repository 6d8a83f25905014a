"""Fuses in the simulated field, and the agent that is never told of them."""

import random

import pytest

from gridmend.control.events import Received
from gridmend.dss.loading.reader import load_site
from gridmend.messages.outbound import Command
from gridmend.planner import Planner
from gridmend.sim.field import Field
from tests.support.bench import Bench
from tests.support.wiring import fused_town

FUSED = ["line.spur", "line.twig", "load.street", "load.shop"]
TRUNK = ["line.a1", "line.a2", "line.a3"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return fused_town().write(tmp_path_factory.mktemp("fused"))


@pytest.fixture(scope="module")
def loaded(site):
    return Planner.open(site), load_site(site)


def test_a_fuse_blows_in_silence_and_is_replaced_with_the_repair(loaded):
    field = Field(*loaded[1])
    assert [message.topic for message in field.strike("load.farm", 10)] == ["fault-location"]
    assert field.snapshot.outage == {"load.farm"}
    assert "line.twig" not in [message.device for message in field.statuses(11)]
    assert next(it.p_kw for it in field.measurements(12) if it.device == "line.brk_a") == pytest.approx(680, rel=0.01)
    field.repair("load.farm", 20)
    assert not field.snapshot.dark_since


@pytest.mark.parametrize("seed", range(12))
def test_through_any_faults_and_repairs_the_agent_knows_what_is_dark_and_trips_nothing(loaded, seed):
    dice, bench, field = random.Random(seed), Bench(loaded[0]), Field(*loaded[1])
    zones, done = bench.network.zones, 0

    def play(messages):
        nonlocal done
        bench.feed(*(Received(message, False) for message in messages))
        for _ in range(25):
            for command in bench.all(Command)[done:]:
                done, tripped = done + 1, dict(field.targets)
                bench.feed(*(Received(message, False) for message in field.execute(command, bench.now_s)))
                assert field.targets.items() <= tripped.items(), f"{command.action} {command.device} hit a fault"
            bench.wait(1)
        assert set(bench.state.dark_zones) == {zone.name for at, zone in enumerate(zones) if at not in field.supply}

    for element in dice.choices(FUSED * 2 + TRUNK, k=7):
        if element in field.snapshot.faults:
            play(field.repair(element, bench.now_s))
        elif bench.network.zones_of(element) <= field.supply.keys():
            play(field.strike(element, bench.now_s))
    for element in dice.sample(sorted(field.snapshot.faults), len(field.snapshot.faults)):
        play(field.repair(element, bench.now_s))
    bench.ask("return-to-normal")
    play([])
    assert (bench.state.phase, len(field.supply)) == ("normal", len(zones))
