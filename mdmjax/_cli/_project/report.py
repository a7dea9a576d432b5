"""A project's report in words and tables."""

import functools
from collections.abc import Sequence

import numpy as np

from ...projects._plan import Plan
from .._document import Block, Grid, Heading, Items, Paragraph, Verbatim
from .analysis import LEVELS, USUAL_CUT, Analysis, Deadline, Shortening, chance_after, percentile
from .charts import curves, timeline, tornado
from .words import amount, at_most, by_when, chance, day, percent, when


def blocks(analysis: Analysis, *, charts: bool) -> list[Block]:
    found = _headline(analysis)
    if analysis.deadline:
        found.append(Paragraph(_on_deadline(analysis, analysis.deadline)))
    if analysis.uncertain:
        found += _dates(analysis) + ([curves(analysis)] if charts else [])
    found += _drivers(analysis, charts) if analysis.drivers else _critical(analysis)
    if analysis.shortening:
        found += _shortening(analysis, analysis.shortening)
    found += _stored(analysis)
    return found + ([Heading("Timeline"), timeline(analysis)] if charts and analysis.critical else [])


def _assumption(analysis: Analysis) -> str:
    correlation = analysis.correlation
    return (
        f"if delays are related with a correlation of {correlation:g}"
        if correlation
        else "if delays are unrelated"
    )


def _headline(analysis: Analysis) -> list[Block]:
    plan = analysis.plan
    if not plan.estimates.any() and not analysis.nominal:
        text = "No work remains in this file, so it has no uncertainty and there is no date to promise."
        return [Paragraph(text, lead=True)]
    if not analysis.uncertain:
        text = (
            f"The plan's own finish is {when(plan, analysis.nominal)}. This file has no uncertainty, so it "
            "cannot say how likely that is. Give its activities optimistic and pessimistic durations."
        )
        hint = (
            "Give a table of them with --ranges, or let each duration range from 80% to 150% of its value\n"
            "with: --spread 0.8 1.5"
        )
        return [Paragraph(text, lead=True), Verbatim(hint)]
    text = (
        f"Promise {by_when(plan, analysis.headline)}: that is met {percent(analysis.confidence)} of the time "
        f"{_assumption(analysis)}. To be that sure however they are related, promise "
        f"{by_when(plan, analysis.safe)}. The plan's own {when(plan, analysis.nominal)} is met "
        f"{chance(1 - chance_after(analysis.nominal, analysis.correlated))} of the time."
    )
    return [Paragraph(text, lead=True)]


def _on_deadline(analysis: Analysis, deadline: Deadline) -> str:
    date = when(analysis.plan, deadline.time)
    if not analysis.uncertain:
        return (
            f"The plan as it stands {'misses' if deadline.independent else 'meets'} the deadline of {date}."
        )
    unrelated = f", and {chance(deadline.independent)} if they are unrelated" * bool(analysis.correlation)
    bound = (
        "If they are related in other ways, even the average finish can be later than that."
        if deadline.bound == 1
        else f"However they are related, it is at most {at_most(deadline.bound)}."
    )
    return (
        f"The chance of missing the deadline of {date} is {chance(deadline.correlated)} "
        f"{_assumption(analysis)}{unrelated}. {bound}"
    )


def _dates(analysis: Analysis) -> list[Block]:
    levels = sorted({*LEVELS, analysis.confidence})
    cases = {"Unrelated": functools.partial(percentile, analysis.independent)}
    if analysis.correlation:
        cases[f"Related, with correlation {analysis.correlation:g}"] = functools.partial(
            percentile, analysis.correlated
        )
    rows = [
        (name, *(by_when(analysis.plan, time_at(level)) for level in levels))
        for name, time_at in (cases | {"Related in any way (safe)": analysis.safe_time}).items()
    ]
    header = ("If delays are", *(f"P{100 * level:.4g}" for level in levels))
    return [
        Heading("When it finishes"),
        Grid(header, rows, "<" + ">" * len(levels)),
        Paragraph(
            "P80 is met 80% of the time. Delays are related when one cause, such as weather or a contractor, "
            "slows many activities: a correlation of 0 means not at all, and 1 that all run late together. "
            "The safe row is met at least as often as it says. All rows rest on the estimates given."
        ),
    ]


def _stored(analysis: Analysis) -> list[Block]:
    found: list[Block] = [Heading("Beside the file's own finish")] if analysis.stored else []
    for each in analysis.stored:
        subject = f"For {each.project!r} the file" if len(analysis.plan.projects) > 1 else "The file"
        text = f"{subject} stores {day(each.stored)}, and "
        if not each.causes:
            found.append(Paragraph(text + "the plan as read here finishes then too."))
            continue
        gap = (
            f"{analysis.plan.length(abs(each.difference))} of work "
            f"{'later' if each.ours > each.stored else 'sooner'}"
        )
        found += [
            Paragraph(f"{text}the plan as read here finishes on {day(each.ours)}, {gap}."),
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


def _estimate(plan: Plan, index: int) -> str:
    low, _, high = plan.estimates[index]
    length = plan.length(high) if low == high else f"{plan.length(low).split()[0]} to {plan.length(high)}"
    probability = plan.probabilities[index]
    return length if probability == 1 else f"{percent(probability)} chance of {length}"


def _drivers(analysis: Analysis, charts: bool) -> list[Block]:
    plan, effects = analysis.plan, analysis.effects
    shares = (effects[analysis.drivers] / np.abs(effects).sum()).tolist()
    rows = [
        (*_labels(plan, i), _estimate(plan, i), amount(plan, effects[i]), f"{abs(share):.0%}")
        for i, share in zip(analysis.drivers, shares, strict=True)
    ]
    table = _of_activities(("Estimate", "Adds", "Share"), rows)
    meaning = Paragraph(
        "These add the most to the safe finish, by what they may take beyond the plan. Halving an overrun "
        "saves up to half of its figure; the saving is less once other work becomes the longest."
    )
    shown: list[Block] = [tornado(analysis), table] if charts else [table._replace(bars=shares)]
    return [Heading("What drives the finish"), meaning, *shown]


def _critical(analysis: Analysis) -> list[Block]:
    """Where no uncertainty reaches the finish, the critical path decides it."""
    plan = analysis.plan
    rows = [(*_labels(plan, i), plan.length(plan.nominal[i])) for i in analysis.critical]
    return [Heading("On the critical path"), _of_activities(("Duration",), rows)] if rows else []


def _shortening(analysis: Analysis, best: Shortening) -> list[Block]:
    plan = analysis.plan
    limit = "its crash limit" if best.limited else f"{USUAL_CUT:.0%} of its planned duration"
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
    effect = f"brings the finish from {when(plan, analysis.nominal)} to {when(plan, best.safe)}"
    if analysis.uncertain:
        effect = (
            f"brings the promise from {by_when(plan, analysis.headline)} to {by_when(plan, best.headline)}, "
            f"and the safe finish from {by_when(plan, analysis.safe)} to {by_when(plan, best.safe)}"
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
