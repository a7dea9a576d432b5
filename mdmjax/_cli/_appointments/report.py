"""A clinic's report in words and tables."""

import itertools

import numpy as np

from ..._files.numbers import MINUTES
from ..._files.text import counted, listed
from ..._files.visits.model import Visits
from .._document import Block, Grid, Heading, Paragraph, Verbatim
from .analysis import BY_MEANS, CURRENT, Analysis, starts_of
from .charts import day_charts
from .held_out import FOLDS, MOST_PATIENTS

_FEW_VISITS = 10
_EMPTY_SLOT = 0.05  # of the patient's mean duration
_KEEP = "Keep the current schedule: this timetable is no better."
_NAMES = {CURRENT: "the current schedule", BY_MEANS: "slots in proportion to the average visits"}


def blocks(analysis: Analysis, visits: Visits, *, charts: bool) -> list[Block]:
    """Flags are named only in `Verbatim` blocks, which stay off the page."""
    found: list[Block] = [Paragraph(_verdict(analysis), lead=True)]
    found += _on_overtime(analysis) + _cautions(analysis, visits)
    found += [Heading("Timetable"), _timetable(analysis), *_on_order(analysis)]
    found += day_charts(analysis) if charts else []
    found += _comparison(analysis)
    return found + _past_visits(analysis, visits)


def _minutes(analysis: Analysis, time: float | np.ndarray) -> str:
    """A length in minutes, if the file's unit is one of the clock."""
    unit = analysis.session.unit
    digits = f"{round(float(time) * MINUTES.get(unit, 1), 1):g}"
    return f"{digits} {('minutes' if unit in MINUTES else unit).removesuffix('s' if digits == '1' else '')}"


def _verdict(analysis: Analysis) -> str:
    def pair(new: float, old: float) -> str:
        first, second = _minutes(analysis, new), _minutes(analysis, old)
        change = (
            "as before" if first == second else f"{'up' if new > old else 'down'} from {second.split()[0]}"
        )
        return f"{first}, {change}"

    other, ours, theirs, trial = _NAMES[analysis.baseline], analysis.ours, analysis.theirs, analysis.trial
    verdict = {
        "switch": f"Use this timetable in place of {other}.",
        "unsure": f"This timetable is probably better than {other}, but the log is too short to be sure.",
        "keep": _KEEP if analysis.baseline == CURRENT else f"This timetable is no better than {other}.",
    }[analysis.verdict]
    evidence = (
        f"Tested on {len(trial.savings):,} past days that it had not seen" if trial else "On simulated days"
    )
    return (
        f"{verdict} {evidence}, the average patient waits {pair(ours.wait, theirs.wait)}, and the day runs "
        f"over by {pair(ours.overtime, theirs.overtime)}."
    )


def _on_overtime(analysis: Analysis) -> list[Block]:
    if not (earlier := analysis.earlier_finish):
        return []
    text = (
        "If finishing on time matters more, another timetable runs over by about "
        f"{_minutes(analysis, earlier.overtime)}, with an average wait of {_minutes(analysis, earlier.wait)}."
    )
    return [Paragraph(text), Verbatim(f"For that one, use --overtime {earlier.weight:g}.")]


def _cautions(analysis: Analysis, visits: Visits) -> list[Block]:
    session, records, found = analysis.session, analysis.records, []
    used = sorted(set(records.kinds))
    names = [visits.names[kind] for kind in used]
    if all(records.observed[kind][0] == records.observed[kind][-1] for kind in used):
        found.append(
            "This file has no uncertainty: each patient always takes the same time. Add more observations."
        )
    elif few := [name for name in names if len(visits.durations[name]) < _FEW_VISITS]:
        found.append(
            f"There are fewer than {_FEW_VISITS} past visits for {listed(few)}, so the figures are rough."
        )
    if records.means.sum() > session.horizon:
        found.append(
            f"The visits take {_minutes(analysis, records.means.sum())} on average and the session lasts "
            f"{_minutes(analysis, session.horizon)}, so no timetable avoids overtime."
        )
    if squeezed := int((analysis.slots(analysis.posted) < _EMPTY_SLOT * records.means).sum()):
        found.append(
            f"The timetable leaves next to no time for {counted(squeezed, 'visit')}, booked with the next "
            "patient or at closing time."
        )
    return [*map(Paragraph, found), *[Verbatim("Set the shortest slot with --min-slot.")] * bool(squeezed)]


def _timetable(analysis: Analysis) -> Grid:
    session, slots = analysis.session, analysis.slots(analysis.posted)
    independent, worst = analysis.outcomes(analysis.posted)
    columns = {
        "Time": [session.clock(start) for start in starts_of(slots)],
        "Patient": analysis.labels,
        "Slot": [f"{round(slot, 2):g}" for slot in slots],
        "Wait, if visits are unrelated": [session.figure(wait) for wait in independent.waiting],
        "If long ones come together": [session.figure(wait) for wait in worst.waiting],
    }
    if (current := analysis.current_starts()) is not None:
        columns["Current time"] = [session.clock(start) for start in current]
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), "<<" + ">" * (len(columns) - 2))


def _on_order(analysis: Analysis) -> list[Block]:
    better, given = analysis.better, analysis.as_given
    if better is None:
        return [Paragraph("No better order of the patients was found.")] * analysis.session.reorder
    saving = f"{1 - better.cost / given.cost:.0%} of the waiting and overtime"
    if analysis.session.reorder:
        return [Paragraph(f"The patients are in a new order, which saves about {saving}.")]
    runs = [
        (label, len(list(run)))
        for label, run in itertools.groupby(analysis.given_labels[i] for i in better.order)
    ]
    order = ", ".join(label if count == 1 else f"{count} x {label}" for label, count in runs)
    return [
        Paragraph(f"If the order is free, this one saves about {saving}: {order}."),
        Verbatim("For its timetable, add --reorder."),
    ]


def _comparison(analysis: Analysis) -> list[Block]:
    session, trial = analysis.session, analysis.trial
    sides = {"This timetable": analysis.ours, _NAMES[analysis.baseline].capitalize(): analysis.theirs}
    rows = [(name, *map(session.figure, figures)) for name, figures in sides.items()]
    table = Grid((f"In {session.unit}", "Average wait", "Overtime", "Total for a day"), rows, "<>>>")
    total = "The total adds the waits of all the patients who come, and the overtime."
    if (session.wait, session.overtime) != (1, 1):
        total = f"{total[:-1]}, with weights of {session.wait:g} and {session.overtime:g}."
    if trial:
        method = (
            f"The log's days were split into {FOLDS} periods. Each period's real visits and no-shows were "
            "replayed against a timetable made in the same way from the other periods. "
            + _by_day(analysis, trial.savings)
        )
    else:
        method = (
            "These days were simulated from the visits that the timetable was fitted to, so the gain may be "
            f"smaller. A real test needs a log with {FOLDS} or more dates"
            + f", and a day of up to {MOST_PATIENTS} patients" * (len(analysis.labels) > MOST_PATIENTS)
            + "."
        )
    title = "The test on past days" if trial else "The comparison"
    return [Heading(title), table, Paragraph(f"{total} {method}"), *_on_robustness(analysis)]


def _by_day(analysis: Analysis, savings: np.ndarray) -> str:
    parts = [
        f"{word} on {counted(len(own), 'day')}, by {_minutes(analysis, own.mean())} on average"
        for word, own in (("better", savings[savings > 0]), ("worse", -savings[savings < 0]))
        if len(own)
    ]
    return f"Its total was {', and '.join(parts) or 'the same on every day'}."


def _on_robustness(analysis: Analysis) -> list[Block]:
    share = analysis.robustness
    plan = (
        "The timetable takes the lengths of a day's visits to be unrelated"
        if not share
        else f"The timetable allows for long visits that all come together on {share:.0%} of days"
    )
    return [
        Paragraph(f"{plan}{', which suited the past days best' * bool(analysis.choice)}."),
        Verbatim(f"That is --robustness {share:g}. The weights are set by --wait and --overtime."),
    ]


def _past_visits(analysis: Analysis, visits: Visits) -> list[Block]:
    rows = [
        (
            name,
            f"{len(lengths):,}",
            f"{visits.no_show_rates[name]:.0%}",
            *map(analysis.session.figure, (lengths.mean(), *np.quantile(lengths, [0.5, 0.9]))),
        )
        for name, lengths in visits.durations.items()
    ]
    header = (
        "Type" if visits.by_type else "Patient",
        "Visits",
        "No-shows",
        "Average",
        "Median",
        "9 in 10 within",
    )
    return [Heading(f"Past visits, in {visits.unit}"), Grid(header, rows, "<>>>>>")]
