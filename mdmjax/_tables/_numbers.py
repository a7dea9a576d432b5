"""Lengths of time as people write them: with either decimal mark, grouped digits and a unit."""

import math
import re
import unicodedata
from collections.abc import Iterable

from ._table import Cell, Row

MISSING = frozenset({"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "none", "null"})

_SPELLINGS = {
    "seconds": "s sec secs second seconds",
    "minutes": "m min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "days": "d dy dys day days",
    "elapsed days": "ed eday edays",
    "weeks": "w wk wks week weeks",
    "months": "mo mon mons month months",
    "years": "y yr yrs year years",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_UNIT = "|".join(_UNITS)

# Microsoft Project marks an estimate with a question mark.
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<digits>[.,]?[0-9][0-9.,' ]*?)(?P<exponent>e[+-]?[0-9]+)? ?(?P<unit>{_UNIT})?\??",
    re.IGNORECASE,
)
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_DECIMAL_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([,' ][0-9]{3})+)(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([.' ][0-9]{3})+)(,[0-9]+)?"),
}


def split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading such as `Duration (days)` into its name and its unit."""
    heading = _narrow(heading)
    match = re.fullmatch(rf"(.+?[ _,(\[])(?:in[ _])?({_UNIT})\.?[)\]]?", heading, re.IGNORECASE | re.ASCII)
    # A lone letter is a unit only in brackets: "Patient D" is not measured in days.
    if match is None or (len(match[2]) == 1 and not heading.endswith((")", "]"))):
        return heading, None
    return match[1].rstrip(" _,(["), _UNITS[match[2].lower()]


def is_units_row(row: Row) -> bool:
    """Whether a row holds nothing but units and dashes, as the one below a header may."""
    return all(unit_of(text) or text.strip("()[]").casefold() in MISSING for text in row.cells)


def unit_of(text: str) -> str | None:
    """The unit that a cell such as `min` or `(days)` names, if any."""
    return _UNITS.get(text.strip("()[].").casefold().removeprefix("in "))


def match_quantity(text: str) -> re.Match[str] | None:
    """Match a number with an optional unit, in any width of digits and with either minus sign."""
    if not text.isascii():
        text = _narrow(text).replace("\u2212", "-").replace("\u2019", "'")
    return _QUANTITY.fullmatch(text) if text.isascii() and len(text) < 100 else None


def _narrow(text: str) -> str:
    """Fold the wide forms only: full compatibility would turn a superscript into one more digit."""
    return re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


class Numbers:
    """Reads the numbers of one file, which share a decimal mark and a unit.

    `1,250` could be two numbers. It is read only if `decimal` or the other `cells` settle the mark.
    Units are not converted, since the days in a week depend on a calendar: they only have to agree.
    """

    def __init__(self, cells: Iterable[Cell], separator: str, decimal: str | None, default_unit: str):
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal = {decimal!r}, but it must be '.' or ','.")
        self.marks, grouped = ({decimal}, True) if decimal else _conventions(cells)
        # The mark to read every number with. A file that groups digits leaves no doubt about it.
        self._certain = min(self.marks) if grouped and len(self.marks) == 1 else None
        if not self.marks and separator != ";":
            self.marks = {"."}
        self.unit = self._default_unit = default_unit
        self._first: Cell | None = None

    def duration(self, cell: Cell, unit: str | None) -> float:
        """A number that is not negative. `unit` is the column's, and applies if the cell has none."""
        value = self.signed(cell, unit)
        if value < 0:
            raise cell.error(f"{cell.text!r} is negative, but a duration must be 0 or more.")
        return value

    def signed(self, cell: Cell, unit: str | None) -> float:
        """A number of either sign."""
        match = match_quantity(cell.text)
        if match is None:
            given = f"{cell.text!r} is not a number" if cell.text else "the cell is empty"
            raise cell.error(f"{given}; expected a length of time such as 12 or 7.5.")
        value = float(match["sign"] + self._plain_digits(cell, match["digits"]) + (match["exponent"] or ""))
        if not math.isfinite(value):
            raise cell.error(f"{cell.text!r} is too large.")
        if value != 0:
            self._check_unit(cell, _UNITS[match["unit"].lower()] if match["unit"] else unit)
        return value

    def _plain_digits(self, cell: Cell, digits: str) -> str:
        if self._certain is None and _EITHER_WAY.fullmatch(digits):
            if self.marks != {digits[-4]}:
                raise cell.error(
                    f"{digits!r} could be {digits[:-4]}{digits[-3:]} or a little over {digits[:-4]}. "
                    "Give the decimal mark, '.' or ',', with the decimal option."
                )
            return digits.replace(",", ".")
        for mark in self._certain or ".,":
            if _WITH_DECIMAL_MARK[mark].fullmatch(digits):
                return re.sub(f"[^0-9{mark}]", "", digits).replace(",", ".")
        raise cell.error(f"{cell.text!r} is not a number with {self._certain or '.'!r} as its decimal mark.")

    def _check_unit(self, cell: Cell, unit: str | None) -> None:
        if self._first is None:
            self._first, self.unit = cell, unit or self._default_unit
        elif (unit or self._default_unit) != self.unit:
            raise cell.error(
                f"{cell.text!r} is in {unit or 'no stated unit'}, but {self._first.text!r} in row "
                f"{self._first.row} is read as {self.unit}. Use one unit throughout the file."
            )


def _conventions(cells: Iterable[Cell]) -> tuple[set[str], bool]:
    """The decimal marks of the unambiguous cells, and whether any groups digits with the other mark."""
    marks, grouped = set(), False
    for match in filter(None, (match_quantity(cell.text) for cell in cells)):
        possible = [mark for mark, form in _WITH_DECIMAL_MARK.items() if form.fullmatch(match["digits"])]
        if len(possible) == 1:
            marks.add(possible[0])
            grouped |= bool(set(match["digits"]) & set(".,") - marks)
    return marks, grouped
