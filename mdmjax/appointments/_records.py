"""Days made of a clinic's own records, in NumPy, for searches that price thousands of schedules."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..marginals import Discrete
from ._report import Outcome

_FEWEST_ATOMS = 8
_MOST_PADDED_ATOMS = 256
_LEVEL_DIGITS = 12


class Days(NamedTuple):
    """The durations on each of some days, with a row for each patient, and the days' probabilities."""

    durations: np.ndarray
    chances: np.ndarray

    def delays(self, slots: np.ndarray) -> np.ndarray:
        """The expected delay after each patient, for slots of shape `(..., n)`."""
        delay, means = np.zeros((*slots.shape[:-1], len(self.chances))), np.empty(slots.shape)
        for patient, durations in enumerate(self.durations):
            delay += durations - slots[..., patient, None]
            means[..., patient] = np.maximum(delay, 0, out=delay) @ self.chances
        return means

    def outcome(self, slots: np.ndarray, weights: np.ndarray) -> Outcome:
        delays = self.delays(slots)
        return Outcome(np.insert(delays[..., :-1], 0, 0, axis=-1), delays[..., -1], delays @ weights)

    def standard_error(self, slots: np.ndarray, weights: np.ndarray) -> float:
        """That of the mean cost, were the days drawn without strata."""
        delay, costs = np.zeros((2, len(self.chances)))
        for durations, slot, weight in zip(self.durations, slots, weights, strict=True):
            delay = np.maximum(delay + durations - slot, 0)
            costs += weight * delay
        return float(costs.std(ddof=1) / np.sqrt(len(costs)))


@dataclass(frozen=True)
class Records:
    """The sorted durations observed for each kind of visit, and the kind of each patient in order.

    A no-show is among them as a duration of 0. `attendance` is each kind's share of patients who came.
    """

    observed: Sequence[np.ndarray]
    kinds: Sequence[int]
    attendance: np.ndarray

    @classmethod
    def of(cls, lengths: Sequence[np.ndarray], no_shows: Sequence[int], kinds: Sequence[int]) -> "Records":
        """From each kind's visits that took place, and its number of no-shows."""
        observed = [np.sort(np.pad(own, (0, count))) for own, count in zip(lengths, no_shows, strict=True)]
        return cls(observed, kinds, 1 - np.divide(no_shows, list(map(len, observed))))

    @property
    def means(self) -> np.ndarray:
        """The time that each patient takes on average, whether they come or not."""
        return np.array([column.mean() for column in self.observed])[list(self.kinds)]

    @property
    def come(self) -> np.ndarray:
        """The chance that each patient comes."""
        return self.attendance[list(self.kinds)]

    def weights(self, wait: float, overtime: float) -> np.ndarray:
        """The cost of the delay after each patient. Only those who come wait."""
        return np.r_[wait * self.come[1:], overtime]

    def in_order(self, order: Sequence[int]) -> "Records":
        return Records(self.observed, [self.kinds[patient] for patient in order], self.attendance)

    def laws(self, atoms: int | None = None) -> Discrete:
        """Exactly, or on this many atoms. They are padded, so that similar files share a compiled program."""
        tallies = {kind: _tally(self.observed[kind], atoms) for kind in set(self.kinds)}
        size = atoms or max(_FEWEST_ATOMS, *(len(values) for values, _ in tallies.values()))
        size = 1 << (size - 1).bit_length() if size < _MOST_PADDED_ATOMS else size
        rows = {
            kind: (np.pad(values, (0, size - len(values)), "edge"), np.pad(chances, (0, size - len(values))))
            for kind, (values, chances) in tallies.items()
        }
        values, chances = np.array([rows[kind] for kind in self.kinds]).transpose(1, 0, 2)
        return Discrete(values, chances)

    def _quantiles(self, kind: int, levels: np.ndarray) -> np.ndarray:
        column = self.observed[kind]
        return column[np.minimum((levels * len(column)).astype(int), len(column) - 1)]

    def comonotone(self) -> Days:
        """Exactly the worst joint law, under which every visit takes the same quantile."""
        columns = [self.observed[kind] for kind in set(self.kinds)]
        steps = [(np.flatnonzero(np.diff(column)) + 1) / len(column) for column in columns]
        edges = np.unique(np.concatenate([[0, 1], *steps]).round(_LEVEL_DIGITS))
        middles = (edges[:-1] + edges[1:]) / 2
        return Days(np.array([self._quantiles(kind, middles) for kind in self.kinds]), np.diff(edges))

    def independent(self, draws: int) -> Days:
        """A Latin hypercube sample with a fixed seed."""
        rng = np.random.default_rng(0)
        rows = [
            self._quantiles(kind, (rng.permutation(draws) + rng.random(draws)) / draws) for kind in self.kinds
        ]
        return Days(np.array(rows), np.full(draws, 1 / draws))

    def blend(self, robustness: float, draws: int) -> Days:
        """The days whose mean cost is the objective of `schedule`."""
        parts = [(self.comonotone(), robustness)] * (robustness > 0)
        parts += [(self.independent(draws), 1 - robustness)] if robustness < 1 else []
        return Days(
            np.hstack([days.durations for days, _ in parts]),
            np.hstack([share * days.chances for days, share in parts]),
        )


def _tally(column: np.ndarray, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Distinct values and their chances. Past `most` of them, neighbours merge at their mean."""
    values, counts = np.unique(column, return_counts=True)
    chances = counts / len(column)
    if most is None or len(values) <= most:
        return values, chances
    _, groups = np.unique(np.floor(most * (np.cumsum(chances) - chances / 2)), return_inverse=True)
    masses = np.bincount(groups, chances)
    return np.bincount(groups, chances * values) / masses, masses
