"""Sufficient tests that a polytope in the unit cube has only 0/1 vertices."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .encoding.presolve import Affine

_ROUNDING = 1e-12
_MOST_PAIRS = 10_000_000  # of rows that share a column
_FEW_ROWS, _FEW_COLUMNS = 8, 500  # up to here every signing of the rows is tried
_REDUCTIONS = 4


def _has_signing(count: int, first: np.ndarray, second: np.ndarray, opposite: np.ndarray) -> bool:
    """Whether `count` things can be given signs so that each pair is `opposite`, or else alike."""
    tails = np.concatenate([first, first + count])
    heads = np.concatenate([second + count * opposite, second + count * ~opposite])
    graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), (2 * count, 2 * count))
    labels = connected_components(graph, directed=False)[1]
    return bool(np.all(labels[:count] != labels[count:]))


def _is_network(rows: sp.csr_array) -> bool:
    """After some rows are negated, each column is an arc: one 1 and one -1 (Heller and Tompkins)."""
    columns = rows.tocsc()
    if np.diff(columns.indptr).max() > 2:
        return False
    pairs = columns[:, np.diff(columns.indptr) == 2]
    ends, signs = pairs.indices, pairs.data
    return _has_signing(rows.shape[0], ends[::2], ends[1::2], signs[::2] == signs[1::2])


def _is_intervals(rows: sp.csr_array) -> bool:
    spans = rows.indices[rows.indptr[1:] - 1] - rows.indices[rows.indptr[:-1]] + 1
    return bool(rows.data.min() > 0 and np.all(spans == np.diff(rows.indptr)))


def _is_bilaminar(rows: sp.csr_array) -> bool:
    """The rows are sets in two families, within each of which any two are nested or disjoint (Edmonds)."""
    if rows.data.min() < 0 or np.sum(rows.sum(axis=0) ** 2) > _MOST_PAIRS:
        return False
    shared, sizes = (rows @ rows.T).tocoo(), np.diff(rows.indptr)
    crossing = shared.data < np.minimum(sizes[shared.row], sizes[shared.col])
    return _has_signing(rows.shape[0], shared.row[crossing], shared.col[crossing], crossing[crossing])


def _is_small_and_unimodular(rows: sp.csr_array) -> bool:
    """Every set of rows has a signed sum with entries of at most 1 in size (Ghouila-Houri)."""
    count, width = rows.shape
    if count > _FEW_ROWS or width > _FEW_COLUMNS:
        return False
    signs = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=count)))
    balanced = signs[np.abs(signs @ rows).max(axis=1) <= 1]
    return len(np.unique(np.abs(balanced) @ 2 ** np.arange(count))) == 2**count


def _essential_rows(rows: sp.csr_array) -> sp.csr_array:
    """Each starts with a 1. Rows of one entry and repeated rows go, as they change no determinant's size."""
    rows = rows[np.diff(rows.indptr) > 1].sorted_indices()
    rows.data *= np.repeat(rows.data[rows.indptr[:-1]], np.diff(rows.indptr))
    distinct = {
        (rows.indices[a:b].tobytes(), rows.data[a:b].tobytes()): k
        for k, (a, b) in enumerate(itertools.pairwise(rows.indptr))
    }
    return rows[np.array(sorted(distinct.values()), int)]


def is_recognized(constraints: Affine, interior: np.ndarray) -> bool:
    """Whether the rows, each in its own unit, are seen to be totally unimodular with whole offsets.

    `interior` is in the relative interior of the polytope, so variables that are 0 or 1 there are constants.
    """
    free = (interior > 0) & (interior < 1)
    moving = Affine.of(constraints.matrix[:, free], constraints(np.where(free, 0, interior)))
    moving = moving.rows(moving.entries_per_row() > 0)
    rows = moving.matrix
    units = np.abs(rows.data[rows.indptr[:-1]])
    entries, offsets = rows.data / np.repeat(units, np.diff(rows.indptr)), moving.offset / units
    misses = np.concatenate([np.abs(entries) - 1, (offsets - np.round(offsets)) / (1 + np.abs(offsets))])
    if np.any(np.abs(misses) > _ROUNDING):
        return False
    rows = rows.sign()
    tests = (_is_network, _is_intervals, _is_bilaminar, _is_small_and_unimodular)
    for _ in range(_REDUCTIONS):
        rows = _essential_rows(rows)
        if not rows.nnz or any(test(rows) for test in tests):
            return True
        # A matrix is totally unimodular exactly when its transpose is.
        rows = sp.csr_array(rows.T)
    return False
