"""A project's report in words, tables and charts."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ...projects._plan import Plan
from ...projects._plot import most_critical
from .._charts import BLUE, GREY, ORANGE, PALE, Axis, Span, chance_curves, time_line
from .._document import Block, Figure, Grid, Heading, Items, Paragraph
from .analysis import LEVEL, USUAL_CUT, Analysis, Deadline, Shortening

_CURVE_LEVELS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.9, 0.95, 0.99)
_MOST_BARS = 40
_ROUNDING = 1e-6


def blocks(analysis: Analysis, *, charts: bool) -> list[Block]:
    found: list[Block] = [Paragraph(_promise(analysis), lead=True)]
    if analysis.deadline:
        found.append(Paragraph(_on_deadline(analysis, analysis.deadline)))
    found += [Heading("Makespan: the working time to the finish"), _makespans(analysis)]
    if charts and analysis.uncertain:
        found.append(_curves(analysis))
    found += _stored(analysis) + _critical(analysis)
    if analysis.shortening:
        found += _shortening(analysis, analysis.shortening)
    return found + ([Heading("Timeline"), _timeline(analysis)] if charts and analysis.critical else [])


def _day(moment: datetime) -> str:
    return f"{moment:%a} {moment.day} {moment:%b %Y}"


def _when(plan: Plan, time: float) -> str:
    return _day(plan.clock.moment(time)) if plan.clock else plan.length(time)


def _safely(plan: Plan, time: float) -> str:
    """A time to promise is rounded up."""
    step = 1.0 if time >= 10 else 0.1
    return _when(plan, time if plan.clock else step * math.ceil(time / step - _ROUNDING))


def _chance(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def _promise(analysis: Analysis) -> str:
    plan = analysis.plan
    if not plan.estimates.any() and not analysis.nominal:
        return "No work remains in this file, so it has no uncertainty and there is no date to promise."
    if not analysis.uncertain:
        return (
            "This file has no uncertainty, so every figure below is the plan's own "
            f"{_when(plan, analysis.nominal)}, "
            "and none is safe to promise. Give it optimistic and pessimistic columns, or a table "
            "of them with "
            "--ranges, or let each duration range from 80% to 150% of its value with: --spread 0.8 1.5"
        )
    return (
        f"Promise {_safely(plan, analysis.safe)}: within the estimates given, that is met at least "
        f"{LEVEL:.0%} of the "
        f"time however the delays are linked, while the plan's own {_when(plan, analysis.nominal)} is met "
        f"{_chance(1 - analysis.missed(analysis.nominal))} of the time if they are independent."
    )


def _on_deadline(analysis: Analysis, deadline: Deadline) -> str:
    when = _when(analysis.plan, deadline.time)
    if not analysis.uncertain:
        return (
            f"The plan as it stands {'misses' if deadline.independent else 'meets'} the deadline of {when}."
        )
    bound = (
        "Under other dependence nothing can be guaranteed, since the expected finish itself can be later."
        if deadline.bound == 1
        else f"Under any dependence it is at most {math.ceil(1000 * deadline.bound - _ROUNDING) / 10:g}%."
    )
    return (
        f"The chance of missing the deadline of {when} is {_chance(deadline.independent)} if delays are "
        f"independent. {bound}"
    )


def _makespans(analysis: Analysis) -> Grid:
    plan, draws = analysis.plan, analysis.draws
    error = f"simulated, standard error {draws.std() / np.sqrt(draws.size):.2g}"
    figures = [
        ("Nominal", analysis.nominal, "every activity takes its most likely time"),
        ("Expected, if independent", draws.mean(), error if analysis.uncertain else ""),
        ("Expected, in the worst case", analysis.worst, "no dependence between activities gives more"),
        (
            "P80, if independent",
            analysis.independent_p80,
            "met 80% of the time, as simulated" if analysis.uncertain else "",
        ),
        ("Safe P80", analysis.safe, "met at least 80% of the time under any dependence"),
    ]
    dated = int(plan.clock is not None)
    rows = [(name, f"{time:.2f}", *[_when(plan, time)] * dated, note) for name, time, note in figures]
    return Grid(("", plan.unit.capitalize(), *["Finish"] * dated, ""), rows, f"<>{'>' * dated}<")


def _stored(analysis: Analysis) -> list[Block]:
    found: list[Block] = [Heading("Beside the file's own finish")] if analysis.stored else []
    for each in analysis.stored:
        subject = f"For {each.project!r} the file" if len(analysis.plan.projects) > 1 else "The file"
        text = f"{subject} stores {_day(each.stored)}, and "
        if not each.causes:
            found.append(Paragraph(text + "the nominal finish here is the same."))
            continue
        gap = (
            f"{analysis.plan.length(abs(each.difference))} of work "
            f"{'later' if each.ours > each.stored else 'sooner'}"
        )
        found += [
            Paragraph(f"{text}the nominal finish here is {_day(each.ours)}, {gap}."),
            Items(each.causes),
        ]
    return found


def _labels(plan: Plan, index: int) -> tuple[str, str]:
    return plan.tasks[index].id, plan.names[index]


def _of_activities(headings: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> Grid:
    """The rows start with an id and a name. The ids are dropped where they are the names."""
    skip = int(all(row[0] == row[1] for row in rows))
    return Grid(
        ("Id", "Activity", *headings)[skip:], [row[skip:] for row in rows], "<<"[skip:] + ">" * len(headings)
    )


def _critical(analysis: Analysis) -> list[Block]:
    if not analysis.critical:
        return []
    plan, shares = analysis.plan, analysis.criticality[analysis.critical].tolist()
    rows = [
        (*_labels(plan, i), f"{round(plan.nominal[i], 2):g}", f"{share:.1%}")
        for i, share in zip(analysis.critical, shares, strict=True)
    ]
    meaning = "Criticality is what one more unit of an activity's time adds to the worst expected makespan."
    if min(shares) < 0:
        meaning += (
            " It is negative where the links make a longer activity start, and so release others, sooner."
        )
    return [
        Heading("Most critical activities"),
        _of_activities(("Nominal", "Criticality"), rows)._replace(bars=shares),
        Paragraph(meaning),
    ]


def _shortening(analysis: Analysis, best: Shortening) -> list[Block]:
    plan = analysis.plan
    limit = "its crash limit" if best.limited else f"{USUAL_CUT:.0%} of its nominal duration"
    price = (
        "Only activities with a crash cost can be shortened"
        if best.priced
        else "With no crash costs given, the budget is time"
    )
    terms = f"{price}. An activity can lose up to {limit}, and never more than its optimistic duration."
    if not best.cuts:
        return [Heading("What to shorten"), Paragraph(f"This budget shortens nothing. {terms}")]
    spent = sum(cost for *_, cost in best.cuts)
    spending = (
        f"Spending {spent:,.0f} of {best.budget:,.0f}" if best.priced else f"Taking off {plan.length(spent)}"
    )
    effect = f"brings the finish from {_when(plan, analysis.nominal)} to {_when(plan, best.safe)}"
    if analysis.uncertain:
        effect = (
            f"cuts the worst expected makespan by {plan.length(analysis.worst - best.worst)}, and brings the "
            f"promise from {_safely(plan, analysis.safe)} to {_safely(plan, best.safe)}"
        )
    rows = [
        (*_labels(plan, i), plan.length(time), *[f"{cost:,.2f}"] * best.priced) for i, time, cost in best.cuts
    ]
    return [
        Heading("What to shorten"),
        Paragraph(f"{spending} in this way {effect}."),
        _of_activities(("Shorten by", *["Cost"] * best.priced), rows),
        Paragraph(terms),
    ]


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
    marks = [(analysis.nominal, f"Plan: {_when(plan, analysis.nominal)}")]
    marks += [(analysis.safe, f"Promise: {_safely(plan, analysis.safe)}")] * bool(analysis.uncertain)
    if analysis.deadline:
        marks.append((analysis.deadline.time, f"Deadline: {_when(plan, analysis.deadline.time)}"))
    return marks


def _curves(analysis: Analysis) -> Figure:
    levels, marks = np.linspace(0, 1, 201), _marks(analysis)
    independent = list(zip(np.quantile(analysis.draws, levels).tolist(), levels.tolist(), strict=True))
    bound = sorted(
        [(analysis.worst, 0.0), (analysis.safe, LEVEL), *((analysis.safe_time(p), p) for p in _CURVE_LEVELS)]
    )
    times = [time for time, _ in (*independent, *bound, *marks)]
    margin = 0.02 * (max(times) - min(times))
    curves = [
        (BLUE, "If delays are independent", independent),
        (ORANGE, "At least this, under any dependence", bound),
    ]
    return Figure(
        chance_curves(_axis(analysis.plan, max(min(times) - margin, 0), max(times) + margin), curves, marks),
        "The chance of having finished by each time. Whatever links the delays, such as weather or one "
        "contractor, the true curve lies on or above the dashed one.",
    )


def _timeline(analysis: Analysis) -> Figure:
    plan, marks = analysis.plan, _marks(analysis)
    shown = [i for i, task in enumerate(plan.tasks) if not task.finished]
    caption = "Each bar is an activity's remaining work at its earliest nominal dates."
    if len(shown) > _MOST_BARS:
        shown = most_critical(plan.estimates[:, 2] > 0, analysis.criticality, _MOST_BARS)
        caption += f" Only the {len(shown)} most critical are drawn."
    rows = []
    for i in sorted(shown, key=lambda i: (analysis.starts[i], analysis.finishes[i])):
        start, finish, late = analysis.starts[i], analysis.finishes[i], analysis.late_finishes[i]
        bar = Span(start, finish, ORANGE if i in analysis.critical else PALE)
        rows.append((plan.names[i], [*[Span(finish, late, GREY, 0.12)] * bool(late > finish), bar]))
    legend = [(ORANGE, "Among the most critical"), (PALE, "Others")]
    legend += [(GREY, "Finished by then 80% of the time, if independent")] * bool(analysis.uncertain)
    end = max(*(time for time, _ in marks), analysis.late_finishes.max())
    return Figure(time_line(_axis(plan, 0, 1.01 * end), rows, marks, legend), caption)
