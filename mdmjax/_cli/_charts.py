"""Charts in SVG: curves of a chance over time, and rows of bars on a time line."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ._layout import text_width
from ._page import add

BLUE, ORANGE, GREEN = "#1f5fa8", "#c4500f", "#2b8a6e"
GREY, PALE, FAINT, INK = "#8a94a3", "#c9d3e0", "#e6e9ee", "#1c2430"
_DASHES = ("2 3", "none", "8 3")  # so that the curves differ in black and white too
_WIDTH, _RIGHT = 760, 40
_ROW, _LINE = 20, 15
_LETTER = 6.6  # a generous width for one letter
_LONGEST_LABEL = 30
_MOST_TICKS = 7


class Axis(NamedTuple):
    """A span of time, how to label a point of it, and the distances between ticks that suit it."""

    low: float
    high: float
    label: Callable[[float], str]
    steps: Sequence[float] = ()


class Span(NamedTuple):
    """A bar in a row. `thickness` is a share of the row, and `shift` moves it down by a share."""

    start: float
    end: float
    colour: str
    thickness: float = 0.6
    shift: float = 0.0
    note: str = ""  # written to its right


class Curve(NamedTuple):
    colour: str
    name: str
    times: Mapping[float, float]  # by the chance of having finished


Marks = Sequence[tuple[float, str]]
Legend = Sequence[tuple[str, str]]


class _Frame:
    """A legend, labelled vertical marks, a plotting area of this height, and the time axis below."""

    def __init__(self, axis: Axis, left: float, height: float, marks: Marks, legend: Legend):
        self._low, self._left = axis.low, left
        span = (axis.high - axis.low) or 1.0
        self._scale = (_WIDTH - _RIGHT - left) / span
        self.top = 26 * bool(legend) + _LINE * len(marks)
        bottom = self.top + height
        self.svg = Element("svg", viewBox=f"0 0 {_WIDTH} {bottom + 24:g}", role="img", fill=INK)
        x = 0.0
        for colour, text in legend:
            add(self.svg, "rect", x=x, y=3, width=16, height=9, fill=colour)
            add(self.svg, "text", text, x=x + 21, y=12)
            x += 38 + _LETTER * len(text)
        decade = 10 ** math.floor(math.log10(span / _MOST_TICKS))
        steps = (*axis.steps, *(factor * decade for factor in (1, 2, 5, 10, 20)))
        step = next(step for step in steps if span / step <= _MOST_TICKS)
        for count in range(math.ceil(axis.low / step), math.floor(axis.high / step) + 1):
            x = self.x(count * step)
            add(self.svg, "line", x1=x, x2=x, y1=self.top, y2=bottom + 4, stroke=FAINT)
            add(self.svg, "text", axis.label(count * step), x=x, y=bottom + 18, text_anchor="middle")
        # Each label has a line of its own, on the side of its mark that no other mark crosses.
        middle = (axis.low + axis.high) / 2
        for line, (time, text) in enumerate(
            sorted(marks, key=lambda mark: abs(mark[0] - middle), reverse=True)
        ):
            x, y, flip = self.x(time), 34 + _LINE * line, time > middle
            add(self.svg, "line", x1=x, x2=x, y1=y - 9, y2=bottom, stroke=INK, stroke_dasharray="3 3")
            add(
                self.svg, "text", text, x=x + (-5 if flip else 5), y=y, text_anchor="end" if flip else "start"
            )

    def x(self, time: float) -> float:
        return self._left + (time - self._low) * self._scale


def chance_curves(axis: Axis, curves: Sequence[Curve], marks: Marks, levels: Sequence[float]) -> Element:
    """Each curve gets a dot where it reaches each of `levels`."""
    left, height = 44, 260
    frame = _Frame(axis, left, height, marks, [curve[:2] for curve in curves])

    def y(chance: float) -> float:
        return frame.top + height * (1 - chance)

    for chance in (0, 0.25, *levels, 1):
        colour = PALE if chance in levels else FAINT
        add(frame.svg, "line", x1=left, x2=_WIDTH - _RIGHT, y1=y(chance), y2=y(chance), stroke=colour)
        add(frame.svg, "text", f"{chance:.0%}", x=left - 6, y=y(chance) + 4, text_anchor="end")
    for (colour, _, points), dashes in zip(curves, _DASHES[-len(curves) :], strict=True):
        path = " ".join(f"{frame.x(time):.1f},{y(chance):.1f}" for chance, time in sorted(points.items()))
        style = {"fill": "none", "stroke": colour, "stroke_width": "2.5", "stroke_dasharray": dashes}
        add(frame.svg, "polyline", points=path, **style)
        for level in levels:
            add(frame.svg, "circle", cx=frame.x(points[level]), cy=y(level), r=4, fill=colour)
    return frame.svg


def time_line(
    axis: Axis, rows: Sequence[tuple[str, Sequence[Span]]], marks: Marks, legend: Legend
) -> Element:
    labels = [_shortened(label) for label, _ in rows]
    left = max(50, 16 + 1.1 * _LETTER * max(map(text_width, labels), default=0))
    frame = _Frame(axis, left, _ROW * len(rows), marks, legend)
    for index, (label, (_, spans)) in enumerate(zip(labels, rows, strict=True)):
        middle = frame.top + _ROW * (index + 0.5)
        add(frame.svg, "text", label, x=0, y=middle + 4)
        for span in spans:
            x, height = frame.x(span.start), _ROW * span.thickness
            y, width = middle + _ROW * span.shift - height / 2, max(frame.x(span.end) - x, 1.5)
            add(frame.svg, "rect", x=x, y=y, width=width, height=height, fill=span.colour)
            if span.note:
                add(frame.svg, "text", span.note, x=x + width + 5, y=middle + 4)
    return frame.svg


def _shortened(label: str) -> str:
    kept = label[:_LONGEST_LABEL]
    while text_width(kept) > _LONGEST_LABEL:
        kept = kept[:-1]
    return label if kept == label else kept[:-1] + "\u2026"
