"""A log's bookings, day by day."""

import datetime
import warnings
from collections import defaultdict

from ..table import Cell
from .bookings import Booking
from .model import LoggedDay, Visit, places
from .times import Times

_DATED_ROLES = ("date", "start", "time")


def logged_days(bookings: list[Booking], times: Times) -> list[LoggedDay]:
    """Each clinician's days. There are none if the log has no dates, or if those can be read two ways."""
    try:
        dates = [_date(booking.cells, times) for booking in bookings]
    except ValueError as error:
        warnings.warn(f"The log's days are not used: {error}", stacklevel=2)
        return []
    if not (known := list(filter(None, dates))):
        return []
    # In a log that is in order, a row without a date is of the day above. Some write each date only once.
    if known in (sorted(known), sorted(known, reverse=True)):
        for row, date in enumerate(dates):
            dates[row] = date or (dates[row - 1] if row else known[0])
    groups: dict[tuple[datetime.date, str], list[Booking]] = defaultdict(list)
    undated = []
    for booking, date in zip(bookings, dates, strict=True):
        if date:
            groups[date, booking.cells["clinician"].text if "clinician" in booking.cells else ""].append(
                booking
            )
        else:
            undated.append(next(booking.cells[role] for role in _DATED_ROLES if role in booking.cells))
    if undated:
        warnings.warn(f"Counted, but on no day, for lack of a date: {places(undated)}.", stacklevel=2)
    return [LoggedDay(*key, _in_order(groups[key], times)) for key in sorted(groups)]


def _date(cells: dict[str, Cell], times: Times) -> datetime.date | None:
    for role in filter(cells.__contains__, _DATED_ROLES):
        if times.is_date(cells[role]) and (moment := times.moment(cells[role])):
            return moment.date()
    return None


def _in_order(day: list[Booking], times: Times) -> list[Visit]:
    """By booked time, or else by start. A visit without a time keeps its place."""
    visits = [Visit(name, length.value if length else 0.0, bool(length)) for name, length, _ in day]
    for role in filter(day[0].cells.__contains__, reversed(_DATED_ROLES)):
        minutes = {k: time for k, booking in enumerate(day) if (time := times.of_day(booking.cells[role]))}
        if len(set(minutes.values())) > 1:
            moved = dict(zip(minutes, sorted(minutes, key=minutes.__getitem__), strict=True))
            return [visits[moved.get(k, k)] for k in range(len(visits))]
    return visits
