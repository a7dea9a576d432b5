"""The chart of a clinic's day."""

from ..._files.numbers import MINUTES
from .._charts import BLUE, ORANGE, PALE, Axis, Span, time_line
from .._document import Block, Figure
from .analysis import Analysis, starts_of

_ROWS_IN_A_CHART = 40
_TICK_MINUTES = (5, 10, 15, 30, 60, 120)


def day_charts(analysis: Analysis) -> list[Block]:
    session, slots = analysis.session, analysis.slots(analysis.posted)
    independent, worst = analysis.outcomes(analysis.posted)

    def delays(start: float, usual: float, most: float) -> list[Span]:
        lanes = ((usual, BLUE, -0.17), (most, ORANGE, 0.17))
        return [
            Span(start, start + float(delay), colour, 0.26, shift)
            for delay, colour, shift in lanes
            if delay > 0
        ]

    rows = [
        (
            f"{session.clock(start)}  {label}",
            [Span(start, start + slot, PALE, 0.8), *delays(start, usual, most)],
        )
        for label, start, slot, usual, most in zip(
            analysis.labels, starts_of(slots), slots, independent.waiting, worst.waiting, strict=True
        )
    ]
    rows.append(("Overtime", delays(session.horizon, float(independent.overtime), float(worst.overtime))))
    end = max(session.horizon, *(span.end for _, spans in rows for span in spans))
    axis = Axis(0, 1.01 * end, session.clock, [step / MINUTES.get(session.unit, 1) for step in _TICK_MINUTES])
    legend = [
        (PALE, "Slot"),
        (BLUE, "Average wait, if visits are unrelated"),
        (ORANGE, "If long visits come together"),
    ]
    marks = [(session.horizon, f"Session ends: {session.clock(session.horizon)}")]
    caption = "The clinic's day. A wait runs from the appointment until the patient is seen."
    parts = (rows[first : first + _ROWS_IN_A_CHART] for first in range(0, len(rows), _ROWS_IN_A_CHART))
    return [Figure(time_line(axis, part, marks, legend), caption) for part in parts]
