"""Primavera P6's XER format: tab-separated tables, named as in Oracle's data map guide."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping

from ..headings import heading_key
from ..text import counted, listed
from .calendar import ROUND_THE_CLOCK, Calendar
from .model import Estimate, Link, Part, Schedule, Task, by_project, check_tasks, start_early, warn_of
from .record import Record
from .vocabulary import POINTS, ROLES
from .xer_calendars import read_calendars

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

Tables = dict[str, list[Record]]


def is_xer(data: bytes) -> bool:
    return b"ERMHDR" in data[:40].replace(b"\0", b"")


def read_xer(text: str) -> Schedule:
    tables = _tables(text)
    check_tasks(len(tables["TASK"]))
    options = defaultdict(
        lambda: Record({}, ""), {row.text("proj_id"): row for row in tables["SCHEDOPTIONS"]}
    )
    calendar_of = read_calendars(tables["CALENDAR"])
    spanning = [record for record in tables["TASK"] if record.text("task_type") in _SPANNING_TYPES]
    records = [record for record in tables["TASK"] if record.text("task_type") not in _SPANNING_TYPES]
    if not records:
        raise ValueError("this XER file has no activities. Export a project, and not resources or roles.")

    # Days are counted on the calendar that most activities follow, which need not be the default one.
    usage = Counter((record.text("proj_id"), record.text("clndr_id")) for record in records)
    usual = {project: calendar for (project, calendar), _ in reversed(usage.most_common())}
    projects = [record for record in tables["PROJECT"] if record.text("proj_id") in usual]
    parts = [
        _part(record, calendar_of(usual[record.text("proj_id")]), options[record.text("proj_id")])
        for record in projects
    ]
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
        settings = options[record.text("proj_id")]
        if task.started:
            task.not_before, task.finish_not_before = record.moment("resume_date"), None
        elif _follows_other_projects(settings) and (external := record.moment("external_early_start_date")):
            task.constrain("start no earlier than", external)
        if settings.flag("sched_use_expect_end_flag") and not task.finished:
            task.expected_finish = record.moment("expect_end_date")
        tasks.append(task)

    groups = by_project(tasks)
    for number, (record, part) in enumerate(zip(projects, parts, strict=True)):
        own, status = groups[number], record.moment("last_recalc_date")
        # Work under way resumes at the data date, even if that is before the planned start.
        if status and (any(task.started for task in own) or not part.start or status > part.start):
            start_early(part, own, status)
            part.status_date = status

    def lag_calendar(predecessor: Task, successor: Task) -> Calendar:
        project = projects[successor.project]
        rule = options[project.text("proj_id")].text("sched_calendar_on_relationship_lag")
        if rule == "rcal_24Hour":
            return ROUND_THE_CLOCK
        if rule == "rcal_ProjDefault" and project.text("clndr_id"):
            return calendar_of(project.text("clndr_id"))
        task = successor if rule in ("rcal_Successor", "rcal_ProjDefault") else predecessor
        return task.calendar or parts[task.project].calendar

    left_out = {record.text("task_id") for record in spanning}
    links = _links(tables["TASKPRED"], records, tasks, options, hours, left_out)
    links = [link._replace(calendar=lag_calendar(tasks[link[0]], tasks[link[1]])) for link in links]
    schedule = Schedule(tasks, links, parts, minutes=60 * hours)
    schedule.notes.append(f"Read as Primavera XER, in which a day has {hours:g} hours of work.")
    if spanning:
        schedule.notes.append(
            "Left out, as they only span other work: "
            f"{counted(len(spanning), 'level-of-effort or WBS activity')}."
        )
    rules = {
        "Progress override is on, so work that has started no longer waits for its links.": _overrides,
        "Actual dates are used, so finished work no longer passes on a wait.": _uses_actual_dates,
        "Links with other projects are ignored, as the file sets.": lambda row: (
            not _follows_other_projects(row)
        ),
    }
    schedule.notes += [text for text, holds in rules.items() if any(map(holds, tables["SCHEDOPTIONS"]))]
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


def _overrides(settings: Record) -> bool:
    return settings.flag("sched_progress_override")


def _uses_actual_dates(settings: Record) -> bool:
    return settings.text("sched_retained_logic") == "N" and not _overrides(settings)


def _follows_other_projects(settings: Record) -> bool:
    return settings.text("sched_outer_depend_type") != "SD_None"


def _part(record: Record, calendar: Calendar, settings: Record) -> Part:
    return Part(
        record.text("proj_short_name") or record.text("proj_id"),
        calendar,
        start=record.moment("plan_start_date"),
        finish=record.moment("scd_end_date"),
        retained_ends="F" if settings.text("sched_lag_early_start_flag") == "N" else "SF",
        future_actuals=_uses_actual_dates(settings),
    )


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
        record.text("task_name").replace('""', '"'),
        Estimate.certain(whole / hours),
        remaining=left / whole if whole else float(status != "TK_Complete"),
        started=started,
        opens_work=record.text("task_type") != "TT_FinMile",
        start=next(filter(None, map(record.moment, starts)), None),
        finish=next(filter(None, map(record.moment, finishes)), None),
    )


def _links(
    rows: list[Record],
    records: list[Record],
    tasks: list[Task],
    options: Mapping[str, Record],
    hours: float,
    left_out: set[str],
) -> list[Link]:
    indices: dict[str, int] = {}
    for index, record in enumerate(records):
        if indices.setdefault(record.text("task_id"), index) != index:
            raise record.error("task_id", "a number that no other activity has")
    links, dangling = [], []
    for record in rows:
        kind = record.text("pred_type").removeprefix("PR_")[:2]
        if kind not in ("FS", "SS", "FF", "SF"):
            raise record.error("pred_type", "PR_FS, PR_SS, PR_FF or PR_SF")
        i, j = indices.get(record.text("pred_task_id")), indices.get(record.text("task_id"))
        if j is None or record.text("pred_task_id") in left_out:
            continue
        settings, after = options[records[j].text("proj_id")], tasks[j]
        foreign = i is None or tasks[i].project != after.project
        overridden = _overrides(settings) and (after.finished or (after.started and kind[1] == "S"))
        if (
            overridden
            or (after.finished and _uses_actual_dates(settings))
            or (foreign and not _follows_other_projects(settings))
        ):
            continue
        if i is None:
            dangling.append(after)
        else:
            links.append(Link(i, j, kind, record.number("lag_hr_cnt", 0, signed=True) / hours))
    warn_of(dangling, "Links from activities that are not in the file are left out, into")
    return links


def _pin_linked_projects(schedule: Schedule, projects: list[Record]) -> None:
    """Of a project that was not exported, the file holds only the ends of links, and not what drives them."""
    exported = {number for number, record in enumerate(projects) if record.flag("export_flag")}
    groups = by_project(schedule.tasks)
    for number, part in enumerate(schedule.projects):
        if exported and number not in exported:
            part.start = part.status_date = None
            for task in groups[number]:
                if task.start and not task.started:
                    task.constrain("start no earlier than", task.start)
            schedule.notes.append(
                f"The project {part.name!r} was not exported whole, so its activities start no "
                "earlier than stored."
            )
