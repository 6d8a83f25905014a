"""What a successor takes from a replica, and from what it has overheard."""

from dataclasses import replace

import pytest

from gridmend.control.controller import Controller
from gridmend.dss.loading.reader import load_site
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import SwitchStatus
from gridmend.service.standby.replica import Overheard, pack, unpack
from gridmend.sim.demo_site import DEMO_SITE


@pytest.mark.parametrize(("last_heard", "replayed_s"), [(100, [105, 109, 115]), (109, [115]), (None, [109, 115])])
def test_only_what_came_after_the_replica_is_played_onto_it(last_heard, replayed_s):
    overheard = Overheard()
    for at_s in (100, 105, 109, 115):
        overheard.add(SwitchStatus(ts=timestamp(at_s), device="line.a", state="open"), at_s, at_s, 110)
    overheard.forget_up_to(last_heard, replica_heard_s=110)
    _, *events = overheard.catch_up("run", since_s=110, now_s=120)
    assert [(event.message.ts_s, at_s) for event, at_s in events] == [(it, max(it, 110)) for it in replayed_s]


def test_a_replica_that_is_damaged_or_of_another_model_is_not_taken_for_whole():
    network = load_site(DEMO_SITE)[0]
    packed = pack(Controller(network).checkpoint())
    assert unpack(network, packed)[1] is None
    for spoilt in (packed[:-40], "?", pack("[]"), pack('{"format": 3}')):
        assert unpack(network, spoilt) == (None, "the replica is damaged, or from a later version")
    manual = {name: replace(switch, remote=False) for name, switch in network.switches.items()}
    assert "another model" in unpack(replace(network, switches=manual), packed)[1]
