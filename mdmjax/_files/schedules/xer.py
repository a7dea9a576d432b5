"""Primavera P6's XER format: tab-separated tables, named as in Oracle's data map guide."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache

from ..dates import SPREADSHEET_EPOCH, clock_minutes
from ..headings import heading_key
from ..text import counted, listed
from .calendar import FIVE_DAYS, ROUND_THE_CLOCK, Calendar, Hours, hours_of
from .model import Estimate, Link, Part, Schedule, Task, warn_of
from .record import Record
from .vocabulary import POINTS, ROLES

_NEEDED = {
    "PROJECT": ("proj_id",),
    "TASK": ("task_id", "proj_id", "target_drtn_hr_cnt"),
    "TASKPRED": ("task_id", "pred_task_id", "pred_type"),
    "CALENDAR": ("clndr_id",),
    "SCHEDOPTIONS": ("proj_id",),
    "UDFTYPE": (),
}
_CONSTRAINTS = {
    "": "as soon as possible",
    "CS_MSOA": "start no earlier than",
    "CS_MEOA": "finish no earlier than",
    "CS_MSO": "start on",
    "CS_MANDSTART": "start on",
    "CS_MEO": "finish on",
    "CS_MANDFIN": "finish on",
}
_SPANNING_TYPES = ("TT_LOE", "TT_WBS")
# In a calendar's text, a weekday from Sunday is `(0||2()(...))`, an exception `(0||0(d|45519)(...))`, and
# a period within either `(s|08:00|f|12:00)`, with its two times in any order.
_CALENDAR_ITEM = re.compile(
    r"\|\|(?P<weekday>[1-7])\(\)|\(d\|(?P<serial>[0-9]{1,6})\)"
    r"|\((?P<first>[sf])\|(?P<one>[^|()]*)\|[sf]\|(?P<two>[^|()]*)\)"
)

Tables = dict[str, list[Record]]


def is_xer(data: bytes) -> bool:
    return b"ERMHDR" in data[:40].replace(b"\0", b"")


def read_xer(text: str) -> Schedule:
    tables = _tables(text)
    calendar_of = _calendars(tables["CALENDAR"])
    spanning = [record for record in tables["TASK"] if record.text("task_type") in _SPANNING_TYPES]
    records = [record for record in tables["TASK"] if record.text("task_type") not in _SPANNING_TYPES]
    if not records:
        raise ValueError("this XER file has no activities. Export a project, and not resources or roles.")

    # Days are counted on the calendar that most activities follow, which need not be the default one.
    usage = Counter((record.text("proj_id"), record.text("clndr_id")) for record in records)
    usual = {project: calendar for (project, calendar), _ in reversed(usage.most_common())}
    projects = [record for record in tables["PROJECT"] if record.text("proj_id") in usual]
    parts = [_part(record, calendar_of(usual[record.text("proj_id")])) for record in projects]
    numbers = {record.text("proj_id"): number for number, record in enumerate(projects)}
    main = usage.most_common(1)[0][0][1]
    hours = (
        next((r.number("day_hr_cnt", 8) for r in tables["CALENDAR"] if r.text("clndr_id") == main), 8) or 8
    )

    tasks = []
    for record in records:
        if record.text("proj_id") not in numbers:
            raise record.error("proj_id", "a project in the table PROJECT")
        task = _task(record, hours)
        task.project = numbers[record.text("proj_id")]
        if record.text("clndr_id") != usual[record.text("proj_id")]:
            task.calendar = calendar_of(record.text("clndr_id"))
        for kind, date in (("cstr_type", "cstr_date"), ("cstr_type2", "cstr_date2")):
            task.constrain(_CONSTRAINTS.get(record.text(kind), "late"), record.moment(date))
        if task.started:
            task.not_before = record.moment("resume_date")
        elif external := record.moment("external_early_start_date"):
            task.constrain("start no earlier than", external)
        tasks.append(task)

    left_out = {record.text("task_id") for record in spanning}
    schedule = Schedule(
        tasks, _links(tables, records, tasks, parts, hours, left_out), parts, minutes=60 * hours
    )
    schedule.notes.append(f"Read as Primavera XER, in which a day has {hours:g} hours of work.")
    if spanning:
        schedule.notes.append(
            "Left out, as they only span other work: "
            f"{counted(len(spanning), 'level-of-effort or WBS activity')}."
        )
    if any(record.flag("sched_progress_override") for record in tables["SCHEDOPTIONS"]):
        schedule.notes.append(
            "Progress override is on, so work that has started no longer waits for its links."
        )
    _pin_linked_projects(schedule, projects)
    keys = {key for role in POINTS for key in ROLES[role].split()}
    labels = [record.text("udf_type_label") for record in tables["UDFTYPE"]]
    if ranges := [label for label in labels if heading_key(label) in keys]:
        warnings.warn(
            f"The user fields {listed(ranges)} are not read. Give them as a table of ranges.", stacklevel=2
        )
    return schedule


def _tables(text: str) -> Tables:
    tables: Tables = {name: [] for name in _NEEDED}
    name, fields = "", list[str]()
    for number, line in enumerate(text.split("\n"), start=1):
        tag, _, rest = line.partition("\t")
        if tag.strip() == "%E":
            return tables
        if tag == "%T":
            name, fields = rest.strip(), []
        elif name in tables and tag == "%F":
            fields = [field.strip() for field in rest.split("\t")]
            if missing := [field for field in _NEEDED[name] if field not in fields]:
                raise ValueError(f"line {number}: the table {name} has no field {missing[0]}.")
        elif name in tables and line.strip():
            values = rest.split("\t")  # empty ones at the end may be left off
            needed = max((fields.index(field) + 1 for field in _NEEDED[name] if field in fields), default=0)
            if tag != "%R" or len(values) < needed or any(values[len(fields) :]) or not fields:
                raise ValueError(
                    f"line {number} is not a row of the {len(fields)} fields of {name}. The file is damaged."
                )
            tables[name].append(Record(dict(zip(fields, values, strict=False)), f"line {number}"))
    raise ValueError("this XER file is cut short: it has no closing %E line. Export it again.")


def _calendars(records: list[Record]) -> Callable[[str], Calendar]:
    by_id = {record.text("clndr_id"): record for record in records}

    @cache
    def calendar_of(key: str) -> Calendar:
        record = by_id.get(key, Record({}, ""))
        week, exceptions = _days(record)
        # A project's calendar has a week of its own, and inherits holidays.
        base_week, inherited = _days(by_id.get(record.text("base_clndr_id"), Record({}, "")))
        name = record.text("clndr_name") or key
        if not any(week) and not any(base_week):
            warnings.warn(
                f"The file gives no hours for the calendar {name!r}, so a five-day week is used.",
                stacklevel=2,
            )
        week = next(filter(any, (week, base_week, FIVE_DAYS.week)))
        return Calendar(week, name=name).with_exceptions(inherited | exceptions)

    return calendar_of


def _days(record: Record) -> tuple[tuple[Hours, ...], dict[int, Hours]]:
    week: list[list[tuple[float, float]]] = [[] for _ in range(7)]
    exceptions: dict[int, list[tuple[float, float]]] = {}
    periods: list[tuple[float, float]] = []
    for item in _CALENDAR_ITEM.finditer(record.text("clndr_data")):
        if item["weekday"]:
            periods = week[(int(item["weekday"]) - 2) % 7]
        elif item["serial"]:
            periods = exceptions.setdefault(SPREADSHEET_EPOCH.toordinal() + int(item["serial"]), [])
        elif item["one"] or item["two"]:
            one, two = clock_minutes(item["one"]), clock_minutes(item["two"])
            if one is None or two is None:
                raise ValueError(f"{record.place}: the calendar has the hours {item[0][:40]!r}.")
            periods.append((one, two) if item["first"] == "s" else (two, one))
    return tuple(map(hours_of, week)), {day: hours_of(periods) for day, periods in exceptions.items()}


def _part(record: Record, calendar: Calendar) -> Part:
    start, status = record.moment("plan_start_date"), record.moment("last_recalc_date")
    name = record.text("proj_short_name") or record.text("proj_id")
    under_way = status and not (start and status <= start)
    return Part(name, calendar, start, status if under_way else None, record.moment("scd_end_date"))


def _task(record: Record, hours: float) -> Task:
    status = record.text("status_code")
    started = status in ("TK_Active", "TK_Complete")
    planned = record.number("target_drtn_hr_cnt", 0)
    left = 0.0 if status == "TK_Complete" else record.number("remain_drtn_hr_cnt", planned)
    whole = (planned or left) if started else left
    starts = ("act_start_date",) if started else ("restart_date", "early_start_date", "target_start_date")
    finishes = ("act_end_date", "reend_date", "early_end_date", "target_end_date")
    return Task(
        record.text("task_code") or record.text("task_id"),
        record.text("task_name"),
        Estimate.certain(whole / hours),
        remaining=left / whole if whole else float(status != "TK_Complete"),
        started=started,
        start=next(filter(None, map(record.moment, starts)), None),
        finish=next(filter(None, map(record.moment, finishes)), None),
    )


def _links(
    tables: Tables,
    records: list[Record],
    tasks: list[Task],
    parts: list[Part],
    hours: float,
    left_out: set[str],
) -> list[Link]:
    indices: dict[str, int] = {}
    for index, record in enumerate(records):
        if indices.setdefault(record.text("task_id"), index) != index:
            raise record.error("task_id", "a number that no other activity has")
    options = {record.text("proj_id"): record for record in tables["SCHEDOPTIONS"]}
    links, dangling = [], []
    for record in tables["TASKPRED"]:
        kind = record.text("pred_type").removeprefix("PR_")[:2]
        if kind not in ("FS", "SS", "FF", "SF"):
            raise record.error("pred_type", "PR_FS, PR_SS, PR_FF or PR_SF")
        i, j = indices.get(record.text("pred_task_id")), indices.get(record.text("task_id"))
        if j is None or record.text("pred_task_id") in left_out:
            continue
        if i is None:
            dangling.append(tasks[j])
            continue
        settings = options.get(records[j].text("proj_id"), Record({}, ""))
        # With progress override, work that has started no longer waits for its predecessors.
        if settings.flag("sched_progress_override") and (
            tasks[j].finished or (tasks[j].started and kind[1] == "S")
        ):
            continue
        calendar = {
            "rcal_Successor": tasks[j].calendar,
            "rcal_24Hour": ROUND_THE_CLOCK,
            "rcal_ProjDefault": None,
        }.get(settings.text("sched_calendar_on_relationship_lag"), tasks[i].calendar)
        links.append(Link(i, j, kind, record.number("lag_hr_cnt", 0, signed=True) / hours, calendar=calendar))
    warn_of(dangling, "Links from activities that are not in the file are left out, into")
    return links


def _pin_linked_projects(schedule: Schedule, projects: list[Record]) -> None:
    """Of a project that was not exported, the file holds only the ends of links, and not what drives them."""
    exported = [number for number, record in enumerate(projects) if record.flag("export_flag")]
    for number, part in enumerate(schedule.projects):
        if exported and number not in exported:
            part.start = part.status_date = None
            for task in schedule.tasks:
                if task.project == number and task.start and not task.started:
                    task.constrain("start no earlier than", task.start)
            schedule.notes.append(
                f"The project {part.name!r} was not exported whole, so its activities start no "
                "earlier than stored."
            )
