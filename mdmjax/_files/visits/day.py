"""The day to schedule: its visits in order, and perhaps their present times."""

import dataclasses
import os
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ..dates import clock_minutes
from ..headings import Headings, unused_headings
from ..sheets import read_sheet
from ..table import Cell, Options, Row, Table
from ..text import listed, naming_file, plain, read_bytes
from .log import TYPE_KEYS, log_headings
from .model import Visits

MAX_PATIENTS = 2_500
_HEADINGS = Headings(
    {
        "type": TYPE_KEYS,
        "name": "patient patientname name patientid id",
        "time": "time start appointment appt slot",
    },
    {},
)


class Day(NamedTuple):
    """For each patient, a label, an index into the `Visits`, and their present time in minutes if given."""

    labels: list[str]
    kinds: list[int]
    times: list[float] | None = None


def read_day(given: str | None, visits: Visits, options: Options) -> Day:
    """The day in a table, or in a text such as `New, 3 x Review`. By default it has one of each."""
    known = {name.casefold(): kind for kind, name in enumerate(visits.names)}
    if given is None:
        if visits.by_type:
            warnings.warn(
                "No list of the day's visits was given, so the day has one of each type. Give one as in: "
                f'--day "{visits.names[0]}, 3 x {visits.names[-1]}".',
                stacklevel=2,
            )
        day = Day(visits.names, list(range(len(visits.names))))
    elif given.casefold() not in known and (
        re.search(r"\.(csv|tsv|txt|xlsx)$", given.lower()) or os.path.isfile(given)
    ):
        with naming_file(Path(given)):
            day = _from_table(Path(given), visits, known, dataclasses.replace(options, sheet=None))
    else:
        day = _from_text(given, visits, known)
    if not 0 < len(day.kinds) <= MAX_PATIENTS:
        raise ValueError(f"the day has {len(day.kinds):,} visits, but it must have 1 to {MAX_PATIENTS:,}.")
    return day


def _unknown(name: str, visits: Visits) -> str:
    return f"there are no past visits of the type {name!r}; the types are {listed(visits.names, 20)}."


def _from_text(text: str, visits: Visits, known: dict[str, int]) -> Day:
    kinds: list[int] = []
    for entry in filter(None, map(plain, text.split(";" if ";" in text else ","))):
        before = re.fullmatch(r"([0-9]{1,4})(?: ?[x*\u00d7] ?| )(.+)", entry)
        after = re.fullmatch(r"(.+?)(?: ?[*\u00d7]| x) ?([0-9]{1,4})", entry)
        readings = [
            ("1", entry),
            *([before.groups()] if before else []),
            *([after.groups()[::-1]] if after else []),
        ]
        count, name = next((pair for pair in readings if pair[1].casefold() in known), readings[-1])
        if name.casefold() not in known:
            raise ValueError(f"In the day's list, {_unknown(name, visits)}")
        kinds += [known[name.casefold()]] * int(count)
    return Day([visits.names[kind] for kind in kinds], kinds)


def _from_table(path: Path, visits: Visits, known: dict[str, int], options: Options) -> Day:
    def matches(rows: list[Row]) -> Counter[int]:
        return Counter(
            index for row in rows for index, text in enumerate(row.cells) if text.casefold() in known
        )

    # The log itself may be another sheet of the workbook, but it has durations and the day has none.
    def score(rows: list[Row]) -> int:
        logged = any("duration" in log_headings(Options()).roles(row) for row in rows[:5])
        return bool(matches(rows)) * (1 + (not logged))

    sheet = read_sheet(read_bytes(path), options, score).visible()
    if not (found := matches(sheet.rows)):
        raise ValueError(f"no cell names one of the types {listed(visits.names, 20)}.")
    column = found.most_common(1)[0][0]
    first = next(k for k, row in enumerate(sheet.rows) if row.text(column).casefold() in known)
    # A row above the first visit is the header only if it is not itself a visit of an unknown type.
    headed = [k for k in range(first) if _HEADINGS.roles(sheet.rows[k])]
    header, rows = (
        (sheet.rows[headed[-1]], sheet.rows[headed[-1] + 1 :]) if headed else (Row(0, []), sheet.rows)
    )
    table, places = Table(header, rows, sheet.separator), _HEADINGS.roles(header)
    for cell in (cells := table.column(column)):
        if cell.text.casefold() not in known:
            raise cell.error(
                _unknown(cell.text, visits)
                + ' If this row is the header, call the column "Type".' * (cell.row == sheet.rows[0].number)
            )
    kinds = [known[cell.text.casefold()] for cell in cells]
    clocks = (index for index in range(table.width) if clock_minutes(table.rows[0].text(index)) is not None)
    timed = places["time"][0] if "time" in places else next(clocks, None)
    named = places.get("name", [column])[0]
    if unused := unused_headings(table, {column, named, column if timed is None else timed}):
        warnings.warn(f"Not used in the day's list: {listed(unused, 50)}.", stacklevel=2)
    labels = [
        f"{cell.text} ({visits.names[kind]})" if cell.text and named != column else visits.names[kind]
        for cell, kind in zip(table.column(named), kinds, strict=True)
    ]
    times = [] if timed is None else table.column(timed)
    return Day(labels, kinds, list(map(_time, times)) if any(cell.text for cell in times) else None)


def _time(cell: Cell) -> float:
    if (minutes := clock_minutes(cell.text)) is None:
        raise cell.error(f"{cell.text!r} is not a time of day, such as 09:40.")
    return minutes
