"""Reads the loads' shapes, and the site file's daily profile, into one profile for each zone."""

import numpy as np

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import short_name
from gridmend.grid.network import Network
from gridmend.grid.profile import LoadProfile, Shape

_FIXED = 1  # the status of a load that follows no shape
_FLAT, _OF_THE_SITE = "(flat)", "(site file)"  # no OpenDSS name has brackets


def read_profile(engine: Engine, network: Network) -> LoadProfile | None:
    """None without `hold_hours`, or if no load moves at all."""
    site = network.site
    if not site.policy.hold_hours:
        return None
    shapes = {_FLAT: Shape(np.ones(1), np.ones(1))}
    if site.load_profile:
        daily = np.array(site.load_profile.daily)
        shapes[_OF_THE_SITE] = Shape.through(np.arange(len(daily)) * 24 / len(daily), daily, 24)
    parts: list[tuple[int, str, float, float]] = []  # zone, shape, kW in the model, and kW where the shape is 1
    for name, load in network.loads.items():
        engine.Loads.Name(short_name(name))
        shape, unit_kw = (engine.Loads.Daily() or engine.Loads.Yearly()).lower(), abs(load.kw)
        if engine.Loads.Status() == _FIXED:
            shape = _FLAT
        elif shape and (shape in shapes or _add_shape(engine, shape, shapes)):
            engine.LoadShape.Name(shape)
            unit_kw = engine.Solution.LoadMult() if engine.LoadShape.UseActual() else unit_kw
        else:
            shape = _OF_THE_SITE if site.load_profile else _FLAT
        parts.append((load.zone, shape, abs(load.kw), unit_kw))
    if all(shape == _FLAT for _, shape, _, _ in parts):
        return None
    column = {shape: number for number, shape in enumerate(shapes)}
    shares, model_kw = np.zeros((len(network.zones), len(shapes))), np.zeros(len(network.zones))
    for zone, shape, kw, unit_kw in parts:
        shares[zone, column[shape]] += unit_kw
        model_kw[zone] += kw
    shares[model_kw == 0], model_kw[model_kw == 0] = np.eye(len(shapes))[0], 1.0
    return LoadProfile(tuple(shapes.values()), shares / model_kw[:, None], site.local_time)


def _add_shape(engine: Engine, name: str, shapes: dict[str, Shape]) -> bool:
    """False if it has no points. OpenDSS puts a shape's first point one interval after midnight."""
    engine.LoadShape.Name(name)
    if not (count := engine.LoadShape.Npts()):
        return False
    multiples, interval_h = np.array(engine.LoadShape.PMult(), dtype=float), engine.LoadShape.HrInterval()
    hours = np.arange(1, count + 1) * interval_h if interval_h else np.array(engine.LoadShape.TimeArray(), dtype=float)
    if len(multiples) != count or len(hours) != count or hours[-1] <= 0:
        return False
    shapes[name] = Shape.through(hours, multiples, float(hours[-1]) if interval_h else 24 * np.ceil(hours[-1] / 24))
    return True
