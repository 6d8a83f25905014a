"""When each device was last heard, and what it measured. It is for people to read, and no decision rests on it."""

from gridmend.messages.base import timestamp
from gridmend.messages.inbound import DerStatus, FaultLocation, FieldMessage, Measurement, TapStatus
from gridmend.messages.outbound import DeviceReport, Telemetry


class Readings:
    def __init__(self) -> None:
        self._heard_s: dict[str, float] = {}
        self._measured: dict[str, tuple[float, FieldMessage]] = {}

    def take(self, message: FieldMessage, now_s: float, *, is_retained: bool) -> None:
        """A gateway says `unknown` for a device that it has lost, so that is no sign of life."""
        if isinstance(message, FaultLocation) or getattr(message, "state", None) == "unknown":
            return
        name, at_s = message.device, min(message.ts_s, now_s) if is_retained else now_s
        self._heard_s[name] = max(at_s, self._heard_s.get(name, at_s))
        if isinstance(message, Measurement | DerStatus | TapStatus) and _has_a_value(message):
            self._measured[name] = at_s, message

    def message(self, now_s: float) -> Telemetry:
        return Telemetry(ts=timestamp(now_s), devices={name: self._report(name) for name in sorted(self._heard_s)})

    def _report(self, name: str) -> DeviceReport:
        heard = timestamp(int(self._heard_s[name]))
        if name not in self._measured:
            return DeviceReport(heard=heard)
        at_s, message = self._measured[name]
        return DeviceReport(heard=heard, measured=timestamp(int(at_s)), **message.model_dump(include=set(_VALUES)))


_VALUES = ("p_kw", "q_kvar", "energy_kwh", "tap")


def _has_a_value(message: FieldMessage) -> bool:
    return any(getattr(message, name, None) is not None for name in _VALUES)
