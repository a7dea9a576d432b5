"""Orders of the patients that are worth trying."""

import numpy as np

from ._records import Records

_HALVINGS = 30
_MOST_ASSIGNED = 200


def promising_orders(
    records: Records, horizon: float, min_slot: float, weights: np.ndarray
) -> list[list[int]]:
    """The steadiest visits first, and the best orders at the price of time that fills the horizon.

    Given a price for each unit of slot, the closed form's cost splits into one term for each patient and
    place. The best order is then an assignment, and bisection finds the price.
    """
    from scipy.optimize import linear_sum_assignment

    kinds = np.array(records.kinds)
    spreads = np.array([column.std() for column in records.observed])[kinds]
    orders = [np.argsort(spreads, kind="stable")]
    later = np.cumsum(weights[::-1])[::-1]
    if len(kinds) <= _MOST_ASSIGNED and later[0] > 0:
        bracket, ends = [0.0, later[0]], {}
        for _ in range(_HALVINGS):
            price = sum(bracket) / 2
            replies = {
                kind: _best_reply(records.observed[kind], later, price, min_slot) for kind in set(kinds)
            }
            slots, costs = np.array([replies[kind] for kind in kinds]).transpose(1, 2, 0)
            places, patients = linear_sum_assignment(costs)
            side = int(slots[places, patients].sum() <= horizon)
            bracket[side], ends[side] = price, patients
        orders += ends.values()
    # Patients of one kind keep their order among themselves.
    by_kind = np.argsort(kinds, kind="stable")
    distinct = dict.fromkeys(tuple(kinds[order]) for order in orders if (kinds[order] != kinds).any())
    return [by_kind[np.argsort(np.argsort(sequence, kind="stable"))].tolist() for sequence in distinct]


def _best_reply(column: np.ndarray, later: np.ndarray, price: float, min_slot: float) -> np.ndarray:
    """For each place, the slot that minimizes `later * E(c - slot)^+ + price * slot`, and that minimum."""
    count = len(column)
    rank = np.ceil(count * (1 - price / np.maximum(later, price))).astype(int)
    slots = np.maximum(np.r_[0, column][rank], min_slot)
    within = np.searchsorted(column, slots)
    overruns = (np.r_[np.cumsum(column[::-1])[::-1], 0][within] - (count - within) * slots) / count
    return np.array([slots, later * overruns + price * slots])
