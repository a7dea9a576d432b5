"""Observed choices, as checked arrays."""

import copy
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdmjax.choice import _frames
from mdmjax.choice._labels import Label, as_label, refuse
from mdmjax.choice._shards import beside, layout_of, on_host


class Data:
    """The choices made in N cases among J alternatives, each described by K features.

    Args:
        features: N x J x K. Values of unavailable alternatives are ignored and may be missing. A JAX
            array sharded on its first axis stays on its devices, and the other arrays follow it.
        chosen: N indices of the chosen alternatives; or N x J counts or shares; or None, to predict only.
        available: N x J, or J, booleans. By default everything is available.
        weights: N non-negative weights of the cases.
        panel: N labels of the people who chose, for clustered standard errors.
        names: the K features' names; by default `x0`, `x1`, ...
        alternatives: the J alternatives' labels, strings or integers; by default 0, 1, ...
        cases: the N cases' labels, which error messages use; by default 0, 1, ...

    Each argument is kept as an attribute. `data[rows]` selects cases, and `len(data)` counts them.
    """

    def __init__(
        self,
        features: Any,
        chosen: Any = None,
        available: Any = None,
        weights: Any = None,
        *,
        panel: Any = None,
        names: Sequence[str] | None = None,
        alternatives: Sequence[Hashable] | None = None,
        cases: Any = None,
    ) -> None:
        features = _numbers(features, "features")
        if features.ndim != 3 or features.shape[1] == 0:
            raise ValueError(
                f"features has shape {features.shape}; expected cases x alternatives x features, "
                "with at least one alternative."
            )
        n, j, k = features.shape
        self.features: Any = features if jnp.issubdtype(features.dtype, jnp.floating) else features * 1.0
        names = [f"x{i}" for i in range(k)] if names is None else [str(name) for name in names]
        labels = range(j) if alternatives is None else alternatives
        self.names: tuple[str, ...] = _distinct(names, k, "names")
        self.alternatives: tuple[Label, ...] = _distinct([as_label(a) for a in labels], j, "alternatives")
        self.cases: np.ndarray = np.arange(n) if cases is None else _shaped(np.asarray(cases), "cases", (n,))
        self.available: Any = self._checked_available(available)
        self.chosen: Any = None if chosen is None else self._checked_chosen(chosen)
        self.weights: Any = self._checked_weights(weights)
        self.panel: np.ndarray | None = None if panel is None else self._checked_panel(panel)
        self.features = self._checked_features()

    from_long = classmethod(_frames.from_long)
    from_wide = classmethod(_frames.from_wide)

    def __len__(self) -> int:
        return self.features.shape[0]

    def __getitem__(self, rows: Any) -> "Data":
        if layout_of(self.features) is not None:
            raise ValueError(
                "These data are sharded; select cases before sharding them, or give weights of 0."
            )
        rows = np.atleast_1d(np.arange(len(self))[rows])
        part = copy.copy(self)
        for name in ("features", "chosen", "available", "weights", "panel", "cases"):
            if (array := getattr(self, name)) is not None:
                setattr(part, name, array[rows])
        return part

    def __repr__(self) -> str:
        return f"Data({len(self):,} cases, alternatives={self.alternatives}, names={self.names})"

    def _refuse(self, bad: Any, problem: str) -> None:
        if bad.any():
            refuse(on_host(bad), problem, self.cases, self.alternatives)

    def _checked_available(self, available: Any) -> Any:
        n, j, _ = self.features.shape
        flags = np.ones(j, bool) if available is None else _numbers(available, "available")
        if flags.shape == (j,):
            flags = np.broadcast_to(flags, (n, j))
        flags = beside(_shaped(flags, "available", (n, j), (j,)), self.features)
        self._refuse((flags != 0) & (flags != 1), "has an availability of {alternative} that is not 0 or 1.")
        self._refuse(~(flags == 1).any(axis=1), "has no available alternative.")
        return flags == 1

    def _checked_chosen(self, chosen: Any) -> Any:
        n, j, _ = self.features.shape
        chosen = beside(_shaped(_numbers(chosen, "chosen"), "chosen", (n,), (n, j)), self.features)
        xp = chosen.__array_namespace__()
        if chosen.ndim == 1:
            picked = chosen[:, None] == np.arange(j)
            self._refuse(~picked.any(axis=1), f"has no choice: chosen must be an index from 0 to {j - 1}.")
            chosen = chosen.astype(np.int32)
        else:
            chosen = xp.where(xp.isnan(chosen) & ~self.available, 0.0, chosen * 1.0)
            self._refuse(~xp.isfinite(chosen), "has a missing or infinite count for {alternative}.")
            self._refuse(chosen < 0, "has a negative count for {alternative}.")
            picked = chosen > 0
            self._refuse(~picked.any(axis=1), "has no choice: all of its counts are 0.")
        self._refuse(picked & ~self.available, "chose {alternative}, which is unavailable in it.")
        return chosen

    def _checked_weights(self, weights: Any) -> Any:
        weights = np.ones(len(self)) if weights is None else _numbers(weights, "weights") * 1.0
        weights = beside(_shaped(weights, "weights", (len(self),)), self.features)
        self._refuse(~((weights >= 0) & (weights < np.inf)), "has a missing, infinite or negative weight.")
        return weights

    def _checked_panel(self, panel: Any) -> np.ndarray:
        panel = _shaped(on_host(panel), "panel", (len(self),))
        self._refuse((panel != panel) | np.equal(panel, np.array(None)), "has a missing panel label.")
        return panel.astype(str) if panel.dtype == object else panel

    def _checked_features(self) -> Any:
        xp = self.features.__array_namespace__()
        missing = ~xp.isfinite(self.features)
        if not missing.any():
            return self.features
        missing &= self.available[:, :, None]
        if missing.any():
            k = int(missing.any(axis=(0, 1)).argmax())
            self._refuse(
                missing[:, :, k], f"has a missing or infinite {self.names[k]!r} for {{alternative}}."
            )
        return xp.where(self.available[:, :, None], self.features, 0)


def _numbers(values: Any, argument: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array, which keeps float64 whatever JAX's setting."""
    if isinstance(values, jax.Array):
        return values
    try:
        array = np.asarray(values)
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{argument} must be an array of numbers ({error}). For labels, use Data.from_long or from_wide."
        ) from None


def _shaped(array: Any, argument: str, *shapes: tuple[int, ...]) -> Any:
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{argument} has shape {array.shape}; to match features it must be {expected}.")
    return array


def _distinct(labels: list[Any], size: int, argument: str) -> tuple[Any, ...]:
    if len(labels) != size:
        raise ValueError(f"{argument} has {len(labels)} entries; to match features it must have {size}.")
    for label, count in Counter(map(str, labels)).items():
        if count > 1:
            raise ValueError(f"{argument} holds {label!r} {count} times; each must be different.")
    return tuple(labels)
