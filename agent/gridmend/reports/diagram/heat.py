"""The five shades in which a map shows the load that a fault in each zone would leave dark."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence

NOTICEABLE_KW = 0.5


def heat_bounds(dark_kw: Iterable[float]) -> list[float]:
    """The most dark load in each shade: geometric, or a lost source would dwarf the rest."""
    worst_kw = max([50.0, *dark_kw])
    lesser_kw = [kw for power in range(8) for kw in (10**power, 3 * 10**power) if kw * 1.5 < worst_kw]
    return [NOTICEABLE_KW, *lesser_kw[-3:], worst_kw]


def shade(bounds_kw: Sequence[float], kw: float) -> str:
    """A class of the style sheet."""
    return f"h{bisect_left(bounds_kw[:-1], kw)}"
