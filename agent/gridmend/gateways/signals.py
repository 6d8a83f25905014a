"""The signals that a point can carry, and the kinds of device that have them."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from gridmend.grid.gateway import Signal
from gridmend.grid.network import Network
from gridmend.grid.plan import Action

Kind = Literal["switch", "load", "capacitor", "regulator", "generator", "line", "source"]


class SignalType(NamedTuple):
    kinds: tuple[Kind, ...]
    meanings: tuple[str, ...] = ()  # none for a number
    is_written: bool = False


ACTIONS: Mapping[Kind, tuple[Action, ...]] = {
    "switch": ("open", "close"),
    "load": ("open", "close"),
    "capacitor": ("open", "close", "auto"),
    "regulator": ("tap", "auto"),
    "generator": ("start", "stop"),
}
_SWITCHED: tuple[Kind, ...] = ("switch", "load", "capacitor")
_OPERATED = tuple(ACTIONS)
_ANY: tuple[Kind, ...] = (*_OPERATED, "line", "source")
_FLAG = ("yes", "no")
_COMMANDS = ("open", "close", "start", "stop", "auto")

SIGNALS: Mapping[Signal, SignalType] = {
    "position": SignalType(_SWITCHED, ("open", "closed", "moving")),
    "remote": SignalType(_OPERATED, _FLAG),
    "tagged": SignalType(_OPERATED, _FLAG),
    "lockout": SignalType(("switch", "generator"), _FLAG),
    "underfrequency": SignalType(("switch",), _FLAG),
    "load-shed": SignalType(("switch",), _FLAG),
    "loss-of-source": SignalType(("switch",), _FLAG),
    "single-pole": SignalType(("switch",), _FLAG),
    "side1-live": SignalType(("switch",), _FLAG),
    "side2-live": SignalType(("switch",), _FLAG),
    "fault-seen": SignalType(("switch", "line"), _FLAG),
    "fault-located": SignalType(_ANY, _FLAG),
    "fault-cleared": SignalType(_ANY, _FLAG),
    "tap": SignalType(("regulator",)),
    "available": SignalType(("generator",), _FLAG),
    "running": SignalType(("generator",), _FLAG),
    "p-max-kw": SignalType(("generator",)),
    "energy-kwh": SignalType(("generator",)),
    "p-kw": SignalType(("switch", "generator")),
    "q-kvar": SignalType(("switch",)),
    "command": SignalType(_OPERATED, _COMMANDS, is_written=True),
    "tap-command": SignalType(("regulator",), is_written=True),
    "select": SignalType(_OPERATED, _COMMANDS, is_written=True),
    "selected": SignalType(_OPERATED, _FLAG),
    "result": SignalType(_OPERATED, ("accepted", "rejected", "failed")),
    "group": SignalType(("switch",)),
    "group-command": SignalType(("switch",), is_written=True),
    "automatic": SignalType(("regulator", "capacitor"), _FLAG),
}

# The report that shows an action to have taken effect. For a tap or a group it is the commanded number.
CONFIRMATIONS: Mapping[Action, tuple[Signal, str | None]] = {
    "open": ("position", "open"),
    "close": ("position", "closed"),
    "start": ("running", "yes"),
    "stop": ("running", "no"),
    "tap": ("tap", None),
    "auto": ("automatic", "yes"),
    "group": ("group", None),
}

# The commands that write a number, each with its point.
NUMBERED: Mapping[Action, Signal] = {"tap": "tap-command", "group": "group-command"}


def kind_of(network: Network, element: str) -> Kind:
    """Any other branch, a transformer for instance, counts as a line."""
    groups: Mapping[Kind, Mapping[str, object]] = {
        "switch": network.switches,
        "load": network.loads,
        "capacitor": network.capacitors,
        "regulator": network.regulators,
        "generator": network.ders,
        "source": network.sources,
    }
    return next((kind for kind, group in groups.items() if element in group), "line")
