"""The latest meaning of each point of a device, and the native messages that follow from it."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from gridmend.gateways.bindings import Binding, Meaning
from gridmend.gateways.lockout import Lockout
from gridmend.gateways.signals import Kind
from gridmend.grid.gateway import Signal
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import (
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

_CAUSES: tuple[Signal, ...] = ("underfrequency", "load-shed", "loss-of-source")  # those that start nothing win
_TRIP: set[Signal] = {"lockout", *_CAUSES}
_INTERLOCKS: set[Signal] = {"remote", "tagged"}
_UNIT: set[Signal] = {"available", "running", "p-max-kw", "energy-kwh", "p-kw"}
_SIDES: Mapping[Signal, str] = {"side1-live": "side1", "side2-live": "side2"}
_VOLTAGES: Mapping[Meaning, str] = {"yes": "live", "no": "dead", None: "unknown"}
_TICK = timedelta(microseconds=1)

Fields = Mapping[str, object]
Draft = tuple[type[FieldMessage], Collection[Signal], Fields]  # with the signals that it is made from


class Report(NamedTuple):
    """A sample that has been understood."""

    binding: Binding
    meaning: Meaning
    ts_s: float
    is_retained: bool
    command_id: str | None


def _ends_doubt(report: Report, before: Mapping[Signal, Meaning]) -> bool:
    """A live gateway's first value for an interlock holds now, though it bears the time of its last change."""
    signal = report.binding.signal
    is_first = before[signal] is None and report.meaning is not None
    return is_first and not report.is_retained and signal in (*_INTERLOCKS, "available")


class DeviceImage:
    """A point that is unknown, or has not reported, counts as whatever keeps the agent from switching."""

    def __init__(self, device: str, kind: Kind, signals: Collection[Signal], max_status_age_s: float | None) -> None:
        self._device, self._kind = device, kind
        self.meanings: dict[Signal, Meaning] = dict.fromkeys(signals)
        self._last_ts: dict[type[FieldMessage], datetime] = {}
        self._flagged_s: dict[Signal, float] = {}
        self._lockout = Lockout(max_status_age_s)

    def forget(self, since_s: float) -> None:
        self._lockout.lose_sight(since_s)
        self.meanings = dict.fromkeys(self.meanings)

    def update(self, reports: Mapping[Signal, Report], now_s: float) -> Iterator[tuple[FieldMessage, bool]]:
        """Takes reports that came together. Gives each message, and whether it counts as retained."""
        before, had_tripped = dict(self.meanings), self._lockout.is_trip
        reports = {signal: report for signal, report in reports.items() if not self._is_repeated_flag(report)}
        if not reports:
            return
        self.meanings.update({signal: report.meaning for signal, report in reports.items()})
        # Without a position point there is only the flag to go by.
        position, ts_s = self.meanings.get("position", "open"), max(report.ts_s for report in reports.values())
        self._lockout.follow(self.meanings.get("lockout"), position, ts_s)
        for model, signals, fields in (*self._statuses(reports, before), *self._events(before, had_tripped)):
            if behind := [reports[signal] for signal in signals if signal in reports]:
                ts_s = max(report.ts_s for report in behind)
                if not fields.get("lockout") and any(_ends_doubt(report, before) for report in behind):
                    ts_s = now_s
                ts = self._next_ts(model, ts_s)
                message = model.model_validate({"device": self._device, "ts": ts, **fields})
                # A value that has not been seen to change may bear the time of its last change, however long ago.
                is_standing = model is Measurement and all(
                    before[it.binding.signal] in (None, it.meaning) for it in behind
                )
                yield message, is_standing or all(report.is_retained for report in behind)

    def _is_repeated_flag(self, report: Report) -> bool:
        """A cyclic report gives a standing flag with the time of its change. That is neither news nor late."""
        signal = report.binding.signal
        if signal not in ("fault-seen", "fault-located"):
            return False
        last_s, self._flagged_s[signal] = self._flagged_s.get(signal), report.ts_s
        return (last_s, self.meanings[signal]) == (report.ts_s, report.meaning)

    def _next_ts(self, model: type[FieldMessage], ts_s: float) -> datetime:
        """The agent keeps a topic's newest message, but each point, and a gateway's death, has its own time."""
        ts = timestamp(ts_s)
        self._last_ts[model] = max(ts, self._last_ts[model] + _TICK) if model in self._last_ts else ts
        return self._last_ts[model]

    def _statuses(self, reported: Collection[Signal], before: Mapping[Signal, Meaning]) -> Iterator[Draft]:
        if self._kind == "generator":
            yield DerStatus, _UNIT | _INTERLOCKS, self._unit_fields(reported)
        elif self._kind == "regulator":
            fields = self._interlock_fields()
            if "tap" in self.meanings:  # a tap has no unknown, so the regulator is taken out of use
                fields["remote"] = fields.get("remote", True) and self.meanings["tap"] is not None
            yield TapStatus, {"tap", *_INTERLOCKS}, {**fields, "tap": self._fresh("tap", reported)}
        elif fields := {**self._interlock_fields(), **self._position_fields(reported, before), **self._group(reported)}:
            yield SwitchStatus, {"position", "single-pole", "group", *_INTERLOCKS, *_TRIP}, fields
        if sides := {
            side: _VOLTAGES[self.meanings[signal]] for signal, side in _SIDES.items() if signal in self.meanings
        }:
            yield VoltageStatus, _SIDES.keys(), sides

    def _fresh(self, signal: Signal, reported: Collection[Signal]) -> Meaning:
        """Repeating an old position would pass for a new report of it, which is what confirms a command."""
        return self.meanings[signal] if signal in reported else None

    def _group(self, reported: Collection[Signal]) -> Fields:
        return {"group": self.meanings["group"] or UNKNOWN_GROUP} if "group" in reported else {}

    def _interlock_fields(self) -> dict[str, object]:
        fields: dict[str, object] = {}
        if "remote" in self.meanings:
            fields["remote"] = self.meanings["remote"] == "yes"
        if "tagged" in self.meanings:
            fields["tagged"] = self.meanings["tagged"] != "no"
        if poles := self.meanings.get("single-pole"):
            fields["single_pole"] = poles == "yes"
        return fields

    def _position_fields(self, reported: Collection[Signal], before: Mapping[Signal, Meaning]) -> Fields:
        position, lockout = self.meanings.get("position"), self.meanings.get("lockout")
        is_locked_out = lockout == "yes" and self._lockout.is_trip
        if is_locked_out and position == "open" and any(signal in reported for signal in ("position", *_TRIP)):
            cause = self._cause()  # a lockout flag alone is no sign of fault current: opening by hand may raise it
            return {"state": "open", "lockout": True, "cause": None if cause == "fault" else cause}
        fields: dict[str, object] = {"lockout": False} if lockout == "no" and "position" in self.meanings else {}
        if (before.get("lockout"), lockout) == ("no", "yes") and position != "open" and "position" in self.meanings:
            fields["lockout"] = True  # the position may follow; if it does not, the breaker has failed to open
        if "position" in reported:
            fields["state"] = position if position in ("open", "closed") else "unknown"
        return fields

    def _cause(self) -> str:
        """A cause that starts nothing is assumed while its point is unknown."""
        for cause in _CAUSES:
            meaning = self.meanings.get(cause, "no")
            if meaning == "yes" or (meaning is None and cause != "loss-of-source"):
                return cause
        return "fault"

    def _unit_fields(self, reported: Collection[Signal]) -> Fields:
        interlocks = self._interlock_fields()
        is_known = all(self.meanings.get(signal, "absent") is not None for signal in _UNIT - {"p-kw"})
        is_free = interlocks.get("remote", True) and not interlocks.get("tagged", False)
        running = self._fresh("running", reported)
        return {
            "available": is_known and is_free and self.meanings.get("available") != "no",
            "tagged": interlocks.get("tagged"),
            "running": None if running is None else running == "yes",
            "p_max_kw": self.meanings.get("p-max-kw"),
            "energy_kwh": self.meanings.get("energy-kwh"),
            "p_kw": self._fresh("p-kw", reported),
        }

    def _events(self, before: Mapping[Signal, Meaning], had_tripped: bool) -> Iterator[Draft]:
        now = self.meanings
        if "position" not in now and self._lockout.is_trip and not had_tripped:
            yield SwitchTrip, ["lockout"], {"cause": self._cause()}
        if now.get("fault-seen"):
            yield FaultIndicator, ["fault-seen"], {"seen": now["fault-seen"] == "yes"}
        if now.get("fault-located") == "yes":
            yield FaultLocation, ["fault-located"], {"state": "located"}
        # Flags reset by themselves and stay latched from earlier faults. Only this edge says that a crew is done.
        elif now.get("fault-cleared") == "yes" and before["fault-cleared"] == "no" and now.get("fault-located", "no"):
            yield FaultLocation, ["fault-cleared"], {"state": "cleared"}
        if self._kind == "switch" and None not in (now.get("p-kw"), now.get("q-kvar", 0.0)):
            yield Measurement, ["p-kw", "q-kvar"], {"p_kw": now["p-kw"], "q_kvar": now.get("q-kvar", 0.0)}
