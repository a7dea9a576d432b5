"""Lengths of time as people write them: with either decimal mark, grouped digits and a unit."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from .table import Cell, Row

MISSING = frozenset({"", "-", "--", "\u2013", "\u2014", "na", "n/a", "nan", "none", "null"})

_SPELLINGS = {
    "seconds": "s sec secs second seconds",
    "minutes": "m min mins minute minutes",
    "hours": "h hr hrs hour hours",
    "days": "d dy dys day days",
    "weeks": "w wk wks week weeks",
    "months": "mo mon mons month months",
    "years": "y yr yrs year years",
}
ELAPSED = "elapsed "
_PREFIXES = {"": "", "e": ELAPSED, ELAPSED: ELAPSED, "calendar ": ELAPSED} | dict.fromkeys(
    ("work", "work ", "working ", "business "), ""
)
_UNITS = {
    prefix + spelling: kind + unit
    for unit, spellings in _SPELLINGS.items()
    for spelling in spellings.split()
    for prefix, kind in _PREFIXES.items()
} | {"wd": "days", "cd": "elapsed days"}
_UNIT = f"(?:{'|'.join(_PREFIXES)})(?:{'|'.join(' '.join(_SPELLINGS.values()).split())})|wd|cd"
MINUTES = {"seconds": 1 / 60, "minutes": 1.0, "hours": 60.0}
"""The length of the units that no calendar affects."""

# Microsoft Project marks an estimate with a question mark.
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<digits>[.,]?[0-9][0-9.,' ]*?)(?P<exponent>e[+-]?[0-9]+)? ?(?P<unit>{_UNIT})?\??",
    re.IGNORECASE,
)
_LONGEST_TEXT = 100
_LARGEST = 1e100  # sums and squares of smaller numbers stay finite
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_DECIMAL_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([,' ][0-9]{3})+)(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([.' ][0-9]{3})+)(,[0-9]+)?"),
}


@functools.lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading such as `Duration (days)` into its name and its unit."""
    heading = _narrow(heading)
    if len(heading) > _LONGEST_TEXT:
        return heading, None
    match = re.fullmatch(rf"(.+?[ _,(\[])(?:in[ _])?({_UNIT})\.?[)\]]?", heading, re.IGNORECASE | re.ASCII)
    # A short spelling is a unit only in brackets: "Patient D" and "Dr Ed" are not measured in days.
    short = match and (len(match[2]) == 1 or match[2][0] in "eE")
    if match is None or (short and " " not in match[2] and not heading.endswith((")", "]"))):
        return heading, None
    return match[1].rstrip(" _,(["), _UNITS[match[2].lower()]


def is_units_row(row: Row) -> bool:
    """Whether a row holds nothing but units and dashes, as the one below a header may."""
    return all(unit_of(text) or text.strip("()[]%").casefold() in MISSING for text in row.cells)


def unit_of(text: str) -> str | None:
    """The unit that a cell such as `min` or `(days)` names, if any."""
    return _UNITS.get(text.strip("()[].").casefold().removeprefix("in "))


def match_quantity(text: str) -> re.Match[str] | None:
    """Match a number with an optional unit, in any width of digits and with either minus sign."""
    if not text.isascii():
        text = _narrow(text).replace("\u2212", "-").replace("\u2019", "'")
    return _QUANTITY.fullmatch(text) if text.isascii() and len(text) < _LONGEST_TEXT else None


def _narrow(text: str) -> str:
    """Fold the wide forms only: full compatibility would turn a superscript into one more digit."""
    return re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)


class Quantity(NamedTuple):
    """A number, the unit that its cell or column states, and the cell."""

    value: float
    unit: str | None
    cell: Cell


class Numbers:
    """Reads the numbers of one file, which share a decimal mark.

    `1,250` could be two numbers. It is read only if `decimal` or the other `cells` settle the mark.
    """

    def __init__(self, cells: Iterable[Cell], separator: str, decimal: str | None):
        self.marks, grouped = ({decimal}, True) if decimal else _conventions(cells)
        # The mark to read every number with. A file that groups digits leaves no doubt about it.
        self._certain = min(self.marks) if grouped and len(self.marks) == 1 else None
        if not self.marks and separator != ";":
            self.marks = {"."}

    def duration(self, cell: Cell, unit: str | None = None) -> Quantity:
        """A number that is not negative. `unit` is the column's, and applies if the cell has none."""
        quantity = self.signed(cell, unit)
        if quantity.value < 0:
            raise cell.error(f"{cell.text!r} is negative, but a duration must be 0 or more.")
        return quantity

    def signed(self, cell: Cell, unit: str | None = None) -> Quantity:
        """A number of either sign."""
        match = match_quantity(cell.text)
        if match is None:
            given = f"{cell.text!r} is not a number" if cell.text else "the cell is empty"
            raise cell.error(f"{given}; expected a length of time such as 12 or 7.5.")
        value = float(match["sign"] + self._plain_digits(cell, match["digits"]) + (match["exponent"] or ""))
        if not abs(value) < _LARGEST:
            raise cell.error(f"{cell.text!r} is too large.")
        return Quantity(value, _UNITS[match["unit"].lower()] if match["unit"] else unit, cell)

    def percent(self, cell: Cell) -> float:
        """The share that a cell such as `-12.5%` holds."""
        return self.signed(cell._replace(text=cell.text.removesuffix("%").strip())).value / 100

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


def _conventions(cells: Iterable[Cell]) -> tuple[set[str], bool]:
    """The decimal marks of the unambiguous cells, and whether any groups digits with the other mark."""
    marks, grouped = set(), False
    for match in filter(None, map(match_quantity, {cell.text for cell in cells})):
        possible = [mark for mark, form in _WITH_DECIMAL_MARK.items() if form.fullmatch(match["digits"])]
        if len(possible) == 1:
            marks.add(possible[0])
            grouped |= bool(set(match["digits"]) & set(".,") - set(possible))
    return marks, grouped
