"""From a file's schedule to a plan: one network, in working time on one calendar."""

import warnings
from collections import Counter
from datetime import datetime

import numpy as np

from .._files.schedules.calendar import ROUND_THE_CLOCK
from .._files.schedules.model import Schedule, Task, by_project
from .._files.text import counted, listed
from ._dates import Clock, Dated
from ._graph import Graph
from ._plan import Plan

_SOME_MONDAY = datetime(2001, 1, 1)


def plan_of(schedule: Schedule, project: str | None = None) -> Plan:
    """The plan of one project of the schedule, or of all of them together."""
    chosen = _chosen_projects(schedule, project)
    graph = Graph(schedule, chosen)
    groups = by_project(graph.activities)
    parts = {number: schedule.projects[number] for number in sorted(groups)}
    origins = [origin for part in parts.values() if (origin := part.status_date or part.start)]
    if not origins and any(part.finish for part in parts.values()):
        origins = [task.start for task in graph.activities if task.start]
    largest = parts[max(groups, key=lambda number: len(groups[number]))]
    clock = Clock(largest.calendar, min(origins, default=_SOME_MONDAY), schedule.minutes)
    graph.link(clock, dated=bool(origins))

    tasks = graph.activities
    estimates = np.array([task.estimate.scaled(task.remaining) for task in tasks])
    estimates += np.array([[task.gap] for task in tasks])
    happens = np.array([task.chance == 1 for task in tasks])

    def nominal() -> list[float]:
        return (estimates[:, 1] * happens).tolist()

    order = graph.settle(nominal(), clock)
    if any(task.expected_finish for task in tasks):
        _meet_expected_finishes(graph, estimates, graph.dates(nominal(), order, clock))
    graph.warn_of_outranked_dates(nominal(), order, clock)
    elsewhere = [
        node for node, calendar in enumerate(graph.calendars[: len(estimates)]) if calendar != clock.calendar
    ]
    converted = bool(elsewhere) or any(tie.lag and tie.calendar != clock.calendar for tie in graph.ties)
    if converted:
        lags = _convert(graph, estimates, elsewhere, graph.dates(nominal(), order, clock), clock)
    else:
        lags = [tie.lag + (clock.time(tie.date) if tie.date else 0) for tie in graph.ties]
    links = [
        (*tie[:3], lag) for tie, lag in zip(graph.ties, lags, strict=True) if tie.date is None or lag > 0
    ]

    notes = [*schedule.notes, *_notes(schedule, graph, clock if origins else None)]
    if converted:
        what = f"{counted(len(elsewhere), 'activity')} and any lags" if elsewhere else "Lags"
        notes.append(
            f"{what} in elapsed time or on other calendars count for the working time that they "
            f"span at their nominal dates{'' if origins else ', from a start on a Monday'}."
        )
    events = len(order) - len(estimates)
    names = _distinct_names(graph.activities, schedule)
    for number, part in parts.items():
        finishes = [task.finish for task in groups[number]]
        part.finish = part.finish or (max(filter(None, finishes)) if all(finishes) else None)
    return Plan(
        graph.activities,
        names,
        estimates,
        events,
        links,
        order,
        schedule.unit,
        clock if origins else None,
        parts,
        notes,
    )


def _meet_expected_finishes(graph: Graph, estimates: np.ndarray, dated: Dated) -> None:
    """Scale the estimates, in place, so that these activities nominally finish when they are expected to."""
    for node, task in enumerate(graph.activities):
        if task.expected_finish == dated.finishes[node]:
            minutes = graph.calendars[node].between(dated.ready[node], dated.finishes[node])
            length = minutes / graph.schedule.minutes
            estimates[node] = estimates[node] * length / estimates[node, 1] if estimates[node, 1] else length


def _chosen_projects(schedule: Schedule, name: str | None) -> set[int]:
    names = [part.name for part in schedule.projects]
    chosen = {k for k, own in enumerate(names) if name is None or own.casefold() == name.strip().casefold()}
    if not chosen:
        raise ValueError(f"there is no project {name!r}; the file has {listed(names, 20)}.")
    return chosen


def _convert(
    graph: Graph, estimates: np.ndarray, elsewhere: list[int], dated: Dated, clock: Clock
) -> list[float]:
    """Put the estimates, in place, and the lags on the project's calendar, keeping nominal dates exact."""
    starts, finishes = (list(map(clock.time, moments)) for moments in (dated.ready, dated.finishes))
    for node in elsewhere:
        calendar, points = graph.calendars[node], estimates[node].tolist()
        ends = np.array([clock.time(calendar.after(dated.ready[node], d * clock.minutes)) for d in points])
        if graph.activities[node].chance == 1:  # a link into its finish may leave the finish later still
            ends = np.where(estimates[node] < points[1], ends, np.maximum(ends, finishes[node]))
        estimates[node] = ends - starts[node]
    return [
        clock.time(demand) - (0 if tie.date else (finishes if tie.kind[0] == "F" else starts)[tie.tail])
        for tie, demand in zip(graph.ties, dated.demands, strict=True)
    ]


def _notes(schedule: Schedule, graph: Graph, clock: Clock | None) -> list[str]:
    tasks = graph.activities
    finished, started = sum(task.finished for task in tasks), sum(task.started for task in tasks)
    counts = {
        "milestone": sum(task.estimate.high == 0 for task in tasks),
        "link": len(schedule.links),
        "summary": len(graph.members),
        "date constraint": sum(bool(t.not_before or t.finish_not_before) and not t.started for t in tasks),
        "inactive task": graph.active.count(False),
    }
    found = ", ".join(counted(count, noun) for noun, count in counts.items() if count or noun == "link")
    notes = [f"Found {counted(len(tasks), 'activity')}, {found}."]
    if graph.members or counts["inactive task"]:
        notes.append(
            "Summaries and inactive tasks are not activities. A summary starts with its first part, and its "
            "links hold for all its parts, with lags on the project's calendar."
        )
    if any(task.calendar is ROUND_THE_CLOCK for task in tasks):
        notes.append("An activity in elapsed time starts as soon as its links allow, even in time off.")
    to_finishes = (tie for tie in graph.ties if tie.kind[1] == "F")
    if any(not tie.calendar == graph.calendars[tie.head] == graph.calendars[tie.tail] for tie in to_finishes):
        notes.append(
            "Where a link into a finish crosses calendars, its lag is counted first, and the activity is "
            "then fitted into its own working time."
        )
    if any(link.share for link in schedule.links):
        notes.append("A lag in percent is fixed at that share of its predecessor's nominal duration.")
    if started:
        notes.append(
            f"Only remaining work counts, with ranges scaled to it: {finished:,} finished, "
            f"{started - finished:,} under way. Lags run from actual dates."
        )
        if not any(part.status_date for part in schedule.projects):
            warnings.warn(
                "The file shows progress but no status date, so late work is not moved up to today. "
                "Give that date with the start option.",
                stacklevel=2,
            )
    if clock:
        name = f" {clock.calendar.name!r}" if clock.calendar.name else ""
        days_off = [day for day, hours in clock.calendar.exceptions if not hours]
        until = f", the last on {datetime.fromordinal(days_off[-1]):%Y-%m-%d}" if days_off else ""
        notes.append(
            f"Time counts from {clock.origin:%Y-%m-%d}, on the calendar{name}: {clock.calendar}{until}."
        )
    if len({task.project for task in tasks}) > 1:
        notes.append(
            "The file's projects are taken together, and the finish is that of the last. The project "
            "option picks one."
        )
    return [*notes, "Resources are ignored: activities that need the same people may run at the same time."]


def _distinct_names(tasks: list[Task], schedule: Schedule) -> list[str]:
    """Schedules repeat names such as "Inspection", so those get their id, project or place as well."""
    names = [task.name or task.id for task in tasks]
    projects = [schedule.projects[task.project].name for task in tasks]
    for suffixes in ([task.id for task in tasks], projects, [f"#{k + 1}" for k in range(len(tasks))]):
        counts = Counter(names)
        names = [
            f"{name} ({suffix})" if counts[name] > 1 and suffix not in ("", name) else name
            for name, suffix in zip(names, suffixes, strict=True)
        ]
    return names
