"""Single columns of a pandas frame, read with errors that say where the fault is."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdmjax._optional import require
from mdmjax.choice._labels import Label, as_label, refuse


def check_frame(frame: Any) -> None:
    if not isinstance(frame, require("pandas", "pandas").DataFrame):
        raise ValueError(f"frame is a {type(frame).__name__}; expected a pandas DataFrame.")


def column(frame: Any, name: Any) -> Any:
    copies = list(frame.columns).count(name)
    if copies != 1:
        found = f"{copies} columns" if copies else "no column"
        raise ValueError(f"The frame has {found} named {name!r}; its columns are {list(frame.columns)}.")
    return frame[name]


def numbers(frame: Any, name: Any, cases: np.ndarray) -> np.ndarray:
    """A column as floats, NaN where it is empty. `cases` labels its rows."""
    given = column(frame, name)
    if given.dtype.kind in "mM":
        raise ValueError(f"Column {name!r} holds dates or durations; convert it to numbers, such as minutes.")
    parsed = require("pandas", "pandas").to_numeric(given, errors="coerce")
    text = np.flatnonzero(parsed.isna().to_numpy() & given.notna().to_numpy())
    if text.size:
        raise ValueError(
            f"Case {as_label(cases[text[0]])!r} has {given.iloc[text[0]]!r} in column {name!r}, where a "
            "number is expected. Turn categories into 0/1 columns first, with pandas.get_dummies."
        )
    return parsed.to_numpy(float, na_value=np.nan)


def label_codes(frame: Any, name: str) -> tuple[np.ndarray, Any]:
    """Each row's position among the column's sorted labels, and those labels."""
    codes, labels = column(frame, name).factorize(sort=True)
    if (codes < 0).any():
        raise ValueError(f"Row {as_label(frame.index[codes.argmin()])!r} has no label in column {name!r}.")
    return codes, labels


def one_per_case(values: np.ndarray, rows: np.ndarray, cases: np.ndarray, name: str) -> np.ndarray:
    """The value that the rows of each case share. Empty cells are passed over."""
    filled = ~require("pandas", "pandas").isna(values)
    values, rows = values[filled], rows[filled]
    shared = np.full(len(cases), None if values.dtype == object else np.nan)
    shared[rows] = values
    differs = np.bincount(rows[shared[rows] != values], minlength=len(cases)) > 0
    refuse(differs, f"has different values of {name!r} on its rows; it must have just one.", cases)
    return shared


def positions(columns: Any, alternatives: Sequence[Label], argument: str) -> list[tuple[int, str]]:
    """`{label: column}` as pairs of the alternative's position and the column."""
    if not isinstance(columns, Mapping):
        raise ValueError(f"{argument} is {columns!r}; in a wide frame it is {{alternative: column}}.")
    for label in map(as_label, columns):
        if label not in alternatives:
            raise ValueError(f"{argument} lists {label!r}, but the alternatives are {list(alternatives)}.")
    return [(alternatives.index(as_label(label)), name) for label, name in columns.items()]
