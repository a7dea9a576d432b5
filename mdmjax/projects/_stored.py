"""Our nominal finish beside the one that the file stores, and what explains a difference."""

import warnings
from datetime import datetime
from typing import NamedTuple

from .._files.text import counted
from ._dates import Clock
from ._plan import Link, Plan

_NOTICEABLE_MINUTES = 120
_MOST_CAUSES = 3


class Comparison(NamedTuple):
    project: str
    stored: datetime
    ours: datetime
    difference: float  # ours less the stored one, in the plan's unit
    causes: list[str]


def compare_with_stored(plan: Plan) -> list[Comparison]:
    """One comparison for each project that stores a finish."""
    if (clock := plan.clock) is None or not any(part.finish for part in plan.projects.values()):
        return []
    starts, finishes = (times.tolist() for times in plan.times(plan.nominal))
    ours, stored = {"S": starts, "F": finishes}, dict[str, list[float]]()
    members: dict[int, list[int]] = {number: [] for number in plan.projects}
    for node, task in enumerate(plan.tasks):
        members[task.project].append(node)
    into, comparisons = plan.links_into(), []
    for number, part in plan.projects.items():
        nodes = members[number]
        if part.finish is None or all(plan.tasks[node].finished for node in nodes):
            continue
        finish = max(finishes[node] for node in nodes)
        moment, difference = clock.moment(finish), finish - clock.time(part.finish)
        causes = []
        timed = (part.finish.hour, part.finish.minute) != (23, 59)  # a bare date stands for all of its day
        if abs(difference) * clock.minutes >= 1 and (timed or moment.date() != part.finish.date()):
            stored = stored or _stored_times(plan, clock)
            later = ours if difference > 0 else stored
            causes = _general_causes(plan, clock, nodes)
            causes += _causes_on_chain(
                plan, clock, into, max(nodes, key=later["F"].__getitem__), later, stored
            )
            causes = causes or [
                "The stored finish does not follow from the file's activities. Reschedule it."
            ]
        comparisons.append(Comparison(part.name, part.finish, moment, difference, causes))
    return comparisons


def warn_if_different(plan: Plan) -> None:
    for project, stored, ours, _, causes in compare_with_stored(plan):
        if causes:
            name = f" of {project!r}" * (len(plan.projects) > 1)
            form = "%Y-%m-%d" + " %H:%M" * (stored.date() == ours.date())
            warnings.warn(
                f"The nominal finish{name} is {ours:{form}}, but the file stores {stored:{form}}. "
                + " ".join(causes),
                stacklevel=2,
            )


def _duration(plan: Plan, node: int) -> float:
    return float(plan.nominal[node]) if node < len(plan.tasks) else 0.0


def _demand(plan: Plan, link: Link, times: dict[str, list[float]]) -> float:
    """The start that a link asks of its successor."""
    tail, head, kind, lag = link
    return times[kind[0]][tail] + lag - (_duration(plan, head) if kind[1] == "F" else 0)


def _stored_times(plan: Plan, clock: Clock) -> dict[str, list[float]]:
    """The file's own starts and finishes. Where it has none, or may mean either end of a day, the links'."""
    times = {end: [0.0] * len(plan.order) for end in "SF"}
    into = plan.links_into()
    for node in plan.order:
        start = max([0.0, *(_demand(plan, link, times) for link in into[node])])
        finish = start + _duration(plan, node)
        task = plan.tasks[node] if node < len(plan.tasks) else None
        if task and task.start and task.finish and not task.finished:
            first, last = clock.time(task.start), clock.time(task.finish)
            if finish == start:
                start = finish = min(max(start, first), last)
            else:
                start, finish = start if task.started else first, last
        times["S"][node], times["F"][node] = start, finish
    return times


def _general_causes(plan: Plan, clock: Clock, nodes: list[int]) -> list[str]:
    tasks = [task for node in nodes if not (task := plan.tasks[node]).started and task.start and task.finish]
    days_off = sum(
        any(
            date and not (task.calendar or clock.calendar).hours(date.toordinal())
            for date in (task.start, task.finish)
        )
        for task in tasks
        if task.estimate.mode
    )
    overdue = sum(task.start.date() < clock.origin.date() for task in tasks if task.start)
    causes = {
        "The file has {} starting or finishing on a day off, so its dates follow another calendar.": days_off,
        f"The file has {{}} not yet started, but due to start before {clock.origin:%Y-%m-%d}.": overdue,
    }
    return [text.format(counted(count, "activity")) for text, count in causes.items() if count]


def _causes_on_chain(
    plan: Plan,
    clock: Clock,
    into: list[list[Link]],
    last: int,
    later: dict[str, list[float]],
    stored: dict[str, list[float]],
) -> list[str]:
    """Where the stored dates depart from the links and durations, on the chain to the later finish."""
    found = []
    node: int | None = last
    while node is not None:
        if node < len(plan.tasks):
            gap = stored["S"][node] - max([0.0, *(_demand(plan, link, stored) for link in into[node])])
            span = stored["F"][node] - stored["S"][node]
            found.append((abs(gap), _moved(plan, node, gap)))
            found.append((abs(span - _duration(plan, node)), _stretched(plan, node, span)))
        driver = max(into[node], key=lambda link: _demand(plan, link, later), default=None)
        node = driver[0] if driver else None
    noticeable = [cause for cause in found if cause[0] * clock.minutes > _NOTICEABLE_MINUTES]
    return [text for _, text in sorted(noticeable, key=lambda cause: -cause[0])[:_MOST_CAUSES]]


def _moved(plan: Plan, node: int, gap: float) -> str:
    if plan.tasks[node].fixed:
        why = "because of its date constraint"
    else:
        why = (
            "perhaps from levelling, a typed date or a link outside the file"
            if gap > 0
            else "perhaps from a typed date"
        )
    when = "later than its links need" if gap > 0 else "sooner than its links allow"
    return f"The file starts {plan.names[node]!r} {plan.length(abs(gap))} {when}, {why}."


def _stretched(plan: Plan, node: int, span: float) -> str:
    own = plan.tasks[node].calendar
    why = (
        f"because it is on the calendar {own.name!r}"
        if own
        else "perhaps from a resource's calendar, a holiday or a split"
    )
    return (
        f"At the file's dates {plan.names[node]!r} spans {plan.length(span)} of the project's "
        "calendar and not "
        f"{plan.length(_duration(plan, node))}, {why}."
    )
