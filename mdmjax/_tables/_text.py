"""From the bytes of a file to its text."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document (.xls, .mpp)",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
}
_ENCODING_ADVICE = (
    'Save the file as "CSV UTF-8", or name its encoding with the encoding option, such as cp1251.'
)


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with plain line ends, and without byte-order marks, padding or a code fence."""
    data = path.read_bytes()
    for signature, description in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {description}, not text. Export the table as CSV.")
    encoding = encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding; try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"line {_line_at(data, error.start)} is not {encoding}. {_ENCODING_ADVICE}"
        ) from None
    text = re.sub(r"\r*\n|\r", "\n", text)
    text = re.sub(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]|(?m:^```.*)", "", text)
    if not text.strip():
        raise ValueError("the file is empty.")
    return text


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[offset::2].count(0) > len(data) / 4:
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # Western text has isolated accents. A run of high bytes is another script, which cp1252 would garble.
        if run := re.search(rb"[\x80-\x9f\xa1-\xff]{4}", data):
            raise ValueError(
                f"line {_line_at(data, run.start())} is neither UTF-8 nor Western European text. "
                + _ENCODING_ADVICE
            ) from None
        return "cp1252"
    return "utf-8"


def _line_at(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1
