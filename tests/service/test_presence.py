from gridmend.grid.site import Policy
from gridmend.service.presence import ANNOUNCE_EVERY_S, Presence


def started(run_id, now_s, previous=None):
    presence = Presence(Policy(ack_timeout_s=10, operate_timeout_s=60), run_id, previous, now_s)
    presence.connected(now_s)
    return presence


def test_a_lone_agent_announces_itself_at_once_and_then_now_and_again():
    agent = started("a", 100)
    claim = agent.tick(100)
    agent.hear(claim, 100, retained=False)
    assert claim.online
    assert agent.tick(101) is None
    assert agent.tick(100 + ANNOUNCE_EVERY_S).instance == claim.instance


def test_a_newcomer_yields_to_a_standing_claim_even_if_its_own_clock_is_behind():
    first, second = started("a", 100), started("b", 50)
    second.hear(first.tick(100), 50, retained=True)
    assert second.rival == first.instance
    assert second.tick(51) is None


def test_of_two_that_claim_together_exactly_the_elder_stays_and_says_so_again():
    elder, younger = started("z", 100), started("a", 100.001)
    for claim in [younger.tick(101), elder.tick(101)]:
        elder.hear(claim, 101, retained=False)
        younger.hear(claim, 101, retained=False)
    assert (elder.rival, younger.rival) == (None, elder.instance)
    assert elder.tick(101).online


def test_an_agent_that_was_cut_off_yields_to_the_one_that_took_over():
    elder, younger = started("a", 100), started("b", 200)
    elder.tick(100)
    elder.connected(400)
    elder.hear(younger.tick(399), 400, retained=True)
    assert elder.rival == younger.instance


def test_its_own_claim_from_before_a_power_cut_is_no_rival_but_a_live_clone_is():
    before, after = started("a", 100), started("b", 200, previous="a")
    after.hear(before.tick(100), 200, retained=True)
    assert after.tick(200).online
    after.hear(before.tick(200), 200, retained=False)
    assert after.rival == before.instance


def test_a_claim_that_nobody_has_renewed_for_long_is_no_rival():
    agent = started("b", 1000)
    agent.hear(started("a", 100).tick(100), 1000, retained=True)
    assert agent.tick(1000).online


def test_a_late_will_is_answered_at_once():
    agent = started("b", 200)
    agent.tick(200)
    agent.hear(started("a", 100).status(100, online=False), 201, retained=False)
    assert agent.tick(201).online


def test_it_takes_over_only_after_listening_for_as_long_as_a_command_can_last():
    first, second = started("a", 100), started("b", 200)
    claim = first.tick(200)
    second.hear(claim, 200, retained=True)
    second.connected(300)
    second.tick(369)
    assert second.rival
    second.tick(370)
    second.connected(371)
    second.hear(claim, 371, retained=True)
    assert second.tick(371).instance == second.instance
