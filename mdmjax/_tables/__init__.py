"""Reading of tables as spreadsheets and people save them. Nothing here imports JAX."""

from ._numbers import MISSING, Numbers, is_units_row, match_quantity, split_unit, unit_of
from ._observations import read_observations
from ._table import Cell, Row, Table, is_aggregate, read_rows
from ._text import naming_file, read_text

__all__ = [
    "MISSING",
    "Cell",
    "Numbers",
    "Row",
    "Table",
    "is_aggregate",
    "is_units_row",
    "match_quantity",
    "naming_file",
    "read_observations",
    "read_rows",
    "read_text",
    "split_unit",
    "unit_of",
]
