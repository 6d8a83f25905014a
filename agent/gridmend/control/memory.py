"""All that the controller remembers, and its stored form."""

import hashlib
from dataclasses import dataclass, field
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from gridmend.control.commands import Sent
from gridmend.control.devices import Device
from gridmend.control.faults import Faults
from gridmend.control.loading import Meters
from gridmend.control.outages import Outages
from gridmend.control.turn import NEVER_S
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan, Step
from gridmend.grid.site import Mode
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.outbound import Alarm, Phase, PlanStatus


@dataclass
class Link:
    state: Literal["down", "reading", "up"] = "down"
    since_s: float = NEVER_S
    last_report_s: float = NEVER_S
    awaited: set[str] = field(default_factory=set)  # devices that were known before the gap


@dataclass
class Run:
    """A plan, and how far it has got."""

    plan_id: str
    plan: Plan
    status: PlanStatus
    scope: str  # the faults and outages that it was made for
    origin_s: float  # when the plan's own clock began, as it was last verified
    verified_for: str  # the wiring from which its next step passed AC power flow; empty if it must pass again
    sent: int = 0
    lag_s: float = 0.0  # the most that any step has been late
    allowance_s: float = 0.0  # how late its pickups were allowed for
    checked_step: int | None = None  # the step that was next when it last passed a check, and when that was
    checked_s: float = NEVER_S
    approved_by: str | None = None
    undo_from: int = 0  # if not 0, the steps from here on undo a transfer

    @property
    def undoing(self) -> bool:
        return self.undo_from > 0

    @property
    def is_live(self) -> bool:
        return self.status in ("proposed", "executing")

    @property
    def remaining(self) -> tuple[Step, ...]:
        return self.plan.steps[self.sent :]


@dataclass
class Transfer:
    """Healthy load that a plan has cut off in order to move it."""

    run: Run  # a copy, as of the last command sent
    first: int  # the step that cut it off
    loads: set[str]
    wiring_before: str
    undo_attempts: int = 0


@dataclass
class Question:
    """What has been asked of the planner."""

    request_id: str
    asked_s: float
    snapshot: Snapshot
    scope: str
    plan: Plan | None = None  # the answer, until isolation is over


@dataclass
class Work:
    """The agent's own doings."""

    incident_id: str | None = None
    claims: int = 0
    plan_owed: bool = False  # no plan has run to its end since the last claim
    returning: bool = False
    run: Run | None = None
    transfer: Transfer | None = None
    question: Question | None = None
    planned_for: str = ""  # the situation in which the last plan leaves nothing to do
    cooler_at_s: float | None = None  # unless cold load stood in its way: then plan again at this time
    attempts: int = 0
    planner_failures: int = 0
    allowance_s: float = 0.0  # how much later than planned pickups may come
    ask_after_s: float = NEVER_S
    settled_s: float = NEVER_S
    last_setback: str = ""
    gave_up: str | None = None


@dataclass
class Orders:
    """What operators have asked for."""

    mode: Mode
    site_mode: Mode  # when the site file's mode is changed, it overrules `set-mode`
    paused_by: str | None = None
    aborted_by: str | None = None
    newest_s: dict[str, float] = field(default_factory=dict)  # by action
    handled: dict[str, float] = field(default_factory=dict)  # recent requests, so that each counts once


@dataclass(frozen=True)
class Status:
    phase: Phase
    waiting: str | None = None
    until_s: float | None = None


@dataclass
class Memory:
    layout: str
    orders: Orders
    format: Literal[1] = 1
    run_id: str = ""
    ids_made: int = 0
    last_event_s: float = NEVER_S
    wake_at_s: float | None = None
    link: Link = field(default_factory=Link)
    inhibits: dict[str, str] = field(default_factory=dict)
    devices: dict[str, Device] = field(default_factory=dict)
    unreconciled: set[str] = field(default_factory=set)  # devices whose reports `outages` has yet to follow
    sent: dict[str, Sent] = field(default_factory=dict)
    outages: Outages = field(default_factory=Outages)
    faults: Faults = field(default_factory=Faults)
    meters: Meters = field(default_factory=Meters)
    work: Work = field(default_factory=Work)
    status: Status = Status("reading-field", "the agent has not reached the broker yet")
    alarms: dict[str, Alarm] = field(default_factory=dict)

    def device(self, name: str) -> Device:
        if name not in self.devices:
            self.devices[name] = Device()
        return self.devices[name]

    def new_id(self, prefix: str) -> str:
        self.ids_made += 1
        return f"{prefix}{self.ids_made}-{self.run_id}"

    @property
    def outstanding(self) -> Sent | None:
        return next((sent for sent in self.sent.values() if sent.state == "outstanding"), None)

    @property
    def live_run(self) -> Run | None:
        return self.work.run if self.work.run and self.work.run.is_live else None


_STORED = TypeAdapter(Memory)


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def blank(network: Network) -> Memory:
    layout = digest(
        [(zone.name, sorted(zone.switches), sorted(zone.loads)) for zone in network.zones],
        sorted(network.elements),
        sorted(network.remote),
    )
    return Memory(layout, Orders(network.site.policy.mode, network.site.policy.mode))


def dump(memory: Memory) -> str:
    return _STORED.dump_json(memory).decode()


def load(network: Network, checkpoint: str) -> Memory:
    try:
        stored = _STORED.validate_json(checkpoint)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"])) or "its text"
        raise InputError(f"the checkpoint is damaged or from a later version ({where}: {problem['msg']}).") from None
    fresh = blank(network)
    if stored.orders.site_mode != fresh.orders.site_mode:
        stored.orders.mode = stored.orders.site_mode = fresh.orders.site_mode
    if stored.layout == fresh.layout:
        return stored
    # The model has changed, so zone numbers mean nothing. Keep what forbids; all that is dark will be found held.
    fresh.orders, fresh.run_id, fresh.ids_made = stored.orders, stored.run_id, stored.ids_made
    fresh.faults.known = {name: fault for name, fault in stored.faults.known.items() if name in network.elements}
    for name in sorted(stored.devices.keys() & network.elements.keys()):
        fresh.devices[name] = Device(lock=stored.devices[name].lock, tagged=stored.devices[name].tagged)
    return fresh
