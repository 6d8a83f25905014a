"""The simulated field: protection, switchgear and gateway, with AC power flow behind them.

It has no broker and no clock. Each method takes the time, and returns what the gateway would publish.
Equipment with timers also acts between calls: call `advance` when `due_s` has come.
"""

from dataclasses import replace
from typing import Literal

from gridmend.dss.power_flow import PowerFlow
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.plan import Action
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds, supply_path
from gridmend.grid.transitions import follow, trip
from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FaultIndicator,
    FaultLocation,
    FieldMessage,
    Inbound,
    Result,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
)
from gridmend.messages.outbound import Command
from gridmend.sim.agenda import Agenda
from gridmend.sim.equipment import Equipment
from gridmend.sim.indicators import Indicators
from gridmend.sim.plant import Change, Plant, Target
from gridmend.sim.protection import BOLTED, Fault, Protection
from gridmend.sim.telemetry import Telemetry
from gridmend.sim.undervoltage import Undervoltage

REMEMBERED_COMMANDS = 10_000

Locating = Literal["message", "indicators", "none"]


class Field(Plant):
    def __init__(
        self, network: Network, flow: PowerFlow, equipment: Equipment | None = None, agenda: Agenda | None = None
    ) -> None:
        super().__init__(network, flow, equipment or Equipment(), agenda or Agenda())
        self.telemetry = Telemetry(self)
        self.indicators = Indicators(self, self.telemetry)
        self.protection = Protection(self, self.telemetry, self.indicators)
        self._undervoltage = Undervoltage(self, self.telemetry)
        self._answers: dict[str, Ack] = {}

    @property
    def due_s(self) -> float | None:
        """When a timer next runs out."""
        return self.agenda.due_s

    def advance(self, now_s: float) -> list[Inbound]:
        """What the equipment has done by itself up to this time."""
        self.agenda.run_until(now_s)
        return self.telemetry.take()

    def statuses(self, now_s: float) -> list[Inbound]:
        """The state of every switch and remote device, and of each unit, sensor and indicator that is polled."""
        self.agenda.now_s = now_s
        switches = (name for name, switch in self.network.switches.items() if not switch.fuse)
        for device in sorted(self.network.remote.union(switches, self.equipment.run_on_s)):
            self.telemetry.report(device)
        self.telemetry.report_voltages(changed_only=False)
        self.indicators.poll()
        return self.telemetry.take()

    def status(self, device: str, now_s: float) -> Inbound:
        self.agenda.now_s = now_s
        return self.telemetry.status(device)

    def measurements(self, now_s: float) -> list[Inbound]:
        """The power through each protective device."""
        self.agenda.now_s = now_s
        return self.telemetry.measurements()

    def strikable(self, element: str) -> str:
        """The element's name as the network spells it, or InputError if nothing would clear a fault on it."""
        element = self.network.element_named(element)
        if element not in self.network.sources and not self.protection.covers(element):
            raise InputError(f"a fault on {element} cannot be simulated: no protective device lies above it.")
        return element

    def strike(
        self, element: str, now_s: float, locating: Locating = "message", fault: Fault = BOLTED
    ) -> list[Inbound]:
        """Fault an element, and let protection clear it. Striking a source takes its voltage away."""
        element = self.strikable(element)
        self.agenda.now_s = now_s
        before = replace(self.snapshot, now_s=now_s)
        if element in self.network.sources:
            self._lose_source(before, element)
            return self._said()
        self.protection.strike(element, fault)
        if locating == "message":
            self.telemetry.say(FaultLocation(ts=self.telemetry.stamp(), device=element, state="located"))
        elif locating == "indicators":
            self.telemetry.say(*self._indications(before, element))
        return self._said()

    def repair(self, element: str, now_s: float) -> list[Inbound]:
        element = self.network.element_named(element)
        if element not in self.snapshot.faults:
            raise InputError(f"{element} has no fault to repair.")
        self.agenda.now_s = now_s
        before = replace(self.snapshot, now_s=now_s)
        after = replace(before, faults=before.faults - {element}, lost_sources=before.lost_sources - {element})
        self.snapshot = follow(self.network, before, after, restorable=True)
        if element in self.network.sources:
            self.tell(Change(element, True, "hand"))
        for device, target in list(self.targets.items()):
            if target.fault == element and self._is_fuse(device):  # the crew puts in a new one
                self.operate(device, "close", "hand")
                self.protection.clear()
        self.telemetry.say(FaultLocation(ts=self.telemetry.stamp(), device=element, state="cleared"))
        return self._said()

    def _is_fuse(self, device: str) -> bool:
        return device in self.network.switches and self.network.switches[device].fuse

    def move_by_hand(self, device: str, closed: bool, now_s: float) -> list[Inbound]:
        self.agenda.now_s = now_s
        if not closed and device in self.targets:  # its relay has tried and failed
            self.open_with(device, self.targets[device], "hand")
        elif not closed and self.equipment.relay(device).locks_out_by_hand:
            self.open_with(device, Target(None), "hand")
        else:
            actions: tuple[Action, Action] = ("stop", "start") if device in self.network.formers else ("open", "close")
            self.operate(device, actions[closed], "hand")
        self.telemetry.report(device)
        self.protection.clear(closed_on=device)
        return self._said()

    def accept(self, command: Command, now_s: float) -> Ack | None:
        """The gateway's first answer. If it is `accepted`, call `finish` once the device has had time to move.

        A repeat gets the answer that it got before, or none while the device is still moving.
        """
        if earlier := self._answers.get(command.command_id):
            return None if earlier.result == "accepted" else earlier
        reason = self._objection(command, now_s)
        return self._answer(command, "rejected" if reason else "accepted", reason, now_s)

    def finish(self, command: Command, now_s: float) -> list[Inbound]:
        """Move the device. Nothing here checks that this is safe: closing onto a fault trips protection."""
        device = command.device
        if device in self.stuck:
            return [self._answer(command, "failed", "the device did not move", now_s), self.status(device, now_s)]
        self.agenda.now_s = now_s
        self.operate(device, command.action, "command", command.value)
        self.telemetry.say(self._answer(command, "done", None, now_s), self.status(device, now_s))
        self.protection.clear(closed_on=None if command.action == "group" else device)
        self.protection.watch_the_load()
        return self._said()

    def execute(self, command: Command, now_s: float) -> list[Inbound]:
        """`accept` and `finish` in one instant."""
        if (ack := self.accept(command, now_s)) is None:
            return []
        return [ack, *self.finish(command, now_s)] if ack.result == "accepted" else [ack]

    def follow_report(self, report: Inbound) -> None:
        """Put a device in the state that a recorded message shows it in."""
        state = self.snapshot
        if isinstance(report, SwitchStatus | TapStatus):
            _mark(self.tagged, report.device, report.tagged)
            _mark(self.local, report.device, None if report.remote is None else not report.remote)
        relay = self.network.grouped.get(report.device or "")
        if isinstance(report, SwitchStatus) and relay and report.group in relay.groups:
            state = self.snapshot = replace(state, groups={**state.groups, relay.name: report.group or 0})
        if not isinstance(report, FieldMessage) or (position := position_in(report)) is None:
            return
        if report.device in self.network.formers:
            others = state.running - {report.device}
            self.snapshot = replace(state, running=others | {report.device} if position == "closed" else others)
        elif report.device in self.network.remote or report.device in self.network.switches:
            self.snapshot = replace(state, positions={**state.positions, report.device: position})

    def _objection(self, command: Command, now_s: float) -> str | None:
        network, device = self.network, command.device
        if now_s > command.expires_at.timestamp():
            return "the command has expired"
        if device not in network.remote:
            return "the device has no remote control"
        if device in self.local | self.tagged:
            return "the device is tagged" if device in self.tagged else "the device is in local control or unavailable"
        if command.action == "group":
            is_possible = device in network.grouped and command.value in network.grouped[device].groups
        elif device in network.regulators:
            has_tap = command.value is not None and abs(command.value) <= network.regulators[device].max_tap
            is_possible = command.action == "auto" or (command.action == "tap" and has_tap)
        elif device in network.formers:
            is_possible = command.action in ("start", "stop")
        else:
            is_possible = command.action in ("open", "close") or (
                command.action == "auto" and device in network.capacitors
            )
        return None if is_possible else "the device cannot do that"

    def _answer(self, command: Command, result: Result, reason: str | None, now_s: float) -> Ack:
        self.agenda.now_s = now_s
        ts = self.telemetry.stamp(command.device)
        ack = Ack(ts=ts, device=command.device, command_id=command.command_id, result=result, reason=reason)
        self._answers[command.command_id] = ack
        if len(self._answers) > REMEMBERED_COMMANDS:
            del self._answers[next(iter(self._answers))]
        return ack

    def _said(self) -> list[Inbound]:
        self.telemetry.report_voltages()
        return self.telemetry.take()

    def _lose_source(self, before: Snapshot, source: str) -> None:
        network = self.network
        beside = [name for name in network.zones[network.sources[source].zone].switches if self.is_closed(name)]
        beside = [name for name in beside if not self._is_fuse(name)]
        self.snapshot = trip(network, before, [source], ())
        self.tell(Change(source, False, "protection", Target("loss-of-source")))
        for device in beside:
            self.open_with(device, Target("loss-of-source"))
            self.telemetry.report(device)
        # The positions come first, or the agent would begin to open breakers that are open already.
        for device in beside:
            self.telemetry.report_trip(device)

    def _indications(self, before: Snapshot, fault: str) -> list[Inbound]:
        """What an indicator at each switch that fed the tripped area saw."""
        supply = feeds(self.network, before)
        faulted = self.network.zones_of(fault) & supply.keys()
        passed = {name for zone in faulted for name in supply_path(self.network, supply, zone)}
        darkened = {supply[zone].switch for zone in supply.keys() - feeds(self.network, self.snapshot).keys()}
        ts = self.telemetry.stamp()
        switches = sorted(name for name in darkened if name and not self._is_fuse(name))
        return [FaultIndicator(ts=ts, device=name, seen=name in passed) for name in switches]


def position_in(report: FieldMessage) -> Position | None:
    """The position that a message shows, if it shows one. A unit that runs is "closed"."""
    match report:
        case SwitchStatus():
            return report.state
        case SwitchTrip() if report.cause != "loss-of-source":
            return "open"
        case DerStatus() if report.running is not None:
            return "closed" if report.running else "open"
    return None


def _mark(devices: set[str], device: str, is_member: bool | None) -> None:
    if is_member is not None:
        (devices.add if is_member else devices.discard)(device)
