"""The calendars of Microsoft Project's XML format, with their recurring exceptions."""

import warnings
from calendar import monthrange
from datetime import date
from xml.etree.ElementTree import Element

from ..dates import clock_minutes
from .calendar import FIVE_DAYS, OFFICE_HOURS, Calendar, Hours, hours_of
from .record import Record

MAX_EXCEPTION_DAYS = 2_000_000
"""The days that the ranges of all the exceptions in use may span together."""

_RECURRENCES = (
    *("once", "daily", "yearly by date", "yearly by position", "monthly by date", "monthly by position"),
    *("weekly", "every few days", "every few weekdays", "once"),
)
_LAST_POSITION = 4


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
            for source in [element] if base is None else [base, element]:
                week = _week(source, week)
                exceptions |= self._exceptions(source, week)
            self._built[uid] = Calendar(tuple(week), name=record.text("Name")).with_exceptions(exceptions)
        return self._built[uid]

    def _exceptions(self, calendar: Element, week: list[Hours]) -> dict[int, Hours]:
        days: dict[int, Hours] = {}
        for element in calendar.iterfind("{*}WorkWeeks/{*}WorkWeek"):
            other_week = _week(element, week)
            days |= {day: other_week[(day - 1) % 7] for day in self._period(element)}
        # Older versions list exceptions as weekdays of type 0, and newer ones write both forms.
        for element in calendar.iterfind("{*}WeekDays/{*}WeekDay"):
            if Record.of(element, "a weekday").text("DayType") == "0":
                days |= dict.fromkeys(self._period(element), _hours(element))
        for element in calendar.iterfind("{*}Exceptions/{*}Exception"):
            days |= dict.fromkeys(_occurrences(element, self._period(element)), _hours(element))
        return days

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


def _occurrences(exception: Element, days: range) -> list[int]:
    record = Record.of(exception, "the exception", "Name")
    kind, period = (
        record.choice("Type", _RECURRENCES, 1),
        max(int(record.number("Period", 1, signed=True)), 1),
    )
    if not days or kind in ("once", "daily", "every few days"):
        return list(days[:: period if kind == "every few days" else 1])
    if kind == "every few weekdays":
        return [day for day in days if (day - 1) % 7 < 5][::period]
    if kind == "weekly":  # an ordinal that 7 divides is a Sunday, and so is the mask's lowest bit
        mask = int(record.number("DaysOfWeek", 0))
        return [day for day in days if mask >> day % 7 & 1 and (day // 7 - days[0] // 7) % period == 0]
    first, last = (12 * day.year + day.month - 1 for day in map(date.fromordinal, (days[0], days[-1])))
    months = range(first, last + 1)
    if kind.startswith("yearly"):
        months = months[(int(record.number("Month", 0)) - first) % 12 :: 12]
    found = [day for month in months if (day := _day_in(record, kind, *divmod(month, 12))) in days]
    return found[:: period if kind.startswith("monthly") else 1]


def _day_in(record: Record, kind: str, year: int, month: int) -> int:
    first = date(year, month + 1, 1).toordinal()
    days = list(range(first, first + monthrange(year, month + 1)[1]))
    if kind.endswith("by date"):
        return days[min(max(int(record.number("MonthDay", 1)), 1), len(days)) - 1]
    # The items are any day, a weekday, a day of the weekend, and then Sunday to Saturday.
    item, position = int(record.number("MonthItem", 0)), int(record.number("MonthPosition", 0))
    wanted = [range(7), range(1, 6), (0, 6)][item] if item < 3 else [(item - 3) % 7]
    return [day for day in days if day % 7 in wanted][position if position < _LAST_POSITION else -1]
