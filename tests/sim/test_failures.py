"""The seeded failure simulation, and that it notices when an interlock is taken out."""

from pathlib import Path

import pytest
from gridmend.control.commands import Sent
from gridmend.control.faults import Faults

from gridmend.dss.loading.reader import load_site
from gridmend.grid import isolation
from gridmend.planner import Planner
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.failures.plans import CachedPlanner
from gridmend.sim.failures.trial import run_trial

HAMLET = Path(__file__).parent / "hamlet" / "site.toml"


def verdicts(site, seeds):
    network, flow = load_site(site)
    planner = CachedPlanner(network, Planner.open(site))
    return (run_trial(network, flow, planner, seed) for seed in seeds)


@pytest.mark.parametrize(("site", "seeds"), [(HAMLET, 80), (DEMO_SITE, 15)], ids=["hamlet", "demo"])
def test_the_rules_hold_and_restoration_finishes(site, seeds):
    found = list(verdicts(site, range(seeds)))
    assert [f"seed {verdict.seed}: {verdict.failure}" for verdict in found if verdict.failure] == []
    assert sum(verdict.commands for verdict in found) > 3 * seeds


def test_a_seed_always_plays_the_same():
    first, again = verdicts(HAMLET, [7, 7])
    assert first.transcript == again.transcript


def take_silence_for_a_refusal(patch):
    patch.setattr(Sent, "_time_out", lambda sent, *_: setattr(sent, "state", "not-done"))


def ignore_faults(patch):
    patch.setattr(isolation, "faulted_area", lambda *_: frozenset())


def ignore_what_tags_cover(patch):
    patch.setattr(isolation, "guarded_zones", lambda *_: {})


def need_no_location(patch):
    patch.setattr(Faults, "within", lambda *_: ["anything"])
    patch.setattr(Faults, "infer", lambda *_: None)


@pytest.mark.parametrize(
    ("sabotage", "rule", "first_seed"),
    [
        (ignore_faults, "rule 1", 0),
        (take_silence_for_a_refusal, "rule 2", 491),
        (ignore_what_tags_cover, "rule 7", 359),
        (need_no_location, "rule 8", 0),
    ],
)
def test_it_fails_without_an_interlock(monkeypatch, sabotage, rule, first_seed):
    """The search starts where it last ended, to be quick; from elsewhere it can take minutes."""
    sabotage(monkeypatch)
    assert any(rule in (verdict.failure or "") for verdict in verdicts(HAMLET, range(first_seed, first_seed + 3000)))
