"""Plain-text tables and bars."""

import sys
import unicodedata
from collections.abc import Sequence


def heading(title: str) -> str:
    return f"\n{title}\n{'-' * text_width(title)}"


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Indented columns; `align` has a `<` or a `>` for each."""
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
    lines = ("   ".join(map(_pad, row, widths, align)) for row in rows)
    return "\n".join(f"  {line}".rstrip() for line in lines)


def bar(share: float) -> str:
    """A bar of 20 characters for a share of 1."""
    block = "\u2588" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    return block * round(20 * abs(share))


def _pad(text: str, width: int, side: str) -> str:
    padding = " " * (width - text_width(text))
    return text + padding if side == "<" else padding + text


def text_width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)
