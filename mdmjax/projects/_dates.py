"""Dates for a plan: its clock, and the nominal schedule on each activity's own calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from .._files.schedules.calendar import Calendar

_DIGITS = 7  # of a unit; the rest is the rounding of sums of minutes


@dataclass(frozen=True)
class Clock:
    """Turns working time since `origin` into dates, and back. A unit of time is `minutes` of work."""

    calendar: Calendar
    origin: datetime
    minutes: float

    def time(self, moment: datetime) -> float:
        return round(
            (self.calendar.worked(moment) - self.calendar.worked(self.origin)) / self.minutes, _DIGITS
        )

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
) -> Dated:
    """The forward pass of the critical path method, in real time."""
    into: list[list[int]] = [[] for _ in order]
    for index, tie in enumerate(ties):
        into[tie.head].append(index)
    ready, starts, finishes = ([clock.origin] * len(order) for _ in range(3))
    demands = [clock.origin] * len(ties)
    for node in order:
        calendar, work = calendars[node], durations[node] * clock.minutes
        bounds = {"S": clock.origin, "F": clock.origin}
        for index in into[node]:
            tie = ties[index]
            anchor = tie.date or (finishes if tie.kind[0] == "F" else starts)[tie.tail]
            demands[index] = tie.calendar.after(anchor, tie.lag * clock.minutes)
            bounds[tie.kind[1]] = max(bounds[tie.kind[1]], demands[index])
        ready[node] = bounds["S"]
        if bounds["F"] > clock.origin:
            ready[node] = max(ready[node], calendar.after(bounds["F"], -work))
        starts[node] = calendar.moment(calendar.worked(ready[node]), starting=True) if work else ready[node]
        finishes[node] = max(calendar.after(starts[node], work), bounds["F"])
    return Dated(ready, finishes, demands)
