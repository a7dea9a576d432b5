"""From frames, long or wide, to tables of cases by alternatives."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from mdmjax.choice._data.columns import Column, ColumnName, Frame, NativeFrame, is_name, side_by_side
from mdmjax.choice._data.design import Source
from mdmjax.choice._data.outcomes import Offer
from mdmjax.choice._labels import Label, as_label, refuse

WIDE_ALTERNATIVE = "alternative"  # what a formula calls the label in a wide frame, which has no such column
ByLabel = tuple[tuple[Label, ColumnName], ...]
Needs = Literal["features", "totals", "choices"]
"""What a question needs of a frame: only its features, also what each case counts for in a total, or all."""


class Layout(NamedTuple):
    """Where a frame keeps what. A model keeps it, so as to read other frames in the same way.

    In a wide frame `alternative` is None, and `available`, `counts` and `shares` pair labels with columns.
    """

    case: ColumnName | tuple[ColumnName, ...] | None
    alternative: ColumnName | None
    codes: tuple[tuple[Label, Label], ...]  # a wide frame's codes of the choice, and their labels
    features: tuple[tuple[str, ByLabel | ColumnName], ...]  # where these are not columns of the same name
    per_case: tuple[str, ...]
    outside: Label | None
    available: ByLabel | ColumnName | None
    weights: ColumnName | None
    panel: ColumnName | None
    size: ColumnName | None
    outcome: str | None  # "choice", "counts" or "shares"
    outcomes: ByLabel | ColumnName | None

    def by_name(self) -> "Layout | None":
        """The layout with names as text, or None if it needs a series that no other frame will have."""

        def plain(part: object) -> object:
            if isinstance(part, tuple):
                return tuple(map(plain, part))
            if part is not None and not is_name(part):
                raise LookupError
            return int(part) if isinstance(part, np.integer) else part

        for layout in (self, self._replace(outcome=None, outcomes=None)):
            try:
                return Layout._make(map(plain, layout))
            except LookupError:
                continue
        return None


def by_label(columns: Mapping[Hashable, ColumnName] | None, argument: str) -> ByLabel | None:
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"{argument} is {columns!r}; in a wide frame it is {{alternative: column}}.")
    return None if columns is None else tuple((as_label(label), name) for label, name in columns.items())


def outcome_of(choice: object, counts: object, shares: object) -> tuple[str | None, ColumnName]:
    forms = {"choice": choice, "counts": counts, "shares": shares}
    given = [name for name, value in forms.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Both {given[0]} and {given[1]} were given; give only one of them.")
    return (given[0], forms[given[0]]) if given else (None, None)


class Reading(NamedTuple):
    source: Source
    chosen: np.ndarray | None
    weights: np.ndarray | None
    panel: np.ndarray | None


class _Reader(ABC):
    cases: np.ndarray
    alternatives: tuple[Label, ...]

    def __init__(self, frame: Frame, layout: Layout) -> None:
        self.frame, self.layout = frame, layout

    def set_alternatives(self, labels: Iterable[Hashable]) -> None:
        labels, outside = [as_label(label) for label in labels], self.layout.outside
        self.alternatives = (*labels, *([] if outside is None or outside in labels else [outside]))  # type: ignore[arg-type]
        if not self.alternatives:
            raise ValueError("There are no alternatives: the frame, or the list of them, is empty.")
        self.shape = (len(self.cases), len(self.alternatives))
        self.is_outside = np.array([label == outside for label in self.alternatives])

    @abstractmethod
    def of_case(self, column: Column, name: ColumnName) -> Column: ...

    @abstractmethod
    def feature(self, name: str) -> Column: ...

    @abstractmethod
    def availability(self) -> np.ndarray: ...

    @abstractmethod
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts or shares, and where the frame gives them."""

    @abstractmethod
    def choices(self, offer: Offer) -> np.ndarray: ...

    def case_numbers(self, name: ColumnName | None) -> np.ndarray | None:
        if name is None:
            return None
        return self.of_case(self.frame.column(name), name).numbers(_shown(name), self.cases)

    def case_column(self, name: str) -> Column:
        column = self.of_case(self.frame.column(dict(self.layout.features).get(name, name)), name)
        return column._replace(values=column.values[:, None])

    def panel(self) -> np.ndarray | None:
        if self.layout.panel is None:
            return None
        codes, labels = self.frame.labels(self.layout.panel)
        codes = self.of_case(Column(np.where(codes < 0, np.nan, codes)), self.layout.panel).values
        refuse(np.isnan(codes), "has a missing panel label.", self.cases)
        return labels[codes.astype(int)]


def _shown(name: ColumnName) -> str:
    return str(name if is_name(name) else getattr(name, "name", "a series"))


class _Long(_Reader):
    def __init__(self, frame: Frame, layout: Layout) -> None:
        super().__init__(frame, layout)
        codes, labels = frame.identifiers(layout.case)
        order = np.argsort(np.unique(codes, return_index=True)[1])
        self.rows, self.cases = np.argsort(order)[codes], labels[order]
        self.places, labels = frame.identifiers(layout.alternative)
        self.set_alternatives(labels)
        n, j = self.shape
        copies = np.bincount(self.rows * j + self.places, minlength=n * j).reshape(n, j)
        problem = "has more than one row for {alternative}; each needs exactly one."
        refuse(copies > 1, problem, self.cases, self.alternatives)
        self.present = copies > 0

    def _table(self, column: Column) -> Column:
        cells = np.full(self.shape, 0.0 if column.levels is None else np.nan)
        cells[self.rows, self.places] = column.values
        return column._replace(values=cells, given=~self.is_outside)

    def _numbers(self, name: ColumnName) -> np.ndarray:
        numbers = self._table(self.frame.column(name)).numbers(_shown(name), self.cases)
        return np.where(self.present, numbers, 0)

    def of_case(self, column: Column, name: ColumnName) -> Column:
        """The value that the rows of each case share. Empty cells are passed over."""
        filled = ~np.isnan(column.values)
        values, rows = column.values[filled], self.rows[filled]
        shared = np.full(len(self.cases), np.nan)
        shared[rows] = values
        differs = np.bincount(rows[shared[rows] != values], minlength=len(shared)) > 0
        refuse(
            differs,
            f"has different values of {_shown(name)!r} on its rows; it must have just one.",
            self.cases,
        )
        return column._replace(values=shared)

    def feature(self, name: str) -> Column:
        return self._table(self.frame.column(dict(self.layout.features).get(name, name)))

    def availability(self) -> np.ndarray:
        offered = (
            self.present * 1.0 if self.layout.available is None else self._numbers(self.layout.available)
        )
        # The outside option needs no row to be on offer.
        return np.where(self.is_outside & ~self.present, 1.0, offered)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self._numbers(self.layout.outcomes), self.present

    def choices(self, offer: Offer) -> np.ndarray:
        name = self.layout.outcomes
        answers = self.frame.column(name)
        found = answers.levels_in(np.ones(len(self.rows), bool))
        if not set(found) <= {0, 1} and not set(found).isdisjoint(self.alternatives):
            return offer.chosen_from_labels(self.of_case(answers, name))
        if not answers.holds_flags():
            raise ValueError(
                f"Column {_shown(name)!r} holds {list(found[:4])}; expected 0 and 1, False and True, no and "
                f"yes, or the chosen one of {list(self.alternatives)}."
            )
        return offer.chosen_from_flags(self._numbers(name))


class _Wide(_Reader):
    def __init__(self, frame: Frame, layout: Layout) -> None:
        super().__init__(frame, layout)
        self.cases = frame.index
        if layout.case is not None:
            codes, labels = frame.identifiers(layout.case)
            self.cases = labels[codes]
        self.set_alternatives(label for _, label in layout.codes)

    def _columns(self, columns: ByLabel, argument: str) -> dict[int, Column]:
        for label, _ in columns:
            if label not in self.alternatives:
                raise ValueError(
                    f"{argument} lists {label!r}, but the alternatives are {list(self.alternatives)}."
                )
        return {self.alternatives.index(label): self.frame.column(name) for label, name in columns}

    def _numbers(self, columns: ByLabel, argument: str, fill: float) -> np.ndarray:
        cells = np.full(self.shape, fill)
        for (position, column), (_, name) in zip(
            self._columns(columns, argument).items(), columns, strict=True
        ):
            cells[:, position] = column.numbers(_shown(name), self.cases)
        return cells

    def of_case(self, column: Column, name: ColumnName) -> Column:
        return column

    def feature(self, name: str) -> Column:
        if name in (features := dict(self.layout.features)):
            table = side_by_side(
                self._columns(features[name], f"features[{name!r}]"), self.shape, name, self.cases
            )
            return table._replace(given=table.given & ~self.is_outside)
        if name == WIDE_ALTERNATIVE:
            return Column(
                np.broadcast_to(np.arange(self.shape[1], dtype=float), self.shape), self.alternatives, True
            )
        return self.case_column(name)

    def availability(self) -> np.ndarray:
        return self._numbers(self.layout.available or (), "available", 1.0)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        listed = [label for label, _ in self.layout.outcomes or ()]
        given = np.array([label in listed for label in self.alternatives])
        return self._numbers(self.layout.outcomes or (), str(self.layout.outcome), np.nan), given

    def choices(self, offer: Offer) -> np.ndarray:
        return offer.chosen_from_labels(self.frame.column(self.layout.outcomes), dict(self.layout.codes))


def read(native: NativeFrame, layout: Layout, names: Sequence[str], needs: Needs = "choices") -> Reading:
    """The columns `names`, and as much of the rest of `layout` as is needed.

    Without choices, a market's size goes into its weight.
    """
    frame, scenario = Frame(native), needs != "choices"
    counts = [layout.outcomes] if layout.outcome == "counts" else []
    if counts and layout.alternative is None:
        counts = [name for _, name in layout.outcomes or ()]
    sizes = counts if layout.size is None or layout.outcome == "choice" else [layout.size]
    lacking = [name for name in (layout.weights, *sizes) if name is not None and not frame.has(name)]
    if scenario:
        optional = (layout.weights, layout.panel, layout.size)
        weighing, person, market = (
            name if name is not None and frame.has(name) else None for name in optional
        )
        layout = layout._replace(weights=weighing, panel=person, size=market)
    reader = _Wide(frame, layout) if layout.alternative is None else _Long(frame, layout)
    if needs == "totals" and lacking and len(reader.cases) > 1:
        raise ValueError(
            f"The frame has no column named {lacking[0]!r}, which said what each case counts in the fit. "
            "A total over cases needs it; fill it with 1 to count them equally."
        )
    offer = Offer(reader.cases, reader.alternatives, layout.outside, reader.availability())
    columns = {
        name: reader.case_column(name) if name in layout.per_case else reader.feature(name) for name in names
    }
    source = Source(columns, offer.cases, offer.alternatives, offer.available, layout.outside)
    weights, size, chosen = reader.case_numbers(layout.weights), reader.case_numbers(layout.size), None
    if scenario:
        if size is None and counts and all(map(frame.has, counts)):
            size = np.nansum(reader.totals()[0], axis=1)
        weights = (
            weights
            if size is None or layout.outcome == "choice"
            else size * (1 if weights is None else weights)
        )
    elif layout.outcome == "choice":
        chosen = reader.choices(offer)
    elif layout.outcome is not None:
        chosen = offer.chosen_from_totals(*reader.totals(), layout.outcome, size)
    return Reading(source, chosen, weights, reader.panel())
