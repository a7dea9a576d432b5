"""The calendars of Microsoft Project's XML format, with their recurring exceptions."""

import warnings
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element

from dateutil import rrule

from ..dates import clock_minutes
from .calendar import FIVE_DAYS, OFFICE_HOURS, Calendar, Hours, hours_of
from .record import Record

MAX_EXCEPTION_DAYS = 2_000_000
"""The days that the ranges of all the exceptions in use may span together."""

_RECURRENCES = (
    *("once", "daily", "yearly by date", "yearly by position", "monthly by date", "monthly by position"),
    *("weekly", "every few days", "every few weekdays", "once"),
)
_PRECEDENCE = (
    "weekly",
    "monthly",
    "yearly",
    "every",
    "daily",
    "once",
)  # where exceptions overlap, the last wins
_FROM_SUNDAY = (rrule.SU, *rrule.weekdays[:6])
_MONTH_ITEMS = (rrule.weekdays, rrule.weekdays[:5], rrule.weekdays[5:], *([day] for day in _FROM_SUNDAY))


class Calendars:
    """The project's calendar, and the others as tasks ask for them."""

    def __init__(self, root: Element, main_id: str):
        elements = root.iterfind("{*}Calendars/{*}Calendar")
        self._elements = {(element.findtext("{*}UID") or "").strip(): element for element in elements}
        self._built: dict[str, Calendar] = {}
        self._days_left = MAX_EXCEPTION_DAYS
        if main_id not in self._elements:
            warnings.warn(
                "The project's calendar is not in the file, so a five-day week is used.", stacklevel=2
            )
        self.main = self._calendar(main_id) if main_id in self._elements else FIVE_DAYS

    def other(self, uid: str) -> Calendar | None:
        """A task's calendar, unless it is the project's."""
        calendar = self._calendar(uid) if uid in self._elements else self.main
        return None if calendar is self.main or calendar == self.main else calendar

    def _calendar(self, uid: str) -> Calendar:
        if uid not in self._built:
            element = self._elements[uid]
            record = Record.of(element, "calendar", "UID")
            base = self._elements.get(record.text("BaseCalendarUID"))
            week, exceptions = list(FIVE_DAYS.week), dict[int, Hours]()
            sources = [element] if base is None else [base, element]
            for source in sources:
                week = _week(source, week)
            # A week that holds for a period yields to every exception, even to an inherited one.
            for period in (
                each for source in sources for each in source.iterfind("{*}WorkWeeks/{*}WorkWeek")
            ):
                other_week = _week(period, week)
                exceptions |= {day: other_week[(day - 1) % 7] for day in self._period(period)}
            for source in sources:
                exceptions |= self._exceptions(source)
            self._built[uid] = Calendar(tuple(week), name=record.text("Name")).with_exceptions(exceptions)
        return self._built[uid]

    def _exceptions(self, calendar: Element) -> dict[int, Hours]:
        # Older versions list exceptions as weekdays of type 0, and newer ones write both forms.
        elements = calendar.findall("{*}Exceptions/{*}Exception") or [
            day
            for day in calendar.iterfind("{*}WeekDays/{*}WeekDay")
            if Record.of(day, "").text("DayType") == "0"
        ]
        found = []
        for element in elements:
            record = Record.of(element, "the exception", "Name")
            kind = record.choice("Type", _RECURRENCES, 1)
            days = _occurrences(record, kind, self._period(element))
            found.append(
                (_PRECEDENCE.index("once" if len(days) == 1 else kind.split()[0]), days, _hours(element))
            )
        return {day: hours for _, days, hours in sorted(found, key=lambda each: each[0]) for day in days}

    def _period(self, element: Element) -> range:
        period = element.find("{*}TimePeriod")
        record = Record.of(element if period is None else period, "a calendar's exception")
        first, last = record.moment("FromDate"), record.moment("ToDate")
        days = range(first.toordinal(), last.toordinal() + 1) if first and last else range(0)
        self._days_left -= len(days)
        if self._days_left < 0:
            raise ValueError(f"the calendars' exceptions span more than {MAX_EXCEPTION_DAYS:,} days in all.")
        return days


def _week(parent: Element, inherited: list[Hours]) -> list[Hours]:
    week = list(inherited)
    for element in [*parent.iterfind("{*}WeekDays/{*}WeekDay"), *parent.iterfind("{*}WeekDay")]:
        day = int(Record.of(element, "a weekday").number("DayType", 0))
        if 1 <= day <= 7:  # from Sunday
            week[(day - 2) % 7] = _hours(element)
    return week


def _hours(day: Element) -> Hours:
    if not Record.of(day, "a day").flag("DayWorking"):
        return ()
    periods = []
    for element in day.iterfind("{*}WorkingTimes/{*}WorkingTime"):
        record = Record.of(element, "a calendar's working time")
        start, end = (clock_minutes(record.text(name)) for name in ("FromTime", "ToTime"))
        if start is not None and end is not None:
            periods.append((start, end))
        elif record.text("FromTime") or record.text("ToTime"):
            raise record.error("FromTime" if start is None else "ToTime", "a time such as 08:00:00")
    return hours_of(periods) or OFFICE_HOURS


def _occurrences(record: Record, kind: str, days: range) -> list[int]:
    def code(name: str, least: int, most: int) -> int:
        return int(min(max(record.number(name, least, signed=True), least), most))

    period = code("Period", 1, 999)
    if not days or kind in ("once", "daily", "every few days"):
        return list(days[:: period if kind == "every few days" else 1])
    rule: dict[str, Any]
    if kind == "weekly":
        rule = {
            "byweekday": [
                day for bit, day in enumerate(_FROM_SUNDAY) if code("DaysOfWeek", 0, 127) >> bit & 1
            ]
        }
    elif kind == "every few weekdays":
        rule = {"byweekday": rrule.weekdays[:5]}
    elif kind.endswith("by date"):  # a month that is too short takes its last day
        rule = {"bymonthday": (code("MonthDay", 1, 31), -1), "bysetpos": 1}
    else:
        position = (1, 2, 3, 4, -1)[code("MonthPosition", 0, 4)]
        rule = {"byweekday": _MONTH_ITEMS[code("MonthItem", 0, 9)], "bysetpos": position}
    rule |= {"bymonth": code("Month", 0, 11) + 1} if kind.startswith("yearly") else {}
    first, last = map(datetime.fromordinal, (days[0], days[-1]))
    frequency, interval = (rrule.WEEKLY, period) if kind == "weekly" else (rrule.MONTHLY, 1)
    found = [day.toordinal() for day in rrule.rrule(frequency, first, interval, rrule.SU, until=last, **rule)]
    return found[:: period if kind.startswith(("monthly", "every")) else 1]
