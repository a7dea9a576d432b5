"""What both forms of a clinic's records come to, and the durations in either."""

import datetime
import re
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..dates import iso_minutes
from ..numbers import MINUTES, Numbers, Quantity
from ..table import Cell
from ..text import joined

LOG_ADVICE = (
    "If it is a log with one visit to a row, name its columns by heading or by number, as in: "
    "--column type=2 --column duration=3, and add --unit if the durations are not in minutes."
)
_TIMES_THE_MEDIAN = 10
_LONG_MINUTES = 240

Lengths = dict[str, list[Quantity]]


class Visit(NamedTuple):
    """A booked visit. Its length is 0 if the patient did not come."""

    type: str
    length: float
    came: bool


class LoggedDay(NamedTuple):
    """One clinician's visits on one date, in order. `clinician` is empty if the log names none."""

    date: datetime.date
    clinician: str
    visits: list[Visit]


@dataclass(frozen=True, eq=False, repr=False)
class Visits:
    """A clinic's records, as `read` returns them.

    Attributes:
        durations: For each type of visit, the lengths of those that took place, in the order of the file.
        no_show_rates: For each type, the no-shows as a share of the no-shows and the patients who came.
        days: The days in order of date, each with `.date`, `.clinician` and its `.visits` in order. A visit
            has `.type`, `.length` and `.came`. The list is empty if the file has no dates.
        unit: That of all the lengths.
        notes: Sentences on how the file was understood.
        by_type: False if the file has one column for each patient, who then counts as a type.
    """

    durations: dict[str, np.ndarray]
    no_show_rates: dict[str, float]
    days: list[LoggedDay]
    unit: str
    notes: list[str]
    by_type: bool

    @property
    def names(self) -> list[str]:
        """The types, in order of first appearance."""
        return list(self.durations)

    def __repr__(self) -> str:
        count = sum(map(len, self.durations.values()))
        return f"Visits({count} of {len(self.durations)} types, {len(self.days)} days, in {self.unit})"


def read_length(cell: Cell, unit: str | None, numbers: Numbers, leading: str | None) -> Quantity:
    """A number, `PT12M` or `h:mm:ss`. `12:30` is read only given the `leading` unit: hours or minutes."""
    cell.check()
    if clock := re.fullmatch(r"([0-9]{1,4}):([0-5][0-9])(:[0-5][0-9](\.[0-9]+)?)?", cell.text):
        if not clock[3] and leading not in ("hours", "minutes"):
            raise cell.error(
                f"{cell.text!r} could be hours or minutes. Say which comes first: --unit hours or minutes."
            )
        first = 60 if clock[3] or leading == "hours" else 1
        seconds = float(clock[3][1:]) if clock[3] else 0
        return Quantity(first * (int(clock[1]) + int(clock[2]) / 60) + seconds / 60, "minutes", cell)
    if cell.text.startswith("P") and (minutes := iso_minutes(cell.text)) is not None:
        return Quantity(minutes, "minutes", cell)
    return numbers.duration(cell, unit)


def in_one_unit(lengths: Lengths, given: str | None) -> tuple[Lengths, str]:
    """The file's unit if it has only one, and otherwise minutes. A bare number is in minutes."""
    firsts = {length.unit: length.cell for own in lengths.values() for length in own[::-1] if length.value}
    units = {unit or "minutes" for unit in firsts} or {"minutes"}
    if len(units) > 1 and (not units <= set(MINUTES) or (None in firsts and "minutes" not in firsts)):
        (_, one), (_, other) = sorted(firsts.items(), key=lambda pair: pair[0] in (None, "minutes"))[
            :: len(firsts) - 1
        ]
        raise one.error(
            f"{one.text!r} is not in the unit of {other.text!r} in row {other.row}. Use one unit throughout "
            "the file, or give that of the bare numbers with --unit."
        )
    if len(units) > 1:
        lengths = {
            name: [Quantity(value * MINUTES.get(unit or "", 1), "minutes", cell) for value, unit, cell in own]
            for name, own in lengths.items()
        }
    usual = statistics.median(length.value for own in lengths.values() for length in own)
    if set(firsts) == {None} and usual > _LONG_MINUTES and not given:
        warnings.warn(
            f"The usual visit is read as {usual:g} minutes. If those are seconds, pass: --unit seconds.",
            stacklevel=2,
        )
    return lengths, units.pop() if len(units) == 1 else "minutes"


def outliers(lengths: Lengths) -> list[Cell]:
    """The visits that were never closed: of hours, and many times the usual. Shorter ones get a warning."""
    everything = [length.value for own in lengths.values() for length in own if length.value]
    overall = statistics.median_low(everything or [0])
    wrong, doubtful = list[Cell](), list[Cell]()
    for own in lengths.values():
        values = [length.value for length in own if length.value]
        usual = statistics.median_low(values) if len(values) > 1 else overall
        for value, unit, cell in own:
            if value > _TIMES_THE_MEDIAN * usual:
                long = value * MINUTES.get(unit or "minutes", _LONG_MINUTES) > _LONG_MINUTES
                (wrong if long else doubtful).append(cell)
    if doubtful:
        warnings.warn(
            f"Counted, though over {_TIMES_THE_MEDIAN} times the usual length: {places(doubtful)}.",
            stacklevel=2,
        )
    return wrong


def places(cells: Sequence[Cell]) -> str:
    """`row 4 ('900') and row 9 ('720')`."""
    return joined([f"row {cell.row} ({cell.text[:40]!r})" for cell in sorted(cells, key=lambda c: c.row)], 5)
