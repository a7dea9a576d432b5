"""From a path to its bytes, and from bytes to text."""

import gc
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import charset_normalizer

MAX_FILE_BYTES = 100_000_000

# Among all code pages, a few accents in a table of numbers are often taken for another language's.
_ENCODINGS = ("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251", "latin_1")
_ENCODING_ADVICE = 'Save it as "CSV UTF-8", or name its encoding with the encoding option, such as cp1250.'
ENTITIES_REFUSED = (
    "its XML declares entities, so it is not read. Export it again from the program that made it."
)
_OTHER_FORMATS = {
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


@contextmanager
def without_collecting() -> Iterator[None]:
    """A large file makes millions of objects, and looking for cycles among them would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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


def decode(data: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with plain line ends and without padding or a code fence, and a note if it is a guess."""
    notes = []
    if not encoding:
        declared = charset_normalizer.utils.any_specified_encoding(data)  # as XML does
        candidates = [declared] if declared and not declared.startswith("utf") else list(_ENCODINGS)
        matches = charset_normalizer.from_bytes(data, cp_isolation=["utf_8", *candidates], threshold=1.0)
        encoding = min((match.encoding for match in matches), key="utf_8".__ne__, default="utf_8")
        if not encoding.startswith(("utf", "ascii")):
            notes.append(f"The text is read as {encoding}. If names look wrong, set the encoding option.")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding; try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not {encoding}. {_ENCODING_ADVICE}") from None
    text = re.sub(r"\r{0,3}\n|\r", "\n", text) if "\r" in text else text
    text = re.sub(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]|(?m:^```.*)", "", text)
    if not text.strip():
        raise ValueError("the file is empty.")
    return text, notes


def plain(text: str) -> str:
    """Text on one line, with single spaces and composed accents."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _CONTROLS.sub(" ", text))
    return " ".join(text.split())


def folded(text: str) -> str:
    """What words are compared by: without case, wide forms or a closing point."""
    return unicodedata.normalize("NFKC", text).casefold().strip().rstrip(".")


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
