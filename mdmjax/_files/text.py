"""From a path to its bytes, and from bytes to text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

MAX_FILE_BYTES = 100_000_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ENCODING_ADVICE = (
    'Save the file as "CSV UTF-8", or name its encoding with the encoding option, such as cp1251.'
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": (
        "a binary Office file (.mpp, .xls) or a workbook with a password. In Microsoft Project, choose File, "
        'Save As, and the type "XML Format (*.xml)". In Excel, save it as .xlsx with no password.'
    ),
    b"\x1f\x8b": "a gzip archive. Unpack it first.",
    b"%PDF": "a PDF. Export the table as CSV or as a workbook.",
}
# Control characters, and those that reverse the text around them, would act on a terminal.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_bytes(path: Path) -> bytes:
    """The content of a file that is not too large, nor in a format that is known not to be read."""
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    check_size(len(data), MAX_FILE_BYTES, "the file")
    for signature, advice in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"this is {advice}")
    return data


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is over the limit of {limit / 1e6:g} MB. Export fewer rows or columns.")


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text with plain line ends, and without byte-order marks, padding or a code fence."""
    encoding = encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding; try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"line {_line_at(data, error.start)} is not {encoding}. {_ENCODING_ADVICE}"
        ) from None
    text = re.sub(r"\r{0,3}\n|\r", "\n", text)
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


def plain(text: str) -> str:
    """Text on one line, with single spaces and composed accents."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _CONTROLS.sub(" ", text))
    return " ".join(text.split())


def joined(texts: Sequence[str], most: int = 3) -> str:
    """A few texts in a sentence: `a, b, c and 4 more`."""
    shown = [*texts[:most], *[f"{len(texts) - most:,} more"] * (len(texts) > most)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def listed(names: Sequence[str], most: int = 3) -> str:
    """The same, with each name in quotes."""
    return joined([repr(name) for name in names], most)


def counted(count: int, noun: str) -> str:
    """`1 activity`, `2 activities`."""
    plural = re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"
    return f"{count:,} {noun if count == 1 else plural}"
