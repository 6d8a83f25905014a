"""The simulated field: protection, switchgear and gateway, with AC power flow behind them.

It has no broker and no clock. Each method takes the time, and returns what the gateway would publish.
"""

from dataclasses import replace
from typing import Literal

from gridmend.dss.power_flow import PowerFlow
from gridmend.files.errors import InputError
from gridmend.grid.limits import Reading
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds, protection_for, supply_path
from gridmend.grid.transitions import follow, operate, trip
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FaultIndicator,
    FaultLocation,
    FieldMessage,
    Inbound,
    Measurement,
    Result,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
)
from gridmend.messages.outbound import Command

REMEMBERED_COMMANDS = 10_000
TICK_S = 1e-5  # keeps the stamps of one instant in order, since the newest status wins

Locating = Literal["message", "indicators", "none"]


class Field:
    def __init__(self, network: Network, flow: PowerFlow) -> None:
        self.network, self._flow = network, flow
        self.snapshot = Snapshot()  # the truth, which the agent knows only as far as it is told
        self.local: set[str] = set()  # in local control or, if a grid-forming unit, unavailable: commands are rejected
        self.tagged: set[str] = set()  # commands are rejected
        self.stuck: set[str] = set()  # commands are accepted, and fail
        self._answers: dict[str, Ack] = {}
        self._stamp_s = float("-inf")

    def reading(self, now_s: float) -> Reading:
        """The AC power flow at this time, cold load included."""
        return self._flow.solve(replace(self.snapshot, now_s=now_s))

    def statuses(self, now_s: float) -> list[Inbound]:
        """The state of every switch and remote device."""
        return [self.status(device, now_s) for device in sorted(self.network.remote | self.network.switches.keys())]

    def status(self, device: str, now_s: float) -> Inbound:
        ts, remote, tagged = timestamp(self._stamp(now_s)), device not in self.local, device in self.tagged
        if device in self.network.formers:
            return DerStatus(ts=ts, device=device, available=remote, running=device in self.snapshot.running)
        is_commanded = device in self.snapshot.commanded
        if device in self.network.regulators:
            tap = self.snapshot.taps[device] if is_commanded else self._flow.control_state().taps[device]
            return TapStatus(ts=ts, device=device, tap=tap, remote=remote, tagged=tagged)
        state = self.snapshot.position(self.network, device)
        if device in self.network.capacitors and self.network.capacitors[device].has_control and not is_commanded:
            state = "closed" if self._flow.control_state().capacitors[device] else "open"
        return SwitchStatus(ts=ts, device=device, state=state, remote=remote, tagged=tagged)

    def measurements(self, now_s: float) -> list[Inbound]:
        """The power through each protective device."""
        if not self.reading(now_s).converged:
            return []
        powers = {name: self._flow.through(name) for name, switch in self.network.switches.items() if switch.protective}
        return [
            Measurement(ts=timestamp(now_s), device=name, p_kw=round(kva.real, 1), q_kvar=round(kva.imag, 1))
            for name, kva in powers.items()
        ]

    def strikable(self, element: str) -> str:
        """The element's name as the network spells it, or InputError if nothing would clear a fault on it."""
        element = self.network.element_named(element)
        if element not in self.network.sources:
            self._protected(replace(self.snapshot, faults=self.snapshot.faults | {element}))
        return element

    def strike(self, element: str, now_s: float, locating: Locating = "message") -> list[Inbound]:
        """Fault an element, and let protection clear it. Striking a source takes its voltage away."""
        element = self.network.element_named(element)
        before = replace(self.snapshot, now_s=now_s)
        if element in self.network.sources:
            return self._lose_source(before, element)
        self.snapshot, tripped = self._protected(replace(before, faults=before.faults | {element}))
        said = self._trip_messages(tripped, now_s)
        if locating == "message":
            said.append(FaultLocation(ts=timestamp(self._stamp(now_s)), device=element, state="located"))
        elif locating == "indicators":
            said += self._indications(before, element)
        return said

    def repair(self, element: str, now_s: float) -> list[Inbound]:
        element = self.network.element_named(element)
        if element not in self.snapshot.faults:
            raise InputError(f"{element} has no fault to repair.")
        before = replace(self.snapshot, now_s=now_s)
        after = replace(before, faults=before.faults - {element}, lost_sources=before.lost_sources - {element})
        self.snapshot = follow(self.network, before, after, restorable=True)
        return [FaultLocation(ts=timestamp(self._stamp(now_s)), device=element, state="cleared")]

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
        self.snapshot = operate(
            self.network, replace(self.snapshot, now_s=now_s), device, command.action, command.value
        )
        said = [self._answer(command, "done", None, now_s), self.status(device, now_s)]
        self.snapshot, tripped = self._protected(self.snapshot, last_resort=device)
        return said + self._trip_messages(tripped, now_s)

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
        if device in network.regulators:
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
        ts = timestamp(self._stamp(now_s))
        ack = Ack(ts=ts, device=command.device, command_id=command.command_id, result=result, reason=reason)
        self._answers[command.command_id] = ack
        if len(self._answers) > REMEMBERED_COMMANDS:
            del self._answers[next(iter(self._answers))]
        return ack

    def _protected(self, state: Snapshot, last_resort: str | None = None) -> tuple[Snapshot, list[str]]:
        """The state once no fault is fed, and the devices that tripped for that."""
        tripped: list[str] = []
        for fault in sorted(state.faults):
            # A faulted tie is fed from both ends, so one trip may not be enough.
            while self.network.zones_of(fault) & feeds(self.network, state).keys():
                guard = protection_for(self.network, state, fault) or last_resort
                if guard is None or guard in tripped:
                    raise InputError(f"a fault on {fault} cannot be simulated: no protective device lies above it.")
                state = trip(self.network, state, (), [guard])
                tripped.append(guard)
        return state, tripped

    def _lose_source(self, before: Snapshot, source: str) -> list[Inbound]:
        network = self.network
        beside = network.zones[network.sources[source].zone].switches
        tripped = [name for name in beside if before.position(network, name) == "closed"]
        self.snapshot = trip(network, before, [source], tripped)
        # The positions come first, or the agent would begin to open breakers that are open already.
        said = [self.status(name, before.now_s) for name in tripped]
        ts = timestamp(self._stamp(before.now_s))
        return [*said, *(SwitchTrip(ts=ts, device=name, cause="loss-of-source") for name in tripped)]

    def _trip_messages(self, tripped: list[str], now_s: float) -> list[Inbound]:
        said: list[Inbound] = []
        for device in tripped:
            said += [
                SwitchTrip(ts=timestamp(self._stamp(now_s)), device=device),
                self.status(device, now_s),
            ]
        return said

    def _indications(self, before: Snapshot, fault: str) -> list[Inbound]:
        """What an indicator at each switch that fed the tripped area saw."""
        supply = feeds(self.network, before)
        faulted = self.network.zones_of(fault) & supply.keys()
        passed = {name for zone in faulted for name in supply_path(self.network, supply, zone)}
        darkened = {supply[zone].switch for zone in supply.keys() - feeds(self.network, self.snapshot).keys()}
        ts = timestamp(self._stamp(before.now_s))
        return [FaultIndicator(ts=ts, device=name, seen=name in passed) for name in sorted(filter(None, darkened))]

    def _stamp(self, now_s: float) -> float:
        self._stamp_s = max(now_s, self._stamp_s + TICK_S)
        return self._stamp_s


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
