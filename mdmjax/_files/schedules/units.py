"""Lengths of time in one unit for the whole schedule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..numbers import ELAPSED, MINUTES, MISSING, Numbers, Quantity
from ..table import Cell
from .calendar import DAY, ROUND_THE_CLOCK, Calendar
from .model import Estimate

_ELAPSED_DAYS = {"days": 1, "weeks": 7, "months": 30, "years": 365}
_WORKING_WEEKS = {"weeks": 1, "months": 4, "years": 52}


@dataclass(frozen=True)
class Scale:
    """Converts to `unit`, given the working calendar and the minutes of work in a day."""

    unit: str
    working: Calendar
    day: float = 480.0

    @classmethod
    def of(cls, durations: Iterable[Quantity], working: Calendar) -> "Scale":
        """The durations' own unit if they have only one, and otherwise days."""
        firsts = {quantity.unit: quantity for quantity in reversed(list(durations)) if quantity.value}
        stated = [unit for unit in firsts if unit]
        if None in firsts and stated and "days" not in stated:
            bare, other = firsts[None].cell, firsts[stated[0]].cell
            raise bare.error(
                f"{bare.text!r} has no unit, but {other.text!r} in row {other.row} is in {stated[0]}. "
                "Give every duration a unit."
            )
        return cls(stated[0] if len(stated) == 1 else "days", working)

    def minutes(self, unit: str) -> float:
        name = unit.removeprefix(ELAPSED)
        if name in MINUTES:
            return MINUTES[name]
        if name != unit:
            return DAY * _ELAPSED_DAYS[name]
        return self.day * (1 if name == "days" else _WORKING_WEEKS[name] * sum(map(bool, self.working.week)))

    def amount(self, quantity: Quantity) -> float:
        """A bare number is in the schedule's unit."""
        if quantity.unit in (None, self.unit):
            return quantity.value
        return quantity.value * self.minutes(str(quantity.unit)) / self.minutes(self.unit)

    def calendar(self, unit: str | None) -> Calendar | None:
        """The calendar on which a length in `unit` runs, unless it is the project's."""
        if unit is None or unit.startswith(ELAPSED) == self.unit.startswith(ELAPSED):
            return None
        return ROUND_THE_CLOCK if unit.startswith(ELAPSED) else self.working

    def __str__(self) -> str:
        days = sum(map(bool, self.working.week))
        return f"a day has {self.day / 60:g} hours of work, a week {days} days, and a month {4 * days}"


def is_given(cell: Cell) -> bool:
    return cell.text.casefold() not in MISSING


def read_estimate(
    cells: Mapping[str, Cell], quantities: Mapping[str, Quantity], mode: float, scale: Scale, numbers: Numbers
) -> Estimate:
    """The three points of a row, around `mode` unless it gives its own. A point may be `80%` or `-20%`."""

    def point(role: str, base: float) -> float:
        cell = cells[role]
        if cell.text.endswith("%"):
            return base * (numbers.percent(cell) + (cell.text[0] in "+-\u2212"))
        return scale.amount(quantities.get(role) or numbers.duration(cell))

    given = {role for role, cell in cells.items() if is_given(cell)}
    mode = point("most_likely", mode) if "most_likely" in given else mode
    ranged = given & {"optimistic", "pessimistic"}
    low, high = (point("optimistic", mode), point("pessimistic", mode)) if ranged else (mode, mode)
    if not 0 <= low <= mode <= high:
        culprit = "most_likely" if not ranged else "pessimistic" if 0 <= low <= mode else "optimistic"
        raise cells[culprit].error(
            f"the estimates are {low:g}, {mode:g} and {high:g}; "
            "expected optimistic <= most likely <= pessimistic."
        )
    return Estimate(low, mode, high)
