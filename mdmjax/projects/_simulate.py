"""A plan's finish under a Gaussian copula. It is in NumPy, so a report need not compile it."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ._plan import Plan

_DRAWN_AT_ONCE = 5_000_000


class Simulation(NamedTuple):
    makespans: np.ndarray
    late_finishes: np.ndarray  # of each activity, at the quantile asked for


def is_uncertain(plan: Plan) -> np.ndarray:
    """Which activities have more than one possible duration."""
    low, _, high = plan.estimates.T
    return (plan.probabilities > 0) & (np.where(plan.probabilities < 1, 0, low) < high)


def _quantiles(estimates: np.ndarray, probabilities: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The durations that are exceeded with the probabilities `above`, with a row for each activity."""
    (low, mode, high), above = estimates.T[..., None], above / probabilities[:, None]
    width, q = high - low, np.minimum(above, 1)
    falling = q * width <= high - mode
    distance = np.sqrt(width * np.where(falling, q * (high - mode), (1 - q) * (mode - low)))
    return np.where(above > 1, 0, np.where(falling, high - distance, low + distance))


def simulate(plan: Plan, draws: int, correlation: float, level: float, cuts: np.ndarray) -> Simulation:
    """Every pair of activities shares `correlation`, and `cuts` come off their durations.

    The seed is fixed, so a file always gives the same figures, and all correlations meet the same draws.
    """
    rng, uncertain = np.random.default_rng(0), is_uncertain(plan)
    makespans, late_finishes = [], list[np.ndarray]()
    for chunk in np.array_split(np.arange(draws), -(-draws * len(plan.order) // _DRAWN_AT_ONCE)):
        normals = rng.standard_normal((1 + uncertain.sum(), len(chunk)))
        above = ndtr(np.sqrt(correlation) * normals[0] + np.sqrt(1 - correlation) * normals[1:])
        durations = np.repeat(plan.nominal[:, None], len(chunk), axis=1)
        durations[uncertain] = _quantiles(plan.estimates[uncertain], plan.probabilities[uncertain], above)
        finishes = plan.times(durations - cuts[:, None])[1]
        makespans.append(finishes.max(axis=0))
        late_finishes = late_finishes or [np.quantile(finishes[: len(durations)], level, axis=1)]
    return Simulation(np.concatenate(makespans), late_finishes[0])
