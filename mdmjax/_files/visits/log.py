"""A log of past visits, one to a row."""

import re
import warnings

from ..dates import clock_minutes
from ..headings import Headings, describe_roles, heading_key, one_column, unused_headings
from ..numbers import MISSING, Numbers, Quantity, is_units_row, match_quantity, split_unit, unit_of
from ..table import Cell, Options, Row, Sheet, Table, is_aggregate
from ..text import counted, listed
from .model import LOG_ADVICE, Visits, lengths_in_one_unit, read_length

TYPE_KEYS = (
    "visittype appointmenttype appttype typeofvisit encountertype consultationtype type category service "
    "procedure reason kind visit"
)
_ROLES = {
    "type": TYPE_KEYS,
    "duration": "actual actualminutes duration minutes mins min length visitlength visitminutes consultation "
    "service visit timespent timetaken hours seconds",
    "start": "actualstart start started begin timein",
    "end": "actualend end ended finish timeout",
    "status": "status appointmentstatus visitstatus outcome attendance",
}
_NOT_SEEN = re.compile(r"no.?show.*|dna|did not attend|.*cancel+ed.*|missed|rescheduled|left without.*")
_HARMLESS = re.compile(r".*date|day|weekday|time|.*id|#|no|mrn|(patient)?name|patient|notes?|comments?")


def log_headings(options: Options) -> Headings:
    return Headings(_ROLES, options.columns)


def read_log(sheet: Sheet, options: Options) -> Visits | None:
    """None if the sheet is not laid out as a log."""
    headings = log_headings(options)
    header, rows = headings.split(sheet.rows, "duration")
    places = headings.roles(header)
    units = rows.pop(0) if rows and is_units_row(rows[0]) else Row(0, [])
    only_units = is_units_row(header) and header is not sheet.rows[0]
    if not options.columns and (only_units or not _is_log(header, rows, places)):
        return None
    timing = ["duration"] if "duration" in places else ["start", "end"]
    if "duration" not in options.columns and {"start", "end"} <= set(options.columns):
        timing = ["start", "end"]
    if not set(timing) <= set(places):
        raise ValueError(f"no column holds the durations, or else the start and end. {LOG_ADVICE}")
    places = {role: places[role] for role in ("type", *timing, "status") if role in places}
    table = Table(header, [row for row in rows if not is_aggregate(row.filled[0])], sheet.separator)
    cells = {role: table.column(one_column(role, indices, header)) for role, indices in places.items()}
    numbers = Numbers(cells.get("duration", []), sheet.separator, options.decimal)
    index = places[timing[0]][0]
    unit = split_unit(header.text(index))[1] or unit_of(header.text(index)) or unit_of(units.text(index))

    groups: dict[str, tuple[str, list[Quantity]]] = {}
    left_out = 0
    for row in (dict(zip(cells, values, strict=True)) for values in zip(*cells.values(), strict=True)):
        texts = {role: cell.text.casefold() for role, cell in row.items()}
        absent = any(_NOT_SEEN.fullmatch(texts.get(role, "")) for role in ("status", timing[0]))
        if absent or any(texts.get(role, "visit") in MISSING for role in ("type", *timing)):
            left_out += 1
            continue
        length = (
            read_length(row["duration"], unit, numbers)
            if "duration" in row
            else _between(row["start"], row["end"])
        )
        name = row["type"].text if "type" in row else "Visit"
        groups.setdefault(name.casefold(), (name, []))[1].append(length)
    if not groups:
        raise ValueError("no row of the log has both a type of visit and a duration.")
    observed, file_unit = lengths_in_one_unit([lengths for _, lengths in groups.values()])
    names = [name for name, _ in groups.values()]

    visits = counted(sum(map(len, observed)), "visit")
    notes = [f"Read as a log of {visits} of {counted(len(names), 'type')}.", describe_roles(table, places)]
    if left_out:
        notes.append(f"Left out, as missed or without a type or a duration: {counted(left_out, 'row')}.")
    unused = unused_headings(table, {indices[0] for indices in places.values()})
    if doubtful := [text for text in unused if not _HARMLESS.fullmatch(heading_key(text))]:
        warnings.warn(
            f"Not used: {listed(doubtful, 50)}. All the visits of a type are pooled, so filter the "
            "log first if "
            "they differ by clinician or place.",
            stacklevel=2,
        )
    return Visits(
        names, observed, file_unit, True, notes + [f"Not used: {listed(unused, 50)}."] * bool(unused)
    )


def _is_log(header: Row, rows: list[Row], places: dict[str, list[int]]) -> bool:
    """In the other layout every column of numbers is a patient, who may well be called "Procedure"."""

    def numeric(index: int) -> bool:
        return any(match_quantity(row.text(index)) for row in rows)

    if "duration" not in places and not ("start" in places and "end" in places):
        return False
    if "type" in places:
        texts = [text for row in rows if (text := row.text(places["type"][0])).casefold() not in MISSING]
        words = sum(not match_quantity(text) for text in texts)
        return "type" in heading_key(header.text(places["type"][0])) or 2 * words > len(texts)
    timing = places.get("duration", [])
    others = [heading_key(header.text(i)) for i in range(header.width) if i not in timing and numeric(i)]
    patient = any(heading_key(header.text(i)) in ("consultation", "service", "visit") for i in timing)
    return not patient and all(_HARMLESS.fullmatch(key or "#") for key in others)


def _between(start: Cell, end: Cell) -> Quantity:
    """The minutes between two times of day, either of which may follow a date."""
    times = []
    for cell in (start, end):
        clock = re.search(r"(?<![0-9:])[0-9]{1,2}:[0-9:.]{2,12}( ?[ap]\.?m\.?)?$", cell.text, re.IGNORECASE)
        if clock is None or (minutes := clock_minutes(clock[0])) is None:
            raise cell.error(f"{cell.text!r} is not a time of day, such as 09:40.")
        times.append(minutes)
    if times[1] < times[0]:
        raise end.error(f"the visit ends at {end.text!r}, before it starts at {start.text!r}.")
    return Quantity(round(times[1] - times[0], 6), "minutes", end)
