"""The true state of the switchgear. Whatever moves a device does it here, and the equipment watches."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.limits import Reading
from gridmend.grid.network import Network
from gridmend.grid.plan import Action
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, conducting, feeds, spread
from gridmend.grid.transitions import operate, trip
from gridmend.messages.inbound import Cause
from gridmend.sim.agenda import Agenda
from gridmend.sim.equipment import Equipment

Mover = Literal["command", "hand", "protection"]


class Target(NamedTuple):
    """What a relay shows for its last opening."""

    cause: Cause | None
    lockout: bool = True
    fault: str | None = None  # what drew the current, which no relay knows


class Change(NamedTuple):
    device: str
    closed: bool  # for a unit: running; for a source: it has voltage
    by: Mover
    target: Target | None = None


class Plant:
    def __init__(self, network: Network, flow: PowerFlow, equipment: Equipment, agenda: Agenda) -> None:
        self.network, self.flow, self.equipment, self.agenda = network, flow, equipment, agenda
        self.snapshot = Snapshot()  # the truth, which the agent knows only as far as it is told
        self.local: set[str] = set()  # in local control or, if a grid-forming unit, unavailable: commands are rejected
        self.tagged: set[str] = set()  # commands are rejected
        self.stuck: set[str] = set()  # commands are accepted, and fail
        self.unknown: set[str] = set()  # their position contacts disagree
        self.single_pole: set[str] = set()  # one pole is open
        self.running_on: set[str] = set()  # units that still run in a dark zone
        self.targets: dict[str, Target] = {}
        self.watchers: list[Callable[[Change], None]] = []

    @property
    def supply(self) -> Mapping[int, Feed]:
        return feeds(self.network, self.snapshot)

    def is_closed(self, device: str) -> bool:
        if device in self.network.formers:
            return device in self.snapshot.running
        return self.snapshot.position(self.network, device) == "closed"

    def zones_with_voltage(self) -> set[int]:
        """Those with a supply, and those that a unit holds up for a while."""
        held_up = [self.network.ders[unit].zone for unit in sorted(self.running_on)]
        return {*self.supply, *spread(self.network, held_up, conducting(self.network, self.snapshot, unknown=False))}

    def reading(self, now_s: float) -> Reading:
        """The AC power flow at this time, cold load included."""
        curve = self.equipment.load_curve
        scales = dict.fromkeys(range(len(self.network.zones)), curve.scale(now_s)) if curve else {}
        if not curve and self.equipment.follows_profile and self.network.profile:
            scales = dict(enumerate(self.network.profile.at(now_s).tolist()))
        return self.flow.solve(replace(self.snapshot, now_s=now_s, load_scale=scales))

    def operate(self, device: str, action: Action, by: Mover, value: int | None = None) -> None:
        self.snapshot = operate(self.network, replace(self.snapshot, now_s=self.agenda.now_s), device, action, value)
        if action in ("close", "start"):
            self.targets.pop(device, None)
        if action not in ("tap", "auto", "group"):
            self.single_pole.discard(device)
            self.tell(Change(device, action in ("close", "start"), by))

    def open_with(self, device: str, target: Target, by: Mover = "protection") -> None:
        """Open a switch or stop a unit, with its relay's target. After a lockout, dark load goes cold."""
        before = replace(self.snapshot, now_s=self.agenda.now_s)
        if target.lockout:
            after = trip(self.network, before, (), [device])
            self.snapshot = replace(after, outage=after.outage.union(after.dark_since))
        else:
            self.snapshot = operate(self.network, before, device, "open")
        self.targets[device] = target
        self.single_pole.discard(device)
        self.tell(Change(device, False, by, target))

    def tell(self, change: Change) -> None:
        for watcher in self.watchers:
            watcher(change)
