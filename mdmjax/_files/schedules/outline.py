"""Which rows of a task list are summaries of which others."""

import re
import warnings
from collections.abc import Iterator

from ..table import Cell
from .columns import Columns
from .model import Task, parents_by_level, warn_of
from .predecessors import id_key
from .table_links import index_ids
from .units import is_given

_LEAST_INDENT = 2  # one space is more often a slip
_ROUNDING = 1.01
_LONGEST_UNMARKED_SUMMARY = 200
Parents = list[int | None]


def read_outline(columns: Columns, tasks: list[Task], rows: list[int], flagged: list[bool]) -> str:
    """Set each task's parent, and return what showed the outline. `rows` has each task's first row."""
    for source, parents, certain in _candidates(columns, tasks, rows, flagged):
        if all(parent is None for parent in parents):
            continue
        short = [
            (tasks[parent], task)
            for task, parent in zip(tasks, parents, strict=True)
            if parent is not None
            and task.calendar is None
            and task.active
            and 0 < _ROUNDING * tasks[parent].estimate.mode < task.estimate.mode
        ]
        if short and not certain:
            summary, part = (task.name or task.id for task in short[0])
            warnings.warn(
                f"No outline is read from {source}, since {summary!r} would be a summary that is shorter "
                f"than its part {part!r}. If it is one, empty its duration.",
                stacklevel=2,
            )
            continue
        for task, parent in zip(tasks, parents, strict=True):
            task.parent = parent
        return source
    warn_of(
        [task for index, task in enumerate(tasks) if _spans_the_rows_below(tasks, index)],
        "No outline shows the summaries, so add a column of outline levels if these, which span the rows "
        "below them, are not activities",
    )
    return ""


def _spans_the_rows_below(tasks: list[Task], index: int) -> bool:
    start, finish = tasks[index].start, tasks[index].finish
    spans = []
    for task in tasks[index + 1 : index + _LONGEST_UNMARKED_SUMMARY]:
        if not (
            start and finish and task.start and task.finish and start <= task.start and task.finish <= finish
        ):
            break
        spans.append((task.start, task.finish))
    return len(set(spans)) > 1 and (min(spans)[0], max(end for _, end in spans)) == (start, finish)


def _candidates(
    columns: Columns, tasks: list[Task], rows: list[int], flagged: list[bool]
) -> Iterator[tuple[str, Parents, bool]]:
    """Each sign of an outline, the parents that it gives, and whether it can mean nothing else."""
    if "level" in columns:
        heading = columns.peek("level")[0].column
        levels = columns.optional("level", _level)
        top = min((level for level in levels if level is not None), default=0)
        filled = [top if (level := levels[row]) is None else level for row in rows]
        yield f"the column {heading!r}", parents_by_level(filled), heading.casefold() != "level"
    if "parent" in columns:
        yield "the column of parents", _named_parents(columns, tasks, rows), True
    for role in ("wbs", "id"):
        codes = [cells[row].text.rstrip(".") for cells in [columns.peek(role)] if cells for row in rows]
        # Primavera gives an activity the code of its folder, so codes that repeat are not its own.
        if codes and len(set(filter(None, codes))) == len(list(filter(None, codes))):
            parents = _parents_by_code(codes, tasks)
            if role == "wbs":
                columns.use(role)
            yield f"the codes in {columns.peek(role)[0].column!r}", parents, False
    for role in ("name", "id"):
        # Numbers are padded to line them up.
        if role in columns and not all(cell.text.isdigit() or not cell.text for cell in columns.peek(role)):
            indents = [columns.table.rows[row].indent(columns.places[role][0]) for row in rows]
            least = min(indents)
            yield "the indentation", parents_by_level([(n - least) // _LEAST_INDENT for n in indents]), False
    yield "the rows marked as summaries", parents_by_level([int(not flag) for flag in flagged]), True


def _level(cell: Cell) -> int:
    if not re.fullmatch("[0-9]{1,3}", id_key(cell.text)):
        raise cell.error(f"{cell.text!r} is not an outline level, such as 1 or 2.")
    return int(id_key(cell.text))


def _parents_by_code(codes: list[str], tasks: list[Task]) -> Parents:
    """The task 2 is the parent of 2.1 and 2.2. Without a 2.1, a 2.5 is a task that was put in after it."""
    index = {(task.project, code): k for k, (task, code) in enumerate(zip(tasks, codes, strict=True)) if code}
    index |= {(project, code[:-2]): k for (project, code), k in index.items() if code.endswith(".0")}
    stems = [(task.project, code.rpartition(".")[0]) for task, code in zip(tasks, codes, strict=True)]
    opened = {stem for stem, code in zip(stems, codes, strict=True) if re.search(r"\.0*10?$", code)}
    return [
        index.get(stem) if stem in opened and index.get(stem) != k else None for k, stem in enumerate(stems)
    ]


def _named_parents(columns: Columns, tasks: list[Task], rows: list[int]) -> Parents:
    cells, every = columns.cells("parent"), list(range(len(tasks)))
    for labels in ([task.id for task in tasks], [task.name for task in tasks]):
        ids = index_ids(labels, tasks, every)
        found = [
            ids[k].get(id_key(cells[row].text), -1)
            if is_given(cells[row]) and cells[row].text != "0"
            else None
            for k, row in enumerate(rows)
        ]
        if -1 not in found:
            return found
    cell = cells[rows[found.index(-1)]]
    columns.reject("parent", str(cell.error(f"{cell.text!r} is not the id or the name of one task.")))
    return []
