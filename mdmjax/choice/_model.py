"""A fitted choice model, and the questions that it answers."""

import dataclasses
import math
import os
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdmjax._numerics.arrays import Numbers
from mdmjax._numerics.promotion import standard_promotion
from mdmjax.choice._data.columns import NativeFrame
from mdmjax.choice._data.data import Data
from mdmjax.choice._labels import Label
from mdmjax.choice._models.classes import class_labels
from mdmjax.choice._models.fitted import Fitted, Recipe
from mdmjax.choice._models.interface import Setting, Specification
from mdmjax.choice._models.structure import parameter_groups, parameters_of
from mdmjax.choice._questions import answers, plots, programs, tables
from mdmjax.choice._questions.demand import Demand, demand_of
from mdmjax.choice._questions.market import Market, data_for
from mdmjax.choice._shards import on_host
from mdmjax.choice._storage import file
from mdmjax.marginals import Marginal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Cases = Data | NativeFrame
Labelled = Any
"""An array, or with `as_frame` a pandas frame."""


class Estimate(NamedTuple):
    """A function of the parameters, with its standard error by the delta method. Both may be arrays."""

    value: Numbers
    standard_error: Numbers

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The ends of the normal confidence interval."""
        reach = tables.half_width(level) * self.standard_error
        return self.value - reach, self.value + reach


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` and `load` return. Printing it shows `summary()`.

    A method's `data` is a `Data`, or a frame laid out as the one that the model was fitted to, from which
    the model builds its own features. Alternatives are matched by label, so they may be reordered, removed
    or added. A new one has the base's constant, 0, and raises a warning.

    Attributes:
        names: the coefficients' names: those of the features, or with classes, of each feature in each.
        alternatives: the alternatives' labels.
        coefficients: one for each name, in float64.
        scales: the factor on each alternative's noise, or None if none were learned.
        noise: the noise, before those factors.
        fixed: the names of the parameters that were held fixed.
        log_likelihood: its maximum, with weights and counts.
        observations: the number of choices, with weights and counts.
        steps: how many steps the fit took.
        null_log_likelihood: that of equal chances for all available alternatives; NaN from a format 1 file.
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
    null_log_likelihood: float
    _covariances: dict[str, np.ndarray]
    _others: np.ndarray
    _features: tuple[str, ...]
    _specification: Specification
    _recipe: Recipe | None

    @classmethod
    def _of(cls, fitted: Fitted) -> Self:
        specification, features, alternatives, noise = fitted.setting
        names = tuple(parameter.name for parameter in parameter_groups(fitted.setting)[0])
        ends = len(names), len(names) + len(alternatives) * specification.learn_scales
        coefficients, scales, others = (part.copy() for part in np.split(fitted.values, ends))
        return cls(
            names,
            alternatives,
            coefficients,
            scales if specification.learn_scales else None,
            noise,
            fitted.fixed,
            fitted.log_likelihood,
            fitted.observations,
            fitted.steps,
            fitted.null_log_likelihood,
            fitted.covariances,
            others,
            features,
            specification,
            fitted.recipe,
        )

    @property
    def _fitted(self) -> Fitted:
        return Fitted(
            Setting(self._specification, self._features, self.alternatives, self.noise),
            self._recipe,
            np.concatenate([self.coefficients, [] if self.scales is None else self.scales, self._others]),
            self.fixed,
            self.log_likelihood,
            self.null_log_likelihood,
            self.observations,
            self.steps,
            self._covariances,
        )

    def _market(self, data: Cases, variable: str | None = None, *, choices: bool = False) -> Market:
        return Market(self._fitted, data_for(self._fitted, data, choices=choices), variable)

    @property
    def parameters(self) -> dict[str, float]:
        """Every estimate by name: the coefficients, any learned scales, and then all the others."""
        names = (parameter.name for parameter in parameters_of(self._fitted.setting))
        return dict(zip(names, self._fitted.values.tolist(), strict=True))

    def covariance(self, errors: str = "classical") -> np.ndarray:
        """The covariance of `parameters`, in their order; 0 for fixed ones.

        `errors` is "classical" (the inverse Hessian), "robust" (the sandwich) or "clustered" (the sandwich
        over the data's panel, with no small-sample factor).
        """
        return tables.covariance(self._fitted, errors)

    def _errors(self, errors: str) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance(errors))))[: len(self.names)]

    @property
    def standard_errors(self) -> np.ndarray:
        """The coefficients' classical standard errors."""
        return self._errors("classical")

    @property
    def robust_standard_errors(self) -> np.ndarray:
        """Standard errors that allow for a wrong model, and for sampling weights."""
        return self._errors("robust")

    @property
    def clustered_standard_errors(self) -> np.ndarray:
        """Standard errors that also allow for dependence between the choices of one member of the panel."""
        return self._errors("clustered")

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return tables.measures(self._fitted)["AIC"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return tables.measures(self._fitted)["BIC"]

    @property
    def rho_squared(self) -> float:
        """McFadden's: one less the log-likelihood over the null one."""
        return tables.measures(self._fitted)["rho squared"]

    def summary(self, errors: str = "classical") -> str:
        """A table of the estimates, with standard errors of the kind that `covariance` describes."""
        return tables.summary(self._fitted, errors)

    def __repr__(self) -> str:
        return str(self.summary())

    def table(self, errors: str = "classical", level: float = 0.95) -> "DataFrame":
        """Each parameter's estimate, standard error, z, p and confidence interval, as a pandas frame."""
        return tables.estimates(self._fitted, errors, level)

    def delta_method(
        self, function: Callable[[dict[str, Array]], Array], *, errors: str = "classical"
    ) -> Estimate:
        """Any function of `parameters`, with its standard error. Write it with arithmetic or JAX."""
        names, covariance = list(self.parameters), self.covariance(errors)

        @standard_promotion
        def twice(values: Array) -> tuple[Array, Array]:
            return (jnp.asarray(function(dict(zip(names, values, strict=True))), float),) * 2

        with jax.enable_x64(True):
            slopes, value = map(np.asarray, jax.jacfwd(twice, has_aux=True)(jnp.array(self._fitted.values)))
        error = np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0))
        return Estimate(value, error) if value.ndim else Estimate(float(value), float(error))

    def willingness_to_pay(self, feature: str, price: str, *, errors: str = "classical") -> Estimate:
        """The rise in `price` that offsets one more unit of `feature`; negative for a bad such as time.

        It is the ratio of the two coefficients with these names.
        """
        for name in (feature, price):
            if name not in self.names:
                raise ValueError(f"There is no coefficient {name!r}; the model has {list(self.names)}.")
        if math.isclose(self.parameters[price], 0):
            raise ValueError(f"The coefficient of {price!r} is 0, so utility has no value in its units.")
        return self.delta_method(lambda values: -values[feature] / values[price], errors=errors)

    def utilities(self, data: Cases) -> Labelled:
        """The N x J systematic utilities, without the noise; with classes or draws, their mean."""
        return answers.per_case(programs.utilities, self._market(data))

    def predict(self, data: Cases, *, as_frame: bool = False) -> Labelled:
        """The N x J choice probabilities. With classes or draws, those before any choice is seen."""
        market = self._market(data)
        chances = answers.per_case(programs.probabilities, market)
        return tables.frame(on_host(chances), market.cases, market.alternatives) if as_frame else chances

    def score(self, data: Cases) -> float:
        """The log-likelihood of the choices in `data`, such as held-out ones."""
        return float(answers.scores(self._market(data, choices=True))[1].sum())

    def posterior(self, data: Cases) -> "DataFrame":
        """Given each person's choices, the chance of each class, or the mean of each random coefficient."""
        specification = self._specification
        if specification.classes == 1 and not specification.random:
            raise ValueError("Everyone has the same tastes in this model; fit one with classes= or random=.")
        people, chances, means = answers.posterior(self._market(data, choices=True))
        if specification.classes > 1:
            return tables.frame(chances, people, class_labels(specification.classes))
        varied = [name for name, _ in specification.random]
        return tables.frame(means[:, [self._features.index(name) for name in varied]], people, varied)

    def elasticities(self, data: Cases, feature: str, *, as_frame: bool = False) -> Labelled:
        """J x J: the percent change in total demand for i, at `[i, j]`, per percent in j's `feature`.

        `feature` is a raw column, and moves every term that is made from it. For one case, pass
        `data[case]`. The row of an alternative with no demand is NaN.
        """
        market = self._market(data, feature)
        total, slopes = answers.response(market)
        with np.errstate(all="ignore"):
            return _square(slopes / total[:, None], market, as_frame)

    def diversion_ratios(self, data: Cases, *, as_frame: bool = False) -> Labelled:
        """J x J: the share, at `[i, j]`, that j gains of the demand which i loses as it gets slightly worse.

        The diagonal is 0 and rows sum to 1. The row of an alternative that can lose nothing is NaN.
        """
        market = self._market(data)
        _, slopes = answers.response(market)
        with np.errstate(all="ignore"):
            return _square(np.eye(len(slopes)) - slopes.T / np.diag(slopes)[:, None], market, as_frame)

    def surplus_change(self, before: Cases, after: Cases, price: str) -> Labelled:
        """Each case's gain in consumer surplus, in units of the column `price`; the choice sets may differ.

        It is the change in the expected best utility over the marginal utility of money; for the logit, the
        change in the log-sum. Where that marginal utility differs between alternatives or prices, it is their
        mean, weighted by the chances before and after. Cases are matched by label, in the order of `before`.
        """
        fitted = self._fitted
        return answers.surplus_change(fitted, data_for(fitted, before), data_for(fitted, after), price)

    def demand(
        self, data: Cases, price: str | None = None, parameters: Mapping[str, Numbers] | None = None
    ) -> Demand:
        """The data's market shares as a JAX function of the column `price`, and of what is offered.

        `parameters` replaces some of the estimates, by name. They may be traced.
        """
        return demand_of(self._market(data, price), parameters)

    def plot_demand(
        self,
        data: Cases,
        feature: str,
        alternative: Hashable,
        *,
        span: tuple[float, float] = (0.5, 2.0),
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw every share as one alternative's `feature` is multiplied by the factors in `span`."""
        return plots.demand_curves(self._market(data, feature), alternative, span, ax)

    def plot_tastes(self, data: Cases, feature: str, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how the coefficient of `feature` is spread over the people of `data`."""
        return plots.tastes(self._market(data), feature, ax)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model as JSON, for `load`. An existing file is replaced atomically."""
        file.write(path, self._fitted)


def _square(values: np.ndarray, market: Market, as_frame: bool) -> Labelled:
    return tables.frame(values, market.alternatives, market.alternatives) if as_frame else values


def load(path: str | os.PathLike, *, noise: Marginal | None = None) -> Model:
    """Read a model that `Model.save` wrote, in any release. Nothing in the file is executed.

    Args:
        path: the file. A damaged one, or one in a newer format, raises `ValueError`.
        noise: the noise, if it includes a family of your own, which a file cannot hold. It is checked
            against quantiles that were saved.
    """
    return Model._of(file.read(path, noise))
