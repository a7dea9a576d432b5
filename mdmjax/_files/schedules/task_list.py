"""A table of tasks, in text or in a workbook, with their links and either one duration or three."""

import dataclasses
import re

from ..numbers import ELAPSED, Quantity
from ..sheets import read_sheet
from ..table import Options, Row
from .calendar import ROUND_THE_CLOCK, Calendar
from .columns import LENGTHS, Columns
from .model import Estimate, Link, Part, Schedule, Task, by_project, check_tasks, warn_of
from .outline import read_outline
from .predecessors import id_key
from .ranges import read_crashing, read_probabilities
from .table_links import index_ids, links_of, read_entries, read_links
from .table_progress import hold_unlinked, read_dates, read_progress, yes_or_no
from .units import Scale, is_given, read_estimate
from .vocabulary import POINTS, TaskHeadings

_ADVICE = (
    "Expected id, name, predecessors, and either optimistic, most_likely and pessimistic, or duration. Name "
    "yours by heading or by number, as in: --column id=Nr --column predecessors=4 --column duration=3."
)


def read_task_list(data: bytes, options: Options, calendar: Calendar) -> Schedule:
    headings = TaskHeadings(options)
    sheet = read_sheet(data, options, headings.score)
    columns = Columns(sheet, options)
    linked = "predecessors" in columns or "successors" in columns
    link_sheet = _sheet_of_links(data, options) if sheet.name and not linked else None
    _check_roles(columns, linked or link_sheet is not None)
    labels = zip(*(columns.peek(role) for role in ("project", "id", "name") if role in columns), strict=True)
    check_tasks(len({tuple(cell.text for cell in cells) for cells in labels}))

    lengths = columns.quantities(LENGTHS, Scale("days", calendar))
    scale = Scale.of(
        (row[role] for row in lengths for role in (*POINTS, "duration") if role in row), calendar
    )
    projects = _project_names(columns)
    by_row = [
        Task(own.text or name.text, name.text, Estimate.certain(0), project=projects[project.text])
        for own, name, project in zip(*map(columns.cells, ("id", "name", "project")), strict=True)
    ]
    if _timed_by_dates(columns):
        columns.required |= {"start", "finish"}
    read_dates(columns, by_row, options.date_order)
    timed = _read_durations(columns, by_row, lengths, scale)
    read_progress(columns, by_row, lengths, scale)
    read_probabilities(columns, by_row)
    read_crashing(columns, by_row, lengths, scale)

    task_of_row, rows = _merge_repeated_rows(columns, by_row, timed)
    tasks = [by_row[row] for row in rows]
    source, titles = _classify_rows(columns, tasks, rows, timed)
    notes = [*sheet.notes, *[f"The outline is read from {source}."] * bool(source)]
    if link_sheet is None:
        links = read_links(columns, scale, tasks, task_of_row)
    else:
        links = _read_sheet_of_links(link_sheet, scale, tasks)
    notes += hold_unlinked(tasks, links)
    for link in links:
        if link.predecessor in titles:
            title = tasks[link.predecessor]
            raise ValueError(
                f"a link comes from {title.name or title.id!r}, which has no duration. If it is a summary, "
                "indent its tasks or add a column of outline levels."
            )
    links = [link for link in links if not tasks[link.successor].finished]

    units = {quantity.unit for row in lengths for quantity in row.values() if quantity.value}
    if units - {None, scale.unit} or scale.unit != "days" or any(link.lag for link in links):
        notes.append(f"Lengths are in {scale.unit}; {scale}.")
    if not any(units):
        notes.append("The durations state no unit, so they count as working days.")
    main = ROUND_THE_CLOCK if scale.unit.startswith(ELAPSED) else calendar
    groups = by_project(tasks)
    parts = [_part(name, main, groups[k]) for k, name in enumerate(filter(None, projects))]
    return Schedule(
        tasks,
        links,
        parts or [_part("", main, tasks)],
        scale.unit,
        scale.minutes(scale.unit),
        notes + columns.account(),
    )


def _timed_by_dates(columns: Columns) -> bool:
    return not any(role in columns for role in ("most_likely", "duration", "remaining"))


def _check_roles(columns: Columns, linked: bool) -> None:
    ranged = "optimistic" in columns or "pessimistic" in columns
    found = {
        "id": any(role in columns for role in ("id", "name", "wbs")),
        "predecessors": linked,
        "duration": not _timed_by_dates(columns) or ("start" in columns and "finish" in columns),
        **{role: role in columns for role in ("optimistic", "pessimistic") if ranged},
    }
    if missing := [role for role in found if not found[role]]:
        header = columns.table.header
        raise ValueError(
            f"the header has no column for {' or '.join(missing)}: row {header.number} reads "
            f"{', '.join(header.filled)[:200]!r}. {_ADVICE}"
        )


def _project_names(columns: Columns) -> dict[str, int]:
    """The number of each name. Rows that name no project belong to the first."""
    names = dict.fromkeys(cell.text for cell in columns.peek("project") if cell.text)
    return {"": 0} | {name: number for number, name in enumerate(names)}


def _part(name: str, calendar: Calendar, tasks: list[Task]) -> Part:
    starts = [task.start for task in tasks if task.start and task.active]
    finishes = [task.finish for task in tasks if task.finish and task.active]
    stored = any(task.finish and task.active and not task.finished for task in tasks)
    return Part(name, calendar, min(starts, default=None), None, max(finishes) if stored else None)


def _read_durations(
    columns: Columns, tasks: list[Task], lengths: list[dict[str, Quantity]], scale: Scale
) -> list[bool]:
    """Set each row's estimate, and return which rows have one."""
    points = {role: columns.cells(role) for role in POINTS if role in columns}
    by_dates = _timed_by_dates(columns)
    timed = []
    for index, (task, row) in enumerate(zip(tasks, lengths, strict=True)):
        middle = row.get("duration") or row.get("most_likely") or row.get("remaining")
        mode = scale.amount(middle) if middle else None
        if by_dates and task.start and task.finish and task.start <= task.finish:
            mode = scale.working.between(task.start, task.finish) / scale.minutes(scale.unit)
        timed.append(mode is not None)
        if mode is not None:
            cells = {role: column[index] for role, column in points.items()}
            task.estimate = read_estimate(cells, row, mode, scale, columns.numbers)
            used = [row[role] for role in POINTS if role in row] + [middle] * ("most_likely" not in row)
            calendars = [scale.calendar(quantity.unit) for quantity in used if quantity and quantity.value]
            if any(calendar is not calendars[0] for calendar in calendars):
                raise next(iter(cells.values())).error("this row mixes elapsed time with working time.")
            task.calendar = next(iter(calendars), None)
    return timed


def _merge_repeated_rows(
    columns: Columns, by_row: list[Task], timed: list[bool]
) -> tuple[list[int], list[int]]:
    """Each row's task, and each task's first row. Some lists repeat a task for each of its predecessors."""
    firsts: dict[tuple[int, str], int] = {}
    task_of_row: list[int] = []
    rows: list[int] = []
    links = columns.peek("predecessors")
    for row, task in enumerate(by_row):
        first = firsts.setdefault((task.project, id_key(task.id)), row)
        same = task.name in ("", by_row[first].name) and (
            not timed[row] or task.estimate == by_row[first].estimate
        )
        if first != row and "id" in columns and task.id and same and links and is_given(links[row]):
            task_of_row.append(task_of_row[first])
        else:
            task_of_row.append(len(rows))
            rows.append(row)
    return task_of_row, rows


def _classify_rows(
    columns: Columns, tasks: list[Task], rows: list[int], timed: list[bool]
) -> tuple[str, set[int]]:
    """Find the summaries and the rows that are no work, and check that all the others are whole.

    Return what showed the outline, and the rows that are only titles.
    """
    types = [cell.text.casefold() for cell in columns.cells("activity_type")]
    milestones, marked = columns.optional("milestone", yes_or_no), columns.optional("summary", yes_or_no)
    flagged = [bool(marked[row]) or types[row] in ("summary", "group", "phase") for row in rows]
    source = read_outline(columns, tasks, rows, flagged)
    summaries = {task.parent for task in tasks}
    ids, links = columns.peek("id"), columns.peek("predecessors")
    lengths = (
        columns.peek("most_likely")
        or columns.peek("duration")
        or columns.peek("remaining")
        or columns.peek("finish")
    )
    seen: dict[tuple[int, str], int] = {}
    idle, titles = [], set()
    for index, (task, row) in enumerate(zip(tasks, rows, strict=True)):
        if index in summaries or not task.active:
            continue
        point = milestones[row] or "milestone" in types[row]
        linked = links and is_given(links[row])
        undated = _timed_by_dates(columns) and not (task.start or task.finish)
        title = not (timed[row] or point or linked) and (undated or len(columns.table.rows[row].filled) == 1)
        titles |= {index} if title else set()
        if title or re.fullmatch("level of effort|wbs summary|hammock", types[row]):
            task.active = False
            idle.append(task)
            continue
        if not timed[row] and not point:
            if _timed_by_dates(columns):
                raise lengths[row].error(
                    "with no column of durations, a task needs a start and a later finish."
                )
            given = f"{lengths[row].text!r} is not a number" if lengths[row].text else "the cell is empty"
            raise lengths[row].error(
                f"{given}; expected a length of time such as 12 or 7.5, or 0 for a milestone."
            )
        if point and _timed_by_dates(columns):
            task.estimate = Estimate.certain(0)
        if ids and not ids[row].text:
            raise ids[row].error("the cell is empty. Give the activity an id, or delete the row.")
        if ids and (first := seen.setdefault((task.project, id_key(task.id)), row)) != row:
            raise ids[row].error(f"{task.id!r} is already the id of row {ids[first].row}. Ids must differ.")
    warn_of([task for task in idle if task.id], "Titles, and rows that only span other work, are left out")
    return source, titles


def _sheet_of_links(data: bytes, options: Options) -> Columns | None:
    """Primavera exports the links as a sheet of their own, with one to a row."""
    options = dataclasses.replace(options, sheet=None, columns={})
    headings = TaskHeadings(options)

    def score(rows: list[Row]) -> int:
        return int(any({"predecessors", "successors"} <= set(headings.roles(row)) for row in rows))

    sheet = read_sheet(data, options, score)
    return Columns(sheet, options) if score(sheet.rows[:5]) else None


def _read_sheet_of_links(columns: Columns, scale: Scale, tasks: list[Task]) -> list[Link]:
    ids = index_ids([task.id for task in tasks], tasks, list(range(len(tasks))))[:1] * len(columns.table.rows)
    successors = read_entries(columns, "successors", ids)[0]
    for cell, entries in zip(columns.peek("successors"), successors, strict=True):
        if len(entries) != 1:
            raise cell.error("a row of the sheet of links must name one successor.")
    entries_in = read_entries(columns, "predecessors", ids)
    return links_of(columns, scale, "predecessors", entries_in, [entries[0].task for entries in successors])
