"""The dates, constraints and progress in a task list."""

import re
from datetime import datetime

from ..dates import Dates
from ..numbers import Quantity
from ..table import Cell
from ..text import counted
from .columns import Columns
from .model import Link, Task
from .units import Scale

_DATED = ("start", "finish", "actual_start", "actual_finish", "not_before", "constraint_date")
_YES, _NO = "yes y true 1 x active ja oui si sí", "no n false 0 inactive nein non"
_FINISHED = ("complete", "completed", "done", "finished", "closed")
_DROPPED = ("cancelled", "canceled", "inactive", "dropped")
_CONSTRAINTS = {
    "as soon as possible": "asap",
    "start no earlier than": "snet|start on or after",
    "finish no earlier than": "fnet|finish on or after",
    "start on": "mso|must start on|mandatory start",
    "finish on": "mfo|must finish on|mandatory finish",
    "late": "alap|snlt|fnlt|as late as possible|(start|finish) (no later than|on or before)",
}


def yes_or_no(cell: Cell) -> bool:
    if cell.text.casefold() not in f"{_YES} {_NO}".split():
        raise cell.error(f"{cell.text!r} is neither yes nor no.")
    return cell.text.casefold() in _YES.split()


def read_dates(columns: Columns, tasks: list[Task], order: str | None) -> None:
    """Set the stored and actual dates and the constraints of the task of each row."""
    dates = Dates((cell.text for role in _DATED for cell in columns.peek(role)), order)

    def column(role: str, end_of_day: bool = False) -> list[datetime | None]:
        return columns.optional(role, lambda cell: dates.moment(cell, end_of_day=end_of_day))

    for task, start, finish, floor in zip(
        tasks, column("start"), column("finish", True), column("not_before"), strict=True
    ):
        task.start, task.finish, task.not_before = start, finish, floor
    for task, start, finish in zip(tasks, column("actual_start"), column("actual_finish", True), strict=True):
        task.start, task.finish = start or task.start, finish or task.finish
        task.started, task.remaining = bool(start or finish), float(not finish)
    for task, mode in zip(tasks, columns.cells("task_mode"), strict=True):
        if mode.text.casefold().startswith("manual") and task.start:
            task.manual = True
            task.constrain("start no earlier than", task.start)
    if "constraint" in columns:
        kinds = columns.optional("constraint", _constraint)
        rows = zip(tasks, kinds, column("constraint_date"), column("constraint_date", True), strict=True)
        for task, kind, morning, evening in rows:
            if kind:
                task.constrain(kind, evening if "finish" in kind else morning)


def _constraint(cell: Cell) -> str:
    text = cell.text.casefold().replace("-", " ")
    for kind, others in _CONSTRAINTS.items():
        if re.fullmatch(f"{kind}|{others}", text):
            return kind
    raise cell.error(f"{cell.text!r} is not a constraint, such as Start No Earlier Than.")


def read_progress(
    columns: Columns, tasks: list[Task], lengths: list[dict[str, Quantity]], scale: Scale
) -> None:
    """Set whether the task of each row is active, and how much of it remains."""
    shares = columns.optional("percent_complete", lambda cell: _percent(cell, columns))
    # Without the sign, a column that never exceeds 1 holds shares.
    signed = any("%" in cell.text for cell in columns.peek("percent_complete"))
    factor = 1 if signed or any(share and share > 0.01 for share in shares) else 100
    statuses = [cell.text.casefold() for cell in columns.peek("status")]
    if {*statuses} & {*_FINISHED, *_DROPPED} or {*statuses} <= {"", "not started", "in progress", "to do"}:
        columns.use("status")
    actives = columns.optional("active", yes_or_no)
    for task, share, status, active, row in zip(
        tasks, shares, statuses or [""] * len(tasks), actives, lengths, strict=True
    ):
        task.active = active is not False and status not in _DROPPED
        done = 1.0 if task.finished or status in _FINISHED else factor * (share or 0)
        task.started, task.remaining = task.started or done > 0 or status == "in progress", 1 - done
        whole = scale.amount(row["duration"]) if "duration" in row else task.estimate.mode
        if "remaining" in row and whole and not task.finished:
            task.remaining = scale.amount(row["remaining"]) / whole
            task.started |= task.remaining < 1


def _percent(cell: Cell, columns: Columns) -> float:
    share = columns.numbers.percent(cell)
    if not 0 <= share <= 1:
        raise cell.error(f"{cell.text!r} is not between 0% and 100%.")
    return share


def hold_unlinked(tasks: list[Task], links: list[Link]) -> list[str]:
    """A task that no link drives, yet starts after the first, was put there on purpose."""
    first = min((task.start for task in tasks if task.start and task.active), default=None)
    driven, summaries = {link.successor for link in links}, {task.parent for task in tasks}
    for index, task in enumerate(tasks):
        if task.parent in driven:
            driven.add(index)
    held = [
        task
        for index, task in enumerate(tasks)
        if index not in driven
        and index not in summaries
        and not task.started
        and not task.not_before
        and first
        and task.start
        and task.start.date() > first.date()
    ]
    for task in held:
        task.not_before = task.start
    if held:
        return [f"With no predecessor, so starting no earlier than stored: {counted(len(held), 'task')}."]
    return []
