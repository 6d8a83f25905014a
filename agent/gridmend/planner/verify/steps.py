"""Verifies steps that are given, and not searched for."""

from collections.abc import Sequence

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.interlocks import refusal
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.screen.screen import Screens
from gridmend.planner.verify.trial import Failure, Move, Trial
from gridmend.planner.verify.verifier import Verifier


def first_failure(
    linear: LinearNetwork,
    screens: Screens,
    flow: PowerFlow,
    snapshot: Snapshot,
    variants: Sequence[Snapshot],
    steps: Sequence[Step],
) -> Failure | None:
    """The interlocks judge the state as it is known, and the power flow each variant of its unknown positions."""
    moves = [Move.of(step) for step in steps]
    for move in moves:
        if why := refusal(linear.network, snapshot, move.device, move.action, move.value, move.then_open):
            return Failure(why, move)
        snapshot = operate(linear.network, snapshot, move.device, move.action, move.value)
    for variant in variants:
        verifier = Verifier(linear, flow, variant)
        verifier.screened(screens.around(variant, (step.device for step in steps)))
        trial = Trial(verifier)
        for move, step in zip(moves, steps, strict=True):
            if failure := trial.attempt(move, trial.next_s + step.wait_s):
                return failure
        if failure := trial.finish():
            return failure
    return None
