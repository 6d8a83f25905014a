"""The seeded failure simulation."""

import subprocess
import sys

import pytest

from gridmend.sim.failures.networks import HAMLET_SITE, RANDOM_NETWORKS
from gridmend.sim.failures.standby import Standby
from gridmend.sim.failures.trial import verdict_of, verdicts

NETWORKS = RANDOM_NETWORKS + 2
SEEDS_EACH = 25
FIRST_TAKEOVER = 62  # where the search last ended


@pytest.mark.parametrize("network", range(NETWORKS))
def test_the_rules_hold_and_restoration_finishes(network):
    """Each case takes the seeds of one network, so that no process loads them all."""
    found = list(verdicts(range(network, NETWORKS * SEEDS_EACH, NETWORKS)))
    assert [f"seed {one.seed}: {one.kind}: {one.failure}" for one in found if one.kind] == []
    assert sum(one.commands for one in found) > 2 * SEEDS_EACH


def test_a_seed_plays_the_same_after_other_seeds_and_without_its_transcript():
    first = verdict_of(14, transcript=True)
    quiet = [*verdicts([30, 46, 14])][-1]
    assert (quiet.commands, quiet.kind, quiet.transcript) == (first.commands, first.kind, [])
    assert verdict_of(14, transcript=True) == first


def test_a_seed_plays_the_same_in_another_process():
    line = [sys.executable, "-m", "gridmend.sim.failures", str(HAMLET_SITE), "--first", "7", "--seeds", "1"]
    printed = subprocess.run(line, capture_output=True, text=True, check=False).stdout
    transcript = verdict_of(7, HAMLET_SITE, transcript=True).transcript
    assert any("COMMAND" in line for line in transcript)
    assert printed.startswith("\n".join(transcript))


def test_it_notices_a_standby_that_takes_over_with_the_state_of_long_ago(monkeypatch):
    follow = Standby.follow
    monkeypatch.setattr(Standby, "follow", lambda it, **kind: None if it.replica else follow(it, **kind))
    failed = next(verdict for verdict in verdicts(range(FIRST_TAKEOVER, FIRST_TAKEOVER + 1000)) if verdict.kind)
    monkeypatch.undo()
    sound = verdict_of(failed.seed, transcript=True)
    assert (sound.kind, any("TAKEOVER" in line for line in sound.transcript)) == (None, True)
