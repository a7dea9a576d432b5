"""A log's rows, sorted into bookings and the kinds of row that are left out."""

import re
from collections import Counter
from typing import NamedTuple

from ..numbers import MISSING, Numbers, Quantity, split_unit, unit_of
from ..table import Cell, Options, Row, Table
from ..text import counted, folded, joined
from .model import LOG_ADVICE, read_length
from .statuses import Status, status_of
from .times import Times

MOST_FAULTY_SHARE, _FEW_ROWS = 0.25, 2


class Booking(NamedTuple):
    """A visit with its length, or a no-show with none, and its row's cells by their role."""

    type: str
    length: Quantity | None
    cells: dict[str, Cell]


class Bookings:
    """`held` has the visits and the no-shows. `faults` says, by row, why one cannot be a visit."""

    def __init__(self, table: Table, roles: dict[str, int], units: Row, options: Options):
        columns = {role: table.column(index) for role, index in roles.items()}
        self._options, self._rows = options, len(table.rows)
        self._numbers = Numbers(columns.get("duration", []), table.separator, options.decimal)
        stamps = (cell.text for role in ("start", "end", "date", "time") for cell in columns.get(role, []))
        self.times = Times(stamps, options.date_order)
        self._timing = ("duration",) if "duration" in roles else ("start", "end")
        heading, below = (row.text(roles[self._timing[0]]) for row in (table.header, units))
        self._unit = options.unit or split_unit(heading)[1] or unit_of(heading) or unit_of(below)
        form = re.search(r"\b(h|m)[hm]?:(mm|ss)\b", f"{heading} {below}".casefold())
        self._leading = {"h": "hours", "m": "minutes"}[form[1]] if form else options.unit

        self.held: list[Booking] = []
        self.faults: dict[int, str] = {}
        self._spellings: dict[str, str] = {}
        self._blanks: list[str] = []
        self._others = {Status.NOT_HELD: Counter[str](), Status.UNKNOWN: Counter[str]()}
        for cells in zip(*columns.values(), strict=True):
            try:
                self._add(dict(zip(columns, cells, strict=True)))
            except ValueError as error:
                self.faults[cells[0].row] = str(error)

    def _add(self, cells: dict[str, Cell]) -> None:
        for role in filter(cells.__contains__, ("type", "status", *self._timing)):
            cells[role].check()
        stated = "status" in cells and cells["status"].text.casefold() not in MISSING
        cell = cells["status" if stated else self._timing[0]]  # some type "no-show" in place of the duration
        status = Status.UNKNOWN
        if stated or cell.text[:1].isalpha():
            status = status_of(cell.text, cell.column, (*self._options.seen,), (*self._options.no_show,))
        name = cells["type"].text if "type" in cells else "Visit"
        needed = [name, *(cells[role].text for role in self._timing if status is not Status.NO_SHOW)]
        if status is Status.NOT_HELD or (stated and status is Status.UNKNOWN):
            self._others[status][cell.text] += 1
        elif any(text.casefold() in MISSING for text in needed):
            self._blanks.append(str(cell.row))
        else:
            length = None if status is Status.NO_SHOW else self._length(cells)
            self.held.append(Booking(self._spellings.setdefault(folded(name), name), length, cells))

    def _length(self, cells: dict[str, Cell]) -> Quantity | None:
        """None for a duration of 0 in a log without statuses, which is how such a log shows a no-show."""
        if "duration" in cells:
            length = read_length(cells["duration"], self._unit, self._numbers, self._leading)
        else:
            start, end = cells["start"], cells["end"]
            length = Quantity(round(self.times.between(start, end), 6), "minutes", end)
            if length.value < 0:
                raise end.error(f"the visit ends at {end.text!r}, before it starts at {start.text!r}.")
        if length.value == 0 and ("status" in cells or "end" in cells):
            raise length.cell.error("the visit takes no time.")
        return length if length.value else None

    def refuse_if_many_are_faulty(self) -> None:
        faults, unknown = len(self.faults), self._others[Status.UNKNOWN].total()
        any_visit = any(booking.length for booking in self.held)
        if any_visit and faults + unknown <= max(_FEW_ROWS, MOST_FAULTY_SHARE * self._rows):
            return
        if unknown > faults:
            raise ValueError(self._unknown_statuses())
        if faults:
            raise ValueError(
                f"{counted(faults, 'row')} cannot be read as a visit. The first is "
                f"{self.faults[min(self.faults)]} If a column has the wrong role, name the right one, as in: "
                "--column duration=3, or --column start=4 --column end=5."
            )
        raise ValueError(f"no row is a visit that has a type and a duration. {LOG_ADVICE}")

    def _tally(self, status: Status) -> str:
        counts = self._others[status].most_common()
        return joined([f"{word[:40]!r} ({counted(count, 'row')})" for word, count in counts], 9)

    def _unknown_statuses(self) -> str:
        return (
            f"the status is not known to mean that the patient was seen: {self._tally(Status.UNKNOWN)}. Say "
            'what it means with --seen STATUS or --no-show STATUS, or ignore it with --column status="".'
        )

    def expected_losses(self) -> list[str]:
        """Sentences on the rows that any log has, and that are no visits."""
        notes = []
        if self._others[Status.NOT_HELD]:
            notes.append(f"Left out, as cancelled or not yet held: {self._tally(Status.NOT_HELD)}.")
        if self._blanks:
            rows = f"{counted(len(self._blanks), 'row')} ({joined(self._blanks, 9)})"
            notes.append(f"Left out, without a type or a duration: {rows}.")
        return notes

    def doubtful_losses(self) -> list[str]:
        """Sentences on the rows that may be visits, but cannot be used."""
        notes = [f"Left out, since {self._unknown_statuses()}"] * bool(self._others[Status.UNKNOWN])
        if rows := sorted(self.faults):
            causes = " ".join(f"R{self.faults[row][1:]}" for row in rows[:3])
            rest = f" The others are the rows {joined(list(map(str, rows[3:])), 20)}." * (len(rows) > 3)
            notes.append(f"Left out, as not a visit: {counted(len(rows), 'row')}. {causes}{rest}")
        return notes
