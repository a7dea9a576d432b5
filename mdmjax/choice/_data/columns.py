"""Single columns of a pandas, Polars or Arrow frame, read with errors that say where the fault is."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from mdmjax._optional import require
from mdmjax.choice._labels import Label, as_label

ColumnName = Any
"""The name of a column, or a series or array with a value for each row."""
NativeFrame = Any
"""A pandas or Polars data frame, or an Arrow table."""

_FLAGS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


class Column(NamedTuple):
    """Numbers, or positions among `levels`; NaN where empty. Once laid out, it is cases by alternatives."""

    values: np.ndarray
    levels: tuple[Label, ...] | None = None
    declared: bool = False  # the frame calls it categorical
    given: np.ndarray | None = None  # the alternatives that have it; None for all

    @property
    def is_categorical(self) -> bool:
        return self.declared or bool(self.levels and np.isnan(self._level_numbers()).all())

    def _level_numbers(self) -> np.ndarray:
        words = [str(level).strip().lower() for level in self.levels or ()]
        if set(words) <= set(_FLAGS):
            return np.array([_FLAGS[word] for word in words])
        return np.array([_number(word) for word in words])

    def numbers(self, name: str, cases: np.ndarray) -> np.ndarray:
        """The values as floats. `cases` labels the rows."""
        if self.levels is None:
            return self.values
        codes = np.where(np.isnan(self.values), -1, self.values).astype(int)
        numbers = np.append(self._level_numbers(), np.nan)[codes]
        for place in np.argwhere(np.isnan(numbers) & (codes >= 0))[:1]:
            raise ValueError(
                f"Case {as_label(cases[place[0]])!r} has {self.levels[codes[tuple(place)]]!r} in column "
                f"{name!r}, where a number is expected. For categories, write C({name}) in a formula."
            )
        return numbers

    def holds_flags(self) -> bool:
        numbers = self.values[~np.isnan(self.values)] if self.levels is None else self._level_numbers()
        return bool(np.isin(numbers, (0, 1)).all())

    def code(self, level: Label) -> float:
        """What `values` holds where the column has this level; a number that it never holds, if nowhere."""
        if self.levels is None:
            return _number(str(level)) if np.isfinite(_number(str(level))) else np.inf
        names = list(map(str, self.levels))
        return float(names.index(str(level))) if str(level) in names else np.inf

    def levels_in(self, cells: np.ndarray) -> tuple[Label, ...]:
        """The levels that occur in these cells, in order."""
        cells = cells if self.given is None else cells & self.given
        found = np.unique(np.broadcast_to(self.values, cells.shape)[cells])
        found = found[~np.isnan(found)]
        return tuple(as_label(value) if self.levels is None else self.levels[int(value)] for value in found)


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


def is_name(name: ColumnName) -> bool:
    return isinstance(name, str | int | np.integer | tuple)


def name_of(name: ColumnName) -> str:
    if is_name(name):
        return str(name)
    if getattr(name, "name", None) in (None, ""):
        raise ValueError("A feature given as a series needs a name; add it to the frame as a column instead.")
    return str(name.name)


def listed(names: Sequence[ColumnName] | ColumnName) -> list[ColumnName]:
    """One column or several, as a list. An array of text, such as `frame.columns`, holds names."""
    is_series = hasattr(names, "is_null") or hasattr(names, "iloc")
    return [names] if isinstance(names, str | int) or is_series else list(names)


class Frame:
    """Any frame that Narwhals reads."""

    def __init__(self, native: NativeFrame) -> None:
        # Narwhals refuses a pandas frame with a repeated name, even one that is never read.
        self._is_pandas = nw.dependencies.is_pandas_dataframe(native)
        try:
            frame = native if self._is_pandas else nw.from_native(native)
        except TypeError:
            raise ValueError(
                f"frame is a {type(native).__name__}; expected a pandas DataFrame, or Polars or Arrow."
            ) from None
        self._frame: NativeFrame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        self.names: list[Hashable] = list(self._frame.columns)
        self.index: np.ndarray = native.index.to_numpy() if self._is_pandas else np.arange(len(self._frame))

    def has(self, name: ColumnName) -> bool:
        return not is_name(name) or str(name) in map(str, self.names)

    def _series(self, name: ColumnName) -> nw.Series:
        if is_name(name):
            copies = [found for found in self.names if str(found) == str(name)]
            if len(copies) != 1:
                found = f"{len(copies)} columns" if copies else "no column"
                raise ValueError(f"The frame has {found} named {name!r}; its columns are {self.names}.")
            name = self._frame[copies[0]]
        elif len(name) != len(self.index):
            raise ValueError(
                f"A series of {len(name):,} values stands for a column of {len(self.index):,} rows."
            )
        elif self._is_pandas and hasattr(name, "iloc") and not name.index.equals(self._frame.index):
            raise ValueError("A series that stands for a column must have the frame's index, in its order.")
        if isinstance(name, np.ndarray | list):
            name = require("pandas", "pandas").Series(name)
        return nw.from_native(name, series_only=True)

    def labels(self, name: ColumnName) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position among the column's labels, or -1 if it has none, and those labels.

        They are sorted, unless the column declares an order of its own.
        """
        series = self._series(name)
        filled = ~series.is_null().to_numpy()
        values = series.drop_nulls().to_numpy()
        if values.dtype.kind == "f":
            filled[filled], values = ~np.isnan(values), values[~np.isnan(values)]
        order = self._declared_order(series)
        if values.dtype == object or order is not None:
            cells = values.tolist() if values.dtype.kind not in "mM" else list(values)
            seen = dict.fromkeys(cells)
            distinct = (
                sorted(seen, key=lambda label: (isinstance(label, str), label))
                if order is None
                else [label for label in order if label in seen]
            )
            places = {label: place for place, label in enumerate(distinct)}
            labels, found = np.fromiter(distinct, object), np.array([places[cell] for cell in cells], int)
        else:
            labels, found = np.unique(values, return_inverse=True)
        codes = np.full(len(filled), -1)
        codes[filled] = found
        return codes, labels

    def _declared_order(self, series: nw.Series) -> list[Hashable] | None:
        native = series.to_native()
        if nw.dependencies.is_pandas_series(native) and hasattr(native.dtype, "categories"):
            return list(native.dtype.categories.to_numpy())
        if nw.dependencies.is_pandas_series(native) and hasattr(native.dtype, "pyarrow_dtype"):
            native = series.to_arrow()
        if getattr(getattr(native, "type", None), "ordered", False):
            parts = getattr(native, "chunks", [native])
            return list(dict.fromkeys(label for part in parts for label in part.dictionary.to_pylist()))
        return list(series.dtype.categories) if isinstance(series.dtype, nw.Enum) else None

    def column(self, name: ColumnName) -> Column:
        series = self._series(name)
        if series.dtype.is_temporal():
            raise ValueError(
                f"Column {name_of(name)!r} holds dates or durations; convert it to numbers, such as minutes."
            )
        if series.dtype.is_numeric():
            return Column(np.asarray(series.cast(nw.Float64).fill_null(np.nan).to_numpy(), float))
        codes, labels = self.labels(name)
        declared = isinstance(series.dtype, nw.Categorical | nw.Enum)
        return Column(np.where(codes < 0, np.nan, codes), tuple(map(as_label, labels)), declared)

    def identifiers(self, names: Sequence[ColumnName] | ColumnName) -> tuple[np.ndarray, np.ndarray]:
        """`labels` of one column that has no gaps, or of several together."""
        parts = []
        for name in names if isinstance(names, list | tuple) and names not in self.names else [names]:
            codes, labels = self.labels(name)
            if (codes < 0).any():
                column = repr(name) if is_name(name) else "of labels"
                raise ValueError(
                    f"Row {as_label(self.index[codes.argmin()])!r} has no label in column {column}."
                )
            parts.append((codes, labels))
        if len(parts) == 1:
            return parts[0]
        rows, codes = np.unique(np.stack([codes for codes, _ in parts], axis=1), axis=0, return_inverse=True)
        columns = (map(as_label, labels[rows[:, k]]) for k, (_, labels) in enumerate(parts))
        return codes.ravel(), np.fromiter(zip(*columns, strict=True), object)


def side_by_side(columns: dict[int, Column], shape: tuple[int, int], name: str, cases: np.ndarray) -> Column:
    """One table from the columns of some of the alternatives, by their positions."""
    values, given = np.zeros(shape), np.isin(np.arange(shape[1]), list(columns))
    if not any(column.is_categorical for column in columns.values()):
        for position, column in columns.items():
            values[:, position] = column.numbers(name, cases)
        return Column(values, given=given)
    everywhere = np.ones(shape[0], bool)
    levels = tuple(
        dict.fromkeys(level for column in columns.values() for level in column.levels_in(everywhere))
    )
    if not any(column.declared for column in columns.values()):
        levels = tuple(sorted(levels, key=str))
    for position, column in columns.items():
        values[:, position] = np.nan
        for code, level in enumerate(levels):
            values[column.values == column.code(level), position] = code
    return Column(values, levels, True, given)
