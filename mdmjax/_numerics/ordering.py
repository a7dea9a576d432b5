"""The order in which to eliminate the unknowns of a sparse symmetric system. NumPy, at construction.

XLA has no sparse factorization, but two things vectorize: eliminating unknowns that share no equation
all at once (a round), and a block-tridiagonal Cholesky factorization of what is left (the core).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

MAX_CORE_ENTRIES = 8000**2
_MAX_ROUNDS = 14
_MAX_PIVOT_DEGREE = 96


class Ordering(NamedTuple):
    order: np.ndarray  # the unknowns, first eliminated first
    rounds: tuple[int, ...]  # how many go in each round
    block: int  # the core's block size; the whole core if it is dense
    cost: float


def _core_cost(size: int, block: int) -> float:
    """Rough microseconds for one factorization and its solves. Only the ratios matter."""
    if block >= size:
        return size**3 / 9e4 + size**2 / 150
    return -(-size // block) * (block**3 / 1.2e4 + block**2 / 50 + 12) + 200


def _order_core(pattern: sp.csr_array) -> tuple[np.ndarray, int]:
    size = pattern.shape[0]
    order = reverse_cuthill_mckee(sp.csr_matrix(pattern), symmetric_mode=True)
    position = np.argsort(order)
    rows, columns = pattern.nonzero()
    block = max(int(np.abs(position[rows] - position[columns]).max(initial=0)), 16)
    return order, block if _core_cost(size, block) < _core_cost(size, size) else size


def _independent_pivots(pattern: sp.csr_array) -> np.ndarray:
    """A mask of unknowns with few neighbours, no two of them adjacent."""
    degree = np.diff(pattern.indptr)
    limit = min(np.quantile(degree, 0.7), _MAX_PIVOT_DEGREE)
    chosen, blocked = np.zeros((2, len(degree)), bool)
    for node in np.argsort(degree, kind="stable")[: min(np.sum(degree <= limit), len(degree) - 1)]:
        if not blocked[node]:
            chosen[node] = True
            blocked[pattern.indices[pattern.indptr[node] : pattern.indptr[node + 1]]] = True
    return chosen


def after_round(pattern: sp.csr_array, pivots: np.ndarray) -> sp.csr_array:
    """The pattern among the other unknowns once the masked ones are eliminated."""
    rest = pattern[~pivots]
    edges = rest[:, pivots]
    return sp.csr_array(rest[:, ~pivots] + edges @ edges.T)


def choose_ordering(pattern: sp.csr_array) -> Ordering:
    """The cheapest number of rounds for a boolean pattern that includes its diagonal."""
    remaining = np.arange(pattern.shape[0])
    eliminated: list[np.ndarray] = []
    spent, candidates = 0.0, []
    for _ in range(_MAX_ROUNDS + 1):
        core, block = _order_core(pattern)
        order = np.concatenate([*eliminated, remaining[core]])
        cost = spent + _core_cost(len(core), block)
        if len(core) * block * (1 if block == len(core) else 2) <= MAX_CORE_ENTRIES:
            candidates.append(Ordering(order, tuple(map(len, eliminated)), block, cost))
        pivots = _independent_pivots(pattern)
        # The constant also stands for the round's share of compile time.
        spent += 30 + np.sum(np.diff(pattern.indptr)[pivots] ** 2.0) / 800
        if not pivots.any() or any(spent > candidate.cost for candidate in candidates):
            break
        eliminated.append(remaining[pivots])
        remaining, pattern = remaining[~pivots], after_round(pattern, pivots)
    if not candidates:
        raise ValueError(
            f"The encoding is too large: {len(core):,} of its equations stay coupled in a band of {block:,}, "
            f"and the limit is {MAX_CORE_ENTRIES:,} matrix entries. Use a smaller or sparser problem."
        )
    return min(candidates, key=lambda candidate: candidate.cost)
