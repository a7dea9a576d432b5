"""Which model is better: by a test, side by side, or on people who were left out of the fit."""

import copy
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from mdmjax._numerics.arguments import whole_number
from mdmjax.choice._data.data import Data
from mdmjax.choice._fit import fit
from mdmjax.choice._model import Model
from mdmjax.choice._models.nesting import obstacles
from mdmjax.choice._questions import answers, tables
from mdmjax.choice._questions.estimates import error_kind
from mdmjax.choice._shards import on_host
from mdmjax.marginals import Marginal

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME = 1e-9  # relative: what two fits of one likelihood may differ by


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test."""

    statistic: float
    """Twice the gain in log-likelihood."""
    degrees: int
    """How many more parameters the full model learns."""
    p_value: float
    """The chance of so large a gain if the restricted model is true."""


def likelihood_ratio(restricted: Model, full: Model, *, assume_nested: bool = False) -> LikelihoodRatio:
    """Test a model against one that contains it, fitted to the same choices.

    Models whose features and options are not nested are refused. Pass `assume_nested` for a restriction
    that their names do not show, such as a feature that is the sum of two others. Where the restriction is
    the end of a range, as for a nest, a deviation or a spread, the p-value is too large; for the number of
    classes it does not hold.
    """
    small, large = (tables.measures(model._fitted) for model in (restricted, full))
    for key in ("choices", "null log-likelihood"):
        if abs(small[key] - large[key]) > _SAME * abs(large[key]):
            raise ValueError(
                f"The models have different data: their {key} are {small[key]:g} and {large[key]:g}."
            )
    for obstacle in () if assume_nested else obstacles(restricted._fitted, full._fitted):
        raise ValueError(
            f"The models are not nested: {obstacle}. Compare them with cross_validate or by BIC; or, if full "
            "does contain restricted, pass assume_nested=True."
        )
    if error_kind(full._fitted, None) == "robust":
        warnings.warn(
            "The test takes a weight of w for w copies of a case. It does not hold for sampling weights.",
            stacklevel=2,
        )
    # A parameter that ended at a bound was still free to leave it.
    bounded = [len(model._details.bounded) if model._details else 0 for model in (restricted, full)]
    degrees = int(large["parameters"] + bounded[1] - small["parameters"] - bounded[0])
    gain = full.log_likelihood - restricted.log_likelihood
    noise = np.nansum([full.simulation_error, restricted.simulation_error])
    if degrees < 1:
        raise ValueError(f"full must learn more parameters than restricted, but it learns {degrees:+}.")
    if gain < -_SAME * abs(full.log_likelihood) - 3 * noise:
        raise ValueError(f"full fits worse than restricted, by {-gain:.4g}, so it does not contain it.")
    statistic = 2 * max(gain, 0.0)
    return LikelihoodRatio(statistic, degrees, float(special.chdtrc(degrees, statistic)))


def compare(models: Mapping[str, Model], errors: str | None = None) -> "DataFrame":
    """A pandas frame with an estimate and a standard error for each model, and measures of fit below.

    A cell that does not apply is empty text, and the error of a held parameter says why it is held.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dictionary of one or more models by name.")
    simulated = any(model.simulation_error > 0 for model in models.values())
    columns: list[dict[str, Any]] = []
    for model in models.values():
        fit = tables.measures(model._fitted) | (
            {"simulation error": model.simulation_error} if simulated else {}
        )
        held = {name: tables.why_held(model._fitted, name) for name in model.fixed}
        known = {key: value for key, value in fit.items() if not math.isnan(value)}
        columns += [model.parameters | known, dict(model.table(errors)["standard error"]) | held]
    rows = [*dict.fromkeys(name for model in models.values() for name in model.parameters), *fit]
    cells = np.array([[column.get(row, "") for column in columns] for row in rows], object)
    frame = tables.frame(cells, rows, range(len(columns)))
    return frame.set_axis([np.repeat(list(models), 2), ["estimate", "standard error"] * len(models)], axis=1)


class CrossValidation(NamedTuple):
    """Held-out log-likelihoods."""

    log_likelihood: float
    """The sum over everyone."""
    by_person: np.ndarray
    """That of each member of the panel, or without one each case, in the order of `people`."""
    people: np.ndarray
    """Their labels."""

    def __repr__(self) -> str:
        count, error = len(self.people), self.by_person.std(ddof=1) * np.sqrt(len(self.people))
        rows = [
            ("Held-out log-likelihood", "estimate", "s.e."),
            (f"all {count:,} people", f"{self.log_likelihood:.1f}", f"{error:.1f}"),
            ("per person", f"{self.log_likelihood / count:.4f}", f"{error / count:.4f}"),
        ]
        return "\n".join(tables.aligned(rows))

    def gain_over(self, other: "CrossValidation") -> tuple[float, float]:
        """How much higher this is than another's on the same people, and the standard error of that."""
        if not np.array_equal(self.people, other.people):
            raise ValueError("The two were validated on different people.")
        gains = self.by_person - other.by_person
        return float(gains.sum()), float(gains.std(ddof=1) * np.sqrt(len(gains)))


def cross_validate(
    data: Data, noise: Marginal | None = None, *, folds: int = 5, seed: int = 0, **options: Any
) -> CrossValidation:
    """Score each person under the model that was fitted without their fold. `options` go to `fit`.

    A member of `data.panel` is left out whole, and one `seed` gives every model the same folds.
    """
    if not isinstance(data, Data):
        raise ValueError(f"data is a {type(data).__name__}; wrap it in choice.Data, or use Data.from_long.")
    people, person = (
        (data.cases, np.arange(len(data)))
        if data.panel is None
        else np.unique(data.panel, return_inverse=True)
    )
    if whole_number("folds", folds, 2) > len(people):
        raise ValueError(f"folds = {folds}, but there are only {len(people)} people.")
    fold = (np.random.default_rng(seed).permutation(len(people)) % folds)[person]

    def only(kept: np.ndarray) -> Data:
        part = copy.copy(data)
        part.weights = on_host(data.weights) * kept
        return part

    scores = np.zeros(len(people))
    for left_out in range(folds):
        model = fit(only(fold != left_out), noise, seed=seed, **options)
        scores += answers.scores(model._market(only(fold == left_out)))[1]
    return CrossValidation(float(scores.sum()), scores, people)
