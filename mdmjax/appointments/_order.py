"""Orders of the patients that are worth trying."""

import numpy as np

from ._records import Records

_MOST_SWAPPED = 60
_PRICES = 1 / (1 + np.exp(np.sinh(np.linspace(-2.5, 2.5, 400))))  # as shares of the highest
_ROUNDING = 1e-9


def promising_orders(
    records: Records, horizon: float, min_slot: float, weights: np.ndarray
) -> list[list[int]]:
    """The steadiest visits first, and what swapping pairs of patients makes of that and of the given order.

    Given a price for each unit of slot, the closed form's cost splits into one term for each kind of visit
    and place. An order costs the largest such sum over the prices, so a table of the terms prices any swap.
    """
    kinds = np.array(records.kinds)
    spreads = np.array([column.std() for column in records.observed])[kinds]
    sequences = [kinds[np.argsort(spreads, kind="stable")]]
    later = np.cumsum(weights[::-1])[::-1]
    if len(kinds) <= _MOST_SWAPPED and later[0] > 0:
        prices = later[0] * _PRICES
        used, compact = np.unique([sequences[0], kinds], return_inverse=True)
        terms = np.array([_terms(records.observed[kind], later[:, None], prices, min_slot) for kind in used])
        sequences += [used[_swapped(start, terms, prices * horizon)] for start in compact.reshape(2, -1)]
    # Patients of one kind keep their order among themselves.
    by_kind = np.argsort(kinds, kind="stable")
    distinct = dict.fromkeys(tuple(sequence) for sequence in sequences if (sequence != kinds).any())
    return [by_kind[np.argsort(np.argsort(sequence, kind="stable"))].tolist() for sequence in distinct]


def _terms(column: np.ndarray, later: np.ndarray, prices: np.ndarray, min_slot: float) -> np.ndarray:
    """For each place and price, the least of `later * E(c - slot)^+ + price * slot`."""
    count = len(column)
    rank = np.ceil(count * (1 - prices / np.maximum(later, prices))).astype(int)
    slots = np.maximum(np.r_[0, column][rank], min_slot)
    within = np.searchsorted(column, slots)
    overruns = (np.r_[np.cumsum(column[::-1])[::-1], 0][within] - (count - within) * slots) / count
    return later * overruns + prices * slots


def _swapped(sequence: np.ndarray, terms: np.ndarray, credits: np.ndarray) -> np.ndarray:
    """Make the best swap until none lowers the cost."""
    sequence, places = sequence.copy(), np.arange(len(sequence))
    i, j = np.triu_indices(len(sequence), 1)
    for _ in range(len(i)):
        own = terms[sequence, places]
        sums = own.sum(axis=0) - credits
        costs = (sums - own[i] - own[j] + terms[sequence[i], j] + terms[sequence[j], i]).max(axis=1)
        if costs.min() >= sums.max() - _ROUNDING * own.max():
            break
        pair = [i[costs.argmin()], j[costs.argmin()]]
        sequence[pair] = sequence[pair[::-1]]
    return sequence
