"""A log of past visits, one to a row."""

import datetime
import functools
import re
import warnings
from collections import Counter, defaultdict

import numpy as np

from ..headings import Headings, describe_roles, heading_key, one_column, unused_headings
from ..numbers import MISSING, Numbers, Quantity, is_units_row, match_quantity, split_unit, unit_of
from ..table import Cell, Options, Row, Sheet, Table, is_aggregate, overlong
from ..text import counted, joined, listed
from .model import LOG_ADVICE, Lengths, LoggedDay, Visit, Visits, in_one_unit, outliers, places, read_length
from .statuses import ABSENT_KEYS, ATTENDED_KEYS, Status, status_of
from .times import Times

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
_MOST_FAULTY_SHARE, _FEW_ROWS = 0.25, 2

Entry = dict[str, Cell]
"""A row's cells by their role."""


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
    shifted = shifted if len(shifted) <= _MOST_FAULTY_SHARE * len(rows) else set()  # `Table` refuses those
    table = Table(header, [row for row in rows if row.number not in shifted], sheet.separator)
    log = _Log(table, {role: indices[0] for role, indices in roles.items()}, units, options)
    log.faults += [f"row {number} has more cells than the header." for number in sorted(shifted)]
    return log.visits()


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


class _Log:
    """Sorts the rows into visits, no-shows, bookings that were not held, blanks and faults."""

    def __init__(self, table: Table, roles: dict[str, int], units: Row, options: Options):
        self.table, self.roles, self.options = table, roles, options
        columns = {role: table.column(index) for role, index in roles.items()}
        self.entries = [
            dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)
        ]
        self.numbers = Numbers(columns.get("duration", []), table.separator, options.decimal)
        stamps = (cell.text for role in ("start", "end", "date", "time") for cell in columns.get(role, []))
        self.times = Times(stamps, options.date_order)
        index = roles.get("duration", table.width)
        heading = table.header.text(index)
        self.unit = options.unit or split_unit(heading)[1] or unit_of(heading) or unit_of(units.text(index))
        form = re.search(r"\b(h|m)[hm]?:(mm|ss)\b", f"{heading} {units.text(index)}".casefold())
        self.leading = {"h": "hours", "m": "minutes"}[form[1]] if form else options.unit
        self.status = functools.cache(
            lambda text, column: status_of(text, column, options.seen, options.no_show)
        )
        self.faults: list[str] = []
        self.blanks: list[Cell] = []
        self.not_held, self.unknown = Counter[str](), Counter[str]()

    def visits(self) -> Visits:
        spellings: dict[str, str] = {}
        booked: list[tuple[str, Entry, Quantity | None]] = []
        lengths: Lengths = defaultdict(list)
        for entry in self.entries:
            try:
                held, length = self._outcome(entry)
            except ValueError as error:
                self.faults.append(str(error))
                continue
            if held:
                name = entry["type"].text if "type" in entry else "Visit"
                booked.append((name := spellings.setdefault(name.casefold(), name), entry, length))
                lengths[name] += [length] * bool(length)
        lengths = {name: own for name, own in lengths.items() if own}
        self._refuse_if_many_are_faulty(bool(lengths))
        lengths, unit = in_one_unit(lengths, self.options.unit)
        wrong = outliers(lengths)
        values = {length.cell.row: length.value for own in lengths.values() for length in own}
        for cell in wrong:
            self.faults.append(str(cell.error(f"{values.pop(cell.row):g} {unit} is too long for one visit.")))
        durations = {
            name: np.array(kept)
            for name, own in lengths.items()
            if (kept := [length.value for length in own if length.cell.row in values])
        }
        came = Counter(name for name, _, length in booked if length)
        missed = Counter(name for name, _, length in booked if not length)
        rates = {name: missed[name] / (missed[name] + came[name]) for name in durations}
        days = self._days(
            [
                (entry, Visit(name, values[length.cell.row] if length else 0.0, bool(length)))
                for name, entry, length in booked
                if name in durations and (not length or length.cell.row in values)
            ]
        )
        if never := [name for name in missed if name not in durations]:
            warnings.warn(f"Left out, as no visit of the type has a length: {listed(never)}.", stacklevel=2)
        count = sum(map(len, durations.values()))
        found = f"{counted(count, 'visit')} of {counted(len(durations), 'type')}"
        found += f" and {counted(missed.total(), 'no-show')}" * bool(missed)
        found += f", on {counted(len({day.date for day in days}), 'day')}" * bool(days)
        return Visits(durations, rates, days, unit, [f"Read as a log of {found}.", *self._account()], True)

    def _outcome(self, entry: Entry) -> tuple[bool, Quantity | None]:
        """Whether the row is a visit or a no-show, and the length of a visit."""
        timing = [entry[role] for role in (("duration",) if "duration" in entry else ("start", "end"))]
        cell = entry.get("status")
        stated = cell is not None and cell.text.casefold() not in MISSING
        cell = cell if cell and stated else timing[0]  # some type "no-show" in place of the duration
        status = (
            Status.UNKNOWN if cell.text[:1].isdigit() and not stated else self.status(cell.text, cell.column)
        )
        if status is Status.NOT_HELD or (stated and status is Status.UNKNOWN):
            (self.not_held if status is Status.NOT_HELD else self.unknown)[cell.text] += 1
            return False, None
        needed = [entry["type"]] if "type" in entry else []
        needed += timing * (status is not Status.NO_SHOW)
        if blank := [cell for cell in needed if cell.text.casefold() in MISSING]:
            self.blanks.append(blank[0])
            return False, None
        if status is Status.NO_SHOW:
            return True, None
        if "duration" in entry:
            length = read_length(timing[0], self.unit, self.numbers, self.leading)
        else:
            length = Quantity(round(self.times.between(*timing), 6), "minutes", timing[1])
        if length.value < 0:
            raise timing[1].error(
                f"the visit ends at {timing[1].text!r}, before it starts at {timing[0].text!r}."
            )
        if length.value == 0 and ("status" in entry or "end" in entry):
            raise length.cell.error("the visit takes no time.")
        return True, length if length.value else None

    def _status_advice(self) -> str:
        words = joined(
            [f"{word[:40]!r} ({counted(count, 'row')})" for word, count in self.unknown.most_common()], 9
        )
        return (
            f"the status {words} is not known to mean that the patient was seen. Say what it means with "
            '--seen STATUS or --no-show STATUS, or ignore the column with --column status=""'
        )

    def _refuse_if_many_are_faulty(self, any_visit: bool) -> None:
        count = len(self.faults) + self.unknown.total()
        if any_visit and count <= max(_FEW_ROWS, _MOST_FAULTY_SHARE * len(self.entries)):
            return
        if not count:
            raise ValueError(f"no row is a visit that has a type and a duration. {LOG_ADVICE}")
        if self.unknown.total() > len(self.faults):
            raise ValueError(f"{self._status_advice()}.")
        raise ValueError(
            f"{counted(len(self.faults), 'row')} cannot be read as visits. The first is {self.faults[0]} "
            "If a column has the wrong role, name the right one, as in: --column duration=3, or "
            "--column start=4 --column end=5."
        )

    def _days(self, booked: list[tuple[Entry, Visit]]) -> list[LoggedDay]:
        """Each day's visits by their booked time, or else their start. One without a time keeps its place."""
        role = next((role for role in ("date", "start", "time") if self._is_dated(role)), None)
        groups: dict[tuple[datetime.date, str], list[tuple[Entry, Visit]]] = defaultdict(list)
        undated = []
        for entry, visit in booked if role else []:
            try:
                moment = self.times.moment(entry[str(role)])
            except ValueError as error:
                if any(stamp and stamp.dated for stamp in self.times.readings(entry[str(role)])):
                    warnings.warn(f"The log's days are not used: {error}", stacklevel=2)
                    return []
                moment = None
            if moment:
                groups[moment.date(), entry["clinician"].text if "clinician" in entry else ""].append(
                    (entry, visit)
                )
            else:
                undated.append(entry[str(role)])
        if undated:
            warnings.warn(f"Counted, but on no day, for lack of a date: {places(undated)}.", stacklevel=2)
        if role != "date" and "date" in self.options.columns and "date" in self.roles:
            raise self.entries[0]["date"].error("this column has no dates, such as 2026-03-31.")
        if role != "date":
            self.roles.pop("date", None)
        return [LoggedDay(*key, self._in_order(groups[key])) for key in sorted(groups)]

    def _is_dated(self, role: str) -> bool:
        cells = (entry[role] for entry in self.entries[:100] if role in entry)
        return any(stamp and stamp.dated for cell in cells for stamp in self.times.readings(cell))

    def _in_order(self, day: list[tuple[Entry, Visit]]) -> list[Visit]:
        visits = [visit for _, visit in day]
        for role in filter(day[0][0].__contains__, ("time", "start", "date")):
            times = {k: time for k, (entry, _) in enumerate(day) if (time := self.times.of_day(entry[role]))}
            if len(set(times.values())) > 1:
                moved = dict(zip(times, sorted(times, key=times.__getitem__), strict=True))
                return [visits[moved.get(k, k)] for k in range(len(visits))]
        return visits

    def _account(self) -> list[str]:
        """Warn of what was left out and might matter, and return notes on all of it."""
        notes = [describe_roles(self.table, {role: [index] for role, index in self.roles.items()})]
        if self.not_held:
            words = joined([f"{word[:40]!r} ({count:,})" for word, count in self.not_held.most_common()], 9)
            notes.append(f"Left out, as cancelled or not yet held: {words}.")
        if self.blanks:
            rows = joined([str(cell.row) for cell in self.blanks], 9)
            notes.append(
                f"Left out, without a type or a duration: {counted(len(self.blanks), 'row')} ({rows})."
            )
        left_out = [f"Left out, since {self._status_advice()}."] * bool(self.unknown)
        if self.faults:
            count = len(self.faults)
            rest = joined([fault.split()[1].rstrip(",") for fault in self.faults[3:]], 20)
            left_out.append(
                f"Left out, as not a visit: {counted(count, 'row')}. "
                + " ".join(f"R{fault[1:]}" for fault in self.faults[:3])
                + f" The others are {rest}." * bool(rest)
            )
        unused = unused_headings(self.table, set(self.roles.values()))
        doubtful = [text for text in unused if not _HARMLESS.fullmatch(heading_key(text))]
        if len({entry["clinician"].text for entry in self.entries if "clinician" in entry}) > 1:
            doubtful.insert(0, self.table.heading(self.roles["clinician"]))
        pooled = (
            f"Whatever is in {listed(doubtful, 50)}, all the visits of a type are pooled. Filter the log "
            "first if they differ by clinician or place."
        )
        for message in left_out + [pooled] * bool(doubtful):
            warnings.warn(message, stacklevel=2)
        return notes + left_out + [f"Not used: {listed(unused, 50)}."] * bool(unused)
