"""A second table that gives a schedule's activities their ranges, and what shortening them costs."""

import dataclasses
import math
import re

from ..numbers import ELAPSED, Quantity, match_quantity
from ..sheets import read_sheet
from ..table import Cell, Options, Row
from ..text import counted
from .calendar import ROUND_THE_CLOCK
from .columns import LENGTHS, Columns
from .model import Schedule, Task
from .predecessors import id_key
from .units import Scale, is_given, read_estimate
from .vocabulary import POINTS, TaskHeadings


def read_probabilities(columns: Columns, tasks: list[Task]) -> None:
    """Set the chance that each row's task happens. A bare number is a share, unless the heading has %."""
    cells = [
        (task, cell) for task, cell in zip(tasks, columns.cells("probability"), strict=True) if is_given(cell)
    ]
    for task, cell in cells:
        percent = cell.text.endswith("%") or re.search("%|percent", cell.column, re.IGNORECASE)
        number = cell._replace(text=cell.text.removesuffix("%").strip())
        if (match := match_quantity(number.text)) and not match["unit"]:
            task.probability = columns.numbers.signed(number).value / (100 if percent else 1)
        if not match or match["unit"] or not 0 <= task.probability <= 1:
            raise cell.error(
                f"{cell.text!r} is not a probability, such as 0.3 or 30%. If the column holds something "
                "else, pass: --column probability="
            )


def read_crashing(
    columns: Columns, tasks: list[Task], lengths: list[dict[str, Quantity]], scale: Scale
) -> None:
    """Set the price of a unit of time off the task of each row, and the most that can come off."""

    def money(cell: Cell) -> float:
        return columns.numbers.duration(cell._replace(text=cell.text.strip("$€£¥ "))).value

    heading = next((cell.column.casefold() for cell in columns.peek("crash_cost")), "")
    per = re.search("day|week", heading)
    units = scale.minutes(scale.unit) / scale.minutes(f"{per[0]}s") if per else 1
    # Beside a crash duration, a cost that is not per unit is the total at that duration.
    totals = "crash_duration" in columns and "per" not in heading
    normals = columns.optional("normal_cost", money) if totals else [None] * len(tasks)
    for task, cost, normal, row in zip(
        tasks, columns.optional("crash_cost", money), normals, lengths, strict=True
    ):
        if "crash_duration" in row:
            task.crash_limit = max(task.estimate.mode - scale.amount(row["crash_duration"]), 0)
        if "crash_limit" in row:
            task.crash_limit = scale.amount(row["crash_limit"])
        if cost and not totals:
            task.crash_cost = cost * units
        elif cost and task.crash_limit and cost > (normal or 0):
            task.crash_cost = (cost - (normal or 0)) / task.crash_limit


def apply_ranges(schedule: Schedule, data: bytes, options: Options) -> None:
    """Give the activities that the table names, by id or else by name, its estimates."""
    options = dataclasses.replace(options, sheet=None, columns={})
    headings = TaskHeadings(options)

    def score(rows: list[Row]) -> int:
        wanted = {"optimistic", "pessimistic", "crash_cost", "crash_limit", "probability"}
        return max((len(wanted & set(headings.roles(row))) for row in rows), default=0)

    sheet = read_sheet(data, options, score)
    columns = Columns(sheet, options)
    ranged = [role in columns for role in ("optimistic", "pessimistic")]
    if (
        not ("id" in columns or "name" in columns)
        or not score([columns.table.header])
        or ranged[0] != ranged[1]
    ):
        raise ValueError(
            f"a table of ranges needs the columns id, optimistic and pessimistic, but row "
            f"{columns.table.header.number} reads {', '.join(columns.table.header.filled)[:200]!r}."
        )
    calendar = schedule.projects[0].calendar
    scale = Scale(schedule.unit, calendar, *[schedule.minutes] * (schedule.unit == "days"))
    tasks = _named_tasks(schedule, columns)
    roles = tuple(role for role in LENGTHS if role not in ("duration", "remaining"))
    lengths = columns.quantities(roles, dataclasses.replace(scale, unit="days"))
    points = {role: columns.cells(role) for role in POINTS if role in columns}
    changed = 0
    for index, (task, row) in enumerate(zip(tasks, lengths, strict=True)):
        if task.calendar is ROUND_THE_CLOCK:
            row = {
                role: q._replace(unit=ELAPSED + (q.unit or scale.unit).removeprefix(ELAPSED))
                for role, q in row.items()
            }
        cells = {role: column[index] for role, column in points.items()}
        if any(map(is_given, cells.values())):
            estimate = read_estimate(cells, row, task.estimate.mode, scale, columns.numbers)
            changed += not math.isclose(estimate.mode, task.estimate.mode)
            task.estimate = estimate
    read_probabilities(columns, tasks)
    read_crashing(columns, tasks, lengths, scale)
    columns.account()
    schedule.notes.append(f"The table of ranges covers {counted(len(tasks), 'activity')}.")
    if changed:
        schedule.notes.append(f"Its most likely duration replaces the file's own for {changed:,} of them.")


def _named_tasks(schedule: Schedule, columns: Columns) -> list[Task]:
    role = "id" if "id" in columns else "name"
    known: dict[str, list[int]] = {}
    for index, task in enumerate(schedule.tasks):
        for label in {id_key(task.id), id_key(task.name if role == "name" else task.id)}:
            known.setdefault(label, []).append(index)
    summaries = {task.parent for task in schedule.tasks}
    rows: dict[int, int] = {}
    for cell, project in zip(columns.cells(role), columns.cells("project"), strict=True):
        found = [
            index
            for index in known.get(id_key(cell.text), [])
            if project.text in ("", schedule.projects[schedule.tasks[index].project].name)
        ]
        if len(found) != 1:
            count = "several activities have" if found else "no activity has"
            raise cell.error(f"{count} the {role} {cell.text!r}." + " Add a column: project." * bool(found))
        if found[0] in summaries:
            raise cell.error(f"{cell.text!r} is a summary. Give ranges to the activities under it.")
        if rows.setdefault(found[0], cell.row) != cell.row:
            raise cell.error(f"{cell.text!r} already has a range in row {rows[found[0]]}.")
    return [schedule.tasks[index] for index in rows]
