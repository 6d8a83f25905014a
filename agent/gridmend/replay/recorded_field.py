"""Joins a recorded field to the simulated one that answers the replay's commands."""

from collections.abc import Iterable

from gridmend.grid.snapshot import Position, Snapshot
from gridmend.messages.inbound import Ack, DerStatus, FieldMessage, Inbound, Measurement, SwitchStatus, TapStatus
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
        self._repeated_refusals: set[str] = set()

    def take_over(self, device: str) -> None:
        self._commanded.add(device)

    def heard(self, message: Inbound | Command) -> Inbound | None:
        """As much of a recorded message as the controller should hear."""
        if isinstance(message, Command):
            self.commands.setdefault(message.command_id, message)
            self.take_over(message.device)
            if message.action in _TARGETS:
                self._expected[message.device] = _TARGETS[message.action]
            return None
        if isinstance(message, Ack) or (isinstance(message, Measurement) and self._has_diverged()):
            return None
        if not isinstance(message, FieldMessage):
            return message
        if self._is_echo(message) and message.device in self._commanded:
            message = _without_position(message)
        self._field.follow_report(message)
        return message

    def refusal_of(self, command: Command, ahead: Iterable[Logged]) -> Ack | None:
        """If the recorded agent sent the same command next and the real device refused it, that answer."""
        twin_id = None
        for _, message, _ in ahead:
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
        if message.ts_s < stamp_s:
            return True
        self._positions[message.device] = message.ts_s, position
        if self._expected.get(message.device) == position:
            del self._expected[message.device]
            return True
        return position == last

    def _has_diverged(self) -> bool:
        recorded = (self._positions.get(name, (0, self._position(Snapshot(), name)))[1] for name in self._commanded)
        simulated = (self._position(self._field.snapshot, name) for name in self._commanded)
        return list(recorded) != list(simulated)

    def _position(self, snapshot: Snapshot, device: str) -> Position:
        network = self._field.network
        if device in network.formers:
            return "closed" if device in snapshot.running else "open"
        return snapshot.position(network, device) if device in network.elements else "unknown"


def _without_position(message: Inbound) -> Inbound:
    match message:
        case SwitchStatus():
            return message.model_copy(update={"state": None, "lockout": None, "cause": None})
        case DerStatus():
            return message.model_copy(update={"running": None})
        case TapStatus():
            return message.model_copy(update={"tap": None})
    return message
