"""Cutting cases into blocks of one shape, so that memory stays flat and one program serves any number."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mdmjax.choice._data.data import Held
from mdmjax.choice._data.design import Features
from mdmjax.choice._labels import as_label, refuse
from mdmjax.choice._models.interface import Block, Specification
from mdmjax.choice._models.random import member_shifts

# Numbers in one of a block's largest arrays: few enough that its derivatives stay in the processor's cache.
_BLOCK_VALUES = 2**18
_FEWEST_CASES, _MOST_CASES = 16, 2048


class Cut(NamedTuple):
    """Which of the held cases a block has."""

    rows: np.ndarray
    members: np.ndarray | None  # each row's member, counted within the block
    leaders: np.ndarray  # the first row of each member
    size: int
    capacity: int  # of members


def _power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()


def block_size(values_per_case: int) -> int:
    return int(np.clip(_power_of_two(_BLOCK_VALUES // values_per_case + 1) // 2, _FEWEST_CASES, _MOST_CASES))


def cuts_by_case(held: Held, rows: np.ndarray, size: int) -> list[Cut]:
    homes = held.shards.homes[rows]
    runs = np.split(rows, np.flatnonzero(np.diff(homes)) + 1)
    parts = (run[start : start + size] for run in runs for start in range(0, len(run), size))
    return [Cut(part, None, part, size, size) for part in parts]


def cuts_by_member(held: Held, rows: np.ndarray, size: int, traits: np.ndarray) -> list[Cut]:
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
    rows = rows[np.argsort(held.members[rows], kind="stable")]
    _, starts, owner, lengths = np.unique(
        held.members[rows], return_index=True, return_inverse=True, return_counts=True
    )
    for what, values in (("weight", held.weights[None]), ("trait", traits)):
        differs = (values[:, rows] != values[:, rows[starts[owner]]]).any(axis=0)
        refuse(differs, f"has another {what} than the rest of its member's cases.", held.source.cases[rows])

    size = max(size, _power_of_two(2 * lengths.max()))
    capacity = min(_power_of_two(size / lengths.mean()), size)
    ends, cuts, first = starts + lengths, [], 0
    while first < len(starts):
        last = min(int(np.searchsorted(ends, starts[first] + size, side="right")), first + capacity)
        span = slice(starts[first], ends[last - 1])
        cuts.append(Cut(rows[span], owner[span] - first, rows[starts[first:last]], size, capacity))
        first = last
    return cuts


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, (0, size - len(rows)), mode="edge")


def counts_of(held: Held, rows: np.ndarray) -> np.ndarray:
    """Alternatives by cases; a case without choices counts as one person who chose nothing yet."""
    options = len(held.source.alternatives)
    if held.chosen is None:
        return np.full((options, len(rows)), 1 / options)
    chosen = held.chosen[rows]
    return (np.arange(options)[:, None] == chosen if chosen.ndim == 1 else chosen.T).astype(float)


def build(
    held: Held, features: Features, traits: np.ndarray, cut: Cut, shifts: np.ndarray, *, centred: bool = False
) -> Block:
    """The block, in NumPy and float64. `shifts` has a row for each member, or one for all.

    If `centred`, one available alternative's features are taken from all, so that offsets cancel exactly.
    """
    rows, leaders = padded(cut.rows, cut.size), padded(cut.leaders, cut.capacity)
    available = np.ascontiguousarray(held.source.available[rows].T)
    values = np.zeros((len(features.values), *available.shape))
    for table, given in zip(values, features.values, strict=True):
        table[:] = given[rows].T
    if centred:
        partial = np.bincount(features.column, ~features.applies.all(axis=1), len(values)) > 0
        origin = np.take_along_axis(values, available.argmax(axis=0)[None, None], axis=1)
        values = np.where(available, values - np.where(partial[:, None, None], 0, origin), 0)
    weights = np.where(np.arange(cut.capacity) < len(cut.leaders), held.weights[leaders], 0.0)
    fields = (
        values,
        features.column,
        features.applies.astype(float),
        available,
        counts_of(held, rows) * (np.arange(cut.size) < len(cut.rows)),
        None if cut.members is None else padded(cut.members, cut.size),
        weights.astype(float),
        traits[:, leaders],
        shifts.T,
    )
    return Block._make(fields)


def likelihood_blocks(
    held: Held, features: Features, specification: Specification, size: int, *, weighted: bool = True
) -> Iterator[tuple[Cut, Block]]:
    """The blocks of the cases that count, each on the device that holds its cases."""
    traits = held.source.traits(specification.membership)
    rows = np.flatnonzero(held.weights > 0 if weighted else held.shards.counted)
    if specification.by_panel and held.members is not None and held.panel is not None:
        cuts, owners, count = cuts_by_member(held, rows, size, traits), held.members, len(held.panel)
    else:
        cuts, owners, count = cuts_by_case(held, rows, size), held.shards.rows, held.shards.size
    shifts = member_shifts(specification.seed, count, len(specification.random))[owners]
    for cut in cuts:
        block = build(held, features, traits, cut, shifts[padded(cut.leaders, cut.capacity)], centred=True)
        yield cut, jax.device_put(block, held.shards.devices[held.shards.homes[cut.rows[0]]])
