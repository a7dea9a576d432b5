"""Excel workbooks, read by `openpyxl`. Cells become the text that their user sees."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from defusedxml import DefusedXmlException

from .._optional import require
from .numbers import unit_of
from .table import HEAD_ROWS, MAX_ROWS, UNCALCULATED, Options, Row, Score, Sheet, check_rows
from .text import ENTITIES_REFUSED, MAX_FILE_BYTES, check_size, listed, plain

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_CELLS = 5_000_000
_SPACES_PER_INDENT = 3
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, options: Options, score: Score) -> Sheet:
    """The sheet that `options` names, or else the first with the best `score`. Hidden sheets come last."""
    openpyxl = require("openpyxl", "excel")
    awaits_calculation = _check_archive(data)
    with _reporting_damage():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        sheets = {plain(sheet.title): sheet for sheet in book.worksheets}
    names = list(sheets)
    if options.sheet is not None:
        names = [name for name in names if name.casefold() == plain(options.sheet).casefold()]
        if not names:
            raise ValueError(f"there is no sheet {options.sheet!r}; the sheets are {listed([*sheets], 20)}.")
    heads = {name: _read(sheets[name], HEAD_ROWS, options, awaits_calculation).rows for name in names}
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
    sheet = _read(sheets[best], MAX_ROWS + 1, options, awaits_calculation)
    check_rows(len(sheet.rows))
    _check_cells(len(sheet.rows) * max(len(row.cells) for row in sheet.rows))
    return sheet._replace(name=best, notes=[f"Read from the sheet {best!r}."])


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """The libraries raise whatever a broken part leads to, and warn of features that are not needed here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        if any(isinstance(cause, DefusedXmlException) for cause in (error, error.__cause__)):
            raise ValueError(ENTITIES_REFUSED) from None
        raise ValueError(
            f"this workbook is damaged ({plain(str(error))[:100] or type(error).__name__}). "
            "Open it in Excel and save it again."
        ) from None


def _check_archive(data: bytes) -> bool:
    """Apply the limits before any parsing. Return whether the writer left the formulas to be calculated."""
    with _reporting_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(part.file_size for part in archive.infolist()), MAX_FILE_BYTES, "the unpacked workbook")
    if not any(name.endswith("workbook.xml") for name in archive.namelist()):
        raise ValueError("this zip archive is not an .xlsx workbook. Save an .ods or .xlsb file as .xlsx.")
    awaits_calculation = False
    for part in archive.infolist():
        with _reporting_damage(), archive.open(part) as file:
            content = file.read(part.file_size)
        check_rows(content.count(b"</row>") + content.count(b":row>"))
        if "sheets/" in part.filename:
            _check_cells(sum(map(content.count, (b"<c ", b"<c>", b"<c/", b":c "))))
        elif part.filename.endswith("workbook.xml"):
            awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', content))
    return awaits_calculation


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"a sheet is over the limit of {MAX_CELLS:,} cells. Export fewer rows or columns.")


def _read(sheet: "ReadOnlyWorksheet", most: int, options: Options, awaits_calculation: bool) -> Sheet:
    """The first rows of a sheet. A read-only sheet hides its layout, so this drives openpyxl's own parser."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element):  # type: ignore[no-untyped-def]
            cell = super().parse_cell(element)
            # A program that does not calculate writes no value, or else 0. An empty text has a type.
            blank = cell["value"] is None and element.get("t") != "str"
            if element.find(FORMULA_TAG) is not None and (
                blank or (awaits_calculation and not cell["value"])
            ):
                cell["value"] = UNCALCULATED
            return cell

    book, rows, cell_count = sheet.parent, dict[int, Row](), 0
    with _reporting_damage(), sheet._get_source() as source:
        formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
        parser = Parser(source, sheet._shared_strings, data_only=True, epoch=book.epoch, **formats)
        for number, parsed in parser.parse():
            cells = [ReadOnlyCell(sheet, **cell) for cell in parsed if cell["value"] is not None]
            width = max((cell.column for cell in cells), default=0)
            if len(rows) == most or (cell_count := cell_count + width) > MAX_CELLS:
                break
            texts, indents = [""] * width, [0] * width
            for cell in cells:
                texts[cell.column - 1], indents[cell.column - 1] = _text(cell, options.decimal), _indent(cell)
            if any(texts):
                rows[number] = Row(number, texts, indents)
        layout = {int(float(number)): given for number, given in parser.row_dimensions.items()}
        levels = {number: int(given.get("outlineLevel", 0)) for number, given in layout.items()}
        merged = [
            (area.min_row, area.max_row, area.min_col - 1)
            for area in getattr(parser.merged_cells, "mergeCell", ())
        ]
    _check_cells(
        cell_count + sum((min(last, MAX_ROWS) - first) * (column + 1) for first, last, column in merged)
    )

    for first, last, column in merged:  # a merged cell belongs to each of its rows
        text = rows[first].text(column) if first in rows else ""
        for number in filter(rows.__contains__, range(first + 1, min(last, first + MAX_ROWS) + 1)):
            rows[number].cells.extend([""] * (column + 1 - len(rows[number].cells)))
            rows[number].cells[column] = text
    outline = getattr(getattr(parser, "sheet_properties", None), "outlinePr", None)
    if outline and outline.summaryBelow is False:  # rows that are grouped under the one above are indented
        for number, row in rows.items():
            rows[number] = row._replace(
                indents=[n + _SPACES_PER_INDENT * levels.get(number, 0) for n in row.indents]
            )
    # A collapsed group is only folded away, unless a filter is at work too.
    filtered = bool(getattr(getattr(parser, "auto_filter", None), "filterColumn", None))
    hidden = (number for number in rows if layout.get(number, {}).get("hidden") in ("1", "true"))
    return Sheet(list(rows.values()), hidden=frozenset(n for n in hidden if filtered or not levels[n]))


def _indent(cell: "ReadOnlyCell") -> int:
    spaces = len(cell.value) - len(cell.value.lstrip()) if isinstance(cell.value, str) else 0
    return spaces + (_SPACES_PER_INDENT * int(cell.alignment.indent) if cell.has_style else 0)


def _text(cell: "ReadOnlyCell", decimal: str | None) -> str:
    match value := cell.value:
        case str() | bool():
            return plain(str(value))
        case int() if not cell.has_style:
            return str(value)
        case int() | float():
            percent = "%" in _LITERAL.sub("", cell.number_format)
            digits = f"{value * (100 if percent else 1):.15g}"
            # A fourth decimal keeps the point from being taken for a mark of thousands.
            digits = re.sub(r"(\.[0-9]{3})$", r"\g<1>0", digits).replace(".", decimal or ".")
            # A format such as 0 "days" or General\h shows a unit that the value does not hold.
            shown = "".join(map("".join, _LITERAL.findall(cell.number_format.partition(";")[0]))).strip(" .")
            return digits + ("%" if percent else f" {shown}" if unit_of(shown) or shown.isalpha() else "")
        case datetime.timedelta():
            minutes, seconds = divmod(round(abs(value.total_seconds())), 60)
            return f"{'-' * (value.days < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
        case datetime.datetime():
            text = (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
            return text if "h" in cell.number_format.lower() else text.removesuffix(" 00:00:00")
        case _:
            return str(value).partition(".")[0]
