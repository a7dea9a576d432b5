"""A clinic's report in words, tables and charts."""

import dataclasses
import itertools

import numpy as np

from ..._files.numbers import MINUTES
from ..._files.text import counted, listed
from ..._files.visits.model import Visits
from ...appointments._report import Outcome, Report
from .._charts import BLUE, ORANGE, PALE, Axis, Span, time_line
from .._document import Block, Figure, Grid, Heading, Paragraph, Verbatim
from .._layout import heading, table
from .analysis import BEST, BY_MEANS, CURRENT, ROUNDED, Analysis, starts_of

_FEW_VISITS = 10
_ROWS_IN_A_CHART = 40
_TICK_MINUTES = (5, 10, 15, 30, 60, 120)
_EMPTY_SLOT = 0.05  # of the patient's mean duration
_NAMES = {CURRENT: "the current schedule", BY_MEANS: "slots in proportion to the means"}


def blocks(analysis: Analysis, visits: Visits, *, charts: bool) -> list[Block]:
    found: list[Block] = [Paragraph(_trade(analysis), lead=True)]
    found += [Paragraph(text) for text in _cautions(analysis, visits)]
    found += [
        Heading("Timetable"),
        _timetable(analysis),
        *map(Paragraph, _on_rounding(analysis) + _on_order(analysis)),
    ]
    found += _day_charts(analysis) if charts else []
    found += [
        Heading(f"The trade, in {analysis.session.unit}"),
        _comparison(analysis),
        Paragraph(_advice(analysis)),
    ]
    if visits.by_type:
        rows = [
            (
                name,
                f"{len(column):,}",
                *(
                    analysis.session.figure(value)
                    for value in (float(np.mean(column)), *np.quantile(column, [0.5, 0.9]))
                ),
            )
            for name, column in zip(visits.names, visits.observed, strict=True)
        ]
        found += [
            Heading("Past visits"),
            Grid(("Type", "Visits", "Mean", "Median", "9 in 10 within"), rows, "<>>>>"),
        ]
    return [*found, Verbatim(_detail(analysis))]


def _minutes(analysis: Analysis, time: float | np.ndarray) -> str:
    """A length in minutes, if the file's unit is one of the clock."""
    unit = analysis.session.unit
    digits = f"{round(float(time) * MINUTES.get(unit, 1), 1):g}"
    return f"{digits} {('minutes' if unit in MINUTES else unit).removesuffix('s' if digits == '1' else '')}"


def _trade(analysis: Analysis) -> str:
    def compared(ours: Outcome, theirs: Outcome) -> str:
        def pair(new: float | np.ndarray, old: float | np.ndarray) -> str:
            first, second = _minutes(analysis, new), _minutes(analysis, old)
            return (
                f"{first}, as before"
                if first == second
                else f"{first}, {'up' if new > old else 'down'} from {second.split()[0]}"
            )

        return (
            f"the average patient waits {pair(ours.waiting.mean(), theirs.waiting.mean())}, and the day runs "
            f"over by {pair(ours.overtime, theirs.overtime)}"
        )

    independent, worst = map(
        compared, analysis.outcomes(analysis.posted), analysis.outcomes(analysis.baseline)
    )
    return (
        f"With this timetable in place of {_NAMES[analysis.baseline]}, {independent}, if visits are "
        "independent. "
        f"If long visits come together, {worst}."
    )


def _cautions(analysis: Analysis, visits: Visits) -> list[str]:
    session, records, found = analysis.session, analysis.records, []
    used = sorted(set(records.kinds))
    if all(records.observed[kind][0] == records.observed[kind][-1] for kind in used):
        found.append(
            "This file has no uncertainty: each patient always takes the same time. Add more observations."
        )
    elif few := [visits.names[kind] for kind in used if len(records.observed[kind]) < _FEW_VISITS]:
        found.append(
            f"There are fewer than {_FEW_VISITS} past visits for {listed(few)}, so the figures are rough."
        )
    if analysis.earlier_finish:
        weight, outcome = analysis.earlier_finish
        found.append(
            f"If overtime matters more, use --overtime {weight:g}: with independent visits and "
            "exact times the "
            f"day then runs over by {_minutes(analysis, outcome.overtime)}, and the average patient waits "
            f"{_minutes(analysis, outcome.waiting.mean())}."
        )
    if records.means.sum() > session.horizon:
        found.append(
            f"The visits take {_minutes(analysis, records.means.sum())} on average and the session lasts "
            f"{_minutes(analysis, session.horizon)}, so no timetable avoids overtime."
        )
    if squeezed := int((analysis.slots(analysis.posted) < _EMPTY_SLOT * records.means).sum()):
        found.append(
            f"The timetable leaves next to no time for {counted(squeezed, 'visit')}, booked with the next "
            "patient or at closing time. Set the shortest slot with --min-slot."
        )
    return found


def _timetable(analysis: Analysis) -> Grid:
    session, slots = analysis.session, analysis.slots(analysis.posted)
    independent, worst = analysis.outcomes(analysis.posted)
    columns = {
        "Time": [session.clock(start) for start in starts_of(slots)],
        "Patient": analysis.labels,
        "Slot": [f"{round(slot, 2):g}" for slot in slots],
        "Wait, if independent": [session.figure(wait) for wait in independent.waiting],
        "Wait, in the worst case": [session.figure(wait) for wait in worst.waiting],
    }
    if (current := analysis.current_starts()) is not None:
        columns["Current time"] = [session.clock(start) for start in current]
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), "<<" + ">" * (len(columns) - 2))


def _on_rounding(analysis: Analysis) -> list[str]:
    if analysis.posted != ROUNDED:
        return []
    return [
        f"On a grid of {_minutes(analysis, analysis.session.grid)} the timetable costs "
        f"{analysis.cost(ROUNDED):.2f}, "
        f"against {analysis.cost(BEST):.2f} with exact times."
    ]


def _on_order(analysis: Analysis) -> list[str]:
    better, given = analysis.better, analysis.as_given
    if better is None:
        return ["No better order of the patients was found."] * analysis.session.reorder
    saving = f"{1 - better.cost / given.cost:.0%}, from {given.cost:.2f} to {better.cost:.2f}"
    if analysis.session.reorder:
        return [f"The patients are in a new order, which lowers the cost by {saving}."]
    runs = [
        (label, len(list(run)))
        for label, run in itertools.groupby(analysis.given_labels[i] for i in better.order)
    ]
    order = ", ".join(label if count == 1 else f"{count} x {label}" for label, count in runs)
    return [
        f"If the order is free, this one lowers the cost by {saving}: {order}. Add --reorder for "
        "its timetable."
    ]


def _comparison(analysis: Analysis) -> Grid:
    names = {analysis.posted: "This timetable", CURRENT: "Current", BY_MEANS: "In proportion to the means"}
    rows = [
        (
            title * (k == 0),
            law,
            *(
                analysis.session.figure(value)
                for value in (each.waiting.mean(), each.waiting.max(), each.overtime, each.cost)
            ),
        )
        for name, title in names.items()
        if name in analysis.report.names
        for k, (law, each) in enumerate(
            zip(("independent", "worst case"), analysis.outcomes(name), strict=True)
        )
    ]
    return Grid(("Schedule", "Visits", "Average wait", "Longest wait", "Overtime", "Cost"), rows, "<<>>>>")


def _advice(analysis: Analysis) -> str:
    session = analysis.session
    text = (
        f"All figures are averages over days. The cost counts {session.wait:g} for each unit of a patient's "
        f"waiting and {session.overtime:g} for each of overtime, which --wait and --overtime change."
    )
    if session.robustness == 1:
        text += (
            " This schedule is planned for days on which long visits come together. If yours are close to "
            "independent, try --robustness 0.5 or less."
        )
    if session.current is not None and analysis.cost(CURRENT) <= analysis.cost(analysis.posted):
        text += " The current schedule costs no more than this one, so there is no reason to change it."
    return text


def _detail(analysis: Analysis) -> str:
    """The exact schedule with its certificate, and each patient's figures."""
    best, records, report = analysis.best, analysis.records, analysis.report
    columns = (analysis.labels, records.kinds, records.means, starts_of(best.slots), best.slots)
    rows = [
        (name, str(len(records.observed[kind])), *(f"{value:.2f}" for value in values))
        for name, kind, *values in zip(*columns, strict=True)
    ]
    kind = "Worst expected" if analysis.session.robustness == 1 else "Blended"
    shown = [report.names.index(name) for name in (analysis.posted, analysis.baseline)]
    independent, worst = (
        Outcome(*(part[shown] for part in dataclasses.astuple(each)))
        for each in (report.independent, report.worst_case)
    )
    pair = Report(
        (analysis.posted, analysis.baseline),
        report.patients,
        report.slots[shown],
        independent,
        worst,
        report.standard_error[shown],
    )
    parts = [
        heading("Schedule, with exact times").lstrip(),
        table([("Patient", "Observations", "Mean", "Start", "Slot"), *rows], "<>>>>"),
        f"\n  {kind} cost: {best.cost:.4f}. No schedule in this order does better than {best.lower:.4f}.",
        heading("Report"),
        str(pair),
    ]
    return "\n".join(parts)


def _day_charts(analysis: Analysis) -> list[Block]:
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
        (BLUE, "Average wait, if independent"),
        (ORANGE, "Average wait, in the worst case"),
    ]
    marks = [(session.horizon, f"Session ends: {session.clock(session.horizon)}")]
    caption = "The clinic's day. A wait runs from the appointment until the patient is seen."
    parts = (rows[first : first + _ROWS_IN_A_CHART] for first in range(0, len(rows), _ROWS_IN_A_CHART))
    return [Figure(time_line(axis, part, marks, legend), caption) for part in parts]
