"""A report as a list of blocks, which can be printed or written as a page."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ._layout import bar, heading, table

_WIDTH = 100


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    lead: bool = False  # the sentence that the reader acts on


class Items(NamedTuple):
    texts: Sequence[str]


class Grid(NamedTuple):
    """A table. `align` has a `<` or a `>` for each column, and `bars` a share for each row."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    bars: Sequence[float] = ()


class Figure(NamedTuple):
    """A chart, for the page only."""

    svg: Element
    caption: str


class Verbatim(NamedTuple):
    """Detail for the terminal only."""

    text: str


Block = Heading | Paragraph | Items | Grid | Figure | Verbatim


def as_text(title: str, blocks: Sequence[Block]) -> str:
    lines = [title]
    shown = [block for block in blocks if not isinstance(block, Figure)]
    for before, block, after in zip([None, *shown], shown, [*shown[1:], None], strict=False):
        gap = "" if isinstance(before, Heading) else "\n"
        match block:
            case Heading() if not isinstance(after, Heading):
                lines.append(heading(block.text))
            case Paragraph():
                lines.append(gap + _wrapped(block.text, "", ""))
            case Items():
                lines.append(gap + "\n".join(_wrapped(text, "  - ", "    ") for text in block.texts))
            case Grid():
                bars = [bar(share) for share in block.bars] or [""] * len(block.rows)
                rows = [(*row, drawn) for row, drawn in zip(block.rows, bars, strict=True)]
                lines.append(
                    gap + table([(*block.header, "")] * bool(block.header) + rows, block.align + "<")
                )
            case Verbatim():
                lines.append(gap + block.text)
    return "\n".join(lines)


def _wrapped(text: str, first: str, later: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
        break_long_words=False,
    )
