"""Microsoft Project's XML format (MSPDI). The codes are those of Microsoft's schema reference."""

import re
import warnings
from datetime import datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..headings import heading_key
from ..markup import refuse_entities
from ..text import counted
from .calendar import ROUND_THE_CLOCK, Calendar
from .model import Estimate, Link, Part, Schedule, Task, parents_by_level, warn_of
from .project_xml_calendars import Calendars
from .record import Record
from .vocabulary import POINTS, ROLES

_LINK_KINDS = ("FF", "FS", "SF", "SS")
_CONSTRAINTS = (
    *("as soon as possible", "as late as possible", "start on", "finish on"),
    *("start no earlier than", "start no later than", "finish no earlier than", "finish no later than"),
)
_ELAPSED_FORMATS, _PERCENT_FORMATS = {4, 6, 8, 10, 12, 20}, {19, 20}
_ESTIMATED = 32  # added to a format's code where the value is shown with a question mark
_LENGTH = re.compile(r"P(?:([0-9]{1,9})D)?T(?:([0-9.]{1,20})H)?(?:([0-9.]{1,20})M)?(?:([0-9.]{1,20})S)?")


def is_xml(data: bytes) -> bool:
    return (
        re.match(rb"[\xef\xbb\xbf\xff\xfe\s]*<(\?xml|!|\w*Project)", data[:400].replace(b"\0", b""))
        is not None
    )


def read_project_xml(data: bytes) -> Schedule:
    root = _root(data.lstrip(b" \t\r\n"))
    settings = Record.of(root, "the project")
    minutes = settings.number("MinutesPerDay", 480) or 480
    calendars = Calendars(root, settings.text("CalendarUID"))
    points = _estimate_fields(root)
    # Blank rows are null tasks, and the task at level 0 stands for the whole project.
    found = ((element, Record.of(element, "task", "ID")) for element in root.iterfind("{*}Tasks/{*}Task"))
    pairs = [
        (element, record)
        for element, record in found
        if not record.flag("IsNull")
        and "0"
        not in (record.text("OutlineLevel") or "1", record.text("UID") if record.flag("Summary") else "")
        and (record.text("Name") or record.text("Duration"))
    ]
    pairs.sort(key=lambda pair: pair[1].number("ID", 0))
    records = [record for _, record in pairs]
    tasks = [_task(element, record, minutes, calendars, points) for element, record in pairs]
    levels = [int(record.number("OutlineLevel", 1)) for record in records]
    for task, parent in zip(tasks, parents_by_level(levels), strict=True):
        task.parent = parent

    start = min(
        filter(None, [settings.moment("StartDate"), *(t.start for t in tasks if t.active)]), default=None
    )
    status = settings.moment("StatusDate")
    part = Part(
        settings.text("Title") or settings.text("Name"),
        calendars.main,
        start,
        status if status and start and status > start else None,
        settings.moment("FinishDate"),
    )
    schedule = Schedule(tasks, _links(pairs, tasks, minutes), [part], minutes=minutes)
    schedule.notes.append(
        f"Read as Microsoft Project XML, in which a day has {minutes / 60:g} hours of work."
    )
    _hold_back(schedule, records)
    if settings.text("ScheduleFromStart") == "0":
        warnings.warn(
            "The file is scheduled back from its finish. It is read forward from its start.", stacklevel=2
        )
    return schedule


def _root(data: bytes) -> Element:
    refuse_entities(data)
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"this XML is damaged or cut short ({error}). Export it again.") from None
    name = root.tag.rpartition("}")[2]
    if name == "APIBusinessObjects":
        raise ValueError("this is Primavera's XML. Export the project as XER, or as Microsoft Project XML.")
    if name != "Project":
        raise ValueError(
            f"this XML starts with <{name[:40]}>, but Microsoft Project's starts with <Project>."
        )
    return root


def _estimate_fields(root: Element) -> dict[str, str]:
    """The custom duration fields that are named like the three points, by their id."""
    fields = [
        Record.of(e, "a custom field") for e in root.iterfind("{*}ExtendedAttributes/{*}ExtendedAttribute")
    ]
    return {
        field.text("FieldID"): role
        for field in fields
        for role in POINTS
        if heading_key(field.text("Alias")) in ROLES[role].split() + ["expected"] * (role == "most_likely")
    }


def _length(record: Record, name: str, minutes: float) -> float:
    match = _LENGTH.fullmatch(record.text(name) or "PT")
    if match is None or any(part.count(".") > 1 or part == "." for part in match.groups("")):
        raise record.error(name, "a length of time such as PT8H0M0S")
    days, hours, rest, seconds = map(float, match.groups("0"))
    return (1440 * days + 60 * hours + rest + seconds / 60) / minutes


def _format(record: Record, name: str) -> int:
    return int(record.number(name, 7)) % _ESTIMATED


def _task(
    element: Element, record: Record, minutes: float, calendars: Calendars, points: dict[str, str]
) -> Task:
    duration = _length(record, "Duration", minutes)
    done = min(record.number("PercentComplete", 0) / 100, 1)
    started = done > 0 or _length(record, "ActualDuration", minutes) > 0
    remaining = 1 - done if started else 1.0
    if started and duration and record.text("RemainingDuration"):
        remaining = _length(record, "RemainingDuration", minutes) / duration

    given = {}
    for field in element.iterfind("{*}ExtendedAttribute") if points else ():
        values = Record.of(field, record.place)
        if values.text("FieldID") in points:
            given[points[values.text("FieldID")]] = _length(values, "Value", minutes)
    mode = given.get("most_likely") or duration
    estimate = Estimate(given.get("optimistic") or mode, mode, given.get("pessimistic") or mode)
    if not estimate.low <= mode <= estimate.high:
        raise ValueError(
            f"{record.place}: expected optimistic <= most likely <= pessimistic in its custom fields."
        )

    elapsed = _format(record, "DurationFormat") in _ELAPSED_FORMATS
    return Task(
        record.text("ID") or record.text("UID"),
        record.text("Name"),
        estimate,
        remaining=remaining,
        started=started,
        active=record.text("Active") not in ("0", "false"),
        calendar=ROUND_THE_CLOCK if elapsed else calendars.other(record.text("CalendarUID")),
        start=record.moment("Start"),
        finish=record.moment("Finish"),
    )


def _hold_back(schedule: Schedule, records: list[Record]) -> None:
    """Apply the dates that keep tasks from starting sooner."""
    summaries = {task.parent for task in schedule.tasks}
    pinned, levelled = [], []
    for index, (task, record) in enumerate(zip(schedule.tasks, records, strict=True)):
        kind = record.choice("ConstraintType", _CONSTRAINTS, 0)
        task.constrain(kind, record.moment("ConstraintDate"))
        if index in summaries:
            continue
        if task.started:
            resume: datetime | None = record.moment("Resume")
            task.not_before = resume if resume and task.start and resume > task.start else None
        elif record.flag("Manual") or record.flag("ExternalTask"):
            task.not_before = task.start
            pinned.append(task)
        if record.number("LevelingDelay", 0):
            levelled.append(task)
    warn_of(levelled, "Delays from resource levelling are not applied")
    if pinned:
        schedule.notes.append(
            "Manually scheduled or external, so starting no earlier than stored: "
            f"{counted(len(pinned), 'task')}."
        )


def _links(pairs: list[tuple[Element, Record]], tasks: list[Task], minutes: float) -> list[Link]:
    indices: dict[str, int] = {}
    for index, (_, record) in enumerate(pairs):
        if record.text("UID") and indices.setdefault(record.text("UID"), index) != index:
            raise record.error("UID", "a number that no other task has")
    links, dangling = [], []
    for successor, (element, owner) in enumerate(pairs):
        for child in element.iterfind("{*}PredecessorLink"):
            record = Record.of(child, f"a link into {owner.place}")
            if record.text("PredecessorUID") not in indices:
                dangling.append(tasks[successor])
            elif not tasks[successor].finished:
                lag, form = record.number("LinkLag", 0, signed=True), _format(record, "LagFormat")
                calendar: Calendar | None = tasks[successor].calendar
                if form in _ELAPSED_FORMATS or calendar is ROUND_THE_CLOCK:
                    calendar = ROUND_THE_CLOCK if form in _ELAPSED_FORMATS else None
                # A lag is in percent, or else in tenths of a minute.
                amounts = (0.0, lag / 100) if form in _PERCENT_FORMATS else (lag / 10 / minutes, 0.0)
                kind = record.choice("Type", _LINK_KINDS, 1)
                links.append(
                    Link(indices[record.text("PredecessorUID")], successor, kind, *amounts, calendar)
                )
    warn_of(dangling, "Links from tasks that are not in the file are left out, into")
    return links
