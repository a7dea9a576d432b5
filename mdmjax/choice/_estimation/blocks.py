"""Cutting cases into blocks of one shape, so that memory stays flat and one program serves any number."""

from typing import NamedTuple

import numpy as np

from mdmjax.choice._data.data import Held
from mdmjax.choice._data.design import Features
from mdmjax.choice._labels import as_label, refuse
from mdmjax.choice._models.interface import Block

# Numbers in one of a block's largest arrays: few enough that its derivatives stay in the processor's cache.
_BLOCK_VALUES = 2**18
_FEWEST_CASES, _MOST_CASES = 16, 2048


class Span(NamedTuple):
    """Which of the held cases a block has."""

    rows: np.ndarray
    members: np.ndarray | None  # each row's member, counted within the block
    leaders: np.ndarray  # the first row of each member
    size: int
    capacity: int  # of members

    def unpadded(self) -> "Span":
        return self._replace(size=len(self.rows), capacity=len(self.leaders))


def _power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()


def block_size(values_per_case: int) -> int:
    return int(np.clip(_power_of_two(_BLOCK_VALUES // values_per_case + 1) // 2, _FEWEST_CASES, _MOST_CASES))


def spans_by_case(held: Held, rows: np.ndarray, size: int) -> list[Span]:
    homes = held.shards.homes[rows]
    runs = np.split(rows, np.flatnonzero(np.diff(homes)) + 1)
    parts = (run[start : start + size] for run in runs for start in range(0, len(run), size))
    return [Span(part, None, part, size, size) for part in parts]


def spans_by_member(held: Held, rows: np.ndarray, size: int, traits: np.ndarray) -> list[Span]:
    """Blocks of whole members of the panel, who must have one weight and one value of each trait."""
    assert held.members is not None and held.panel is not None
    if held.chosen is not None and held.chosen.ndim == 2:
        raise ValueError(
            "Counts and shares are of many people, who share no type over a panel; pass by_panel=False."
        )
    here = np.bincount(held.members[rows], minlength=len(held.panel)) > 0
    for member in np.flatnonzero(held.shards.total(here.astype(int)) > 1)[:1]:
        raise ValueError(
            f"Member {as_label(held.panel[member])!r} has cases in two processes; keep each member's in one."
        )
    if not len(rows):
        return []
    # Members with equally many cases stay together, which saves padding where they are laid side by side.
    members = held.members[rows]
    order = np.bincount(members)[members] * len(held.panel) + members
    rows = rows[np.argsort(order, kind="stable")]
    _, starts, owner, lengths = np.unique(
        np.sort(order), return_index=True, return_inverse=True, return_counts=True
    )
    for what, values in (("weight", held.weights[None]), ("trait", traits)):
        differs = (values[:, rows] != values[:, rows[starts[owner]]]).any(axis=0)
        refuse(differs, f"has another {what} than the rest of its member's cases.", held.source.cases[rows])

    size = max(size, _power_of_two(2 * lengths.max()))
    capacity = min(_power_of_two(size / lengths.mean()), size)
    ends, spans, first = starts + lengths, [], 0
    while first < len(starts):
        last = min(int(np.searchsorted(ends, starts[first] + size, side="right")), first + capacity)
        own = slice(starts[first], ends[last - 1])
        spans.append(Span(rows[own], owner[own] - first, rows[starts[first:last]], size, capacity))
        first = last
    return spans


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, (0, size - len(rows)), mode="edge")


def counts_of(held: Held, rows: np.ndarray) -> np.ndarray:
    """Alternatives by cases; a case without choices counts as one person who chose nothing yet."""
    options = len(held.source.alternatives)
    if held.chosen is None:
        return np.full((options, len(rows)), 1 / options)
    chosen = held.chosen[rows]
    return (np.arange(options)[:, None] == chosen if chosen.ndim == 1 else chosen.T).astype(float)


def build(held: Held, features: Features, traits: np.ndarray, span: Span, *, centred: bool = False) -> Block:
    """The block, in NumPy and float64.

    If `centred`, one available alternative's features are taken from all, so that offsets cancel exactly.
    """
    rows, leaders = padded(span.rows, span.size), padded(span.leaders, span.capacity)
    available = np.ascontiguousarray(held.source.available[rows].T)
    values = np.zeros((len(features.values), *available.shape))
    for table, given in zip(values, features.values, strict=True):
        table[:] = given[rows].T
    if centred:
        partial = np.bincount(features.column, ~features.applies.all(axis=1), len(values)) > 0
        origin = np.take_along_axis(values, available.argmax(axis=0)[None, None], axis=1)
        values = np.where(available, values - np.where(partial[:, None, None], 0, origin), 0)
    weights = np.where(np.arange(span.capacity) < len(span.leaders), held.weights[leaders], 0.0)
    fields = (
        values,
        features.column,
        features.applies.astype(float),
        available,
        counts_of(held, rows) * (np.arange(span.size) < len(span.rows)),
        None if span.members is None else padded(span.members, span.size),
        weights.astype(float),
        traits[:, leaders],
    )
    return Block._make(fields)
