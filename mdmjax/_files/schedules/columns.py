"""A task list's columns by their role, and a record of which have been used."""

import itertools
import re
import warnings
from collections.abc import Callable
from typing import TypeVar

from ..headings import describe_roles, heading_key, one_column, unused_headings
from ..numbers import Numbers, Quantity, is_units_row, match_quantity, split_unit, unit_of
from ..table import Cell, Options, Row, Sheet, Table, is_aggregate
from ..text import joined, listed
from .units import Scale, is_given
from .vocabulary import HARMLESS, POINTS, TaskHeadings

Value = TypeVar("Value")
LENGTHS = (*POINTS, "duration", "remaining", "crash_limit", "crash_duration")
_REPEATABLE = ("predecessors", "link_type", "lag")


class Columns:
    """The table of tasks in a sheet, without its title, its totals or another table below it."""

    def __init__(self, sheet: Sheet, options: Options):
        self.required, headings = set(options.columns), TaskHeadings(options)
        header, rows = headings.split(
            sheet.rows, "duration" if "duration" in self.required else "most_likely"
        )
        self.places = headings.roles(header)
        for role, indices in self.places.items():
            if role in ("id", "name", *LENGTHS):
                one_column(role, indices, header)
            self.places[role] = indices if role in _REPEATABLE else indices[:1]
        self._units_row = rows.pop(0) if rows and is_units_row(rows[0]) else Row(0, [])
        rows = [row for row in self._own_rows(header, rows) if not self._is_total(row)]
        self.table = Table(header, rows, sheet.separator)
        if hidden := [str(row.number) for row in rows if row.number in sheet.hidden]:
            warnings.warn(
                f"Hidden and filtered rows count as part of the plan: {joined(hidden, 9)}. To leave a task "
                "out, delete its row, or mark it in a column named Active.",
                stacklevel=2,
            )
        modes = {cell.text.casefold()[:4] for cell in self.peek("most_likely")}
        if modes & {"auto", "manu"} and "most_likely" not in self.required:
            self.places["task_mode"] = self.places.pop("most_likely")
        self._used: dict[str, list[int]] = {}
        self._warned: set[int] = set()
        numeric = (index for role in LENGTHS for index in self.places.get(role, []))
        cells = (cell for index in numeric for cell in self.table.column(index))
        self.numbers = Numbers(cells, sheet.separator, options.decimal)

    @staticmethod
    def _own_rows(header: Row, rows: list[Row]) -> list[Row]:
        """The rows down to the header of another table, such as one of resources."""
        for index, row in enumerate(rows):
            if len(row.filled) < 2 or any(map(match_quantity, row.filled)) or row.filled == header.filled:
                continue
            titled = index > 1 and len(rows[index - 1].filled) == 1
            end = index - titled
            apart = end > 0 and rows[end].number > rows[end - 1].number + 1
            known = len({"id", "name"} & set(TaskHeadings(Options()).roles(row)))
            resources = re.search("resource", " ".join(rows[end].filled), re.IGNORECASE)
            if end and (known > 1 or (apart and (known or resources))):
                warnings.warn(
                    f"Row {rows[end].number} starts another table, which is not read.", stacklevel=2
                )
                return rows[:end]
        return rows

    def _is_total(self, row: Row) -> bool:
        """A row labelled "Total" is a task only if it also has an id of its own or predecessors."""
        labels = [row.text(i) for role in ("id", "name", "predecessors") for i in self.places.get(role, [])]
        labelled = any(map(is_aggregate, row.filled))
        return labelled and all(is_aggregate(text) for text in labels if text)

    def __contains__(self, role: str) -> bool:
        return role in self.places

    def use(self, role: str, indices: list[int] | None = None) -> list[list[Cell]]:
        """Every column of the role, which from now on counts as used."""
        if indices := indices or self.places.get(role):
            self._used[role] = indices
        columns = [self.table.column(index) for index in indices or []]
        for cell in itertools.chain(*columns):
            cell.check()
        return columns

    def cells(self, role: str) -> list[Cell]:
        """One cell for each row, and empty ones if no column has the role."""
        return next(iter(self.use(role)), None) or [Cell("", row.number, role) for row in self.table.rows]

    def peek(self, role: str) -> list[Cell]:
        return self.table.column(self.places[role][0]) if role in self else []

    def optional(self, role: str, parse: Callable[[Cell], Value]) -> list[Value | None]:
        """A value for each filled cell. A column that only looked like the role gives a warning."""
        cells = self.cells(role)
        try:
            return [parse(cell) if is_given(cell) else None for cell in cells]
        except ValueError as error:
            self.reject(role, str(error))
            return [None] * len(self.table.rows)

    def reject(self, role: str, reason: str) -> None:
        if role in self.required:
            raise ValueError(reason)
        index = self.places.pop(role)[0]
        self._used.pop(role, None)
        self._warned.add(index)
        warnings.warn(f"Column {self.table.heading(index)!r} is not used: {reason}", stacklevel=2)

    def unit(self, index: int) -> str | None:
        """The unit that a column's heading, or the row below it, states."""
        heading = self.table.header.text(index)
        whole = unit_of(heading) if len(heading) > len("min") else None
        # In "Optimistic (a), Most likely (m)", the m is not minutes.
        letters = any(
            re.search(r"[(\[][abop][)\]]$", text, re.IGNORECASE) for text in self.table.header.cells
        )
        stated = None if letters and heading.casefold().endswith(("(m)", "[m]")) else split_unit(heading)[1]
        return stated or whole or unit_of(self._units_row.text(index))

    def quantities(self, roles: tuple[str, ...], days: Scale) -> list[dict[str, Quantity]]:
        """For each row, its lengths of time by role. One heading's unit stands for its neighbours' too."""
        units = {role: self.unit(self.places[role][0]) for role in roles if role in self}
        shared = next(filter(None, units.values()), None)
        rows: list[dict[str, Quantity]] = [{} for _ in self.table.rows]
        row_units = self._row_units()
        for role, unit in units.items():
            for row, cell, row_unit in zip(rows, self.cells(role), row_units, strict=True):
                if is_given(cell) and not (cell.text.endswith("%") and role in POINTS):
                    row[role] = self._length(cell, row_unit or unit or shared, days)
        return rows

    def _length(self, cell: Cell, unit: str | None, days: Scale) -> Quantity:
        """A duration, which may be a rough `~0`, a sum such as `1w 2d`, or hours as in `30:00:00`."""
        if clock := re.fullmatch("([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9]))?", cell.text):
            return Quantity(int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600, "hours", cell)
        texts = re.split(r"(?<=[A-Za-z]) (?=[0-9])", cell.text.removeprefix("~"))
        terms = [self.numbers.duration(cell._replace(text=text), unit) for text in texts]
        if len(terms) > 1 and any(
            days.calendar(term.unit) or not text[-1].isalpha()
            for term, text in zip(terms, texts, strict=True)
        ):
            raise cell.error(f"each part of {cell.text!r} needs a unit of working time, as in 1w 2d.")
        return Quantity(sum(map(days.amount, terms)), "days", cell) if len(terms) > 1 else terms[0]

    def _row_units(self) -> list[str | None]:
        def parse(cell: Cell) -> str:
            if unit := unit_of(cell.text):
                return unit
            raise cell.error(f"{cell.text!r} is not a unit of time, such as days or weeks.")

        # A column of other units, such as those of a bill of quantities, may hold an m for metres.
        if any(len(cell.text) > 1 and unit_of(cell.text) for cell in self.peek("unit")):
            return [parse(cell) if is_given(cell) else None for cell in self.cells("unit")]
        return self.optional("unit", parse)

    def account(self) -> list[str]:
        """Warn of the unused columns that could matter, and return notes on all the columns."""
        used = {index for indices in self._used.values() for index in indices}
        unused = unused_headings(self.table, used | self._warned)
        if any(heading_key(self.table.heading(index)) == "predecessordetails" for index in used):
            unused = [text for text in unused if heading_key(text) != "predecessors"]  # the same, less lags
        if doubtful := [text for text in unused if not HARMLESS.fullmatch(heading_key(text))]:
            warnings.warn(
                f"Not used: the column{'s' * (len(doubtful) > 1)} {listed(doubtful, 50)}. If one "
                "bears on the "
                "schedule, give it a role, as in: --column duration=HEADING.",
                stacklevel=2,
            )
        in_order = dict(sorted(self._used.items(), key=lambda item: item[1]))
        return [describe_roles(self.table, in_order), *[f"Not used: {listed(unused, 50)}."] * bool(unused)]
