"""Reasoning about a list of steps with no solver: rehearsal against the interlocks, isolation, undoing, timing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from gridmend.control.switching.run import Run, Transfer
from gridmend.grid import interlocks
from gridmend.grid.banks import is_split, poles_of
from gridmend.grid.consequences import interruptions_in
from gridmend.grid.isolation import switches_to_isolate
from gridmend.grid.network import Network
from gridmend.grid.plan import Action, Plan, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.grid.transitions import is_moot, operate

COLD_LOAD_TOLERANCE = 0.002  # of normal demand: a larger departure from the plan is waited out or verified again
STILL_COLD = 0.02
_INVERSE: dict[Action, Action] = {"open": "close", "close": "open", "start": "stop", "stop": "start"}


@dataclass(frozen=True)
class Rehearsal:
    states: list[Snapshot]  # before the first step, then after each that may be sent
    refusal: str | None = None  # why the next one may not
    mid_bank: frozenset[int] = frozenset()  # the states in which the next step is a further pole of a bank

    def steps_to_recover(self) -> int:
        """How many steps it takes to finish a bank, and to bring back the stranded load that these steps do."""
        recovered = stranded(self.states[0]) - stranded(self.states[-1])
        stops = ((index, state) for index, state in enumerate(self.states) if index not in self.mid_bank)
        return next(index for index, state in stops if not recovered & stranded(state))


def stranded(snapshot: Snapshot) -> set[str]:
    return snapshot.dark_since.keys() - snapshot.outage


def rehearse(network: Network, snapshot: Snapshot, steps: Iterable[Step]) -> Rehearsal:
    states = [snapshot]
    mid_bank: set[int] = set()
    for step in steps:
        before = states[-1]
        reason = interlocks.refusal(network, before, step.device, step.action, step.value, step.then_open)
        if reason is None and is_moot(network, before, step):
            reason = f"{step.device} has been moved already"
        if reason is None:
            after = operate(network, before, step.device, step.action, step.value)
            if picks_up(before, after) and stranded(before) <= stranded(after) and switches_to_isolate(network, before):
                reason = "isolation is not complete"
        if reason:
            return Rehearsal(states, f"`{step.action} {step.device}` is barred: {reason}", frozenset(mid_bank))
        if step.purpose != "isolate" and is_split(network, before, step.device):
            mid_bank.add(len(states) - 1)
        states.append(after)
    return Rehearsal(states, None, frozenset(mid_bank))


def up_to_the_trial(network: Network, snapshot: Snapshot, plan: Plan, on_trial: set[int]) -> Plan:
    """A release allows one close. What the plan would pick up after it needs a release of its own."""
    if not on_trial:
        return plan
    rehearsal = rehearse(network, snapshot, plan.steps)
    for count, state in enumerate(rehearsal.states):
        if count in rehearsal.mid_bank:
            continue
        rest = {zone for step in plan.steps[count:] for zone in network.zones_of(step.device)}
        if count and on_trial & rest and on_trial & feeds(network, state).keys() and not stranded(state):
            steps = plan.steps[:count]
            restored = {"restored_kw": steps[-1].restored_kw, "restored_customers": steps[-1].restored_customers}
            cuts = interruptions_in(network, rehearsal.states[: count + 1], steps)
            return plan.model_copy(update={"steps": steps, "interruptions": cuts, **restored})
    return plan


def picks_up(before: Snapshot, after: Snapshot) -> bool:
    return not before.outage.isdisjoint(before.dark_since.keys() - after.dark_since.keys())


def permitted(network: Network, snapshot: Snapshot, wanted: Iterable[Step]) -> tuple[list[Step], Snapshot]:
    """Those of the steps that may be sent, timed from now, and the state that they leave."""
    steps: list[Step] = []
    for step in wanted:
        rehearsal = rehearse(network, snapshot, [step])
        if not rehearsal.refusal:
            snapshot = rehearsal.states[-1]
            at_s = (len(steps) + 1) * network.site.policy.step_s
            steps.append(step.model_copy(update={"at_s": at_s, "restored_kw": snapshot.restored_kw(network)}))
    return steps, snapshot


def isolating(devices: Iterable[str], why: str) -> list[Step]:
    return [Step(at_s=0, device=device, action="open", purpose="isolate", why=why) for device in devices]


def undoing(network: Network, snapshot: Snapshot, transfer: Transfer) -> tuple[list[Step], Snapshot] | None:
    """Steps that bring cut-off load back by retracing the transfer, or else by only closing what it opened."""
    planned, first = transfer.run.plan.steps, transfer.first
    while first and planned[first - 1].device in poles_of(network, planned[transfer.first].device):
        first -= 1  # it was the last pole that cut the load off
    made = planned[first : transfer.run.sent]
    back = [
        _inverse(network, step, transfer)
        for step in reversed(made)
        if (step.action in _INVERSE and step.device not in network.capacitors) or step.action == "group"
    ]
    for wanted in (back, [step for step in back if step.action in ("close", "start")]):
        steps, after = permitted(network, snapshot, wanted)
        if stranded(after) < stranded(snapshot):
            return steps, after
    return None


def _inverse(network: Network, step: Step, transfer: Transfer) -> Step:
    undo = Step(
        at_s=0,
        device=step.device,
        action=_INVERSE.get(step.action, "group"),
        purpose="transfer",
        why="undo the transfer",
    )
    if step.action != "group":
        return undo
    return undo.model_copy(update={"value": Snapshot(groups=transfer.groups_before).group(network, step.device)})


def retimed(network: Network, steps: Sequence[Step], after_s: float = 0.0) -> tuple[Step, ...]:
    """The same steps at the same intervals, with the first as soon as can be after `after_s`."""
    shift_s = after_s + network.site.policy.step_s - steps[0].at_s
    first, *rest = (step.model_copy(update={"at_s": step.at_s + shift_s}) for step in steps)
    return first.model_copy(update={"wait_s": 0.0}), *rest


def earliest_s(network: Network, run: Run, snapshot: Snapshot) -> float | None:
    """When the next step may go, if it counts on cold load having decayed by its planned time."""
    step, curve = run.remaining[0], network.site.cold_load
    due_s = run.origin_s + step.at_s + run.lag_s
    decays = (
        curve.factor(pickup.dark_s, snapshot.now_s - pickup.at_s) - curve.factor(pickup.dark_s, due_s - pickup.at_s)
        for pickup in set(snapshot.pickups.values())
    )
    return due_s if step.wait_s or any(decay > COLD_LOAD_TOLERANCE for decay in decays) else None


def has_gone_colder(network: Network, snapshot: Snapshot, late_s: float) -> bool:
    """Whether load that is picked up now draws more than it would have `late_s` ago."""
    curve = network.site.cold_load
    dark_for_s = {snapshot.now_s - since for load, since in snapshot.dark_since.items() if load in snapshot.outage}
    return any(
        curve.factor(dark_s) - curve.factor(max(0.0, dark_s - late_s)) > COLD_LOAD_TOLERANCE for dark_s in dark_for_s
    )


def cooler_at_s(network: Network, snapshot: Snapshot, after_s: float) -> float | None:
    """When the cold load of this state will have decayed markedly, if there is any to speak of."""
    curve = network.site.cold_load
    cold = [load for load in snapshot.pickups if snapshot.cold_factor(network, load) > curve.settled + STILL_COLD]
    if not cold:
        return None
    return max(snapshot.now_s, *(snapshot.pickups[load].at_s + curve.hold_s for load in cold)) + after_s + curve.decay_s


def with_allowance(snapshot: Snapshot, allowance_s: float) -> Snapshot:
    """The snapshot as if the outage had begun earlier, so that a plan made for it also holds when it runs late."""
    earlier = {load: since - allowance_s for load, since in snapshot.dark_since.items() if load in snapshot.outage}
    return replace(snapshot, dark_since={**snapshot.dark_since, **earlier})
