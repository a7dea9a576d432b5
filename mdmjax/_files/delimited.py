"""CSV, with whichever separator."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from .table import HEAD_ROWS, Row, Score, Sheet, check_rows
from .text import plain

MAX_COLUMNS, MAX_CELLS = 16_384, 15_000_000

# On a tie the first wins: a comma may also be a decimal mark, and a semicolon may also join a list.
_SEPARATORS = "\t;,|"
_END = "\x00"  # `decode` removes this character, so no file holds it


def read_delimited(text: str, score: Score) -> Sheet:
    """Split at the separator that the file declares, or else at the one with the best `score`."""
    # A spreadsheet may pad a table with a million empty rows.
    text = text[: (text + "\n").index("\n", len(text.rstrip(_SEPARATORS + " \n")))] + "\n"
    check_rows(text.count("\n"))
    separators = _SEPARATORS
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.IGNORECASE):
        separators, text = declared[1], text[declared.end() :]
    heads = {mark: list(itertools.islice(_split(text, mark), HEAD_ROWS + 1))[:-1] for mark in separators}
    scores = {mark: score(rows) for mark, rows in heads.items()}
    separator = max(separators, key=scores.__getitem__)
    if scores[separator] == 0:
        separator = max(separators, key=text.count)  # the best guess makes for the clearest message
    *rows, last = _split(text, separator)
    if last.cells != [_END]:
        raise ValueError(f'row {last.number} opens a quote (") that is never closed.')
    if not rows:
        raise ValueError("the file has only empty cells.")
    if len(rows) * max(row.width for row in rows) > MAX_CELLS:
        raise ValueError(f"the table is over the limit of {MAX_CELLS:,} cells. Export fewer rows or columns.")
    return Sheet(rows, separator)


def _split(text: str, separator: str) -> Iterator[Row]:
    """The rows, then a row that holds `_END` alone unless an open quote has swallowed it."""
    lines: list[str] = []

    def remembered() -> Iterator[str]:
        for line in io.StringIO(f"{text}\n{_END}"):
            lines.append(line)
            yield line

    number = 0
    try:
        for number, record in enumerate(
            csv.reader(remembered(), delimiter=separator, skipinitialspace=True), 1
        ):
            if len(record) > MAX_COLUMNS:
                raise ValueError(f"row {number} is over the limit of {MAX_COLUMNS:,} columns.")
            if lines[-1] == _END:
                yield Row(number, [_END] * len(lines))
            elif any(cells := [plain(cell) for cell in record]):
                # Spaces before a quote must be skipped, but those before a name show its outline level.
                spaced = next(csv.reader(lines, delimiter=separator))
                spaced = spaced if len(spaced) == len(record) else record
                yield Row(number, cells, [len(cell) - len(cell.lstrip()) for cell in spaced])
            lines.clear()
    except csv.Error:  # a cell of more than 128 kB, which is what an open quote does to a long file
        yield Row(number + 1, [_END, _END])
