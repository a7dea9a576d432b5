"""Microsoft Project's XML format (MSPDI). The codes are those of Microsoft's schema reference."""

import re
import warnings
from datetime import datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from ..dates import iso_minutes
from ..headings import heading_key
from ..text import ENTITIES_REFUSED, counted
from .calendar import DAY, ROUND_THE_CLOCK, Calendar
from .model import Estimate, Link, Part, Schedule, Task, check_tasks, parents_by_level, start_early, warn_of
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
MAX_TAGS = 10_000_000
_SHORTEST_GAP_MINUTES = 10


def is_xml(data: bytes) -> bool:
    return (
        re.match(
            rb"[\xef\xbb\xbf\xff\xfe\s]*<(\?xml|!|\w*Project|APIBusinessObjects)",
            data[:400].replace(b"\0", b""),
        )
        is not None
    )


def parse_xml(text: str) -> Element:
    check_tasks(text.count("</Task>") + text.count("</Activity>") - ("<UID>0</UID>" in text))
    if text.count("<") > MAX_TAGS:
        raise ValueError(f"the XML is over the limit of {MAX_TAGS:,} tags.")
    try:
        return ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise ValueError(ENTITIES_REFUSED) from None
    except ParseError as error:
        raise ValueError(f"this XML is damaged or cut short ({error}). Export it again.") from None


def read_project_xml(root: Element) -> Schedule:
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

    name = settings.text("Title") or settings.text("Name")
    part = Part(
        name,
        calendars.main,
        settings.moment("StartDate"),
        None,
        settings.moment("FinishDate"),
        future_actuals=True,
    )
    # Unless it may split a task, Microsoft Project lets an actual start outrank the links.
    links = _links(pairs, tasks, minutes, settings.text("SplitsInProgressTasks") not in ("0", "false"))
    schedule = Schedule(tasks, links, [part], minutes=minutes)
    schedule.notes.append(
        f"Read as Microsoft Project XML, in which a day has {minutes / 60:g} hours of work."
    )
    _apply_dates(schedule, records, settings.moment("StatusDate"))
    if settings.text("ScheduleFromStart") == "0":
        warnings.warn(
            "The file is scheduled back from its finish. It is read forward from its start.", stacklevel=2
        )
    return schedule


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
    """Microsoft Project writes hours. Other programs write days, and mean working days."""
    text = record.text(name)
    length = 0 if text in ("", "0") else iso_minutes(text)
    if length is None or length < 0:
        raise record.error(name, "a length of time such as PT8H0M0S")
    in_days = re.search("[1-9][0-9.]*D", text) and _format(record, "DurationFormat") not in _ELAPSED_FORMATS
    return length / (DAY if in_days else minutes)


def _format(record: Record, name: str) -> int:
    return int(record.number(name, 7)) % _ESTIMATED


def _task(
    element: Element, record: Record, minutes: float, calendars: Calendars, points: dict[str, str]
) -> Task:
    elapsed = _format(record, "DurationFormat") in _ELAPSED_FORMATS
    calendar = ROUND_THE_CLOCK if elapsed else calendars.other(record.text("CalendarUID"))
    percent = min(record.number("PercentComplete", 0) / 100, 1)
    began, ended = record.moment("ActualStart"), record.moment("ActualFinish")
    if began == ended and record.text("PercentComplete") == "0":  # some programs write one date for "none"
        began = ended = None
    start = began or record.moment("Start") or record.moment("ManualStart")
    finish = ended or record.moment("Finish") or record.moment("ManualFinish")
    duration = _length(record, "Duration" if record.text("Duration") else "ManualDuration", minutes)
    if not (duration or record.text("Duration") or record.flag("Milestone")) and start and finish:
        duration = max((calendar or calendars.main).between(start, finish), 0) / minutes
    done = 1.0 if ended else percent
    actual = _length(record, "ActualDuration", minutes)
    started = bool(done or actual or began)
    remaining = 1 - done
    if started and duration and done < 1 and (actual or record.text("RemainingDuration")):
        stated = _length(record, "RemainingDuration", minutes)
        remaining = (stated if record.text("RemainingDuration") else max(duration - actual, 0)) / duration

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

    return Task(
        record.text("ID") or record.text("UID"),
        record.text("Name"),
        estimate,
        remaining=remaining,
        started=started,
        active=record.text("Active") not in ("0", "false"),
        manual=record.flag("Manual") or record.flag("ExternalTask"),
        calendar=calendar,
        start=start,
        finish=finish,
    )


def _apply_dates(schedule: Schedule, records: list[Record], status: datetime | None) -> None:
    """Apply the dates that hold tasks back, or that show a gap in them."""
    (part,), summaries = schedule.projects, {task.parent for task in schedule.tasks}
    to_do, levelled, untimed = [], [], []
    for index, (task, record) in enumerate(zip(schedule.tasks, records, strict=True)):
        task.constrain(record.choice("ConstraintType", _CONSTRAINTS, 0), record.moment("ConstraintDate"))
        if index in summaries or task.finished or not task.active:
            continue
        calendar, whole = (
            task.calendar or part.calendar,
            _length(record, "Duration", 1) or task.estimate.mode * schedule.minutes,
        )
        resume = task.start
        if task.started:
            resume = task.start and calendar.after(task.start, whole * max(1 - task.remaining, 0))
            resume = task.not_before = max(filter(None, [resume, record.moment("Resume")]), default=None)
        elif task.manual:
            task.not_before = task.start
        # Dates on a day off follow some other calendar, so they show no gap in this one.
        fitting = all(calendar.hours(date.toordinal()) for date in (task.start, task.finish) if date)
        if resume and task.finish and whole and fitting and not task.finish_not_before:
            gap = calendar.between(resume, task.finish) - whole * task.remaining
            task.gap = gap / schedule.minutes if gap > _SHORTEST_GAP_MINUTES else 0.0
        to_do.append((task, resume))
        levelled += [task] * bool(record.number("LevelingDelay", 0))
        untimed += [task] * (not (whole or record.text("Duration") or record.flag("Milestone")))

    if resumes := [resume for _, resume in to_do if resume]:
        start_early(part, [task for task, _ in to_do], min(resumes))
    if status and part.start and status > part.start:
        part.status_date = status
        late = [
            task
            for task, resume in to_do
            if resume and (task.calendar or part.calendar).between(resume, status) > 0
        ]
        warn_of(late, f"Work that was due before the status date, {status:%Y-%m-%d}, is moved up to it")
    warn_of(levelled, "Delays from resource levelling are not applied")
    warn_of(untimed, "With neither a duration nor dates, these take no time")
    warn_of(
        [task for task, _ in to_do if task.gap],
        "The stored dates span more than the duration, as after a split, so the gap counts as a delay in",
    )
    if manual := sum(task.manual and not task.started for task, _ in to_do):
        schedule.notes.append(
            f"Manually scheduled or external, so starting no earlier than stored: {counted(manual, 'task')}."
        )


def _links(
    pairs: list[tuple[Element, Record]], tasks: list[Task], minutes: float, splits: bool
) -> list[Link]:
    indices: dict[str, int] = {}
    for index, (_, record) in enumerate(pairs):
        if record.text("UID") and indices.setdefault(record.text("UID"), index) != index:
            raise record.error("UID", "a number that no other task has")
    links, dangling = [], []
    for successor, (element, owner) in enumerate(pairs):
        for child in element.iterfind("{*}PredecessorLink"):
            record = Record.of(child, f"a link into {owner.place}")
            source = indices.get(record.text("PredecessorUID"))
            # A link from another file has that file's UID, unless a task here stands in for its source.
            if source is None or (record.flag("CrossProject") and not pairs[source][1].flag("ExternalTask")):
                dangling.append(tasks[successor])
            elif not tasks[successor].finished and (
                splits or owner.flag("Summary") or not tasks[successor].started
            ):
                lag, form = record.number("LinkLag", 0, signed=True), _format(record, "LagFormat")
                calendar: Calendar | None = tasks[successor].calendar
                if form in _ELAPSED_FORMATS or calendar is ROUND_THE_CLOCK:
                    calendar = ROUND_THE_CLOCK if form in _ELAPSED_FORMATS else None
                # A lag is in percent, or else in tenths of a minute.
                amounts = (0.0, lag / 100) if form in _PERCENT_FORMATS else (lag / 10 / minutes, 0.0)
                kind = record.choice("Type", _LINK_KINDS, 1)
                links.append(Link(source, successor, kind, *amounts, calendar))
    warn_of(dangling, "Links from tasks that are not in the file are left out, into")
    return links
