"""Reads the pickups of the model's Relays, Reclosers and Fuses."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gridmend.dss.loading.script import Engine

_UNSET = 1.0  # what OpenDSS gives for a pickup that the script left out
_IN_AMPS = 5.0  # a curve that starts above this is in amperes, and not in multiples of a pickup
_AT_ITS_PICKUP = 1.5  # inverse-time curves are tabulated from just above their pickup, where the time is infinite
_LINK_MELTS_AT = 2.0  # times its rating, as T and K links do
_CURVES = {
    "relay": {"phase": ["phasecurve"], "ground": ["groundcurve"]},
    "recloser": {"phase": ["phasefast", "phasedelayed"], "ground": ["groundfast", "grounddelayed"]},
}


class Pickups(NamedTuple):
    """In amperes at the monitored terminal; None if not set."""

    switched: str
    monitored: str
    terminal: int  # from 0
    phase_amps: float | None = None
    earth_amps: float | None = None
    melts_at: float = 1.0


def curve_starts(engine: Engine) -> dict[str, float]:
    """The lowest current on each time-current curve."""
    engine.Circuit.SetActiveClass("TCC_Curve")
    curves = json.loads(engine.ActiveClass.ToJSON())
    return {curve["Name"].lower(): min(curve.get("C_Array") or [1.0]) for curve in curves}


def read_pickups(engine: Engine, name: str, starts: Mapping[str, float]) -> Pickups:
    """Of the engine's active element. A relay that is not an overcurrent relay has none."""
    kind = name.partition(".")[0]

    def text(key: str) -> str:
        return str(engine.Properties.Value(key)).lower()

    place = Pickups(text("switchedobj"), text("monitoredobj"), int(text("monitoredterm")) - 1)
    if kind == "fuse":
        rated, start = float(text("ratedcurrent")), starts.get(text("fusecurve"), _LINK_MELTS_AT)
        if start > _IN_AMPS:
            return place._replace(phase_amps=rated * start / _LINK_MELTS_AT, melts_at=_LINK_MELTS_AT)
        return place._replace(phase_amps=rated, melts_at=max(start, 1.0)) if rated > _UNSET else place
    if kind == "relay" and text("type") != "current":
        return place
    phase, earth = (
        _lowest(
            float(text(f"{element}trip")),
            [starts[curve] for curve in map(text, keys) if curve in starts],
            float(text(f"{element}inst")),
        )
        for element, keys in _CURVES[kind].items()
    )
    return place._replace(phase_amps=phase, earth_amps=earth)


def _lowest(trip: float, starts: Sequence[float], instantaneous: float) -> float | None:
    """The least current at which a timed element or the instantaneous one trips."""
    start = min(starts, default=1.0)
    timed = trip * (1.0 if 1 <= start <= _AT_ITS_PICKUP else start) if trip != _UNSET or start > _IN_AMPS else 0.0
    return min((amps for amps in (timed, instantaneous) if amps > 0), default=None)
