"""The calendars of Primavera's XER format."""

import re
import warnings
from collections.abc import Callable
from functools import cache

from ..dates import SPREADSHEET_EPOCH, clock_minutes
from .calendar import FIVE_DAYS, Calendar, Hours, hours_of
from .record import Record

# In a calendar's text, a weekday from Sunday is `(0||2()(...))`, an exception `(0||0(d|45519)(...))`, and
# a period within either `(s|08:00|f|12:00)`, with its two times in any order.
_CALENDAR_ITEM = re.compile(
    r"\|\|(?P<weekday>[1-7])\(\)|\(d\|(?P<serial>[0-9]{1,6})\)"
    r"|\((?P<first>[sf])\|(?P<one>[^|()]*)\|[sf]\|(?P<two>[^|()]*)\)"
)


def read_calendars(records: list[Record]) -> Callable[[str], Calendar]:
    """A function from a calendar's id to the calendar."""
    by_id = {record.text("clndr_id"): record for record in records}

    @cache
    def calendar_of(key: str) -> Calendar:
        record = by_id.get(key, Record({}, ""))
        week, exceptions = _days(record)
        # A project's calendar has a week of its own, and inherits holidays.
        base_week, inherited = _days(by_id.get(record.text("base_clndr_id"), Record({}, "")))
        name = record.text("clndr_name") or key
        if not any(week) and not any(base_week):
            warnings.warn(
                f"The file gives no hours for the calendar {name!r}, so a five-day week is used.",
                stacklevel=2,
            )
        week = next(filter(any, (week, base_week, FIVE_DAYS.week)))
        return Calendar(week, name=name).with_exceptions(inherited | exceptions)

    return calendar_of


def _days(record: Record) -> tuple[tuple[Hours, ...], dict[int, Hours]]:
    week: list[list[tuple[float, float]]] = [[] for _ in range(7)]
    exceptions: dict[int, list[tuple[float, float]]] = {}
    periods: list[tuple[float, float]] = []
    for item in _CALENDAR_ITEM.finditer(record.text("clndr_data")):
        if item["weekday"]:
            periods = week[(int(item["weekday"]) - 2) % 7]
        elif item["serial"]:
            periods = exceptions.setdefault(SPREADSHEET_EPOCH.toordinal() + int(item["serial"]), [])
        elif item["one"] or item["two"]:
            one, two = clock_minutes(item["one"]), clock_minutes(item["two"])
            if one is None or two is None:
                raise ValueError(f"{record.place}: the calendar has the hours {item[0][:40]!r}.")
            periods.append((one, two) if item["first"] == "s" else (two, one))
    return tuple(map(hours_of, week)), {day: hours_of(periods) for day, periods in exceptions.items()}
