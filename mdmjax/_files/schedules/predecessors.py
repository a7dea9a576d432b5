"""Lists of predecessors as planning tools export them: `3;7`, `12FS+2`, `1-SS`, `A1: FS 7`, `1-FS=P-1D`."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..numbers import MISSING, Numbers, match_quantity
from ..table import Cell

_AFTER_ID = re.compile(
    r"[ :(-]{0,3}(?:(?P<kind>FS|SS|FF|SF)[ :]?(?P<lag>[-+=>0-9][^)]{0,30})?|(?P<bare>\+[^)+]{1,30}))\)?$",
    re.IGNORECASE | re.ASCII,
)
_PERIOD = re.compile(r"[=>] ?P(T?)(-?[0-9.]+)([DWHM])", re.IGNORECASE | re.ASCII)
_ENDS_IN_WHOLE_LAG = re.compile(r"(FS|SS|FF|SF)( ?[+-] ?| )[0-9]+$", re.IGNORECASE)
_FORMS = "Write predecessors like 3, 3;7, 12FS+2 or 5SS-1."


class Entry(NamedTuple):
    """One predecessor, with the kind of link and the text of the lag where the entry states them."""

    task: int
    kind: str = ""
    lag: str = ""


@functools.lru_cache(maxsize=4096)
def id_key(text: str) -> str:
    """What ids are compared by. Spreadsheets turn 007 into 7, and pandas turns 7 into 7.0."""
    text = unicodedata.normalize("NFKC", text).casefold()
    whole = re.fullmatch(r"([0-9]+)(\.0+)?", text)
    return whole[1].lstrip("0") or "0" if whole else text


def parse_predecessors(cell: Cell, ids: Mapping[str, int], numbers: Numbers) -> list[Entry]:
    """The entries of a cell. `ids` maps each `id_key` to its task."""
    if id_key(cell.text) in ids:
        return [Entry(ids[id_key(cell.text)])]
    if id_key(cell.text) in MISSING | {"0"}:
        return []
    text = re.sub("[\u2013\u2212]", "-", cell.text)
    if text.startswith("[") and text.endswith("]"):  # a list, as a program prints it
        text = re.sub("['\"]", "", text[1:-1])
    cell = cell._replace(text=text)
    entries = []
    for text in _pieces(cell, ids, numbers):
        if (entry := _entry(text, ids)) is None:
            suffix = _AFTER_ID.search(text, 1)
            raise cell.error(f"no activity has the id {text[: suffix.start() if suffix else 80]!r}. {_FORMS}")
        entries.append(entry)
    return entries


def _entry(text: str, ids: Mapping[str, int]) -> Entry | None:
    if id_key(text) in ids:
        return Entry(ids[id_key(text)])
    # An id may itself end in letters such as SS, so each place at which a link could start is tried.
    start = 1
    while suffix := _AFTER_ID.search(text, start):
        if (key := id_key(text[: suffix.start()])) in ids:
            lag = suffix["lag"] or suffix["bare"] or ""
            if period := _PERIOD.fullmatch(lag):
                lag = period[2] + ("mo" if period[3] in "Mm" and not period[1] else period[3])
            return Entry(ids[key], (suffix["kind"] or "").upper(), lag.strip())
        start = suffix.start() + 1
    return None


def _pieces(cell: Cell, ids: Mapping[str, int], numbers: Numbers) -> Iterator[str]:
    for group in re.split(r"[;|]", cell.text):
        pieces = [group] if id_key(group.strip()) in ids else _split_at_commas(group, cell, ids, numbers)
        for piece in map(str.strip, pieces):
            words = [word for word in piece.split() if word not in ("&", "and")]
            # Spaces separate entries too, unless they belong to one, as in "12 FS + 2 days".
            if id_key(piece) not in ids and all(_entry(word, ids) for word in words):
                yield from words
            else:
                yield piece


def _split_at_commas(group: str, cell: Cell, ids: Mapping[str, int], numbers: Numbers) -> list[str]:
    """Split at each comma that is not the decimal mark of a lag, as it may be in `12FS+2,5`."""
    first, *rest = group.split(",")
    pieces = [first]
    for piece in rest:
        could_be_decimals = (
            _ENDS_IN_WHOLE_LAG.search(pieces[-1])
            and piece[:1].isdigit()
            and match_quantity(piece.rstrip("%"))
        )
        if not could_be_decimals or (numbers.marks == {"."} and piece.strip().isdigit()):
            pieces.append(piece)
        elif ";" in cell.text or not _entry(piece.strip(), ids):
            pieces[-1] += f",{piece}"
        else:
            raise cell.error(
                f"'{pieces[-1]},{piece}' could be one link or two. "
                f"Write '{pieces[-1]}.{piece}' for one, or '{pieces[-1]}, {piece}' for two."
            )
    return pieces
