"""Dates for a plan: its clock, and the nominal schedule on each activity's own calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from .._files.schedules.calendar import Calendar
from .._files.schedules.model import Task

_DIGITS = 7  # of a unit; the rest is the rounding of sums of minutes


@dataclass(frozen=True)
class Clock:
    """Turns working time since `origin` into dates, and back. A unit of time is `minutes` of work."""

    calendar: Calendar
    origin: datetime
    minutes: float

    def time(self, moment: datetime) -> float:
        return round(self.calendar.between(self.origin, moment) / self.minutes, _DIGITS)

    def moment(self, time: float, *, starting: bool = False) -> datetime:
        """When work that takes this long ends, or when the work after it starts."""
        worked = self.calendar.worked(self.origin) + time * self.minutes
        return self.calendar.moment(worked, starting=starting or time == 0)


class Tie(NamedTuple):
    """A link between nodes, whose lag runs on `calendar`. With a `date`, the lag starts there."""

    tail: int
    head: int
    kind: str
    lag: float
    calendar: Calendar
    date: datetime | None = None


class Dated(NamedTuple):
    """When each node may start and when it finishes, and the moment that each tie asks for."""

    ready: list[datetime]
    finishes: list[datetime]
    demands: list[datetime]


def nominal_dates(
    durations: Sequence[float],
    calendars: Sequence[Calendar],
    ties: Sequence[Tie],
    order: Sequence[int],
    clock: Clock,
    tasks: Sequence[Task],
) -> Dated:
    """The forward pass of the critical path method, in real time. The first nodes are the `tasks`."""
    into: list[list[int]] = [[] for _ in order]
    for index, tie in enumerate(ties):
        into[tie.head].append(index)
    ready, starts, finishes = ([clock.origin] * len(order) for _ in range(3))
    demands = [clock.origin] * len(ties)
    for node in order:
        calendar, work = calendars[node], durations[node] * clock.minutes
        task = tasks[node] if node < len(tasks) and not tasks[node].finished else None
        bounds = {"S": clock.origin, "F": clock.origin}
        for index in into[node]:
            tie = ties[index]
            anchor = tie.date or (finishes if tie.kind[0] == "F" else starts)[tie.tail]
            demands[index] = tie.calendar.after(anchor, tie.lag * clock.minutes)
            bounds[tie.kind[1]] = max(bounds[tie.kind[1]], demands[index])
        backward = calendar.after(bounds["F"], -work) if bounds["F"] > clock.origin else clock.origin
        ready[node] = max(bounds["S"], backward)
        starts[node] = _start(calendar, ready[node], work, task)
        finish = calendar.after(starts[node], work)

        to_finish = [index for index in into[node] if ties[index].kind[1] == "F"]
        if (
            task
            and task.opens_work
            and any(ties[k][2:4] == ("FF", 0) and demands[k] > finish for k in to_finish)
        ):
            finish = calendar.moment(calendar.worked(finish), starting=True)
        if task and task.expected_finish and task.expected_finish >= starts[node] and not to_finish:
            finish = task.expected_finish
        finishes[node] = finish
        for index in to_finish:  # only the activity's time off lies between its finish and what drives that
            drives = demands[index] == bounds["F"] and backward > bounds["S"]
            demands[index] = finish if drives else min(demands[index], finish)
    return Dated(ready, finishes, demands)


def _start(calendar: Calendar, ready: datetime, work: float, task: Task | None) -> datetime:
    """Work waits for working time. So does a milestone, unless it may sit at the end of a period of work."""
    if not (work or task):
        return ready
    worked = calendar.worked(ready)
    if not work and task and not task.opens_work and calendar.moment(worked) == ready:
        return ready
    return calendar.moment(worked, starting=True)
