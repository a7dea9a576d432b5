"""What a command hands back, and the writing of it: text or JSON, a page and a table."""

import argparse
import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from .._files.text import plain
from ._document import Block, Heading, Items, as_text
from ._page import as_page

_READING = "How the file was read"
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


class Result(NamedTuple):
    title: str
    blocks: list[Block]
    facts: Mapping[str, object]
    table: Sequence[Sequence[str | float]]
    notes: Sequence[str]  # on how the file was understood


def check_destinations(arguments: argparse.Namespace) -> None:
    """Fail before the work, and never write over a file that is being read."""
    sources = [Path(given) for name in ("file", "ranges", "day") if (given := getattr(arguments, name, None))]
    for target in filter(None, (arguments.report, arguments.csv)):
        if any(_same_file(target, source) for source in sources):
            raise ValueError(
                f"{target} is also read or written by this command. Give the output another name."
            )
        if not target.parent.is_dir() or target.is_dir():
            raise ValueError(f"{target} cannot be written: it must be a file in a folder that exists.")
        sources.append(target)


def _same_file(target: Path, source: Path) -> bool:
    try:
        return target.samefile(source)
    except OSError:
        return target.absolute() == source.absolute()


def deliver(result: Result, warned: Sequence[str], arguments: argparse.Namespace) -> None:
    title = plain(result.title)
    if arguments.report:
        page = result.blocks + _section("Warnings", map(_without_flags, warned))
        page += _section(_READING, map(_without_flags, result.notes))
        arguments.report.write_text(as_page(title, page), encoding="utf-8")
    if arguments.csv:
        # The byte-order mark is what makes Excel read the file as UTF-8.
        arguments.csv.write_bytes(as_csv(result.table).encode("utf-8-sig"))
    if arguments.json:
        print(
            json.dumps({**result.facts, "notes": result.notes, "warnings": warned}, indent=2, allow_nan=False)
        )
    else:
        print(as_text(title, result.blocks + _section(_READING, result.notes)))


def _section(title: str, texts: Iterable[str]) -> list[Block]:
    items = list(filter(None, texts))
    return [Heading(title), Items(items)] if items else []


def _without_flags(text: str) -> str:
    """The page goes to people who do not run the command, so it has no sentence on flags."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", text)
    return " ".join(
        sentences[:1] + [part for part in sentences[1:] if not re.search(r" --\w| option\b", part)]
    )


def as_csv(rows: Sequence[Sequence[str | float]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def cell(value: str | float) -> str | float:
        if not isinstance(value, str):
            return round(value, 4) + 0
        # A spreadsheet that splits at semicolons would start a new cell after one.
        parts = ("'" * part.lstrip(' "').startswith(_FORMULA_STARTS) + part for part in value.split(";"))
        return ";".join(parts)

    text = io.StringIO()
    csv.writer(text).writerows([cell(value) for value in row] for row in rows)
    return text.getvalue()
