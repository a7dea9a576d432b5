"""One way in for every table, whether text or a workbook."""

from .delimited import read_delimited
from .table import Options, Score, Sheet
from .text import check_size, decode
from .workbook import is_workbook, read_workbook

MAX_TEXT_BYTES = 30_000_000
OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_sheet(data: bytes, options: Options, score: Score) -> Sheet:
    """The rows of the sheet, or under the separator, that `score` likes best."""
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal = {options.decimal!r}, but it must be '.' or ','.")
    if data.startswith(OFFICE_SIGNATURE):
        raise ValueError("this is an .xls file or a workbook with a password. Save it as .xlsx, with none.")
    if is_workbook(data):
        return read_workbook(data, options, score)
    if options.sheet is not None:
        raise ValueError(f"the sheet {options.sheet!r} was asked for, but this is text and not a workbook.")
    check_size(len(data), MAX_TEXT_BYTES, "a table in text")
    text, notes = decode(data, options.encoding)
    return read_delimited(text, score)._replace(notes=notes)
