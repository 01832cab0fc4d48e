"""The plots of a stand-in's work, as SVG. Matplotlib would hold up the server's answers while it drew them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from umfast_surrogate.reports.acceleration import duration
from umfast_surrogate.reports.blocks import Result

_WIDTH, _HEIGHT = 460, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 430, 34, 200
_BLUE, _ORANGE, _RED, _GREY = "#1f6fb4", "#d9730d", "#c62828", "#ddd"
_MISS_DECADES = -3, 1  # The audits' errors are drawn from a thousandth of the tolerance to ten times it.


def _text(x: float, y: float, words: str, anchor: str = "start", colour: str = "#222") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def _rule(y: float, colour: str) -> str:
    return f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y:.1f}" y2="{y:.1f}" stroke="{colour}"/>'


@dataclass(frozen=True)
class _Axes:
    """Time runs to the right, and the powers of ten from `low` to `high` upwards."""

    seconds: float
    low: int
    high: int

    def x(self, seconds: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * seconds / self.seconds

    def y(self, value: float) -> float:
        decades = math.log10(min(max(value, 10.0**self.low), 10.0**self.high)) - self.low
        return _BOTTOM - (_BOTTOM - _TOP) * decades / (self.high - self.low)

    def figure(self, title: str, marks: Sequence[str]) -> str:
        levels = [10.0**power for power in range(self.low, self.high + 1)]
        grid = [_rule(self.y(own), _GREY) + _text(_LEFT - 6, self.y(own) + 4, f"{own:,.10g}", "end") for own in levels]
        times = [
            _text(self.x(own), _BOTTOM + 20, duration(own), "middle") for own in (0, self.seconds / 2, self.seconds)
        ]
        frame = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}" font-size="13" style="max-width: 100%" role="img"'
        return f"<svg {frame}>{_text(_LEFT, 16, title)}{''.join([*grid, *times, *marks])}</svg>"


def activity_plots(info: Result) -> str:
    """Draw the queries and the runs against time, and beside them each audit's error."""
    moments, seconds = info["history"], max(info["seconds"], 1.0)
    counts = _Axes(seconds, 0, max(math.ceil(math.log10(max(info["queries"], info["runs"], 1))), 1))
    lines = [
        f'<polyline fill="none" stroke="{colour}" stroke-width="2" points="'
        + " ".join(f"{counts.x(moment[0]):.1f},{counts.y(moment[column]):.1f}" for moment in moments)
        + '"/>'
        for column, colour in ((1, _BLUE), (2, _ORANGE))
    ]
    misses = _Axes(seconds, *_MISS_DECADES)
    dots = [
        f'<circle cx="{misses.x(at):.1f}" cy="{misses.y(miss):.1f}" r="3" fill="{_RED if miss > 1 else _BLUE}"/>'
        for at, miss in info["audits"]["history"]
    ]
    legend = f'<tspan fill="{_BLUE}">Queries</tspan> and <tspan fill="{_ORANGE}">model runs</tspan> so far'
    audits = misses.figure("Each audit's error, over the tolerance", [_rule(misses.y(1), _RED), *dots])
    return f"<div>{counts.figure(legend, lines)}{audits}</div>"
