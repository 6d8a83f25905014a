"""Line charts, scaled to percentages so that they fit any box and their text keeps its size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gridmend.reports.diagram.layout import Point, polyline

LINEAR_UP_TO_S = 600  # beyond this the first seconds, where the switching is, would shrink to nothing
ROUND_TIMES_S = (0, 5, 10, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600, 7200, 14_400, 28_800, 86_400, 604_800)
LEAST_TICK_GAP = 13  # per cent of the width


class Series(NamedTuple):
    name: str
    look: str  # CSS classes
    points: Sequence[tuple[float, float]]


class Tick(NamedTuple):
    at: float  # per cent, from the left or from the top
    label: str


class Curve(NamedTuple):
    name: str
    look: str
    points: tuple[Point, ...]

    @property
    def path(self) -> str:
        return polyline(self.points)


@dataclass(frozen=True)
class Chart:
    curves: tuple[Curve, ...]
    x_ticks: tuple[Tick, ...]
    y_ticks: tuple[Tick, ...]
    x_title: str


def duration(seconds: float) -> str:
    """A time span in its two largest units."""
    if abs(seconds) < 59.95:
        return f"{round(seconds, 1) + 0.0:g} s"
    minutes, whole_s = divmod(round(abs(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    parts = ((hours, "h"), (minutes, "min")) if hours else ((minutes, "min"), (whole_s, "s"))
    return "-" * (seconds < 0) + " ".join(f"{count} {unit}" for count, unit in parts if count)


def load_chart(series: Sequence[Series], origin: str) -> Chart:
    """Kilowatts against seconds since `origin`."""
    span_s = max([1.0, *(x for line in series for x, _ in line.points)])
    is_linear = span_s <= LINEAR_UP_TO_S

    def across(at_s: float) -> float:
        return 100 * math.pow(max(at_s, 0) / span_s, 1 if is_linear else 0.5)

    ticks: list[Tick] = []
    for at_s in ROUND_TIMES_S:
        if at_s <= span_s and (not ticks or across(at_s) - ticks[-1].at >= LEAST_TICK_GAP):
            ticks.append(Tick(across(at_s), duration(at_s)))
    title = f"time since {origin}" + ("" if is_linear else " (square-root scale)")
    return _chart(series, across, ticks, title, (0.0, 1.0))


def step_chart(series: Sequence[Series], step_count: int) -> Chart:
    """A reading against the number of the step, from 1."""

    def across(step: float) -> float:
        return 100 * (step - 0.5) / step_count

    every = math.ceil(step_count / 12)
    return _chart(series, across, [Tick(across(n), str(n)) for n in range(1, step_count + 1, every)], "step", ())


def _chart(
    series: Sequence[Series], across: Callable[[float], float], ticks: list[Tick], title: str, take_in: Sequence[float]
) -> Chart:
    values = [*take_in, *(y for line in series for _, y in line.points)]
    levels = round_levels(min(values), max(values))

    def down(value: float) -> float:
        return 100 * (levels[-1] - value) / (levels[-1] - levels[0])

    decimals = max(0, -math.floor(math.log10(levels[1] - levels[0]) + 1e-9))
    return Chart(
        curves=tuple(
            Curve(line.name, line.look, tuple(Point(across(x), down(y)) for x, y in line.points))
            for line in series
            if line.points
        ),
        x_ticks=tuple(ticks),
        y_ticks=tuple(Tick(down(level), f"{level:,.{decimals}f}") for level in levels),
        x_title=title,
    )


def round_levels(low: float, high: float) -> list[float]:
    """Up to six evenly spaced round numbers that take in both."""
    rough = max(high - low, 0.01) / 4
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * digit for digit in (1, 2, 5, 10) if power * digit >= rough)
    first = math.floor(low / step + 1e-9)
    return [step * count for count in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]
