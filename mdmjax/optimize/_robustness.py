"""Choosing how robust to be, by cross-validation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._numerics.arguments import NUMBER, PROBABILITY, checked, whole_number
from .._numerics.arrays import as_numbers, concrete

Decision = TypeVar("Decision")


@dataclasses.dataclass(frozen=True, eq=False)
class RobustnessChoice(Generic[Decision]):
    """What `choose_robustness` found.

    Attributes:
        robustness: the setting chosen.
        decision: what `decide` makes of all the samples at that setting.
        settings: those that were tried, ascending.
        costs: the mean held-out cost of each.
        standard_errors: of each cost's difference from the first setting's, over the folds.
        fold_costs: the held-out cost of each fold at each setting.
    """

    robustness: float
    decision: Decision
    settings: Float[np.ndarray, " settings"]
    costs: Float[np.ndarray, " settings"]
    standard_errors: Float[np.ndarray, " settings"]
    fold_costs: Float[np.ndarray, "folds settings"] = dataclasses.field(repr=False)


def split(count: int, folds: int) -> list[np.ndarray]:
    """The rows that each fold holds out. Runs of consecutive rows keep serial dependence out of the test."""
    return np.array_split(np.arange(count), folds)


def select(fold_costs: np.ndarray, sizes: Sequence[int]) -> tuple[int, np.ndarray, np.ndarray]:
    """The best setting once each is charged a standard error, and the mean costs and those errors.

    The least mean alone would often leave the first setting for a gain that is only noise.
    """
    costs = np.average(fold_costs, axis=0, weights=sizes)
    errors = (fold_costs - fold_costs[:, :1]).std(axis=0, ddof=1) / np.sqrt(len(sizes))
    return int(np.argmin(costs + errors)), costs, errors


def _checked_rows(samples: ArrayLike, folds: int) -> Any:
    # Row numbers must stay integers, which `as_numbers` does not promise.
    rows = samples if isinstance(samples, np.ndarray | jax.Array) else as_numbers(samples, "samples")
    checked("samples", rows, NUMBER)
    if not np.ndim(rows) or len(rows) < folds:
        raise ValueError(
            f"samples has shape {np.shape(rows)}, but {folds} folds need at least {folds} rows, one for each "
            "observation. Give more, or lower folds."
        )
    return rows


def _checked_cost(value: ArrayLike, fold: int, setting: float) -> float:
    known = concrete(value if isinstance(value, np.ndarray | float) else jax.lax.stop_gradient(value))
    if known is None:
        raise ValueError(
            "choose_robustness cannot run under jit or vmap. Put jit on decide and cost instead."
        )
    if known.shape:
        raise ValueError(f"cost returned shape {known.shape}, but must return the mean over its samples.")
    if not np.isfinite(known):
        raise ValueError(
            f"cost returned {known} on fold {fold} at robustness {setting:g}, but it must be finite. "
            "Check that decide succeeds without that fold's rows."
        )
    return float(known)


def choose_robustness(
    decide: Callable[[Any, float], Decision],
    cost: Callable[[Decision, Any], ArrayLike],
    samples: ArrayLike,
    *,
    folds: int = 5,
    settings: Sequence[float] = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0),
) -> RobustnessChoice[Decision]:
    """Pick the robustness whose decisions cost least on held-out samples, and decide with it.

    Each fold is a run of consecutive rows, so shuffle rows that are sorted. A setting is charged one standard
    error of its difference from the lowest setting, which therefore wins unless the data speak against it.
    The choice is made in Python: put `jit` on `decide` and `cost`, not around this call.

    Args:
        decide: `decide(samples, robustness)` gives a decision, of any type.
        cost: `cost(decision, samples)` gives its mean cost on those rows.
        samples: an array with one joint observation to a row.
        folds: at least 2, and at most the number of rows.
        settings: the values of robustness to try.
    """
    folds = whole_number("folds", folds, 2)
    rows = _checked_rows(samples, folds)
    tried = np.unique(np.asarray(checked("settings", settings, PROBABILITY), float))
    if not tried.size:
        raise ValueError("settings is empty, but there must be at least one value of robustness to try.")

    held_out = split(len(rows), folds)
    fold_costs = np.empty((folds, len(tried)))
    for fold, own in enumerate(held_out):
        training, test = rows[np.delete(np.arange(len(rows)), own)], rows[own]
        for k, setting in enumerate(tried.tolist()):
            fold_costs[fold, k] = _checked_cost(cost(decide(training, setting), test), fold, setting)
    best, costs, errors = select(fold_costs, [len(own) for own in held_out])
    robustness = float(tried[best])
    return RobustnessChoice(robustness, decide(rows, robustness), tried, costs, errors, fold_costs)
