"""The charts of a project's page."""

import numpy as np

from ...projects._plan import Plan
from ...projects._plot import most_critical
from ...projects._simulate import Simulation
from .._charts import BLUE, GREEN, GREY, ORANGE, PALE, Axis, Curve, Span, chance_curves, time_line
from .._document import Figure
from .analysis import LEVELS, Analysis, percentile
from .words import amount, by_when, percent, when

_SAFE_LEVELS = (0.1, 0.25, 0.4, 0.6, 0.7, 0.95, 0.99)
_MOST_BARS = 40
_ROOM_FOR_NOTES = 0.2  # of the tornado's axis


def _axis(plan: Plan, low: float, high: float) -> Axis:
    def label(time: float) -> str:
        if plan.clock is None:
            return plan.length(time)
        moment = plan.clock.moment(time)
        return (
            f"{moment.day} {moment:%b %Y}"
            if (high - low) * plan.clock.minutes > 1440
            else f"{moment:%a %H:%M}"
        )

    return Axis(low, high, label)


def _marks(analysis: Analysis) -> list[tuple[float, str]]:
    plan = analysis.plan
    marks = [(analysis.nominal, f"Plan: {when(plan, analysis.nominal)}")]
    if analysis.uncertain:
        marks.append((analysis.headline, f"Promise: {by_when(plan, analysis.headline)}"))
    if analysis.deadline:
        marks.append((analysis.deadline.time, f"Deadline: {when(plan, analysis.deadline.time)}"))
    return marks


def curves(analysis: Analysis) -> Figure:
    def simulated(simulation: Simulation) -> dict[float, float]:
        return {level: percentile(simulation, level) for level in (np.arange(1, 200) / 200).tolist()}

    safe = {level: analysis.safe_time(level) for level in (0.0, *LEVELS, *_SAFE_LEVELS)}
    shown = [Curve(GREEN, "Unrelated delays", simulated(analysis.independent))]
    if analysis.correlation:
        shown.append(Curve(BLUE, "Related delays", simulated(analysis.correlated)))
    shown.append(Curve(ORANGE, "Safe, however they are related", safe))
    marks = _marks(analysis)
    times = [time for curve in shown for time in curve.times.values()] + [time for time, _ in marks]
    margin = 0.02 * (max(times) - min(times))
    axis = _axis(analysis.plan, max(min(times) - margin, 0), max(times) + margin)
    return Figure(
        chance_curves(axis, shown, marks, LEVELS),
        "The chance of having finished by each time. The dots are P50, P80 and P90. However the delays are "
        "linked, the true curve lies on or above the safe one.",
    )


def tornado(analysis: Analysis) -> Figure:
    plan, drivers = analysis.plan, analysis.drivers[:_MOST_BARS]
    effects, rows = analysis.effects[drivers].tolist(), []
    for i, effect in zip(drivers, effects, strict=True):
        colour = ORANGE if analysis.risks[i] else BLUE
        rows.append(
            (plan.names[i], [Span(min(effect, 0), max(effect, 0), colour, note=amount(plan, effect))])
        )
    low, high = min(0, *effects), max(0, *effects)
    axis = Axis(low, high + _ROOM_FOR_NOTES * (high - low), plan.length)
    legend = [(BLUE, "Uncertain duration"), (ORANGE, "Risk that may not happen")]
    return Figure(
        time_line(axis, rows, [], legend if analysis.risks[drivers].any() else []),
        f"What each adds to the safe finish at {percent(analysis.confidence)}.",
    )


def timeline(analysis: Analysis) -> Figure:
    plan, marks, late_finishes = analysis.plan, _marks(analysis), analysis.correlated.late_finishes
    shown = [i for i, task in enumerate(plan.tasks) if not task.finished]
    caption = "Each bar is an activity's remaining work, at its earliest dates in the plan."
    if len(shown) > _MOST_BARS:
        critical = most_critical(plan.estimates[:, 2] > 0, analysis.criticality, _MOST_BARS)
        shown = list(dict.fromkeys(analysis.drivers + critical))[:_MOST_BARS]
        caption += f" Only the {len(shown)} that matter most to the finish are drawn."
    rows, leading = [], analysis.drivers or analysis.critical
    for i in sorted(shown, key=lambda i: (analysis.starts[i], analysis.finishes[i])):
        start, finish, late = analysis.starts[i], analysis.finishes[i], late_finishes[i]
        bar = Span(start, finish, BLUE if i in leading else PALE)
        rows.append((plan.names[i], [*[Span(finish, late, GREY, 0.12)] * bool(late > finish), bar]))
    legend = [(BLUE, "Drives the finish"), (PALE, "Others")]
    if analysis.uncertain:
        legend.append((GREY, f"Finished by then {percent(analysis.confidence)} of the time"))
    end = max(*(time for time, _ in marks), late_finishes.max())
    return Figure(time_line(_axis(plan, 0, 1.01 * end), rows, marks, legend), caption)
