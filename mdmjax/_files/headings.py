"""Which column plays which role, by its heading or because the user says so."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from .numbers import match_quantity, split_unit
from .table import HEAD_ROWS, Row, Table
from .text import listed

_NO_HEADER = Row(0, [])
_NAMED_WEIGHT = 100  # a heading that the user gave outweighs any number of known ones


@functools.lru_cache(maxsize=4096)
def heading_key(heading: str) -> str:
    """A heading in lower case, without spaces, punctuation, brackets, its unit or the word "duration"."""
    name = unicodedata.normalize("NFKC", split_unit(heading[:100])[0]).casefold()
    name = re.sub(r"\([^()]*\)|\[[^][]*\]", "", name) or name
    key = re.sub(r"[^\w#]|[_]", "", name.replace("%", "percent"))
    return re.sub(r"(?<=.)(duration|dur|time|estimate)$|^duration(?=.)", "", key)


@dataclass(frozen=True)
class Headings:
    """The keys known for each role, best first, and the headings or column numbers that the user gave."""

    known: Mapping[str, str]
    named: Mapping[str, str | int]

    def __post_init__(self) -> None:
        for role in self.named:
            if role not in self.known:
                raise ValueError(f"{role!r} is no role for a column. The roles are {', '.join(self.known)}.")

    def roles(self, header: Row) -> dict[str, list[int]]:
        """For each role that the row names, the columns that carry its best heading."""
        found = {role: self._named_columns(header, str(name)) for role, name in self.named.items()}
        taken = {index for columns in found.values() for index in columns}
        columns: dict[str, list[int]] = {}
        for index, heading in enumerate(header.cells):
            if heading and not heading[0].isdigit() and index not in taken:
                columns.setdefault(heading_key(heading), []).append(index)
        for role, keys in self.known.items():
            if role not in found:
                found[role] = next((columns.pop(key) for key in keys.split() if key in columns), [])
        return {role: indices for role, indices in found.items() if indices}

    @staticmethod
    def _named_columns(header: Row, name: str) -> list[int]:
        wanted = " ".join(name.casefold().split())
        if re.fullmatch("[1-9][0-9]{0,3}", wanted):
            return [int(wanted) - 1]
        texts = [text.casefold() for text in header.cells]
        exact = [index for index, text in enumerate(texts) if text == wanted]
        return (
            (exact or [i for i, text in enumerate(texts) if split_unit(text)[0] == wanted]) if wanted else []
        )

    def _fit(self, row: Row) -> int:
        return sum(
            _NAMED_WEIGHT if role in self.named else 1
            for role, columns in self.roles(row).items()
            if columns[0] < len(row.cells)
        )

    def score(self, rows: list[Row]) -> int:
        return max(map(self._fit, rows[:HEAD_ROWS]), default=0)

    def split(self, rows: list[Row], numeric_role: str) -> tuple[Row, list[Row]]:
        """The header and the rows below it. A number in the column given for `numeric_role` is no heading."""
        fits = [(self._fit(row), len(row.filled) > 1) for row in rows[:HEAD_ROWS]]
        start = fits.index(max(fits))
        header = rows[start]
        found = self.roles(header)
        for role, name in self.named.items():
            if str(name) and not (role in found and found[role][0] < len(header.cells)):
                raise ValueError(
                    f"there is no column {name!r} for {role}: row {header.number} reads "
                    f"{listed(header.filled, 20)}."
                )
        if numeric_role in self.named and match_quantity(header.text(found.get(numeric_role, [0])[0])):
            return _NO_HEADER, rows[start:]
        return header, rows[start + 1 :]


def one_column(role: str, columns: list[int], header: Row) -> int:
    if len(columns) > 1:
        raise ValueError(
            f"row {header.number}: columns {columns[0] + 1} and {columns[1] + 1} are both {role!r}. "
            "Rename or delete one."
        )
    return columns[0]


def unused_headings(table: Table, used: set[int]) -> list[str]:
    """The headings of the other columns that hold anything."""
    others = (index for index in range(table.width) if index not in used)
    return [table.heading(index) for index in others if any(row.text(index) for row in table.rows)]


def describe_roles(table: Table, places: Mapping[str, list[int]]) -> str:
    """A sentence for the report on how the columns were understood."""
    pairs = (
        f"{role.replace('_', ' ')} from {listed([table.heading(index) for index in columns], 9)}"
        for role, columns in places.items()
    )
    return f"Columns: {'; '.join(pairs)}."
