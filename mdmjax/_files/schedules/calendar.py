"""Working time: from moments to minutes worked, and back."""

import bisect
import dataclasses
import datetime
import functools
import itertools
import re
from collections.abc import Iterable, Mapping

from ..dates import WEEKDAYS

Hours = tuple[tuple[float, float], ...]
"""The working periods of a day, in minutes from midnight."""

DAY = 1440
OFFICE_HOURS: Hours = ((480, 720), (780, 1020))
_ROUNDING_DIGITS = 4  # of a minute, so that a sum of durations ends a day and does not start the next
_LAST_DAY = datetime.date.max.toordinal() - 1


def hours_of(periods: Iterable[tuple[float, float]]) -> Hours:
    """Sorted periods without overlap. One that runs to or past midnight wraps round."""
    pieces = []
    for start, end in periods:
        pieces += [(start, end)] if start < end else [(start, DAY), (0, end)]
    merged: list[tuple[float, float]] = []
    for start, end in sorted((start, min(end, DAY)) for start, end in pieces if start < min(end, DAY)):
        if merged and start <= merged[-1][1]:
            start, end = merged[-1][0], max(merged.pop()[1], end)
        merged.append((start, end))
    return tuple(merged)


def _length(hours: Hours) -> float:
    return sum(end - start for start, end in hours)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The hours of each weekday from Monday on, and those of exceptional days by their ordinal."""

    week: tuple[Hours, ...]
    exceptions: tuple[tuple[int, Hours], ...] = ()
    name: str = dataclasses.field(default="", compare=False)

    def __post_init__(self) -> None:
        if not any(self.week):
            raise ValueError(f"the calendar {self.name!r} has no working time in its week.")

    def with_exceptions(self, exceptions: Mapping[int, Hours]) -> "Calendar":
        return dataclasses.replace(self, exceptions=tuple(sorted({**self._special, **exceptions}.items())))

    def with_workdays(self, workdays: str) -> "Calendar":
        """The same usual hours on the days of a text such as `mon-sat` or `sun-thu,sat`."""
        days = set()
        for part in workdays.casefold().split(","):
            ends = [word.strip()[:3] for word in re.split("[-\u2013]", part)]
            if len(ends) > 2 or not set(ends) <= set(WEEKDAYS):
                raise ValueError(f"workdays = {workdays!r}, but it must be like mon-fri or mon-wed,sat.")
            first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
            days |= {(first + step) % 7 for step in range((last - first) % 7 + 1)}
        usual = max(filter(None, self.week), key=self.week.count)
        return dataclasses.replace(self, week=tuple(usual if day in days else () for day in range(7)))

    @functools.cached_property
    def _special(self) -> dict[int, Hours]:
        return dict(self.exceptions)

    @functools.cached_property
    def _sums(self) -> tuple[list[float], list[int], list[float]]:
        """Minutes into the week by weekday, the exceptional days, and what they have added so far."""
        changes = (_length(hours) - _length(self.week[(day - 1) % 7]) for day, hours in self.exceptions)
        into_week = itertools.accumulate(map(_length, self.week), initial=0.0)
        return list(into_week), list(self._special), list(itertools.accumulate(changes, initial=0.0))

    @functools.cached_property
    def _widest_changes(self) -> tuple[float, float]:
        return max(self._sums[2]), min(self._sums[2])

    def hours(self, day: int) -> Hours:
        return self._special.get(day, self.week[(day - 1) % 7])

    def _before(self, day: int) -> float:
        into_week, special_days, changes = self._sums
        weeks, weekday = divmod(day - 1, 7)
        return weeks * into_week[7] + into_week[weekday] + changes[bisect.bisect_left(special_days, day)]

    def worked(self, moment: datetime.datetime) -> float:
        """The working minutes from the start of the year 1."""
        day = moment.toordinal()
        minute = 60 * moment.hour + moment.minute + (moment.second + moment.microsecond / 1e6) / 60
        today = sum(min(end, minute) - start for start, end in self.hours(day) if start < minute)
        return self._before(day) + today

    def moment(self, worked: float, *, starting: bool = False) -> datetime.datetime:
        """When that much has been worked: as the work ends, or else as it starts again after any break."""
        worked = round(worked, _ROUNDING_DIGITS)
        search = bisect.bisect_right if starting else bisect.bisect_left
        # The exceptions can move a day only so far from where whole weeks would put it.
        week = self._sums[0][7]
        first, last = (7 * int((worked - change) // week) for change in self._widest_changes)
        days = range(max(first - 7, 1), min(last + 15, _LAST_DAY + 1))
        day = days.start - 1 + search(days, worked, key=self._before)
        if not 0 < day < _LAST_DAY:
            raise ValueError("the schedule runs outside the years 1 to 9999. Check its durations and lags.")
        left = worked - self._before(day)
        for start, end in self.hours(day):
            minute = start + left
            if minute < end or (minute == end and not starting):
                break
            left -= end - start
        return datetime.datetime.fromordinal(day) + datetime.timedelta(minutes=minute)

    def between(self, start: datetime.datetime, end: datetime.datetime) -> float:
        """The working minutes from one moment to another."""
        return self.worked(end) - self.worked(start)

    def after(self, moment: datetime.datetime, minutes: float) -> datetime.datetime:
        """The moment that many working minutes later, or earlier if they are negative."""
        return self.moment(self.worked(moment) + minutes, starting=minutes < 0) if minutes else moment

    def __str__(self) -> str:
        days = [day for day, hours in enumerate(self.week) if hours]
        names = [WEEKDAYS[day].title() for day in days]
        unbroken = len(days) > 2 and days[-1] - days[0] == len(days) - 1
        week = f"{names[0]} to {names[-1]}" if unbroken else ", ".join(names)
        holidays = sum(not hours and bool(self.week[(day - 1) % 7]) for day, hours in self.exceptions)
        return (
            f"{week}, {self._sums[0][7] / 60:g} hours a week, with {holidays or 'no'} "
            f"holiday{'s' * (holidays != 1)}"
        )


FIVE_DAYS = Calendar((OFFICE_HOURS,) * 5 + ((), ()))
ROUND_THE_CLOCK = Calendar((((0, DAY),),) * 7, name="elapsed time")
