"""Plain-text tables and bars."""

import sys
import textwrap
from collections.abc import Sequence

from tabulate import simple_separated_format, tabulate
from wcwidth import wcswidth as text_width


def heading(title: str) -> str:
    return f"\n{title}\n{'-' * text_width(title)}"


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Indented columns; `align` has a `<` or a `>` for each."""
    sides = ["left" if side == "<" else "right" for side in align] if rows else None
    form = simple_separated_format("   ")
    text = tabulate(rows, tablefmt=form, colalign=sides, disable_numparse=True, preserve_whitespace=True)
    return textwrap.indent(text, "  ")


def bar(share: float) -> str:
    """A bar of 20 characters for a share of 1."""
    block = "\u2588" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    return block * round(20 * abs(share))
