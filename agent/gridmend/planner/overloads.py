"""The overloads that a relief is to end: those of the present load, and those that are foreseen."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridmend.grid.limits import Floats
from gridmend.planner.forecast import Forecast
from gridmend.planner.screen.feeders import feeder_heads
from gridmend.planner.verify.verifier import Verifier

_FEEDERS_TRIED = 3


class Overloads(NamedTuple):
    text: str  # the worst
    judges: list[Verifier]  # one that asks for all to be relieved, and then one for each feeder alone


def find_overloads(forecast: Forecast) -> Overloads | None:
    worst: tuple[float, str] | None = None
    peaks = []
    for peak in forecast.peaks:
        verifier = forecast.verifier_at(peak.scales)
        stress = _overloads(verifier)
        if stress.max(initial=0.0) > 0:
            peaks.append(peak)
            text = f"{verifier.table.describe(int(stress.argmax()), stress.max())} {forecast.when(peak.slot)}"
            worst = max(worst or (0.0, ""), (float(stress.max()), text))
    if worst is None:
        return None
    verifier = forecast.verifier_for(peaks)
    stress, heads = _overloads(verifier), feeder_heads(verifier.network)
    by_feeder: dict[str | None, list[int]] = defaultdict(list)
    for limit in sorted(np.flatnonzero(stress).tolist(), key=lambda limit: -stress[limit]):
        sides = sorted(verifier.network.sides_of(verifier.table.limits[limit].subject))
        by_feeder[next((heads[zone] for zone in sides if zone in heads), None)].append(limit)
    parts = [np.isin(np.arange(len(stress)), limits) for limits in by_feeder.values() if len(by_feeder) > 1]
    return Overloads(worst[1], [verifier.relieving(limits) for limits in (stress > 0, *parts[:_FEEDERS_TRIED])])


def _overloads(verifier: Verifier) -> Floats:
    """By how much each rating and pickup is exceeded at the start. The model's own normal overloads do not count."""
    stress = verifier.reading.stress
    normal, worsening = verifier.whole.normal_reading.stress, verifier.network.site.limits.worsening_rating
    counts = ~verifier.table.is_voltage & (stress > np.where(normal > 0, normal + worsening, 0.0))
    return np.where(counts & verifier.reading.converged, stress, 0.0)
