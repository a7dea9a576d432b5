"""A table of activities, with predecessors and either one duration or three estimates."""

import re
from collections import Counter

from mdmjax._tables import (
    MISSING,
    Cell,
    Numbers,
    Row,
    Table,
    is_aggregate,
    is_units_row,
    read_rows,
    split_unit,
    unit_of,
)

from ._plan import Estimate, Plan
from ._predecessors import id_key, parse_predecessors

# Headings in lower case without spaces or punctuation. Where a file has several, the first listed wins.
_HEADINGS = {
    "id": ("id", "activityid", "taskid", "#", "no", "nr", "number", "code"),
    "name": ("name", "activityname", "taskname", "activity", "task", "description"),
    "predecessors": (
        *("predecessors", "predecessor", "immediatepredecessors", "immediatepredecessor"),
        *("predecessorids", "preds", "dependson", "dependencies"),
    ),
    "optimistic": ("optimistic", "bestcase", "minimum", "min", "low"),
    "most_likely": ("mostlikely", "likely", "mode"),
    "pessimistic": ("pessimistic", "worstcase", "maximum", "max", "high"),
    "duration": ("duration", "originalduration", "nominal"),
}
_TIMES = ("optimistic", "most_likely", "pessimistic", "duration")
_EXPECTED = (
    "Expected id, name, predecessors, and either optimistic, most_likely and pessimistic, or duration."
)


def parse_csv(text: str, decimal: str | None = None) -> Plan:
    """The plan in a CSV file's text."""
    rows, separator = read_rows(
        text, lambda rows: max((len(_recognised(row)) for row in rows[:100]), default=0)
    )
    start = max(range(len(rows[:100])), key=lambda index: len(_recognised(rows[index])))
    header, *below = rows[start:]
    places = _locate_columns(header)
    units = {field: split_unit(header.cells[index])[1] for field, index in places.items()}
    if below and is_units_row(below[0]):
        stated = dict(enumerate(below.pop(0).cells))
        units = {field: units[field] or unit_of(stated.get(index, "")) for field, index in places.items()}

    table = Table(header, below, separator)
    columns = [table.column(index) for index in places.values()]
    records = [dict(zip(places, cells, strict=True)) for cells in zip(*columns, strict=True)]
    records = [record for record in records if not _is_total(record)]
    if not records:
        raise ValueError(f"there are no activities below the header in row {header.number}.")

    ids = _index_ids([record["id"] for record in records])
    times = (record[field] for record in records for field in _TIMES if field in record)
    numbers = Numbers(times, separator, decimal, "days")
    estimates = [_estimate(record, numbers, units) for record in records]
    links = [
        (predecessor, successor, kind, lag)
        for successor, record in enumerate(records)
        for predecessor, kind, lag in parse_predecessors(record["predecessors"], ids, numbers)
    ]
    return Plan(_distinct_names(records), links, estimates)


def _heading_key(heading: str) -> str:
    key = re.sub(r"\(s\)|[^a-z0-9#]", "", split_unit(heading)[0].casefold())
    return re.sub(r"(?<=.)(?<!original)(duration|dur|time|estimate)$", "", key)


def _recognised(row: Row) -> dict[str, list[int]]:
    """For each field that the row names, the columns that carry its best heading."""
    keys = [_heading_key(heading) for heading in row.cells]
    best = {field: next((key for key in known if key in keys), None) for field, known in _HEADINGS.items()}
    return {field: [i for i, key in enumerate(keys) if key == best[field]] for field in best if best[field]}


def _locate_columns(header: Row) -> dict[str, int]:
    found = _recognised(header)
    for field, indices in found.items():
        if len(indices) > 1:
            raise ValueError(
                f"row {header.number}: columns {indices[0] + 1} and {indices[1] + 1} are both {field!r}. "
                "Rename or delete one."
            )
    places = {field: indices[0] for field, indices in found.items()}
    for field, stand_in in (("id", "name"), ("name", "id"), ("most_likely", "duration")):
        if stand_in in places:
            places.setdefault(field, places[stand_in])
    needed = ["id", "predecessors", "most_likely"]
    if "optimistic" in places or "pessimistic" in places:
        needed += ["optimistic", "pessimistic"]
    if missing := [field for field in needed if field not in places]:
        raise ValueError(
            f"the header has no column for {' or '.join(missing)}: row {header.number} reads "
            f"{', '.join(header.filled)[:200]!r}. {_EXPECTED}"
        )
    return places


def _is_total(record: dict[str, Cell]) -> bool:
    """A row labelled "Total" is an activity only if it also has an id of its own or predecessors."""
    labels = [cell for cell in record.values() if is_aggregate(cell.text)]
    others = [record[field] for field in ("id", "name", "predecessors") if record[field] not in labels]
    return bool(labels) and not any(cell.text for cell in others)


def _index_ids(cells: list[Cell]) -> dict[str, int]:
    ids: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if not cell.text:
            raise cell.error("the cell is empty. Give the activity an id, or delete the row.")
        first = ids.setdefault(id_key(cell.text), index)
        if first != index:
            raise cell.error(f"{cell.text!r} is already the id of row {cells[first].row}. Ids must differ.")
    return ids


def _estimate(record: dict[str, Cell], numbers: Numbers, units: dict[str, str | None]) -> Estimate:
    given = {field for field in _TIMES if field in record and record[field].text.casefold() not in MISSING}
    middle = "duration" if given & {"most_likely", "duration"} == {"duration"} else "most_likely"
    fields = ("optimistic", middle, "pessimistic") if given & {"optimistic", "pessimistic"} else (middle,) * 3
    # One heading's unit stands for its neighbours' too.
    shared_unit = next((units[field] for field in _TIMES if units.get(field)), None)
    low, mode, high = (numbers.duration(record[field], units[field] or shared_unit) for field in fields)
    if not low <= mode <= high:
        raise record[fields[0] if low > mode else fields[2]].error(
            f"the estimates are {low:g}, {mode:g} and {high:g}; "
            "expected optimistic <= most likely <= pessimistic."
        )
    return Estimate(low, mode, high)


def _distinct_names(records: list[dict[str, Cell]]) -> list[str]:
    """Schedules repeat names such as "Inspection", so those get their id as well."""
    names = [record["name"].text or record["id"].text for record in records]
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name} ({record['id'].text})"
        for name, record in zip(names, records, strict=True)
    ]
