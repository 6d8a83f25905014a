"""Restored load over time, as SVG: one panel for each case, one stepped line for each method."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

WIDTH, HEIGHT, COLUMNS = 250, 170, 3  # of a panel's plot
LEFT, TOP, ACROSS, DOWN = 55, 60, 310, 240
FIRST_S, LAST_S = 2, 2000  # on a logarithmic scale, as switching takes seconds and cold load minutes
STROKES = ('stroke="#0072b2"', 'stroke="#d55e00" stroke-dasharray="7 3"', 'stroke="#555" stroke-dasharray="2 3"')


class Curve(NamedTuple):
    method: str
    points: Sequence[tuple[float, float]]  # kW from each time on
    overload: float


def _text(x: float, y: float, words: str, more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {more}>{escape(words)}</text>'


def _x(at_s: float) -> float:
    return WIDTH * math.log(min(max(at_s, FIRST_S), LAST_S) / FIRST_S) / math.log(LAST_S / FIRST_S)


def _panel(title: str, curves: Sequence[Curve], top_mw: int) -> Iterator[str]:
    def y(kw: float) -> float:
        return HEIGHT * (1 - kw / 1000 / top_mw)

    yield _text(0, -8, title, 'font-weight="bold"')
    for mw in range(top_mw + 1):
        yield f'<path d="M0 {y(1000 * mw):.0f}H{WIDTH}" stroke="#e4e4e4"/>'
        yield _text(-6, y(1000 * mw) + 4, f"{mw} MW", 'text-anchor="end"')
    for at_s, label in ((2, "2 s"), (10, "10 s"), (60, "1 min"), (300, "5 min"), (1800, "30 min")):
        yield f'<path d="M{_x(at_s):.0f} {HEIGHT}v4" stroke="#555"/>'
        yield _text(_x(at_s), HEIGHT + 17, label, 'text-anchor="middle"')
    for number, (curve, stroke) in enumerate(zip(curves, STROKES, strict=True)):
        steps = "".join(f"H{_x(at_s):.1f}V{y(kw):.1f}" for at_s, kw in curve.points)
        yield f'<path d="M0 {HEIGHT}{steps}H{WIDTH}" fill="none" stroke-width="2" {stroke}/>'
        row = 14 + 14 * number
        yield f'<path d="M6 {row - 4}h20" stroke-width="2" {stroke}/>'
        yield _text(30, row, f"{curve.overload:.0%} overload" if curve.overload > 1e-3 else "within limits")


def draw_panels(panels: Mapping[str, Sequence[Curve]]) -> str:
    top_mw = math.ceil(max(kw for curves in panels.values() for curve in curves for _, kw in curve.points) / 1000)
    width, height = COLUMNS * ACROSS + 20, math.ceil(len(panels) / COLUMNS) * DOWN + 20
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}"'
        ' font-family="sans-serif" font-size="11">',
        "<title>Restored load over time, by three methods</title>",
        f'<rect width="{width}" height="{height}" fill="white"/>',
    ]
    for number, (curve, stroke) in enumerate(zip(next(iter(panels.values())), STROKES, strict=True)):
        parts.append(f'<path d="M{LEFT + 220 * number} 18h30" stroke-width="2" {stroke}/>')
        parts.append(_text(LEFT + 220 * number + 36, 22, curve.method, 'font-size="13"'))
    for number, (title, curves) in enumerate(panels.items()):
        row, column = divmod(number, COLUMNS)
        parts.append(f'<g transform="translate({LEFT + column * ACROSS} {TOP + row * DOWN})">')
        parts += [*_panel(title, curves, top_mw), "</g>"]
    return "\n".join([*parts, "</svg>", ""])
