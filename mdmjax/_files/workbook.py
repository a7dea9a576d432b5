"""Excel workbooks, read by `openpyxl`. Cells become the text that a CSV of them would hold."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from .._optional import require
from .markup import refuse_entities
from .table import HEAD_ROWS, MAX_ROWS, Options, Row, Score, Sheet, check_rows
from .text import MAX_FILE_BYTES, check_size, listed, plain

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_CELLS = 5_000_000
_SPACES_PER_INDENT = 3
_GROUPED_ROW = re.compile(rb'<row r="([0-9]{1,9})"[^<>]*? outlineLevel="([0-9])"')
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, options: Options, score: Score) -> Sheet:
    """The sheet that `options` names, or else the first with the best `score`. Hidden sheets come last."""
    openpyxl = require("openpyxl", "excel")
    _check_archive(data)
    with _reporting_damage():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        sheets = {plain(sheet.title): sheet for sheet in book.worksheets}
    names = list(sheets)
    if options.sheet is not None:
        names = [name for name in names if name.casefold() == plain(options.sheet).casefold()]
        if not names:
            raise ValueError(f"there is no sheet {options.sheet!r}; the sheets are {listed([*sheets], 20)}.")
    heads = {name: _rows(sheets[name], HEAD_ROWS, options.decimal) for name in names}
    scores = {name: score(head) for name, head in heads.items() if head}
    if not scores:
        raise ValueError(f"there are only empty cells in {listed(names) or 'the workbook'}.")
    best = max(
        scores, key=lambda name: (scores[name] > 0, sheets[name].sheet_state == "visible", scores[name])
    )
    if rivals := [name for name in scores if name != best and scores[name] >= scores[best] > 0]:
        warnings.warn(
            f"Sheet {best!r} is read, and not {listed(rivals)}. Choose another with the sheet option.",
            stacklevel=2,
        )
    rows = _rows(sheets[best], MAX_ROWS + 1, options.decimal)
    check_rows(len(rows))
    return Sheet(_with_groups_indented(rows, sheets[best]), name=best)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """The libraries raise whatever a broken part leads to, and warn of features that are not needed here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"this workbook is damaged ({plain(str(error))[:100] or type(error).__name__}). "
            "Open it in Excel and save it again."
        ) from None


def _check_archive(data: bytes) -> None:
    with _reporting_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(part.file_size for part in archive.infolist()), MAX_FILE_BYTES, "the unpacked workbook")
    if not any(name.endswith("workbook.xml") for name in archive.namelist()):
        raise ValueError("this zip archive is not an .xlsx workbook. Save an .ods or .xlsb file as .xlsx.")
    for part in archive.infolist():
        with _reporting_damage(), archive.open(part) as file:
            content = file.read(part.file_size)
        refuse_entities(content)
        check_rows(content.count(b"</row>"))
        if formula := _UNCALCULATED.search(content):
            warnings.warn(
                f"Formulas such as that in {formula[1].decode()} were never calculated, so they are read as "
                "empty cells. Open the workbook in Excel and save it.",
                stacklevel=2,
            )


def _rows(sheet: "ReadOnlyWorksheet", most: int, decimal: str | None) -> list[Row]:
    rows: list[Row] = []
    cell_count = 0
    with _reporting_damage():
        sheet.reset_dimensions()  # programs other than Excel often state them wrongly
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            cell_count += len(cells) or 1
            if len(rows) == most or cell_count > MAX_CELLS:
                break
            texts = [_text(cell, decimal) for cell in cells]
            if any(texts):
                rows.append(Row(number, texts, [_indent(cell) for cell in cells]))
    if cell_count > MAX_CELLS:
        raise ValueError(f"sheet {sheet.title!r} is over the limit of {MAX_CELLS:,} cells.")
    return rows


def _with_groups_indented(rows: list[Row], sheet: "ReadOnlyWorksheet") -> list[Row]:
    """Rows that are grouped under the row above them count as indented."""
    with _reporting_damage(), sheet._get_source() as source:  # read-only sheets do not expose the groups
        content = source.read()
    if not re.search(rb'summaryBelow="(0|false)"', content):
        return rows
    levels = {int(number): int(level) for number, level in _GROUPED_ROW.findall(content)}
    return [
        row._replace(indents=[n + _SPACES_PER_INDENT * levels.get(row.number, 0) for n in row.indents])
        for row in rows
    ]


def _indent(cell: "ReadOnlyCell") -> int:
    value = cell.value
    if value is None:
        return 0
    spaces = len(value) - len(value.lstrip()) if isinstance(value, str) else 0
    return spaces + (_SPACES_PER_INDENT * int(cell.alignment.indent) if cell.has_style else 0)


def _text(cell: "ReadOnlyCell", decimal: str | None) -> str:
    match value := cell.value:
        case None:
            return ""
        case str() | bool():
            return plain(str(value))
        case int() if not cell.has_style:
            return str(value)
        case int() | float():
            percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
            digits = f"{value * (100 if percent else 1):.15g}"
            # A fourth decimal keeps the point from being taken for a mark of thousands.
            digits = re.sub(r"(\.[0-9]{3})$", r"\g<1>0", digits).replace(".", decimal or ".")
            # A format such as 0 "days" shows a unit that the value does not hold.
            unit = re.search(r'[0#] ?\\? ?" ?([A-Za-z]+)"$', cell.number_format)
            return digits + ("%" if percent else f" {unit[1]}" if unit else "")
        case datetime.timedelta():
            minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
            return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        case datetime.datetime():
            return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
        case _:
            return str(value).partition(".")[0]
