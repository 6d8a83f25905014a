"""A gateway's table of points: the field's messages go in, and writes come out as commands."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gridmend.gateways.bindings import Binding
from gridmend.gateways.signals import NUMBERED
from gridmend.gateways.value_maps import number
from gridmend.grid.gateway import Raw, Signal
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import (
    Ack,
    DerStatus,
    FaultIndicator,
    FaultLocation,
    FieldMessage,
    Measurement,
    SwitchStatus,
    SwitchTrip,
    TapStatus,
    VoltageStatus,
)
from gridmend.messages.outbound import Command

_CAUSES: tuple[Signal, ...] = ("underfrequency", "load-shed", "loss-of-source")
_SIDES: tuple[Signal, ...] = ("side1-live", "side2-live")
_Meanings = Mapping[Signal, str | float | bool | None]


class Value(NamedTuple):
    binding: Binding
    raw: Raw
    is_good: bool


class Rtu:
    def __init__(self, network: Network, bindings: Sequence[Binding]) -> None:
        self.bad: set[str] = set()  # devices whose points have bad quality
        self._points = {(binding.device, binding.signal): binding for binding in bindings if not binding.is_written}
        self._needs_select = {binding.device for binding in bindings if binding.signal == "select"}
        self._selected: str | None = None
        self._writes = 0
        self._raws: dict[Binding, Raw] = {}
        for binding in self._points.values():
            self._set(binding.device, {binding.signal: at_rest(network, binding)})

    def values(self, bindings: Iterable[Binding] | None = None) -> list[Value]:
        chosen = self._raws if bindings is None else bindings
        return [Value(binding, self._raws[binding], binding.device not in self.bad) for binding in chosen]

    def take(self, message: FieldMessage) -> list[Value]:
        """The points that carry this message, if any do."""
        return self._set(message.device, _meanings(message))

    def write(self, binding: Binding, raw: Raw, now_s: float) -> tuple[Command | None, list[Value]]:
        """The command that a write stands for, and the points that answer it. An operate needs its select."""
        device, was_selected = binding.device, self._selected == binding.device
        self._selected = device if binding.signal == "select" else None
        answers = self._set(device, {"selected": self._selected is not None})
        value = number(raw) if binding.signal in NUMBERED.values() else None
        action = binding.signal.removesuffix("-command") if value is not None else binding.meaning(raw)
        if self._selected or action is None or (device in self._needs_select and not was_selected):
            return None, answers
        self._writes += 1
        fields = {
            "ts": timestamp(now_s),
            "expires_at": timestamp(now_s + 1),
            "command_id": f"write-{self._writes}",
            "plan_id": "gateway",
            "step": 1,
            "device": device,
            "action": action,
            "value": None if value is None else round(value * binding.scale + binding.offset),
        }
        return Command.model_validate(fields), answers

    def _set(self, device: str, meanings: _Meanings) -> list[Value]:
        changed = []
        for signal, given in meanings.items():
            meaning = ("yes" if given else "no") if isinstance(given, bool) else given
            binding = self._points.get((device, signal))
            if binding and meaning is not None and (not binding.raws or meaning in binding.raws):
                self._raws[binding] = binding.raw(meaning)
                changed.append(binding)
        return self.values(changed)


def at_rest(network: Network, binding: Binding) -> str | float | None:
    """What a point means in the normal state. None if its map has no value for that."""
    device, signal = binding.device, binding.signal
    if not binding.raws:
        return _number_at_rest(network, device, signal)
    if signal == "position":
        return "closed" if network.elements[device].normally_closed else "open"
    is_set = signal in ("remote", "available", "automatic")
    if signal in _SIDES:
        is_set = network.switches[device].zones[_SIDES.index(signal)] in feeds(network, Snapshot())
    meaning = "yes" if is_set else "no"
    return meaning if meaning in binding.raws else None


def _number_at_rest(network: Network, device: str, signal: Signal) -> float:
    match signal:
        case "group":
            return network.grouped[device].normal_group
        case "tap":
            return network.regulators[device].normal_tap
        case "p-max-kw":
            return network.ders[device].p_max_kw
        case "energy-kwh":
            return network.ders[device].energy_kwh or 0.0
    return 0.0


def _switch_meanings(status: SwitchStatus) -> _Meanings:
    relay: _Meanings = {}
    if status.lockout is not None or status.state == "closed":
        relay = {"lockout": bool(status.lockout), **{cause: cause == status.cause for cause in _CAUSES}}
    return {
        "position": "moving" if status.state == "unknown" else status.state,
        "remote": status.remote,
        "tagged": status.tagged,
        "single-pole": status.single_pole,
        "group": status.group,
        **relay,
    }


def _meanings(message: FieldMessage) -> _Meanings:
    match message:
        case SwitchStatus():
            return _switch_meanings(message)
        case VoltageStatus():
            return {"side1-live": message.side1 == "live", "side2-live": message.side2 == "live"}
        case SwitchTrip():
            return {"lockout": message.lockout, **{cause: cause == message.cause for cause in _CAUSES}}
        case TapStatus():
            return {"tap": message.tap, "remote": message.remote, "tagged": message.tagged}
        case DerStatus():
            return {
                "available": message.available,
                "running": message.running,
                "tagged": message.tagged,
                "p-max-kw": message.p_max_kw,
            }
        case FaultLocation():
            return {"fault-located": message.state == "located", "fault-cleared": message.state == "cleared"}
        case FaultIndicator():
            return {"fault-seen": message.seen}
        case Measurement():
            return {"p-kw": message.p_kw, "q-kvar": message.q_kvar}
        case Ack():
            return {"result": message.result}
    return {}
