"""A log of past visits, one to a row."""

import re
import warnings
from collections import Counter

import numpy as np

from ..headings import Headings, describe_roles, heading_key, one_column, unused_headings
from ..numbers import MISSING, is_units_row, match_quantity
from ..table import Options, Row, Sheet, Table, is_aggregate, overlong
from ..text import counted, listed
from .bookings import MOST_FAULTY_SHARE, Booking, Bookings
from .history import logged_days
from .model import LOG_ADVICE, Lengths, Visits, in_one_unit, outliers
from .statuses import ABSENT_KEYS, ATTENDED_KEYS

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
    "status": f"status appointmentstatus visitstatus apptstatus outcome attendance "
    f"{ATTENDED_KEYS} {ABSENT_KEYS}",
    "date": "date visitdate appointmentdate apptdate encounterdate servicedate dateofservice dateofvisit "
    "clinicdate day",
    "time": "appointment appt slot scheduled scheduledstart time",
    "clinician": "clinician doctor provider physician practitioner therapist dentist gp",
}
_HARMLESS = re.compile(r".*date|day|weekday|time|.*id|#|no|mrn|(patient)?name|patient|notes?|comments?")


def log_headings(options: Options) -> Headings:
    return Headings(_ROLES, options.columns)


def read_log(sheet: Sheet, options: Options) -> Visits | None:
    """None if the sheet is not laid out as a log."""
    headings = log_headings(options)
    header, rows = headings.split(sheet.rows, "duration")
    roles = headings.roles(header)
    units = rows.pop(0) if rows and is_units_row(rows[0]) else Row(0, [])
    only_units = is_units_row(header) and header is not sheet.rows[0]
    if not options.columns and (only_units or not _is_log(header, rows, roles)):
        return None
    if "duration" not in options.columns and {"start", "end"} <= set(options.columns):
        roles.pop("duration", None)
    if "duration" in roles:
        roles.pop("end", None)
    elif not {"start", "end"} <= set(roles):
        raise ValueError(f"no column holds the durations, or else the start and end. {LOG_ADVICE}")
    for role in {"type", "duration", "status", *["start", "end"] * ("end" in roles)} & set(roles):
        one_column(role, roles[role], header)

    rows = [row for row in rows if not is_aggregate(row.filled[0])]
    shifted = {row.number for row in overlong(header, rows, sheet.separator)}
    shifted = shifted if len(shifted) <= MOST_FAULTY_SHARE * len(rows) else set()  # `Table` refuses those
    table = Table(header, [row for row in rows if row.number not in shifted], sheet.separator)
    used = {role: indices[0] for role, indices in roles.items()}
    bookings = Bookings(table, used, units, options)
    bookings.faults |= {number: f"row {number} has more cells than the header." for number in shifted}
    bookings.refuse_if_many_are_faulty()
    if "date" in used and not any(map(bookings.times.is_date, table.column(used["date"]))):
        if "date" in options.columns:
            raise table.column(used["date"])[0].error("this column has no dates, such as 2026-03-31.")
        del used["date"]

    rates = _no_show_rates(bookings.held)
    held, unit = _measured(bookings, options.unit)
    durations: dict[str, list[float]] = {}
    for name, length, _ in held:
        durations.setdefault(name, []).extend([length.value] if length else [])
    if never := [name for name in rates if name not in durations]:
        warnings.warn(f"Left out, as no visit of the type has a length: {listed(never)}.", stacklevel=2)
    days, visits = logged_days(held, bookings.times), sum(map(len, durations.values()))
    found = f"{counted(visits, 'visit')} of {counted(len(durations), 'type')}"
    found += f" and {counted(len(held) - visits, 'no-show')}" * (len(held) > visits)
    found += f", on {counted(len({day.date for day in days}), 'day')}" * bool(days)
    return Visits(
        {name: np.array(lengths) for name, lengths in durations.items()},
        {name: rates[name] for name in durations},
        days,
        unit,
        [f"Read as a log of {found}.", *_account(table, used, bookings)],
        by_type=True,
    )


def _is_log(header: Row, rows: list[Row], roles: dict[str, list[int]]) -> bool:
    """In the other layout every column of numbers is a patient, who may well be called "Procedure"."""

    def numeric(index: int) -> bool:
        return any(match_quantity(row.text(index)) for row in rows)

    if "duration" not in roles and not ("start" in roles and "end" in roles):
        return False
    if "type" in roles:
        texts = [text for row in rows if (text := row.text(roles["type"][0])).casefold() not in MISSING]
        words = sum(not match_quantity(text) for text in texts)
        return "type" in heading_key(header.text(roles["type"][0])) or 2 * words > len(texts)
    timing = [index for role in ("duration", "start", "end", "status") for index in roles.get(role, [])]
    others = [heading_key(header.text(i)) for i in range(header.width) if i not in timing and numeric(i)]
    patient = any(heading_key(header.text(i)) in ("consultation", "service", "visit") for i in timing)
    return not patient and all(_HARMLESS.fullmatch(key or "#") for key in others)


def _no_show_rates(held: list[Booking]) -> dict[str, float]:
    booked, missed = (
        Counter(each.type for each in held),
        Counter(each.type for each in held if not each.length),
    )
    return {name: missed[name] / count for name, count in booked.items()}


def _measured(bookings: Bookings, given: str | None) -> tuple[list[Booking], str]:
    """The bookings in one unit, less the visits that are too long and the types that then have none."""
    lengths: Lengths = {}
    for name, length, _ in bookings.held:
        if length:
            lengths.setdefault(name, []).append(length)
    lengths, unit = in_one_unit(lengths, given)
    by_row = {length.cell.row: length for own in lengths.values() for length in own}
    for cell in outliers(lengths):
        cause = f"{by_row.pop(cell.row).value:g} {unit} is too long for one visit."
        bookings.faults[cell.row] = str(cell.error(cause))
    types = {name for name, own in lengths.items() if any(length.cell.row in by_row for length in own)}
    return [
        Booking(name, length and by_row[length.cell.row], cells)
        for name, length, cells in bookings.held
        if name in types and (not length or length.cell.row in by_row)
    ], unit


def _account(table: Table, used: dict[str, int], bookings: Bookings) -> list[str]:
    """Warn of the rows and columns that are left out and might matter, and return notes on all of them."""
    unused = unused_headings(table, set(used.values()))
    splitting = [text for text in unused if not _HARMLESS.fullmatch(heading_key(text))]
    if "clinician" in used and len({cell.text for cell in table.column(used["clinician"])} - {""}) > 1:
        splitting.insert(0, table.heading(used["clinician"]))
    pooled = (
        f"Whatever is in {listed(splitting, 50)}, all the visits of a type are pooled. Filter the log first "
        "if they differ by clinician or place."
    )
    for message in bookings.doubtful_losses() + [pooled] * bool(splitting):
        warnings.warn(message, stacklevel=2)
    return [
        describe_roles(table, {role: [index] for role, index in used.items()}),
        *bookings.expected_losses(),
        *bookings.doubtful_losses(),
        *[f"Not used: {listed(unused, 50)}."] * bool(unused),
    ]
