"""From the text of a CSV file to rows and cells that know where they stand."""

import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

# On a tie the first wins: a comma may also be a decimal mark, and a semicolon may also join a list.
_SEPARATORS = "\t;,|"
_END = "\x00"  # `read_text` removes this character, so no file holds it
_AGGREGATE = re.compile(r"((grand|sub) ?)?totals?:?|sum|summe|gesamt|average|mean|median", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not empty, with the number that a spreadsheet shows beside it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [text for text in self.cells if text]

    @property
    def width(self) -> int:
        """The number of cells up to the last that holds anything."""
        return max(index + 1 for index, text in enumerate(self.cells) if text)


class Cell(NamedTuple):
    """The text of a cell, and its place for messages."""

    text: str
    row: int
    column: str

    def error(self, message: str) -> ValueError:
        return ValueError(f"row {self.row}, column {self.column!r}: {message}")


class Table:
    """A header and the rows below it."""

    def __init__(self, header: Row, rows: list[Row], separator: str):
        self.header = header
        self.separator = separator
        # Pasting exports together repeats the header.
        self.rows = [row for row in rows if row.filled != header.filled]
        if not self.rows:
            raise ValueError(f"there are no rows below the header in row {header.number}.")
        # An unquoted separator shifts the later cells, even when all that spills over is an empty one.
        usual_length = max(len(header.cells), statistics.mode(len(row.cells) for row in self.rows))
        width = header.width
        for row in self.rows:
            if row.width > width or len(row.cells) > usual_length:
                raise ValueError(
                    f"row {row.number} has {len(row.cells)} cells, but the header in row {header.number} "
                    f"names {width}. Name every column, and put quotes around a cell that holds "
                    f'{separator!r}, as in "3{separator}7".'
                )

    def column(self, index: int) -> list[Cell]:
        """One cell for each row; rows that stop short give empty cells."""
        name = self.header.cells[index] or f"#{index + 1}"
        return [
            Cell(row.cells[index] if index < len(row.cells) else "", row.number, name) for row in self.rows
        ]


def is_aggregate(label: str) -> bool:
    """Whether a label is that of totals or averages."""
    return bool(_AGGREGATE.fullmatch(label))


def read_rows(text: str, score: Callable[[list[Row]], int]) -> tuple[list[Row], str]:
    """The rows and the separator: the one that the file declares, or else the one with the best `score`."""
    separators = _SEPARATORS
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separators, text = declared[1], text[declared.end() :]
    splits = {separator: list(_split(text, separator)) for separator in separators}
    scores = {separator: score(rows[:-1]) for separator, rows in splits.items()}
    separator = max(separators, key=scores.__getitem__)
    if scores[separator] == 0:
        separator = max(separators, key=text.count)  # the best guess makes for the clearest message
    *rows, last = splits[separator]
    if last.cells != [_END]:
        raise ValueError(f'row {last.number} opens a quote (") that is never closed.')
    if not rows:
        raise ValueError("the file has only empty cells.")
    return rows, separator


def _split(text: str, separator: str) -> Iterator[Row]:
    """The rows, then a row that holds `_END` alone unless an open quote has swallowed it."""
    number = 0
    try:
        records = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=separator, skipinitialspace=True)
        for number, record in enumerate(records, start=1):
            cells = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in record]
            if any(cells):
                yield Row(number, cells)
    except csv.Error:  # a cell of more than 128 kB, which is what an open quote does to a long file
        yield Row(number + 1, [_END, _END])
