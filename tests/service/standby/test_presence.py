"""Which agent is active, and whether its successor has its state."""

import pytest

from gridmend.grid.site import Policy
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import AgentStatus, Replica
from gridmend.service.standby.presence import Past, Presence


def started(run_id, now_s=100, **past):
    return Presence(Policy(), run_id, Past(**past), now_s)


def commanding(run_id="a", now_s=100, **past):
    agent = started(run_id, now_s, **past)
    agent.claim(now_s)
    agent.revise()
    return agent


def replica_of(agent):
    fields = {"instance": agent.instance, "epoch": agent.epoch, "revision": agent.revision}
    return Replica(ts=timestamp(100), checkpoint="state", **fields)


def tell(agent, *messages, retained=False):
    for message in messages:
        agent.hear(message, 100, retained=retained)


def wait_for_takeover(agent, limit_s=200):
    """The seconds of silence that it took, and the outcome."""
    agent.renew(100)
    return next(((s, found) for s in range(limit_s) if (found := agent.take_over_if_due(100 + s))), None)


def test_a_claim_holds_only_while_it_keeps_coming_back():
    agent = started("a")
    claim = agent.claim(100)
    assert not agent.holds_claim(100)
    agent.hear(claim, 105, retained=False)
    assert (agent.holds_claim(106), agent.holds_claim(106.1), agent.holds_claim(99)) == (True, False, False)
    old = agent.claim(107)
    agent.renew(107)
    agent.hear(old, 107, retained=True)
    assert not agent.holds_claim(107)


def test_a_newcomer_stands_by_even_if_its_own_clock_is_behind():
    active, second = commanding(), started("b", 50)
    tell(second, active.claim(100), retained=True)
    assert second.rival == active.instance
    tell(active, second.sign_of_life(50))
    assert active.claim(101).standby == "behind"
    tell(second, replica_of(active))
    tell(active, second.sign_of_life(51))
    assert [active.claim(now_s).standby for now_s in (109, 111)] == ["ready", None]


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_that_claim_together_exactly_the_elder_stays_whatever_the_others_will_says(order):
    elder, younger = started("z", 100), started("a", 100.001)
    for message in [*[younger.claim(100), elder.claim(100)][::order], younger.farewell(100, is_will=True)]:
        tell(elder, message)
        tell(younger, message)
    assert (elder.rival, younger.rival, elder.is_due(100)) == (None, elder.instance, True)


@pytest.mark.parametrize(("has_died", "silent_s"), [(False, 10), (True, 1)])
def test_a_standby_with_the_last_replica_takes_over_in_a_new_epoch(has_died, silent_s):
    active, standby = commanding(epoch=6), started("b")
    replica, claim, will = replica_of(active), active.claim(100), active.farewell(100, is_will=True)
    tell(standby, replica, claim, *[will] * has_died)
    assert wait_for_takeover(standby) == (silent_s, (active.instance, replica, None, 100))
    tell(standby, replica, will if has_died else claim, retained=True)
    tell(standby, will)
    tell(active, standby.claim(111))
    assert (standby.rival, standby.epoch, active.rival) == (None, 8, standby.instance)


@pytest.mark.parametrize("replica", ["none", "older", "empty"])
def test_without_the_last_replica_it_waits_as_long_as_a_command_can_last_and_says_what_it_lacks(replica):
    active, standby = commanding(), started("b")
    older = replica_of(active)
    active.revise()
    empty = replica_of(active).model_copy(update={"checkpoint": ""})
    tell(standby, *{"none": [], "older": [older], "empty": [older, empty]}[replica], active.claim(100))
    tell(standby, active.farewell(100, is_will=True))
    silent_s, succession = wait_for_takeover(standby)
    assert (silent_s, succession.replica, "replica" in succession.lacks) == (70, None, True)


def test_it_gives_way_again_if_the_silent_agent_speaks_before_it_has_been_cut_off():
    active, standby = commanding(), started("b")
    tell(standby, replica_of(active), active.claim(100))
    wait_for_takeover(standby)
    active.revise()
    tell(standby, replica_of(active), active.claim(110), retained=True)
    assert (standby.rival, standby.holds_claim(110)) == (active.instance, False)
    assert wait_for_takeover(standby)[1].replica.revision == 2


def test_a_standby_that_was_frozen_has_heard_no_silence():
    active, standby = commanding(), started("b")
    tell(standby, replica_of(active), active.claim(100))
    assert standby.take_over_if_due(1000) is None


def test_a_restart_goes_on_from_its_own_journal_but_a_live_clone_is_a_rival():
    before, after = commanding(), started("b", run_ids=frozenset("a"), epoch=1)
    tell(after, replica_of(before), before.claim(100), retained=True)
    tell(after, before.farewell(100, is_will=True))
    assert (after.rival, after.claim(100).epoch) == (None, 2)
    tell(after, before.claim(101))
    assert after.rival == before.instance


def test_a_restart_does_not_go_on_from_its_own_journal_if_another_has_commanded_since():
    other, back = commanding("b", epoch=1), started("c", run_ids=frozenset("a"), epoch=1)
    tell(back, other.farewell(100, is_will=True), replica_of(other), retained=True)
    assert wait_for_takeover(back) == (0, (other.instance, replica_of(other), None, 100))


def test_a_broker_that_comes_back_with_an_old_replica_does_not_set_the_journal_back():
    old, back = commanding("b"), started("c", run_ids=frozenset("a"), epoch=5)
    tell(back, old.claim(100), replica_of(old), retained=True)
    assert wait_for_takeover(back) == (10, (old.instance, None, None, 100))


def test_a_standby_that_restarts_beside_an_empty_broker_knows_that_it_lacks_the_state():
    assert wait_for_takeover(started("b", was_standby=True))[1].lacks


def test_an_agent_of_the_first_release_is_given_way_to_and_leaves_no_state():
    agent = started("b")
    tell(agent, AgentStatus(ts=timestamp(100), online=False, instance="stopped"), retained=True)
    assert agent.rival is None
    tell(agent, AgentStatus(ts=timestamp(100), online=True, instance="running"))
    assert wait_for_takeover(agent)[1].lacks
