"""Rows and cells that know where they stand."""

import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .text import counted

MAX_ROWS = 200_000
HEAD_ROWS = 100
"""A header is looked for in this many rows."""

UNCALCULATED = "#UNCALCULATED"
_SPREADSHEET_ERRORS = frozenset(
    {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"}
)
_AGGREGATE = re.compile(r"((grand|sub) ?)?totals?:?|sum|summe|gesamt|average|mean|median", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """What a user can say about a table that its content does not settle."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    date_order: str | None = None
    unit: str | None = None  # this and the rest are for logs of visits
    seen: Sequence[str] = ()
    no_show: Sequence[str] = ()


class Row(NamedTuple):
    """A row that is not empty, with the number that a spreadsheet shows beside it."""

    number: int
    cells: list[str]
    indents: Sequence[int] = ()  # in spaces

    @property
    def filled(self) -> list[str]:
        return [text for text in self.cells if text]

    @property
    def width(self) -> int:
        """The number of cells up to the last that holds anything."""
        return max((index + 1 for index, text in enumerate(self.cells) if text), default=0)

    def text(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def indent(self, index: int) -> int:
        return self.indents[index] if index < len(self.indents) else 0


Score = Callable[[list[Row]], int]
"""How well the first rows of a sheet look like the table that is wanted; 0 for not at all."""


class Sheet(NamedTuple):
    """A text file's rows and separator, or the rows and name of one sheet of a workbook."""

    rows: list[Row]
    separator: str = ""
    name: str = ""
    notes: Sequence[str] = ()
    hidden: frozenset[int] = frozenset()  # the numbers of the rows that a filter or the user has hidden

    def visible(self) -> "Sheet":
        rows = [row for row in self.rows if row.number not in self.hidden]
        if not rows:
            raise ValueError(f"all the rows of the sheet {self.name!r} are hidden.")
        left_out = f"Left out, as hidden or filtered out: {counted(len(self.hidden), 'row')}."
        return self._replace(rows=rows, notes=[*self.notes, *[left_out] * bool(self.hidden)])


class Cell(NamedTuple):
    """The text of a cell, and its place for messages."""

    text: str
    row: int
    column: str
    place: int = 0  # of the column, from 0

    def error(self, message: str) -> ValueError:
        return ValueError(f"row {self.row}, column {self.column!r}: {message}")

    def check(self) -> None:
        """Refuse a cell whose formula has no value. It must not pass for an empty cell or a name."""
        if self.text in _SPREADSHEET_ERRORS or self.text == UNCALCULATED:
            letters, rest = "", self.place + 1
            while rest:
                rest, letter = divmod(rest - 1, 26)
                letters = chr(ord("A") + letter) + letters
            raise self.error(
                f"the formula in {letters}{self.row} was never calculated. Open the workbook in a "
                "spreadsheet, recalculate it and save it."
                if self.text == UNCALCULATED
                else f"the cell {letters}{self.row} holds the error {self.text}. Correct its formula."
            )


class Table:
    """A header and the rows below it."""

    def __init__(self, header: Row, rows: list[Row], separator: str):
        self.header, self.separator = header, separator
        self._columns: dict[int, list[Cell]] = {}
        # Pasting exports together repeats the header.
        headings = header.filled
        self.rows = [row for row in rows if row.filled != headings]
        if not self.rows:
            raise ValueError(f"there are no rows below the header in row {header.number}.")
        self.width = max(header.width, *(row.width for row in self.rows))
        for row in overlong(header, self.rows, separator):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells, but the header in row {header.number} names "
                f"{header.width}. Name every column, and put quotes around a cell that holds {separator!r}, "
                f'as in "3{separator}7".'
            )

    def heading(self, index: int) -> str:
        return self.header.text(index) or f"#{index + 1}"

    def column(self, index: int) -> list[Cell]:
        """One cell for each row; rows that stop short give empty cells."""
        if index not in self._columns:
            name = self.heading(index)
            self._columns[index] = [Cell(row.text(index), row.number, name, index) for row in self.rows]
        return self._columns[index]


def overlong(header: Row, rows: list[Row], separator: str) -> list[Row]:
    """An unquoted separator shifts the later cells, even when all that spills over is an empty one."""
    if not (separator and rows and (width := header.width)):
        return []
    usual_length = max(len(header.cells), statistics.mode(len(row.cells) for row in rows))
    return [row for row in rows if len(row.cells) > usual_length or any(row.cells[width:])]


def is_aggregate(label: str) -> bool:
    """Whether a label is that of totals or averages."""
    return bool(_AGGREGATE.fullmatch(label))


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"the table is over the limit of {MAX_ROWS:,} rows.")
