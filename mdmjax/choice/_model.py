"""A fitted choice model, and the questions that it answers."""

import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from mdmjax.choice import _demand, _storage
from mdmjax.choice._data import Data
from mdmjax.choice._labels import Label, scale_names, specific_name
from mdmjax.choice._market import market_for
from mdmjax.choice._summary import summarize
from mdmjax.marginals import Marginal


class Estimate(NamedTuple):
    """A function of the coefficients, with its standard error by the delta method."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` and `load` return. Printing it shows `summary()`.

    Methods match new data to the model by the names of features and the labels of alternatives, so
    alternatives may be reordered, removed or added. A new one has the base's constant, 0.

    Attributes:
        names: the features' names.
        alternatives: the alternatives' labels.
        coefficients: one for each name, in float64.
        scales: the factor on each alternative's noise, or None if none were learned.
        noise: the noise, before those factors.
        fixed: the names of the parameters that were held fixed.
        log_likelihood: its maximum, with weights and counts.
        observations: the number of choices, with weights and counts.
        steps: how many steps the fit took.
    """

    names: tuple[str, ...]
    alternatives: tuple[Label, ...]
    coefficients: np.ndarray
    scales: np.ndarray | None
    noise: Marginal
    fixed: tuple[str, ...]
    log_likelihood: float
    observations: float
    steps: int
    _covariances: dict[str, np.ndarray]

    def covariance(self, errors: str = "classical") -> np.ndarray:
        """The covariance of the coefficients and then any learned scales; 0 for fixed ones.

        `errors` is "classical" (the inverse Hessian), "robust" (the sandwich) or "clustered" (the sandwich
        over the data's panel, with no small-sample factor).
        """
        if errors not in _storage.ERROR_KINDS:
            raise ValueError(f"errors is {errors!r}; expected one of {_storage.ERROR_KINDS}.")
        if errors not in self._covariances:
            raise ValueError("Clustered errors need a fit to data whose panel has two or more members.")
        return self._covariances[errors].copy()

    @property
    def standard_errors(self) -> np.ndarray:
        """The coefficients' classical standard errors."""
        return self._errors("classical")[: len(self.names)]

    @property
    def robust_standard_errors(self) -> np.ndarray:
        """Standard errors that allow for a wrong model, and for sampling weights."""
        return self._errors("robust")[: len(self.names)]

    @property
    def clustered_standard_errors(self) -> np.ndarray:
        """Standard errors that also allow for dependence between the choices of one member of the panel."""
        return self._errors("clustered")[: len(self.names)]

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self._learned - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self._learned * math.log(self.observations) - 2 * self.log_likelihood

    def summary(self, errors: str = "classical") -> str:
        """A table of the estimates, with standard errors of the kind that `covariance` describes."""
        return summarize(self, errors)

    def __repr__(self) -> str:
        return str(self.summary())

    def utilities(self, data: Data) -> Any:
        """The N x J systematic utilities, without the noise."""
        return _demand.answer(_demand.utilities, market_for(self, data), data)

    def predict(self, data: Data) -> Any:
        """The N x J choice probabilities."""
        return _demand.answer(_demand.probabilities, market_for(self, data), data)

    def score(self, data: Data) -> float:
        """The log-likelihood of the choices in `data`, such as held-out ones."""
        market = market_for(self, data)
        if data.chosen is None:
            raise ValueError("data holds no choices to score.")
        return float(_demand.answer(_demand.log_likelihood, market, None, data.chosen))

    def elasticities(self, data: Data, feature: str) -> np.ndarray:
        """J x J: the percent change in total demand for i, at `[i, j]`, per percent in j's `feature`.

        `feature` includes its alternative-specific forms. For one case, pass `data[case]`. The row of an
        alternative with no demand is NaN.
        """
        market = market_for(self, data)
        forms = self._forms(feature, data.alternatives)
        slopes = np.where([name in forms for name in data.names], market.coefficients, 0.0)
        return _demand.answer(_demand.elasticities, market, None, slopes)

    def diversion_ratios(self, data: Data) -> np.ndarray:
        """J x J: the share, at `[i, j]`, that j gains of the demand which i loses as it gets slightly worse.

        The diagonal is 0 and rows sum to 1. The row of an alternative that can lose nothing is NaN.
        """
        return _demand.answer(_demand.diversion_ratios, market_for(self, data), None)

    def willingness_to_pay(self, feature: str, price: str, *, errors: str = "classical") -> Estimate:
        """The rise in `price` that offsets one more unit of `feature`; negative for a bad such as time."""
        i, j = self._index(feature), self._price_index(price)
        with jax.enable_x64(True):
            value, gradient = jax.device_get(jax.value_and_grad(lambda b: -b[i] / b[j])(self.coefficients))
        covariance = self.covariance(errors)[: len(gradient), : len(gradient)]
        return Estimate(float(value), math.sqrt(max(gradient @ covariance @ gradient, 0.0)))

    def surplus_change(self, before: Data, after: Data, price: str) -> Any:
        """Each case's gain in consumer surplus, in units of `price`; the choice sets may differ.

        It is the change in the expected best utility, `bound`, over the marginal utility of money. For the
        logit that is the change in the log-sum.
        """
        markets = market_for(self, before), market_for(self, after)
        if len(before) != len(after):
            raise ValueError(f"before has {len(before)} cases and after has {len(after)}; they must match.")
        money = -self.coefficients[self._price_index(price)]
        if money < 0:
            raise ValueError(f"{price!r} has the positive coefficient {-money:.4g}, so it is not a price.")
        return _demand.answer(_demand.surplus_change, markets[0], before, markets[1], money)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model as JSON, for `load`. An existing file is replaced atomically."""
        _storage.write(path, vars(self))

    @property
    def _parameter_names(self) -> tuple[str, ...]:
        return self.names + (() if self.scales is None else scale_names(self.alternatives))

    @property
    def _learned(self) -> int:
        return len(self._parameter_names) - len(self.fixed)

    def _errors(self, errors: str) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance(errors))))

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"There is no coefficient {name!r}; the model has {list(self.names)}.")
        return self.names.index(name)

    def _price_index(self, price: str) -> int:
        if self.coefficients[self._index(price)] == 0:
            raise ValueError(f"The coefficient of {price!r} is 0, so utility has no value in its units.")
        return self._index(price)

    def _forms(self, feature: str, alternatives: tuple[Label, ...]) -> set[str]:
        forms = {feature, *(specific_name(feature, label) for label in self.alternatives + alternatives)}
        if forms.isdisjoint(self.names):
            self._index(feature)
        return forms


def load(path: str | os.PathLike, *, noise: Marginal | None = None) -> Model:
    """Read a model that `Model.save` wrote. Nothing in the file is executed.

    Args:
        path: the file. A damaged one, or one in a newer format, raises `ValueError`.
        noise: the noise, if it includes a family of your own, which a file cannot hold. It is checked
            against quantiles that were saved.
    """
    return Model(**_storage.read(path, noise))
