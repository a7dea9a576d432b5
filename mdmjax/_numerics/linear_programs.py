"""Many small linear programs in one call of HiGHS, on the host, exact whatever the range of their costs."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
NEGLIGIBLE = 1e-11  # of a variable's range, or of a typical cost
_REACH = 1e5  # times what is left to gain: a larger cost decides its variable
_MOST_PASSES = 40  # each gains ten digits or more

_exactly = np.frompyfunc(Fraction, 1, 1)


class Optimum(NamedTuple):
    """The gains and the shortfall have one entry for each block."""

    point: np.ndarray
    over_zeros: np.ndarray  # how much more the point earns than all zeros
    over_ones: np.ndarray
    shortfall: np.ndarray  # at least how much less it earns than the best


def _snapped(values: np.ndarray, tops: np.ndarray) -> np.ndarray:
    return np.where(values < NEGLIGIBLE, 0, np.where(values > tops - NEGLIGIBLE, tops, values))


def best_in_blocks(
    costs: np.ndarray, rows: sp.csr_array, limits: np.ndarray, blocks: np.ndarray, spreads: np.ndarray
) -> Optimum:
    """Maximize over `0 <= x <= 1` with `rows @ x <= limits`, which all zeros and all ones both satisfy.

    No row joins two `blocks`, and entries are at most 1 in size. A block is solved to a negligible share of
    its entry of `spreads`. Where one pass cannot do that, the duals are taken out of the costs, in rational
    numbers, and the next pass works at the scale of what is left.
    """
    from scipy.optimize import linprog

    count, size = len(spreads), len(costs)
    system = sp.hstack([rows, sp.eye_array(len(limits))], format="coo")
    owners = np.concatenate([blocks, blocks[rows.indices[rows.indptr[:-1]]]])
    tops = np.concatenate([np.ones(size), limits - rows.minimum(0).sum(axis=1)])
    zeros = _snapped(np.concatenate([np.zeros(size), limits]), tops)
    ones = _snapped(np.concatenate([np.ones(size), limits - rows.sum(axis=1)]), tops)
    bounds = np.column_stack([np.zeros(len(tops)), np.where(np.arange(len(tops)) < size, 1, np.inf)])

    def totals(terms: np.ndarray) -> np.ndarray:
        return np.bincount(owners, terms, count)

    reduced = rounded = np.concatenate([costs, np.zeros(len(limits))])
    goal = NEGLIGIBLE * spreads * np.bincount(blocks, minlength=count)
    noise, entries = np.finfo(float).eps * totals(np.abs(rounded)), system.data
    if np.any(noise > goal):
        reduced, entries, noise = _exactly(reduced), _exactly(entries), 0 * noise
    point, scales = zeros, np.zeros(count)
    np.maximum.at(scales, owners, np.abs(rounded))
    for _ in range(_MOST_PASSES):
        scales = np.maximum(scales, goal + np.finfo(float).tiny)[owners]
        capped = np.clip(rounded, -_REACH * scales, _REACH * scales) / scales
        result = linprog(
            -capped, A_eq=system, b_eq=limits, bounds=bounds, method="highs-ds", options=TOLERANCES
        )
        if result.success:
            point, duals = _snapped(result.x, tops), result.eqlin.marginals * scales[size:]
            np.add.at(
                reduced,
                system.col,
                entries * (_exactly(duals) if reduced.dtype == object else duals)[system.row],
            )
            rounded = reduced.astype(float)
        scales = totals(np.where(rounded > 0, rounded * (tops - point), -rounded * point))
        if np.all(scales <= goal) or not result.success:
            break
    gains = (np.maximum(totals(rounded * (point - end)), 0) for end in (zeros, ones))
    return Optimum(point[:size], *gains, scales + noise)  # type: ignore[call-arg]
