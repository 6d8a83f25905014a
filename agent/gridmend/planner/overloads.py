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
    text: str  # the worst of them
    judge: Verifier  # for which they must end


def find_overloads(forecast: Forecast) -> list[Overloads]:
    """All of them together and then, if they lie on several feeders, those of each alone."""
    found = [
        (peak, stress) for peak in forecast.peaks if (stress := _overloads(forecast.verifier_at(peak.scales))).any()
    ]
    if not found:
        return []
    verifier = forecast.verifier_for([peak for peak, _ in found])
    stresses, heads = np.array([stress for _, stress in found]), feeder_heads(verifier.network)
    worst = stresses.max(axis=0)
    limits = sorted(np.flatnonzero(worst).tolist(), key=lambda limit: -worst[limit])
    by_feeder: dict[str | None, list[int]] = defaultdict(list)
    for limit in limits:
        sides = sorted(verifier.network.sides_of(verifier.table.limits[limit].subject))
        by_feeder[next((heads[zone] for zone in sides if zone in heads), None)].append(limit)

    def overloads(members: list[int]) -> Overloads:
        when = forecast.when(found[int(stresses[:, members[0]].argmax())][0].slot)
        text = f"{verifier.table.describe(members[0], worst[members[0]])} {when}"
        return Overloads(text, verifier.relieving(np.isin(np.arange(len(worst)), members)))

    alone = list(by_feeder.values())[:_FEEDERS_TRIED] if len(by_feeder) > 1 else []
    return list(map(overloads, [limits, *alone]))


def _overloads(verifier: Verifier) -> Floats:
    """By how much each rating and pickup is exceeded at the start. The model's own normal overloads do not count."""
    stress = verifier.reading.stress
    normal, worsening = verifier.whole.normal_reading.stress, verifier.network.site.limits.worsening_rating
    counts = ~verifier.table.is_voltage & (stress > np.where(normal > 0, normal + worsening, 0.0))
    return np.where(counts & verifier.reading.converged, stress, 0.0)
