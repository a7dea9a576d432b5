"""When the visits of a log start and end."""

import re
from collections.abc import Iterable

from ..dates import Dates, Stamp
from ..table import Cell

_LONGEST_WRAP_MINUTES = 240
_FIRST_MORNING_MINUTE = 360


class Times(Dates):
    """Timestamps, or times of day. Those may be of a 12-hour clock that does not say am or pm."""

    def __init__(self, texts: Iterable[str], order: str | None):
        texts = list(texts)
        super().__init__(texts, order)
        self._dial = (
            1440 if any(re.match(r"(1[3-9]|2[0-3]|00?):|.*[mM]\.?$", text) for text in texts) else 720
        )

    def stamps(self, cell: Cell) -> list[Stamp]:
        if not (found := [stamp for stamp in self.readings(cell) if stamp and stamp.timed]):
            raise cell.error(f"{cell.text!r} is not a time, such as 09:40 or 2026-03-02 09:40.")
        return found

    def between(self, start: Cell, end: Cell) -> float:
        """In minutes. Where the day or the month could come first, the wrong order adds weeks."""
        pairs = zip(self.stamps(start), self.stamps(end) * 2, strict=False)
        return min((self._difference(first, last, end) for first, last in pairs), key=abs)

    def _difference(self, first: Stamp, last: Stamp, cell: Cell) -> float:
        if (first.moment.tzinfo is None) != (last.moment.tzinfo is None):
            raise cell.error("only one of the start and the end has a UTC offset.")
        if first.dated and last.dated:
            return (last.moment - first.moment).total_seconds() / 60
        minutes = last.minutes - first.minutes
        wrapped = minutes + (1440 if first.dated else self._dial)
        return wrapped if minutes < 0 < wrapped <= _LONGEST_WRAP_MINUTES else minutes

    def of_day(self, cell: Cell) -> float | None:
        """The minutes since midnight, by which to put a day's visits in order."""
        stamp = next((stamp for stamp in self.readings(cell) if stamp and stamp.timed), None)
        if stamp is None:
            return None
        afternoon = self._dial == 720 and not stamp.dated and stamp.minutes < _FIRST_MORNING_MINUTE
        return stamp.minutes + 720 * afternoon
