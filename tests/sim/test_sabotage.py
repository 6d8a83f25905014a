"""The failure simulation must notice when any one rule is taken out of the agent."""

from dataclasses import replace

import pytest

from gridmend.control.facts.clocks import Clocks, Stamp
from gridmend.control.facts.contacts import Contacts
from gridmend.control.incidents import Incidents
from gridmend.control.reasons import causes, hazards
from gridmend.control.reasons.picture import Picture
from gridmend.control.switching import dispatch
from gridmend.control.switching.advice import Advice
from gridmend.control.switching.commands import Commands
from gridmend.control.trips.loading import Loading
from gridmend.control.trips.locating import Evidence
from gridmend.grid import isolation
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.forecast import Forecast
from gridmend.planner.protection.rule import ProtectionRule
from gridmend.planner.verify import verifier
from gridmend.sim.failures import setting
from gridmend.sim.failures.trial import verdicts


def drop_reasons(patch, *codes):
    reasons = Picture._reasons
    patch.setattr(Picture, "_reasons", lambda *given: (it for it in reasons(*given) if it.code not in codes))


def ignore_faults(patch):
    patch.setattr(isolation, "faulted_area", lambda *_: frozenset())
    drop_reasons(patch, "faulted")


def take_silence_for_a_refusal(patch):
    patch.setattr(Commands, "_time_out", lambda _commands, _turn, sent, _device: setattr(sent, "state", "not-done"))


def ignore_limits(patch):
    patch.setattr(verifier.Verifier, "complaint", lambda *_: None)


def ignore_measurements(patch):
    patch.setattr(Loading, "applied", lambda _loading, _network, snapshot: snapshot)


def ignore_signs_of_life(patch):
    drop_reasons(patch, "unit-running")
    patch.setattr(hazards, "mismatches", lambda *_: [])


def forget_what_was_restored(patch):
    patch.setattr(Snapshot, "restored", property(lambda _: frozenset(), lambda *_: None))


def leave_moved_load_dark(patch):
    drop_reasons(patch, "transfer")


def ignore_what_tags_cover(patch):
    patch.setattr(isolation, "guarded_zones", lambda *_: {})
    drop_reasons(patch, "tagged")


def operate_whatever_is_remote(patch):
    patch.setattr(Snapshot, "why_inoperable", lambda _, network, name: None if name in network.remote else "is manual")


def restore_what_others_opened(patch):
    patch.setattr(causes, "_why_switched_off", lambda _: ("released", "is taken as released"))


def keep_old_evidence(patch):
    patch.setattr(Evidence, "_belongs", lambda *_: True)


def trust_every_clock(patch):
    take_position = Contacts.take_position

    def in_order_of_ts(contacts, state, stamp):
        if stamp.ts_s >= contacts.reported_ts_s:
            take_position(contacts, state, replace(stamp, arrived_s=stamp.ts_s))

    patch.setattr(Contacts, "take_position", in_order_of_ts)
    patch.setattr(Stamp, "latest_s", property(lambda stamp: stamp.ts_s))


def compare_no_clocks(patch):
    patch.setattr(Clocks, "compare", lambda *_, **__: False)


def let_no_permission_lapse(patch):
    patch.setattr(Incidents, "_lapse_if_idle", lambda *_: None)
    patch.setattr(Incidents, "_lapse", lambda *_: None)


def ignore_stuck_breakers(patch):
    patch.setattr(Contacts, "is_extent_unknown", False)


def ignore_reach(patch):
    patch.setattr(ProtectionRule, "gaps", lambda *_: ())


def promise_the_evening(patch):
    patch.setattr(Forecast, "broken_peaks", lambda *_: [])


def leave_the_loop_closed(patch):
    patch.setattr(
        dispatch,
        "open_the_loop",
        lambda picture: picture.memory.work.give_up(picture.turn, "") if picture.memory.work.loop else None,
    )


def hold_what_the_crew_opens(patch):
    patch.setattr(causes, "_isolates", lambda *_: False)
    patch.setattr(Advice, "to_be_opened", property(lambda _: set(), lambda *_: None), raising=False)


@pytest.mark.parametrize(
    ("sabotage", "kind", "first_seed"),
    [
        (ignore_faults, "rule-1-", 0),
        (take_silence_for_a_refusal, "rule-2-", 1384),
        (ignore_limits, "rule-3-", 15),
        (ignore_measurements, "rule-3-", 18),
        (ignore_signs_of_life, "rule-4-", 128),
        (forget_what_was_restored, "rule-5-", 346),
        (leave_moved_load_dark, "rule-6-", 1),
        (ignore_what_tags_cover, "rule-7-tagged-zone", 23),
        (operate_whatever_is_remote, "rule-7-inoperable", 48),
        (restore_what_others_opened, "rule-8-", 27),
        (keep_old_evidence, "rule-9-", 253),
        (trust_every_clock, "rule-10-opening-ignored", 3464),
        (compare_no_clocks, "rule-10-no-clock-alarm", 81),
        (let_no_permission_lapse, "rule-11-", 3),
        (ignore_stuck_breakers, "unknown-extent", 1),
        (ignore_reach, "rule-12-blind-spot", 14),
        (promise_the_evening, "outlook", 65),
        (leave_the_loop_closed, "rule-2-lasting-loop", 62),
        (hold_what_the_crew_opens, "crew-order-falls-short", 94),
    ],
)
def test_it_fails_without_any_one_rule(monkeypatch, sabotage, kind, first_seed):
    """The search starts where it last ended, to be quick; from elsewhere it can take minutes."""
    if kind == "rule-5-":  # the greedy planner never moves load, so it is not tempted
        monkeypatch.setattr(setting, "REAL_PLANNER_SHARE", 1)
    with monkeypatch.context() as patch:
        sabotage(patch)
        seeds = range(first_seed, first_seed + 3000)
        found = next((verdict for verdict in verdicts(seeds) if (verdict.kind or "").startswith(kind)), None)
    assert found
    assert [verdict.failure for verdict in verdicts([found.seed])] == [None]
