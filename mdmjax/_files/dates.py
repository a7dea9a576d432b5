"""Dates, times of day and ISO durations. Each text is parsed whole, and none is guessed at."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple

import isodate
from dateutil import parser

from .numbers import MISSING
from .table import Cell

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_LONGEST_TEXT = 60
# The parser fills in what a text lacks from a default, so a second default shows what that was.
_DEFAULT, _OTHER_DEFAULT = datetime(1, 1, 1), datetime(1, 3, 3)
_WEEKDAY = re.compile(r"([^\W\d]{2,9})\.?,? (?=[0-9]+[-/.])")
_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})([-/. ]) ?([0-9]{1,2})[-/. ] ?[0-9]")
_DATE_THEN_TIME = re.compile(r"([^:]+) ([0-9]{1,2}:.+)")


class Stamp(NamedTuple):
    """What a text says, and whether it has a date and a time of day."""

    moment: datetime
    dated: bool
    timed: bool

    @property
    def minutes(self) -> float:
        """Since midnight."""
        return 60 * self.moment.hour + self.moment.minute + self.moment.second / 60


@functools.lru_cache(maxsize=2**16)
def _parse(text: str, order: str) -> Stamp | None:
    """None unless the text is a whole date or time under this order, and falls on its stated weekday."""
    text = unicodedata.normalize("NFKC", text)
    if re.fullmatch(r"[3-6][0-9]{4}(\.[0-9]+)?", text):
        return Stamp(SPREADSHEET_EPOCH + timedelta(seconds=round(86400 * float(text))), True, "." in text)
    if len(text) > _LONGEST_TEXT:
        return None
    if halves := _DATE_THEN_TIME.fullmatch(text):  # each half recurs in a log, so this parses far less
        day, time = _parse(halves[1], order), _parse(halves[2], order)
        if day and time and not (day.timed or time.dated):
            return Stamp(datetime.combine(day.moment, time.moment.timetz()), True, True)
    text = re.sub(r"( A| ?\*)$", "", text)  # Primavera's marks for an actual and a constrained date
    weekday = _WEEKDAY.match(text)
    text = text[weekday.end() :] if weekday else text
    pair = _DAY_AND_MONTH.match(text)
    timed = bool(re.search(r":|[0-9]T[0-9]|[0-9] ?[ap]\.?m", text, re.IGNORECASE))
    # The parser ignores a zone that is only a name, which both ends of a visit share.
    parse = functools.partial(parser.parse, dayfirst=bool(pair) and order == "dmy", tzinfos=lambda _, s: s)
    try:
        if re.match("[0-9]{4}-[0-9]{2}-[0-9]{2}($|[T ][0-9]{2}:[-+0-9:.Z]+$)", text):
            moment = datetime.fromisoformat(text)  # a hundred times as fast
        else:
            moment = parse(text, default=_DEFAULT)
            doubtful = moment.year > 1 and not pair and 1 in (moment.month, moment.day)
            if doubtful and parse(text, default=_OTHER_DEFAULT) != moment:
                return None
        moment.utcoffset()
    except (ValueError, ArithmeticError):
        return None
    if moment.year == 1:
        # In 8:30-9:00, the second time would pass for a UTC offset.
        whole = timed and moment.date() == _DEFAULT.date() and not re.match(r"[0-9]+:[0-9]+ ?[a-z]* ?-", text)
        return Stamp(moment, False, True) if whole and text[0].isdigit() else None
    stated = weekday[1][:3].casefold() if weekday else ""
    if pair and moment.day != int(pair[1 if order == "dmy" else 3]):
        return None
    return None if stated in WEEKDAYS and stated != WEEKDAYS[moment.weekday()] else Stamp(moment, True, timed)


@functools.lru_cache(maxsize=4096)
def clock_minutes(text: str) -> float | None:
    """The minutes since midnight of a time such as `8:30`, `08:30:00`, `1 pm` or `24:00`."""
    if text in ("24:00", "24:00:00"):
        return 1440
    stamp = _parse(text, "mdy")
    return stamp.minutes if stamp and not stamp.dated else None


@functools.lru_cache(maxsize=4096)
def iso_minutes(text: str) -> float | None:
    """The length of a duration such as `PT1H30M`. One in months or years has none."""
    try:
        length = isodate.parse_duration(text[:_LONGEST_TEXT])
    except (ValueError, ArithmeticError):
        return None
    return length.total_seconds() / 60 if isinstance(length, timedelta) else None


class Dates:
    """Reads the dates of one file. `6/8/26` is read only if `order` or the other `texts` settle it."""

    def __init__(self, texts: Iterable[str], order: str | None):
        if order not in (None, "dmy", "mdy"):
            raise ValueError(f"date_order = {order!r}, but it must be 'dmy' or 'mdy'.")
        self._readings: dict[str, list[Stamp | None]] = {}
        self._orders = [order] if order else ["dmy", "mdy"]
        # One date of each kind is enough: its time of day says nothing of the order.
        samples = {
            text[: pair.end() + 3]: text for text in texts if (pair := _DAY_AND_MONTH.search(text[:30]))
        }
        fits = [{each for each in self._orders if _parse(text, each)} for text in samples.values()]
        self._orders = [each for each in self._orders if all(each in fit for fit in fits if fit)] or (
            self._orders
        )

    def readings(self, cell: Cell) -> list[Stamp | None]:
        """What the cell means under each order that the file leaves open."""
        if (text := cell.text) not in self._readings:
            weekday = _WEEKDAY.match(text)
            pair = _DAY_AND_MONTH.match(text, weekday.end() if weekday else 0)
            # Only those who put the day first write dates with points.
            orders = self._orders if pair and pair[2] != "." else self._orders[:1]
            self._readings[text] = [_parse(text, order) for order in orders]
        return self._readings[text]

    def is_date(self, cell: Cell) -> bool:
        return any(stamp and stamp.dated for stamp in self.readings(cell))

    def moment(self, cell: Cell, *, end_of_day: bool = False) -> datetime | None:
        """The local time, or None for an empty cell. A bare date is the day's start, or else its end."""
        if cell.text.casefold() in MISSING:
            return None
        found = self.readings(cell)
        if not self.is_date(cell):
            raise cell.error(f"{cell.text!r} is not a date; expected one such as 2026-03-31.")
        if found[0] is None or found[0] != found[-1]:
            raise cell.error(
                f"the day or the month could come first in {cell.text!r}. "
                "Say which with the date order option, dmy or mdy."
            )
        moment = found[0].moment.replace(tzinfo=None)
        return (
            moment.replace(hour=23, minute=59, second=59) if end_of_day and not found[0].minutes else moment
        )


def as_moment(name: str, given: str | date, *, end_of_day: bool = False) -> datetime:
    """A date that the user gave for the option `name`."""
    text = str(given).strip()
    try:
        moment = Dates([text], None).moment(Cell(text, 0, name), end_of_day=end_of_day)
    except ValueError:
        moment = None
    if moment is None:
        raise ValueError(f"{name} = {text!r}, but it must be a date such as 2026-03-31.")
    return moment
