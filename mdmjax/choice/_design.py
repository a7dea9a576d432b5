"""What long and wide frames share once their columns are tables of cases by alternatives."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmjax.choice._labels import CONSTANT, Label, as_label, refuse, specific_name

if TYPE_CHECKING:
    from mdmjax.choice._data import Data

# Published shares are rounded, so their sum may miss 1 by this much.
_SHARE_ROUNDING = 0.02


class Design:
    """Collects the named features and the choices of one data set."""

    def __init__(
        self, cases: np.ndarray, alternatives: list[Label], outside: Hashable | None, base: Hashable | None
    ) -> None:
        self.cases = cases
        self.outside = None if outside is None else as_label(outside)
        if self.outside is not None and self.outside not in alternatives:
            alternatives = [*alternatives, self.outside]
        if not alternatives:
            raise ValueError("There are no alternatives: the frame, or the list of them, is empty.")
        self.alternatives = alternatives
        self.is_outside = np.array([label == self.outside for label in alternatives])
        self.base = alternatives[self.is_outside.argmax()] if base is None else as_label(base)
        if self.base not in alternatives:
            raise ValueError(f"base is {self.base!r}, but the alternatives are {alternatives}.")
        self.shape = (len(cases), len(alternatives))
        self.available = np.ones(self.shape)
        # Each feature's name, its values, and the alternatives to which they apply.
        self.terms: list[tuple[str, Any, np.ndarray]] = []

    def refuse(self, bad: Any, problem: str) -> None:
        refuse(bad, problem, self.cases, self.alternatives)

    def add_feature(self, name: str, values: np.ndarray, owners: Sequence[Label], *, specific: bool) -> None:
        if specific:
            self.terms += self._for_each(name, values, [label for label in owners if label != self.outside])
        else:
            self.terms.append((name, values, ~self.is_outside))

    def add_case_feature(self, name: str, values: np.ndarray) -> None:
        self.terms += self._for_all_but_base(name, values[:, None])

    def _for_all_but_base(self, name: str, values: Any) -> list[tuple[str, Any, np.ndarray]]:
        return self._for_each(name, values, [label for label in self.alternatives if label != self.base])

    def _for_each(self, name: str, values: Any, owners: Sequence[Label]) -> list[tuple[str, Any, np.ndarray]]:
        own = np.eye(self.shape[1], dtype=bool)
        return [
            (specific_name(name, a), values, own[j]) for j, a in enumerate(self.alternatives) if a in owners
        ]

    def chosen_from_flags(self, flags: np.ndarray) -> np.ndarray:
        self.refuse(np.isnan(flags) & (self.available != 0), "has a missing choice for {alternative}.")
        picked = flags == 1
        self.refuse(
            picked.sum(axis=1) > 1, "has two or more choices. For aggregate data use counts or shares."
        )
        return self._or_outside(picked.argmax(axis=1), unanswered=~picked.any(axis=1))

    def chosen_from_labels(
        self, answers: np.ndarray, codes: Mapping[Label, Label] | None = None
    ) -> np.ndarray:
        index = {label: j for j, label in enumerate(self.alternatives)}
        index |= {code: index[label] for code, label in (codes or {}).items()}
        unanswered = np.equal(answers, np.array(None))
        chosen = np.array([index.get(as_label(answer), -1) for answer in answers], int)
        unknown = (chosen < 0) & ~unanswered
        if unknown.any():
            answer = as_label(answers[unknown.argmax()])
            self.refuse(unknown, f"chose {answer!r}, which is not one of {list(codes or index)}.")
        return self._or_outside(chosen, unanswered)

    def _or_outside(self, chosen: np.ndarray, unanswered: np.ndarray) -> np.ndarray:
        if self.outside is None:
            self.refuse(unanswered, "has no choice. If choosing nothing is an option, name it with outside=.")
        return np.where(unanswered, self.is_outside.argmax(), chosen)

    def chosen_from_totals(
        self, totals: np.ndarray, given: np.ndarray, kind: str, size: np.ndarray | None
    ) -> np.ndarray:
        """Counts from `kind`, "counts" or "shares". An outside option that is not `given` takes the rest."""
        implied = np.broadcast_to(self.is_outside & ~given, self.shape)
        has_rest = implied.any(axis=1)
        totals = np.where(implied | (np.isnan(totals) & (self.available == 0)), 0.0, totals)
        total = np.nansum(totals, axis=1)
        if size is not None:
            self.refuse(~(size > 0), "has a size that is missing or not positive.")
        if kind == "shares":
            self.refuse(total > 1 + _SHARE_ROUNDING, "has shares that sum to more than 1; give fractions.")
            short = (total < 1 - _SHARE_ROUNDING) & ~has_rest & ~np.isnan(totals).any(axis=1)
            self.refuse(short, "has shares that sum to less than 1. Name the rest with outside=.")
            totals = np.where(implied, np.maximum(1 - total, 0)[:, None], totals)
            return totals if size is None else totals * size[:, None]
        if size is None:
            self.refuse(has_rest, "has no count for the outside option; give one, or the market's size=.")
            return totals
        self.refuse(total > size * (1 + 1e-9), "has counts that sum to more than its size.")
        return np.where(implied, np.maximum(size - total, 0)[:, None], totals)

    def build(self, cls: type["Data"], constants: bool, chosen: Any, weights: Any, panel: Any) -> "Data":
        terms = (self._for_all_but_base(CONSTANT, 1.0) if constants else []) + self.terms
        features = np.empty((*self.shape, len(terms)))
        for k, (_, values, applies) in enumerate(terms):
            features[:, :, k] = np.where(applies, values, 0.0)
        return cls(
            features,
            chosen,
            self.available,
            weights,
            panel=panel,
            names=[name for name, _, _ in terms],
            alternatives=self.alternatives,
            cases=self.cases,
        )
