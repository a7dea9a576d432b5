"""Appointment times on a grid, such as every five minutes."""

import math

import numpy as np

from ._records import Days

_ROUNDING = 1e-9
_MOST_WORK = 100_000_000  # visits simulated in one round of the search
_MOST_ROUNDS = 100
_BLOCK = 64


def on_grid(
    slots: np.ndarray, grid: float, min_slot: float, days: Days, weights: np.ndarray, min_last: float = 0.0
) -> np.ndarray:
    """Slots with the same sum, whose starts are multiples of `grid`. The last one also lasts `min_last`.

    Rounding each start on its own can cost more than it needs to. So runs of consecutive appointments then
    move a step earlier or later for as long as that lowers the cost.
    """
    n, horizon = len(slots), float(slots.sum())
    least = math.ceil(min_slot / grid - _ROUNDING)
    latest = math.floor((horizon - max(min_slot, min_last)) / grid + _ROUNDING)
    if least * (n - 1) > latest:
        raise ValueError(
            f"On a grid of {grid:g}, the {n} slots cannot each last min_slot = {min_slot:g} within "
            f"{horizon:g}."
        )
    floors = least * np.arange(n)
    steps = np.round(np.r_[0, np.cumsum(slots[:-1])] / grid)
    steps = floors + np.maximum.accumulate(np.clip(steps - floors, 0, latest - floors[-1]))

    def slots_of(steps: np.ndarray) -> np.ndarray:
        return np.maximum(np.diff(grid * steps, append=horizon), 0)

    moves = _moves(n, _MOST_WORK // days.durations.size)
    cost = days.delays(slots_of(steps)) @ weights
    for _ in range(_MOST_ROUNDS):
        trials = steps + moves
        trials = trials[(np.diff(trials) >= least).all(axis=1) & (trials[:, -1] <= latest)]
        if not len(trials):
            break
        blocks = np.split(trials, range(_BLOCK, len(trials), _BLOCK))
        costs = np.concatenate([days.delays(slots_of(block)) @ weights for block in blocks])
        if costs.min() >= cost * (1 - _ROUNDING):
            break
        steps, cost = trials[costs.argmin()], costs.min()
    return slots_of(steps)


def _moves(n: int, most: int) -> np.ndarray:
    """A step either way for each run of patients after the first; on a long day, for the shorter runs."""
    longest = min(most // (2 * n), n - 1)
    firsts = [
        (first, first + length) for length in range(1, longest + 1) for first in range(1, n - length + 1)
    ]
    ends = np.reshape(firsts, (-1, 2))
    runs = ((ends[:, :1] <= np.arange(n)) & (np.arange(n) < ends[:, 1:])).astype(np.int8)
    return np.vstack([runs, -runs])
