"""A report as one HTML page that needs nothing else. It is built as a tree, so text can only be text."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, tostring

from ._document import Block, Figure, Grid, Heading, Items, Paragraph

_STYLE = """
@page { margin: 16mm }
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact }
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 820px;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.45em; line-height: 1.25; margin: 0 0 .8em }
h2 { font-size: 1.1em; margin: 1.8em 0 .5em; border-bottom: 1px solid #d5dae1; break-after: avoid }
.lead { font-size: 1.1em; background: #eef3f9; border-left: 4px solid #1f5fa8; padding: .7em 1em }
.table { overflow-x: auto }
table { border-collapse: collapse; min-width: 60%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em .6em; border-bottom: 1px solid #e6e9ee; vertical-align: top }
th { font-size: .85em; color: #505b6b; vertical-align: bottom }
td.right, th.right { text-align: right }
td.right { white-space: nowrap }
td.bar { width: 22%; vertical-align: middle }
td.bar div { height: .7em; background: #c4500f }
tr, figure, li { break-inside: avoid }
figure { margin: 1em 0 }
figcaption, ul { font-size: .9em; color: #505b6b }
svg { width: 100%; height: auto; font-size: 12px }
@media print { body { font-size: 10pt; margin: 0; padding: 0; max-width: none } .table { overflow: visible } }
"""


def add(parent: Element, tag: str, text: str | None = None, **attributes: str | float) -> Element:
    """A new child. In an attribute's name `_` stands for `-`, and one at the end is dropped."""
    values = {
        name.rstrip("_").replace("_", "-"): value if isinstance(value, str) else f"{round(value, 2):g}"
        for name, value in attributes.items()
    }
    child = SubElement(parent, tag, values)
    child.text = text
    return child


def as_page(title: str, blocks: Sequence[Block]) -> str:
    page = Element("html", lang="en")
    head, body = add(page, "head"), add(page, "body")
    add(head, "meta", charset="utf-8")
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(
        head,
        "meta",
        http_equiv="Content-Security-Policy",
        content="default-src 'none'; style-src 'unsafe-inline'",
    )
    add(head, "title", title)
    add(head, "style", _STYLE)
    add(body, "h1", title)
    for block in blocks:
        match block:
            case Heading():
                add(body, "h2", block.text)
            case Paragraph():
                add(body, "p", block.text, class_="lead" if block.lead else "plain")
            case Items():
                items = add(body, "ul")
                for text in block.texts:
                    add(items, "li", text)
            case Grid():
                _add_table(add(add(body, "div", class_="table"), "table"), block)
            case Figure():
                figure = add(body, "figure")
                block.svg.set("aria-label", block.caption)
                figure.append(block.svg)
                add(figure, "figcaption", block.caption)
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add_table(table: Element, grid: Grid) -> None:
    def add_row(parent: Element, tag: str, cells: Sequence[str]) -> Element:
        row = add(parent, "tr")
        for text, side in zip(cells, grid.align, strict=True):
            add(row, tag, text, class_="right" if side == ">" else "left")
        return row

    if grid.header:
        header = add_row(add(table, "thead"), "th", grid.header)
        header.extend([Element("th")] * bool(grid.bars))
    body = add(table, "tbody")
    for index, cells in enumerate(grid.rows):
        row = add_row(body, "td", cells)
        if grid.bars:
            add(add(row, "td", class_="bar"), "div", style=f"width: {abs(grid.bars[index]):.0%}")
