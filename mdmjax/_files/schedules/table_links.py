"""The links of a task list: which column its predecessors refer to, and their kinds and lags."""

import re
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping

from ..headings import heading_key
from ..table import Cell
from .calendar import ROUND_THE_CLOCK
from .columns import Columns
from .model import Link, Task
from .predecessors import Entry, id_key, parse_predecessors
from .units import Scale, is_given

_AMBIGUOUS = -1
Ids = list[Mapping[str, int]]
"""For each row, the task that each `id_key` means there."""


def link_kind(text: str) -> str | None:
    """The kind in `FS`, `PR_FS` or `Finish to Start`."""
    letters = re.sub(r"^pr_|\(..\)|\bto\b|\W|inish|tart", "", text.casefold()).upper()
    return letters if letters in ("FS", "SS", "FF", "SF") else None


def index_ids(labels: list[str], tasks: list[Task], task_of_row: list[int]) -> Ids:
    """Ids may start again in each project, so a row's own project is searched first."""
    everywhere: dict[str, int] = {}
    own: dict[int, dict[str, int]] = {task.project: {} for task in tasks}
    for label, task in zip(labels, task_of_row, strict=True):
        for ids in (everywhere, own[tasks[task].project]) if label else ():
            if ids.setdefault(id_key(label), task) != task:
                ids[id_key(label)] = _AMBIGUOUS
    scopes = {project: ChainMap(ids, everywhere) if len(own) > 1 else ids for project, ids in own.items()}
    return [scopes[tasks[task].project] for task in task_of_row]


def read_links(columns: Columns, scale: Scale, tasks: list[Task], task_of_row: list[int]) -> list[Link]:
    """The links under the first way of naming tasks that fits every cell."""
    role = "predecessors" if "predecessors" in columns else "successors"
    errors = []
    for labels, remark in _namings(columns, role):
        try:
            entries = read_entries(columns, role, index_ids(labels, tasks, task_of_row))
        except ValueError as error:
            errors.append(error)
            continue
        pairs = (
            (entry.task, task)
            for column in entries
            for row, task in zip(column, task_of_row, strict=True)
            for entry in row
        )
        if remark and any(i == j for i, j in pairs):
            continue
        if remark and any(map(any, entries)):
            warnings.warn(f"There is no column of ids, so the {role} are read as {remark}.", stacklevel=2)
        for task, label in zip(task_of_row, labels, strict=True):
            tasks[task].id = label if remark else tasks[task].id
        links = links_of(columns, scale, role, entries, task_of_row)
        turned = [link._replace(predecessor=link.successor, successor=link.predecessor) for link in links]
        return links if role == "predecessors" else turned
    advice = "" if "id" in columns else " If a column holds the ids, name it, as in: --column id=HEADING."
    raise ValueError(f"{errors[0]}{advice}")


def _namings(columns: Columns, role: str) -> Iterator[tuple[list[str], str]]:
    """Each row's label under each way of naming tasks, and what to say if that way is a guess."""
    table = columns.table
    unique = "uniqueid" in heading_key(table.heading(columns.places[role][0]))
    for index in range(table.width) if unique else ():
        if heading_key(table.heading(index)) == "uniqueid":
            yield [cell.text for cell in table.column(index)], ""
    for known in ("id", "name", "wbs"):
        if known in columns:
            yield [cell.text for cell in columns.peek(known)], ""
    if "id" in columns:
        return
    if not any(0 in indices for indices in columns.places.values()):
        first = [cell.text for cell in table.column(0)]
        if len(set(first)) == len(first):
            yield first, f"entries of the column {table.heading(0)!r}"
    # With empty rows among the tasks, nothing says whether those were counted.
    if table.rows[-1].number - table.rows[0].number == len(table.rows) - 1:
        yield [str(k + 1) for k in range(len(table.rows))], "positions, where the first task is 1"
        yield (
            [str(row.number) for row in table.rows],
            f"row numbers, where the first task is {table.rows[0].number}",
        )


def read_entries(columns: Columns, role: str, ids: Ids) -> list[list[list[Entry]]]:
    """The entries of each row of each of the role's columns."""

    def parse(cell: Cell, known: Mapping[str, int]) -> list[Entry]:
        entries = parse_predecessors(cell, known, columns.numbers)
        if any(entry.task == _AMBIGUOUS for entry in entries):
            raise cell.error(f"{cell.text!r} could mean several activities. Give each an id of its own.")
        return entries

    return [list(map(parse, cells, ids)) for cells in columns.use(role)]


def links_of(
    columns: Columns, scale: Scale, role: str, entries: list[list[list[Entry]]], task_of_row: list[int]
) -> list[Link]:
    """Links into each row's task. Columns of kinds and lags apply to entries that state none."""
    _find_kinds_by_content(columns)
    kinds, lags, sources = columns.use("link_type"), columns.use("lag"), columns.use(role)
    for name, found in (("link type", kinds), ("lag", lags)):
        if len(found) not in (0, len(sources)):
            raise ValueError(
                f"there are {len(sources)} columns of {role}, but {len(found)} for their {name}."
            )
    links = []
    for k, column in enumerate(entries):
        unit = columns.unit(columns.places["lag"][k]) if lags else None
        for row, found_entries in enumerate(column):
            source, count = sources[k][row], len(found_entries)
            own_kinds = _one_for_each(kinds[k][row] if kinds else source._replace(text=""), count, columns)
            own_lags = _one_for_each(lags[k][row] if lags else source._replace(text=""), count, columns)
            for entry, kind, lag in zip(found_entries, own_kinds, own_lags, strict=True):
                stated = entry.kind or (link_kind(kind.text) if is_given(kind) else "FS")
                if stated is None:
                    raise kind.error(f"{kind.text!r} is no kind of link; expected FS, SS, FF or SF.")
                link = Link(entry.task, task_of_row[row], stated)
                cell, cell_unit = (source._replace(text=entry.lag), None) if entry.lag else (lag, unit)
                links.append(_with_lag(link, cell, cell_unit, columns, scale) if is_given(cell) else link)
    return sorted(links, key=lambda link: link.successor)


def _find_kinds_by_content(columns: Columns) -> None:
    """A heading such as "Type" says little, but a column of FS and SS can be nothing else."""
    taken = {index for indices in columns.places.values() for index in indices}
    for index in range(columns.table.width) if "link_type" not in columns else ():
        vague = index not in taken and heading_key(columns.table.heading(index)) in ("type", "link")
        texts = [cell.text for cell in columns.table.column(index) if is_given(cell)] if vague else []
        if texts and all(link_kind(part) for text in texts for part in re.split("[,;]", text)):
            columns.places["link_type"] = [index]


def _one_for_each(cell: Cell, count: int, columns: Columns) -> list[Cell]:
    """A cell's one value for every entry, or its list of as many values."""
    if count < 2 or not cell.text:
        return [cell] * count
    texts = re.split(r"; ?" if ";" in cell.text else ", ?", cell.text)
    if columns.numbers.marks != {"."} and ";" not in cell.text and re.search("[0-9],[0-9]", cell.text):
        raise cell.error(f"{cell.text!r} could be one lag or several. Put a semicolon between lags.")
    if len(texts) not in (1, count):
        raise cell.error(f"{cell.text!r} has {len(texts)} entries, but the row has {count} links.")
    return [cell._replace(text=text) for text in texts] * (count // len(texts))


def _with_lag(link: Link, cell: Cell, unit: str | None, columns: Columns, scale: Scale) -> Link:
    if percent := re.fullmatch(r"(.*?)(e?)%\??", cell.text):
        share = columns.numbers.percent(cell._replace(text=percent[1]))
        return link._replace(share=share, calendar=ROUND_THE_CLOCK if percent[2] else None)
    lag = columns.numbers.signed(cell, unit)
    return link._replace(lag=scale.amount(lag), calendar=scale.calendar(lag.unit))
