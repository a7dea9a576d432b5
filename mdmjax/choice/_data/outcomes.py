"""What was chosen, from flags, labels, counts or shares."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdmjax.choice._data.columns import Column
from mdmjax.choice._labels import SHARE_ROUNDING, Label, refuse

_COUNT_ROUNDING = 1e-9


class Offer(NamedTuple):
    """What each case could choose from."""

    cases: np.ndarray
    alternatives: tuple[Label, ...]
    outside: Label | None
    available: np.ndarray

    @property
    def is_outside(self) -> np.ndarray:
        return np.array([label == self.outside for label in self.alternatives])

    def refuse(self, bad: np.ndarray | np.bool_, problem: str) -> None:
        refuse(np.asarray(bad), problem, self.cases, self.alternatives)

    def chosen_from_flags(self, flags: np.ndarray) -> np.ndarray:
        self.refuse(np.isnan(flags) & (self.available != 0), "has a missing choice for {alternative}.")
        picked = flags == 1
        self.refuse(
            picked.sum(axis=1) > 1, "has two or more choices. For aggregate data use counts or shares."
        )
        return self._or_outside(picked.argmax(axis=1), unanswered=~picked.any(axis=1))

    def chosen_from_labels(self, answers: Column, codes: Mapping[Label, Label] | None = None) -> np.ndarray:
        index = {label: j for j, label in enumerate(self.alternatives)}
        index |= {code: index[label] for code, label in (codes or {}).items()}
        chosen = np.full(len(self.cases), -1)
        for answer in answers.levels_in(np.ones(len(chosen), bool)):
            cases = answers.values == answers.code(answer)
            if answer not in index:
                self.refuse(cases, f"chose {answer!r}, which is not one of {list(codes or index)}.")
            chosen[cases] = index[answer]
        return self._or_outside(chosen, chosen < 0)

    def _or_outside(self, chosen: np.ndarray, unanswered: np.ndarray) -> np.ndarray:
        if self.outside is None:
            self.refuse(unanswered, "has no choice. If choosing nothing is an option, name it with outside=.")
        return np.where(unanswered, self.is_outside.argmax(), chosen)

    def chosen_from_totals(
        self, totals: np.ndarray, given: np.ndarray, kind: str, size: np.ndarray | None
    ) -> np.ndarray:
        """Counts from `kind`, "counts" or "shares". An outside option that is not `given` takes the rest."""
        implied = np.broadcast_to(self.is_outside & ~given, totals.shape)
        has_rest = implied.any(axis=1)
        totals = np.where(implied | (np.isnan(totals) & (self.available == 0)), 0.0, totals)
        total = np.nansum(totals, axis=1)
        if size is not None:
            self.refuse(~(size > 0), "has a size that is missing or not positive.")
        if kind == "shares":
            self.refuse(total > 1 + SHARE_ROUNDING, "has shares that sum to more than 1; give fractions.")
            short = (total < 1 - SHARE_ROUNDING) & ~has_rest & ~np.isnan(totals).any(axis=1)
            self.refuse(short, "has shares that sum to less than 1. Name the rest with outside=.")
            totals = np.where(implied, np.maximum(1 - total, 0)[:, None], totals)
            return totals if size is None else totals * size[:, None]
        if size is None:
            self.refuse(has_rest, "has no count for the outside option; give one, or the market's size=.")
            return totals
        self.refuse(total > size * (1 + _COUNT_ROUNDING), "has counts that sum to more than its size.")
        return np.where(implied, np.maximum(size - total, 0)[:, None], totals)
