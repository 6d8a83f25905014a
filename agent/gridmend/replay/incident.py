"""The record of one incident, from which summaries and reports are made. Its times are seconds since the trip."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from itertools import pairwise
from typing import Literal, NamedTuple

from gridmend.grid.network import Network
from gridmend.grid.plan import Action, Plan, Step, operation_in_words
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import supplied_loads
from gridmend.grid.transitions import operate

MILESTONES_S = (60, 180, 300)
CURVE_POINTS = 40  # between two changes of state, enough for a smooth cold-load decay

EntryKind = Literal["trip", "fault", "field", "plan", "command", "operator", "notice", "alarm"]


class Entry(NamedTuple):
    """A line of the timeline."""

    at_s: float
    kind: EntryKind
    text: str


class Sample(NamedTuple):
    """A point of the load curve. A change of state gives two points with one time: before it, and after."""

    at_s: float
    restored_kw: float  # the normal load of the outage that is supplied
    demand_kw: float  # what that load draws, cold load included
    customers: int


class Operation(NamedTuple):
    """A command that was carried out, and the AC power flow after it."""

    at_s: float
    device: str
    action: Action
    value: int | None
    why: str
    restored_kw: float
    voltage_min_pu: float | None
    loading: float | None

    @property
    def operation(self) -> str:
        return operation_in_words(self.action, self.value)


class Milestone(NamedTuple):
    within_s: int
    restored_kw: float
    customers: int


@dataclass(frozen=True)
class Incident:
    began_at: datetime | None  # None for a plan that was not carried out
    duration_s: float  # the span of `samples` and of `customer_minutes_lost`; it covers every milestone
    faults: tuple[str, ...]
    tripped: tuple[str, ...]
    before: Snapshot  # after the trip, before the first command
    after: Snapshot  # once restoration has gone as far as it went, before any return to normal
    outage_kw: float
    outage_customers: int
    restored_kw: float  # in `after`
    restored_customers: int
    still_dark_kw: float  # of the outage, when the record ends
    still_dark_customers: int
    last_supply_s: float | None  # when the last of it had supply again, if none is still dark
    customer_minutes_lost: float  # healthy load that was moved and load that stays dark count too
    milestones: tuple[Milestone, ...]
    samples: tuple[Sample, ...]
    operations: tuple[Operation, ...]
    timeline: tuple[Entry, ...]
    plans: tuple[Plan, ...]  # in the order in which they were made

    def clock(self, at_s: float, zone: tzinfo) -> datetime | None:
        return self.began_at and (self.began_at + timedelta(seconds=at_s)).astimezone(zone)


class _State(NamedTuple):
    at_s: float
    snapshot: Snapshot
    dark: frozenset[str]  # the loads that had supply before the incident and now have none


class Recorder:
    """Follows an incident as it unfolds."""

    def __init__(self, network: Network, healthy: Snapshot, trip_s: float, began_at: datetime | None = None) -> None:
        """`healthy` is the state before the trip, and `trip_s` the time of the trip on the snapshots' clock."""
        self._network, self._trip_s, self._began_at = network, trip_s, began_at
        self._supplied = frozenset(supplied_loads(network, healthy))
        self._states: list[_State] = []
        self._outage_kw: dict[str, float] = {}
        self._faults: set[str] = set()
        self._tripped: set[str] = set()
        self._healthy = self._before = self._after = healthy
        self._operations: list[Operation] = []
        self._timeline: list[Entry] = []
        self._plans: list[Plan] = []

    def observe(self, snapshot: Snapshot) -> None:
        """Take note of the state from `snapshot.now_s` on."""
        dark = self._supplied - supplied_loads(self._network, snapshot)
        if not self._states or dark != self._states[-1].dark:
            self._states.append(_State(snapshot.now_s - self._trip_s, snapshot, dark))
        # Load that is dark for no located fault is in the outage too, but healthy load that is being moved is not.
        for load in sorted(dark & snapshot.outage | dark - snapshot.dark_since.keys()):
            self._outage_kw.setdefault(load, snapshot.normal_kw(self._network, load))
            if load in snapshot.outage and not self._operations:  # by now it is scaled to the measurements
                self._outage_kw[load] = snapshot.normal_kw(self._network, load)
        are_faults_gone = bool(self._faults) and not snapshot.faults
        if not (are_faults_gone or any(plan.kind == "return-to-normal" for plan in self._plans)):
            self._after = snapshot
            self._before = self._before if self._operations else snapshot
        self._faults |= snapshot.faults - self._healthy.faults
        self._tripped |= snapshot.tripped - self._healthy.tripped

    def operated(self, snapshot: Snapshot, step: Step) -> None:
        """Take note of a step that has just led to this state."""
        restored_kw = self._kw(self._outage_kw.keys() & supplied_loads(self._network, snapshot))
        at_s = snapshot.now_s - self._trip_s
        self._operations.append(
            Operation(
                at_s, step.device, step.action, step.value, step.why, restored_kw, step.voltage_min_pu, step.loading
            )
        )
        self.observe(snapshot)

    def planned(self, plan: Plan) -> None:
        self._plans.append(plan)

    def note(self, now_s: float, kind: EntryKind, text: str) -> None:
        self._timeline.append(Entry(now_s - self._trip_s, kind, text))

    def finish(self, now_s: float) -> Incident:
        """The record up to `now_s` or the last milestone, whichever is later."""
        duration_s = max(now_s - self._trip_s, self._states[-1].at_s, MILESTONES_S[-1])
        spans = list(pairwise([*self._states, self._states[-1]._replace(at_s=duration_s)]))
        customer_s = sum(self._network.customers(state.dark) * (then.at_s - state.at_s) for state, then in spans)
        restored = self._outage_kw.keys() & supplied_loads(self._network, self._after)
        still_dark = self._outage_kw.keys() & self._states[-1].dark
        return Incident(
            began_at=self._began_at,
            duration_s=duration_s,
            faults=tuple(sorted(self._faults)),
            tripped=tuple(sorted(self._tripped)),
            before=self._before,
            after=self._after,
            outage_kw=self._kw(self._outage_kw),
            outage_customers=self._network.customers(self._outage_kw),
            restored_kw=self._kw(restored),
            restored_customers=self._network.customers(restored),
            still_dark_kw=self._kw(still_dark),
            still_dark_customers=self._network.customers(still_dark),
            last_supply_s=None if still_dark else self._last_supply_s(spans),
            customer_minutes_lost=customer_s / 60,
            milestones=tuple(map(self._milestone, MILESTONES_S)),
            samples=tuple(sample for index, (_, then) in enumerate(spans) for sample in self._curve(index, then.at_s)),
            operations=tuple(self._operations),
            timeline=tuple(self._timeline),
            plans=tuple(self._plans),
        )

    def _last_supply_s(self, spans: list[tuple[_State, _State]]) -> float:
        return max((then.at_s for state, then in spans if state.dark & self._outage_kw.keys()), default=0.0)

    def _restored_in(self, index: int) -> list[str]:
        """The loads of the outage that had gone dark by this state, and have supply in it."""
        were_dark = frozenset().union(*(state.dark for state in self._states[:index]))
        return sorted((self._outage_kw.keys() & were_dark) - self._states[index].dark)

    def _milestone(self, within_s: int) -> Milestone:
        index = bisect_right(self._states, float(within_s), key=lambda state: state.at_s) - 1
        restored = self._restored_in(max(index, 0))
        return Milestone(within_s, self._kw(restored), self._network.customers(restored))

    def _curve(self, index: int, until_s: float) -> list[Sample]:
        state, restored = self._states[index], self._restored_in(index)
        span_s = until_s - state.at_s
        # The points crowd towards the start, where the decay is, since a span may last for days.
        shares = [(point / CURVE_POINTS) ** 2 for point in range(CURVE_POINTS + 1)] if restored else [0.0, 1.0]
        kw, customers = self._kw(restored), self._network.customers(restored)
        times_s = sorted({state.at_s + span_s * share for share in shares[:-1]} | {until_s})
        return [Sample(at_s, kw, self._demand_kw(state.snapshot, restored, at_s), customers) for at_s in times_s]

    def _demand_kw(self, snapshot: Snapshot, loads: list[str], at_s: float) -> float:
        then = replace(snapshot, now_s=self._trip_s + at_s)
        return sum(self._outage_kw[load] * then.cold_factor(self._network, load) for load in loads)

    def _kw(self, loads: Iterable[str]) -> float:
        return sum((self._outage_kw[load] for load in sorted(loads)), 0.0)


def describe(device: str, action: Action, value: int | None) -> str:
    """A command in words."""
    if action in ("tap", "group"):
        return f"set {device} to {action} {value}"
    return f"hand {device} back to its local control" if action == "auto" else f"{action} {device}"


def incident_from_plan(network: Network, snapshot: Snapshot, plan: Plan, healthy: Snapshot | None = None) -> Incident:
    """The incident as it would unfold if a plan made for this just-tripped state were carried out on time."""
    start_s, trip_s = snapshot.now_s, snapshot.now_s - plan.outage_s
    recorder = Recorder(network, healthy or Snapshot(), trip_s)
    recorder.observe(replace(snapshot, now_s=trip_s))
    for device in sorted(snapshot.tripped):
        recorder.note(trip_s, "trip", f"{device} locks out")
    for element in sorted(snapshot.faults):
        recorder.note(trip_s, "fault", f"fault located on {element}")
    recorder.planned(plan)
    recorder.note(
        start_s, "plan", f"{len(plan.steps)} steps restore {plan.restored_kw:,.0f} of {plan.outage_kw:,.0f} kW"
    )
    for step in plan.steps:
        snapshot = operate(network, replace(snapshot, now_s=start_s + step.at_s), step.device, step.action, step.value)
        recorder.operated(snapshot, step)
        recorder.note(snapshot.now_s, "command", describe(step.device, step.action, step.value))
    return recorder.finish(snapshot.now_s + network.site.cold_load.hold_s)
