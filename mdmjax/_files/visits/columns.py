"""Observed durations of appointments: one column per patient, of any lengths."""

import re
import statistics
import warnings

import numpy as np

from ..dates import clock_minutes
from ..headings import heading_key
from ..numbers import MISSING, Numbers, Quantity, is_units_row, match_quantity, split_unit, unit_of
from ..table import Cell, Options, Row, Sheet, Table, is_aggregate
from .model import LOG_ADVICE, Visits, in_one_unit, outliers, places, read_length

_ROW_LABELS = {"", "#", "id", "no", "index", "row", "day", "date", "week", "session", "observation", "sample"}
_EMPTY = MISSING | {"#n/a"}
_NOTES = re.compile("notes?|comments?|remarks?|weekday|month")
_OF_A_LOG = re.compile("age|sex|gender|mrn|(patient|visit|chart)id|(visit)?count|wait(ing)?")
_NAMED_DAY = re.compile(r"(?i)(mon|tue|wed|thu|fri|sat|sun)(\b|\w*day)|[a-z]{3,9}\.? [0-9]{1,2},? [0-9]{4}")
_MOST_UNLIKE = 50
_LONGEST_CLOCK_MINUTES = 360  # beyond this, h:mm:ss is a time of day
_DATE = re.compile(r"[0-9]{1,4}([-/.])[0-9A-Za-z]{1,3}\1[0-9]{1,4}")


def read_patient_columns(sheet: Sheet, options: Options) -> Visits:
    """Empty cells and markers such as `NA` are no observation. Dates, row numbers and notes are left out."""
    header, *below = sheet.rows[_find_header(sheet.rows) :]
    units = below.pop(0) if below and is_units_row(below[0]) else Row(0, [])
    table = Table(header, below, sheet.separator)
    columns = _patient_columns(table)
    cells = (cell for column in columns.values() for cell in column)
    numbers = Numbers(cells, sheet.separator, options.decimal)
    lengths: dict[str, list[Quantity]] = {}
    for index, column in columns.items():
        name, unit = split_unit(header.cells[index])
        if not column:
            raise ValueError(f"column {name!r} has no durations. Give at least one, or delete the column.")
        unit = options.unit or unit or unit_of(units.text(index))
        name = f"{name} (column {index + 1})" if name in lengths else name
        lengths[name] = [read_length(cell, unit, numbers, options.unit) for cell in column]
    lengths, unit = in_one_unit(lengths, options.unit)
    medians = {name: statistics.median(length.value for length in own) for name, own in lengths.items()}
    longest = max(medians, key=medians.__getitem__)
    if any(0 < _MOST_UNLIKE * median < medians[longest] for median in medians.values()):
        raise ValueError(
            f"the numbers in {longest!r} are over {_MOST_UNLIKE} times those of another column, so the "
            f"columns are not all patients' durations. {LOG_ADVICE}"
        )
    if wrong := outliers(lengths):
        warnings.warn(f"Left out, as too long to be one visit: {places(wrong)}.", stacklevel=2)
    dropped = set(wrong)
    durations = {
        name: np.array([length.value for length in own if length.cell not in dropped])
        for name, own in lengths.items()
    }
    notes = ["Each column is read as one patient's past durations, in the order of the appointments."]
    return Visits(durations, dict.fromkeys(durations, 0.0), [], unit, notes, by_type=False)


def _count_numbers(row: Row) -> int:
    return sum(match_quantity(text) is not None for text in row.cells)


def numbers_under_a_header(rows: list[Row]) -> int:
    """Splitting at decimal commas makes more numbers, but also rows that are wider than any header."""
    rows = rows[:50]
    # A lone name with a comma in it is a header that this separator has failed to split.
    headers = [row for row in rows if _could_be_header(row) and (row.width > 1 or "," not in row.cells[0])]
    width = max((row.width for row in headers), default=0)
    return sum(_count_numbers(row) for row in rows if row.width <= width)


def _is_counter(texts: list[str]) -> bool:
    return any(texts == [str(first + step) for step in range(len(texts))] for first in (0, 1))


def _could_be_header(row: Row) -> bool:
    """Names, or the numbers 1, 2, 3 and so on that stand in for them."""
    if all(text.casefold() in MISSING for text in row.cells):
        return False
    return _count_numbers(row) == 0 or (len(row.filled) > 1 and _is_counter(row.filled))


def _find_header(rows: list[Row]) -> int:
    """The widest row of names above the first row of durations; of equals, the lowest."""
    candidates: list[int] = []
    for index, row in enumerate(rows):
        count = _count_numbers(row)
        if _could_be_header(row) and not (count and candidates and rows[candidates[-1]].width >= row.width):
            if not (candidates and is_units_row(row)):
                candidates.append(index)
        # A label with one number beside it may still be a line of the title, such as "Rows, 120".
        elif count > 1 or count == len(row.filled):
            break
    if not candidates:
        raise ValueError(
            f"row {rows[0].number} should name the patients, but it holds {', '.join(rows[0].filled[:3])}. "
            f"Add a header with one name for each column, such as: Patient 1, Patient 2. {LOG_ADVICE}"
        )
    return max(reversed(candidates), key=lambda index: len(rows[index].filled))


def _patient_columns(table: Table) -> dict[int, list[Cell]]:
    """The filled cells of each column that holds durations, without rows of totals."""
    columns = {index: table.column(index) for index in range(table.width)}
    aggregates = {cell.row for cell in columns[0] if is_aggregate(cell.text)}
    patients, left_out = {}, []
    for index, column in columns.items():
        name = table.header.text(index)
        cells = [cell for cell in column if cell.text.casefold() not in _EMPTY and cell.row not in aggregates]
        texts = [cell.text for cell in cells]
        if not name and not cells:
            continue
        if not name and index > 0:
            raise cells[0].error("this column has no name in the header. Name it, or delete it.")
        if name and 2 * len(texts) > len(column) and _belongs_to_a_log(name, texts):
            raise ValueError(
                f"the headings in row {table.header.number} are not those of a log, but the column "
                f"{name!r} is not a patient's durations either. {LOG_ADVICE} Otherwise delete that column."
            )
        if _labels_rows(name, texts, first=index == 0):
            left_out.append(column[0].column)
        else:
            patients[index] = cells
    if not patients:
        raise ValueError(
            f"no column below the header in row {table.header.number} holds durations. {LOG_ADVICE}"
        )
    for name in left_out:
        warnings.warn(f"Column {name!r} is not a patient's durations, so it is left out.", stacklevel=2)
    return patients


def _belongs_to_a_log(name: str, texts: list[str]) -> bool:
    """Whether a column holds categories, times of day or facts about patients."""
    key = heading_key(name)
    if key in _ROW_LABELS or _NOTES.fullmatch(key) or all(map(_NAMED_DAY.match, texts)):
        return False
    times = all(text.count(":") > 1 and (clock_minutes(text) or 0) > _LONGEST_CLOCK_MINUTES for text in texts)
    return times or bool(_OF_A_LOG.fullmatch(key)) or all(text[0].isalpha() for text in texts)


def _labels_rows(name: str, texts: list[str], *, first: bool) -> bool:
    """Whether a column holds row numbers, totals, dates or notes.

    Text that only starts with a digit, such as 12:30, may be a duration in a form that is not read.
    That must raise an error rather than lose a patient.
    """
    if is_aggregate(name) or name.casefold().rstrip(".") in _ROW_LABELS:
        return True
    if first and len(texts) > 4 and _is_counter(texts):
        return True
    return bool(texts) and all(_DATE.match(text) or text[0].isalpha() for text in texts)
