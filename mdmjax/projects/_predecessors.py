"""Lists of predecessors as planning tools export them: `3`, `3;7`, `3,7`, `12FS+2`, `5SS-1 day`."""

import re
import unicodedata
from collections.abc import Iterator

from mdmjax._tables import MISSING, Cell, Numbers, match_quantity

_LINK = re.compile(r"(?P<id>.+?)[ :]*(?P<kind>FS|SS|FF|SF) ?(?P<lag>[+-].*)?", re.IGNORECASE | re.ASCII)
_ENDS_IN_WHOLE_LAG = re.compile(r"(FS|SS|FF|SF) ?[+-] ?[0-9]+$", re.IGNORECASE)
_FORMS = "Write predecessors like 3, 3;7, 12FS+2 or 5SS-1."


def id_key(text: str) -> str:
    """What ids are compared by. Spreadsheets turn 007 into 7, and pandas turns 7 into 7.0."""
    text = unicodedata.normalize("NFKC", text).casefold()
    whole = re.fullmatch(r"0*([0-9]+)(\.0+)?", text)
    return whole[1] if whole else text


def parse_predecessors(cell: Cell, ids: dict[str, int], numbers: Numbers) -> list[tuple[int, str, float]]:
    """The index, kind and lag of each link in a cell. `ids` maps each `id_key` to its index."""
    if id_key(cell.text) not in ids and id_key(cell.text) in MISSING | {"0"}:
        return []
    cell = cell._replace(text=re.sub("[\u2013\u2212]", "-", cell.text))
    return [_parse_link(entry, cell, ids, numbers) for entry in _entries(cell, ids, numbers)]


def _entries(cell: Cell, ids: dict[str, int], numbers: Numbers) -> Iterator[str]:
    for group in cell.text.split(";"):
        pieces = [group] if id_key(group.strip()) in ids else _split_at_commas(group, cell, ids, numbers)
        for piece in map(str.strip, pieces):
            words = piece.split()
            # Spaces separate entries too, unless they belong to one, as in "12 FS + 2 days".
            if id_key(piece) not in ids and all(_names_activity(word, ids) for word in words):
                yield from words
            else:
                yield piece


def _names_activity(entry: str, ids: dict[str, int]) -> bool:
    match = _LINK.fullmatch(entry)
    return id_key(entry) in ids or (match is not None and id_key(match["id"]) in ids)


def _split_at_commas(group: str, cell: Cell, ids: dict[str, int], numbers: Numbers) -> list[str]:
    """Split at each comma that is not the decimal mark of a lag, as it may be in `12FS+2,5`."""
    first, *rest = group.split(",")
    pieces = [first]
    for piece in rest:
        could_be_decimals = (
            _ENDS_IN_WHOLE_LAG.search(pieces[-1]) and piece[:1].isdigit() and match_quantity(piece)
        )
        if not could_be_decimals or (numbers.marks == {"."} and piece.strip().isdigit()):
            pieces.append(piece)
        elif ";" in cell.text or not _names_activity(piece.strip(), ids):
            pieces[-1] += f",{piece}"
        else:
            raise cell.error(
                f"'{pieces[-1]},{piece}' could be one link or two. "
                f"Write '{pieces[-1]}.{piece}' for one, or '{pieces[-1]}, {piece}' for two."
            )
    return pieces


def _parse_link(entry: str, cell: Cell, ids: dict[str, int], numbers: Numbers) -> tuple[int, str, float]:
    if id_key(entry) in ids:
        return ids[id_key(entry)], "FS", 0.0
    match = _LINK.fullmatch(entry)
    if match is None or id_key(match["id"]) not in ids:
        raise cell.error(f"no activity has the id {match['id'] if match else entry!r}. {_FORMS}")
    if "%" in (match["lag"] or ""):
        raise cell.error(
            f"the lag of {entry!r} is a share of an uncertain duration. Give it as a length of time."
        )
    lag = numbers.signed(cell._replace(text=match["lag"]), numbers.unit) if match["lag"] else 0.0
    return ids[id_key(match["id"])], match["kind"].upper(), lag
