"""Joins a recorded field to the simulated one that answers the replay's commands."""

from collections.abc import Iterable
from dataclasses import replace

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds, supply_path
from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FieldMessage,
    Inbound,
    Measurement,
    Operator,
    SwitchStatus,
    TapStatus,
    VoltageStatus,
)
from gridmend.messages.outbound import Command
from gridmend.replay.logs.reader import Logged
from gridmend.sim.field import Field, position_in

_TARGETS: dict[str, Position] = {"open": "open", "stop": "open", "close": "closed", "start": "closed"}


class RecordedField:
    """The recording never saw the replay's commands, so part of what it says no longer holds."""

    def __init__(self, field: Field) -> None:
        self.commands: dict[str, Command] = {}  # of an agent that ran while the log was taken
        self._field = field
        self._positions: dict[str, tuple[float, Position]] = {}  # as recorded, with their stamps
        self._expected: dict[str, Position] = {}  # where those commands sent each device
        self._commanded: set[str] = set()  # by the replay or by that agent
        self._regrouped: set[str] = set()  # likewise
        self._repeated_refusals: set[str] = set()

    def take_over(self, command: Command) -> None:
        (self._regrouped if command.action == "group" else self._commanded).add(command.device)

    def heard(self, message: Inbound | Command) -> Inbound | None:
        """As much of a recorded message as the controller should hear."""
        if isinstance(message, Command):
            self.commands.setdefault(message.command_id, message)
            self.take_over(message)
            if message.action in _TARGETS:
                self._expected[message.device] = _TARGETS[message.action]
            return None
        if isinstance(message, Ack) or (
            isinstance(message, Measurement | VoltageStatus) and self._has_diverged(message)
        ):
            return None
        if isinstance(message, Operator) and message.action == "record" and message.device:
            self._field.follow_report(SwitchStatus(ts=message.ts, device=message.device, state=message.state))
        if not isinstance(message, FieldMessage):
            return message
        if self._is_echo(message) and message.device in self._commanded:
            message = _without_position(message)
        if isinstance(message, SwitchStatus) and message.device in self._regrouped:
            message = message.model_copy(update={"group": None})
        self._field.follow_report(message)
        return message

    def refusal_of(self, command: Command, ahead: Iterable[Logged]) -> Ack | None:
        """If the recorded agent sent the same command next and the real device refused it, that answer."""
        twin_id = None
        for message in (logged.message for logged in ahead):
            if isinstance(message, Command) and message.device == command.device:
                if message.command_id in self._repeated_refusals or message.command_id == twin_id:
                    continue
                if twin_id or message.action != command.action:
                    break
                twin_id = message.command_id
            elif (
                isinstance(message, Ack) and message.command_id == twin_id and message.result in ("rejected", "failed")
            ):
                self._repeated_refusals.add(message.command_id)
                return message
        return None

    def _is_echo(self, message: FieldMessage) -> bool:
        """Whether it shows no new move by protection or by hand. It is remembered too."""
        position = position_in(message)
        if position is None:
            return message.device in self._field.snapshot.commanded
        stamp_s, last = self._positions.get(message.device) or (
            message.ts_s,
            self._position(Snapshot(), message.device),
        )
        if message.ts_s < stamp_s and position == "closed":  # an opening counts whatever its time
            return True
        self._positions[message.device] = message.ts_s, position
        if self._expected.get(message.device) == position:
            del self._expected[message.device]
            return True
        return position == last

    def _has_diverged(self, reading: Measurement | VoltageStatus) -> bool:
        """Whether the replay's commands have changed what this meter supplies, or which of its sides are live."""
        network, simulated = self._field.network, self._field.snapshot
        recorded = {name: self._recorded_position(name) for name in self._commanded - network.regulators.keys()}
        if all(position == self._position(simulated, name) for name, position in recorded.items()):
            return False
        running = {name for name in recorded.keys() & network.formers.keys() if recorded.pop(name) == "closed"}
        running |= simulated.running - self._commanded
        as_recorded = replace(simulated, positions={**simulated.positions, **recorded}, running=frozenset(running))
        return _seen_by(network, as_recorded, reading) != _seen_by(network, simulated, reading)

    def _recorded_position(self, device: str) -> Position:
        return self._positions[device][1] if device in self._positions else self._position(Snapshot(), device)

    def _position(self, snapshot: Snapshot, device: str) -> Position:
        network = self._field.network
        if device in network.formers:
            return "closed" if device in snapshot.running else "open"
        return snapshot.position(network, device) if device in network.elements else "unknown"


def _seen_by(network: Network, snapshot: Snapshot, reading: Measurement | VoltageStatus) -> set[int]:
    supply = feeds(network, snapshot)
    if isinstance(reading, VoltageStatus):
        return supply.keys() & network.zones_of(reading.device)
    return {zone for zone in supply if reading.device in supply_path(network, supply, zone)}


def _without_position(message: Inbound) -> Inbound:
    match message:
        case SwitchStatus():
            return message.model_copy(update={"state": None, "lockout": None, "cause": None})
        case DerStatus():
            return message.model_copy(update={"running": None})
        case TapStatus():
            return message.model_copy(update={"tap": None})
    return message
