"""Dates and times of day as people write them."""

import datetime
import re
from collections.abc import Iterable

from .numbers import MISSING
from .table import Cell

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(:(?P<minute>[0-9]{2})(:(?P<second>[0-9]{2})(\.[0-9]+)?)?)? ?(?P<half>[ap]\.?m\.?)?"
)
# Primavera marks an actual date with an A, and a constrained one with a star.
_DATE = re.compile(
    r"((?P<weekday>[^\W\d]{2,9})\.?,? )??(?P<a>[0-9]{1,4}|[a-z]{3,9})(st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>[0-9]{1,2}|[a-z]{3,9})(st|nd|rd|th)?[-/., ] ?'?(?P<c>[0-9]{1,4})"
    r"(,?[ t](?P<time>[0-9]{1,2}:[0-9:.]+( ?[ap]m)?)(z|[+-][0-9:]{4,5})?)?( a| ?\*)?"
)
SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_FIRST_OLD_YEAR = 70  # years of two digits from here on are of the 20th century


def clock_minutes(text: str) -> float | None:
    """The minutes since midnight of a time such as `8:30`, `08:30:00` or `1 pm`."""
    match = re.fullmatch(_CLOCK, text.casefold())
    if match is None or not (match["minute"] or match["half"]):
        return None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 24) or minute > 59 or second > 59:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    return 60 * hour + minute + second / 60


def _moment(text: str, order: str) -> datetime.datetime | None:
    """The date, if it is a real one under this order of day and month, and falls on its stated weekday."""
    if re.fullmatch(r"[3-6][0-9]{4}(\.[0-9]+)?", text):
        return SPREADSHEET_EPOCH + datetime.timedelta(minutes=round(1440 * float(text)))
    text = re.sub(r"^((?:19|20)[0-9]{2})([0-9]{2})([0-9]{2})$", r"\1-\2-\3", text)
    match = _DATE.fullmatch(text.casefold())
    if match is None:
        return None
    a, b, year = match["a"], match["b"], match["c"]
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, year
    else:
        day_first = a.isdigit() and (b.isalpha() or order == "dmy")
        day, month = (a, b) if day_first else (b, a)
    minutes = clock_minutes(match["time"]) if match["time"] else 0
    if minutes is None or len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= _FIRST_OLD_YEAR else 2000
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        date = datetime.datetime(century + int(year), number, int(day))
        moment = date + datetime.timedelta(minutes=minutes)
    except (ValueError, OverflowError):
        return None
    weekday = (match["weekday"] or "")[:3]
    return None if weekday in WEEKDAYS and weekday != WEEKDAYS[date.weekday()] else moment


class Dates:
    """Reads the dates of one file. `6/8/26` is read only if `order` or the other `texts` settle it."""

    def __init__(self, texts: Iterable[str], order: str | None):
        if order not in (None, "dmy", "mdy"):
            raise ValueError(f"date_order = {order!r}, but it must be 'dmy' or 'mdy'.")
        self._orders = [order] if order else ["dmy", "mdy"]
        self._read = {text: {each: _moment(text, each) for each in self._orders} for text in set(texts)}
        dated = [readings for readings in self._read.values() if any(readings.values())]
        self._orders = [each for each in self._orders if all(r[each] for r in dated)] or self._orders

    def moment(self, cell: Cell, *, end_of_day: bool = False) -> datetime.datetime | None:
        """None for an empty cell. A date without a time means the start of that day, or else its end."""
        if cell.text.casefold() in MISSING:
            return None
        readings = self._read.get(cell.text) or {order: _moment(cell.text, order) for order in self._orders}
        # Only those who put the day first write dates with points.
        dotted = len(self._orders) == 2 and re.match(r"\D*[0-9]+\.[0-9]+\.", cell.text)
        found = [readings[order] for order in (["dmy"] if dotted else self._orders)]
        if not any(found):
            raise cell.error(f"{cell.text!r} is not a date; expected one such as 2026-03-31.")
        if found[0] is None or found[0] != found[-1]:
            raise cell.error(
                f"the day or the month could come first in {cell.text!r}. "
                "Say which with the date order option, dmy or mdy."
            )
        return (
            found[0].replace(hour=23, minute=59, second=59)
            if end_of_day and _is_midnight(found[0])
            else found[0]
        )


def _is_midnight(moment: datetime.datetime) -> bool:
    return moment.time() == datetime.time()


def as_moment(name: str, given: str | datetime.date, *, end_of_day: bool = False) -> datetime.datetime:
    """A date that the user gave for the option `name`."""
    text = str(given).strip()
    try:
        moment = Dates([text], None).moment(Cell(text, 0, name), end_of_day=end_of_day)
    except ValueError:
        moment = None
    if moment is None:
        raise ValueError(f"{name} = {text!r}, but it must be a date such as 2026-03-31.")
    return moment
