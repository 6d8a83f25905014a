"""How load moves through the day, and what that makes of a measured load some hours on."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

SLOT_S = 900.0
DAY_S = 86_400.0
_LEAST_SHARE = 0.1  # of a zone's highest load: a measurement at a lower ebb than this says little of its peak

Floats = NDArray[np.float64]


class Shape(NamedTuple):
    """A multiple of the model's load in each quarter of an hour, from midnight at New Year. It then repeats."""

    starts: Floats
    highest: Floats

    @classmethod
    def through(cls, hours: Floats, multiples: Floats, period_h: float) -> Self:
        """Straight from each of these points to the next."""
        slot_h = SLOT_S / 3600
        count = max(round(period_h / slot_h), 1)
        edges = np.interp(np.arange(count + 1) * slot_h, hours, multiples, period=period_h).clip(min=0)
        highest = np.maximum(edges[:-1], edges[1:])
        np.maximum.at(highest, (hours % period_h / slot_h).astype(np.intp) % count, multiples)
        return cls(edges[:-1], highest)


@dataclass(frozen=True, eq=False)
class LoadProfile:
    """Each zone's load is a weighted sum of shapes. Every result is a multiple of the model's load, by zone."""

    shapes: tuple[Shape, ...]
    shares: Floats  # [zone, shape]
    timezone: tzinfo

    def _slot(self, epoch_s: float) -> tuple[int, float]:
        """Its number, and how much of it has passed."""
        local = datetime.fromtimestamp(epoch_s, self.timezone)
        of_year_s = (local.timetuple().tm_yday - 1) * DAY_S + local.hour * 3600 + local.minute * 60 + local.second
        return int(of_year_s // SLOT_S), of_year_s % SLOT_S / SLOT_S

    def at(self, epoch_s: float) -> Floats:
        slot, passed = self._slot(epoch_s)
        ends = np.array([shape.starts.take([slot, slot + 1], mode="wrap") for shape in self.shapes])
        multiples: Floats = self.shares @ (ends @ np.array([1 - passed, passed]))
        return multiples

    def any_day(self) -> tuple[list[float], Floats]:
        """As `ahead`, for when the time is not known. Shapes that last longer than a day count at their highest."""
        count = int(DAY_S // SLOT_S)
        daily = [
            np.resize(shape.highest, count) if count % len(shape.highest) == 0 else np.full(count, shape.highest.max())
            for shape in self.shapes
        ]
        return (np.arange(count) * SLOT_S).tolist(), (self.shares @ np.array(daily)).T

    def ahead(self, measured: Mapping[int, float], now_s: float, hours: float) -> tuple[list[float], Floats]:
        """When each slot of these hours begins, the present one now, and the highest load in it: [slot, zone].

        A measured zone keeps its present ratio to the profile. Any other follows the profile itself.
        """
        next_s = (now_s // SLOT_S + 1) * SLOT_S
        starts_s = np.arange(next_s, now_s + hours * 3600, SLOT_S).tolist()
        slots = [self._slot(start_s)[0] for start_s in starts_s]
        later = self.shares @ np.array([shape.highest.take(slots, mode="wrap") for shape in self.shapes])
        highest = np.vstack([np.maximum(self.at(now_s), self.at(next_s)), later.T])
        peaks = self.shares @ np.array([shape.highest.max() for shape in self.shapes])
        zones = list(measured)
        expected, ebb = self.at(now_s)[zones], np.maximum(_LEAST_SHARE * peaks[zones], 1e-9)
        ratios = np.array(list(measured.values())) / np.maximum(expected, ebb)
        highest[:, zones] *= np.where(expected < ebb, np.maximum(ratios, 1.0), ratios)
        return [now_s, *starts_s], highest
