"""What both forms of a clinic's records come to."""

import re
from dataclasses import dataclass

from ..numbers import Numbers, Quantity
from ..table import Cell

LOG_ADVICE = (
    "If it is a log with one visit to a row, name its columns by heading or by number, as in: "
    "--column type=2 --column duration=3."
)


@dataclass(frozen=True)
class Visits:
    """The durations observed for each patient of a day, or with `by_type` for each type of visit."""

    names: list[str]
    observed: list[list[float]]
    unit: str
    by_type: bool
    notes: list[str]


def read_length(cell: Cell, unit: str | None, numbers: Numbers) -> Quantity:
    """A duration, which may be `h:mm:ss`. With one colon, nothing says whether it starts with hours."""
    if clock := re.fullmatch("([0-9]{1,3}):([0-5][0-9]):([0-5][0-9])", cell.text):
        return Quantity(60 * int(clock[1]) + int(clock[2]) + int(clock[3]) / 60, "minutes", cell)
    return numbers.duration(cell, unit)


def lengths_in_one_unit(groups: list[list[Quantity]]) -> tuple[list[list[float]], str]:
    """The horizon is given in the file's unit, so there must be only one. A bare number is minutes."""
    positive = [quantity for group in groups for quantity in group if quantity.value]
    unit = positive[0].unit or "minutes" if positive else "minutes"
    for _, own, cell in positive:
        if (own or "minutes") != unit:
            first = positive[0].cell
            raise cell.error(
                f"{cell.text!r} is in {own or 'no stated unit'}, but {first.text!r} in row {first.row} is "
                f"read as {unit}. Use one unit throughout the file."
            )
    return [[quantity.value for quantity in group] for group in groups], unit
