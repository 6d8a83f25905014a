"""Approval of part of a plan, and a stricter mode for one feeder."""

import pytest

from tests.support.bench import Bench
from tests.support.feeders import Feeder, amps_for

WHOLE = ["open line.sw_a2", "open line.sw_b2", "close line.tie_bc", "close line.tie_ab"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """To take on a2, feeder b must hand b2 to feeder c. Feeder d has no part in it."""
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 400, amps=amps_for(960)).chain("c", 100).chain("d", 50, 50)
    feeder.tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1").add("edit load.b2 numcust=40")
    return feeder.planner(tmp_path_factory.mktemp("site"), priority={"load.b2": 3})


def struck(site, *feeder_modes, **policy):
    bench = Bench(site, **policy)
    for breaker, mode in feeder_modes:
        bench.ask("set-mode", device=breaker, mode=mode)
    bench.strike("line.a1", "line.brk_a")
    return bench


def approve(bench, through_step=None):
    return bench.ask("approve", plan_id=bench.state.plan_id, through_step=through_step)


def test_a_proposal_says_who_would_lose_supply_and_what_comes_nearest_its_limit(site):
    plan = struck(site, mode="advisory").plan
    (cut,) = plan.interruptions
    assert (cut.from_step, cut.to_step, cut.dark_s) == (2, 3, 2)
    assert (cut.kw, cut.customers, cut.priority_loads, cut.zones) == (400, 40, ("load.b2",), ("b2_in",))
    assert (plan.steps[-1].loading_at, plan.steps[-1].loading) == ("line.brk_b", pytest.approx(800 / 960, abs=0.01))


def test_isolation_alone_and_then_step_by_step(site):
    bench = struck(site, mode="advisory")
    plan_id = bench.state.plan_id
    assert approve(bench, bench.plan.isolating_steps) == f"kim approved plan {plan_id} up to step 1."
    assert bench.settle(120) == WHOLE[:1]
    assert (bench.state.phase, bench.state.waiting) == (
        "awaiting-approval",
        f"for approval of step 2 of plan {plan_id}",
    )
    assert "approve up to step 3" in approve(bench, 2)
    assert "approved already" in approve(bench, 1)
    assert "has only 4 steps" in approve(bench, 5)
    approve(bench, 3)
    assert (bench.settle(), bench.plan.approved_through) == (WHOLE[1:3], 3)
    bench.restart()
    bench.reconnect()
    assert bench.settle() == []
    approve(bench)
    assert (bench.settle(), bench.plan.plan_id, bench.plan.status) == (WHOLE[3:], plan_id, "completed")


def test_a_part_is_checked_again_and_its_approval_covers_the_undoing_of_its_transfer(site):
    bench = struck(site, mode="advisory")
    approve(bench, 3)
    bench.obey()
    bench.obey()
    bench.ack("rejected")
    assert bench.settle() == [*WHOLE[:3], "close line.sw_b2"]


def test_the_rest_is_void_once_the_field_no_longer_allows_it(site):
    bench = struck(site, mode="advisory")
    plan_id = bench.state.plan_id
    approve(bench, 1)
    bench.settle()
    bench.status("line.tie_ab", tagged=True)
    assert "is not awaiting approval" in bench.ask("approve", plan_id=plan_id)
    assert bench.settle() == []


@pytest.mark.parametrize(("breaker", "unasked"), [("line.brk_a", []), ("line.brk_c", WHOLE[:1]), ("line.brk_d", WHOLE)])
def test_a_plan_that_touches_an_advisory_feeder_waits_for_approval(site, breaker, unasked):
    bench = struck(site, (breaker, "advisory"))
    assert bench.settle() == unasked
    if unasked != WHOLE:
        approve(bench)
        assert unasked + bench.settle() == WHOLE


def test_nothing_is_switched_on_a_feeder_that_is_off_until_it_has_the_sites_mode_again(site):
    bench = struck(site, ("line.brk_a", "off"))
    assert (bench.settle(), bench.state.feeder_modes) == ([], {"line.brk_a": "off"})
    assert "feeder-off" in bench.reasons("a2")
    bench.ask("set-mode", device="line.brk_a", mode="automatic")
    assert (bench.settle(), bench.state.feeder_modes, bench.state.mode) == (WHOLE, {}, "automatic")


def test_a_feeder_that_is_off_is_not_used_to_restore_another(site):
    bench = struck(site, ("line.brk_b", "off"))
    assert bench.settle() == WHOLE[:1]
    assert "for which the agent is off" in bench.plan.dark[-1].why


def test_switching_a_feeder_off_never_leaves_its_healthy_load_dark(site):
    bench = struck(site)
    bench.obey()
    bench.obey()
    assert bench.commands() == WHOLE[:3]
    bench.ask("set-mode", device="line.brk_b", mode="off")
    assert (bench.settle(), bench.state.dark_zones) == ([], ("a1_in", "a2_in"))

    bench = struck(site)
    bench.obey()
    bench.ask("set-mode", device="line.brk_b", mode="off")
    bench.settle()
    assert bench.state.dark_zones == ("a1_in", "a2_in")


def test_no_feeder_is_freer_than_the_site_and_only_a_breaker_heads_one(site):
    bench = Bench(site, mode="advisory")
    assert "the stricter counts" in bench.ask("set-mode", device="line.brk_a", mode="automatic")
    assert "heads no feeder" in bench.ask("set-mode", device="line.tie_ab", mode="off")
    bench.strike("line.a1", "line.brk_a")
    assert bench.settle() == []
