"""A fitted choice model, and the questions that it answers."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Array

from mdmjax._numerics.arrays import Numbers
from mdmjax.choice._data.columns import NativeFrame
from mdmjax.choice._data.data import Data
from mdmjax.choice._data.frames import Needs
from mdmjax.choice._labels import CONSTANT, Label, as_label
from mdmjax.choice._models.classes import class_labels
from mdmjax.choice._models.extension import with_alternative
from mdmjax.choice._models.fitted import Details, Fitted, Recipe
from mdmjax.choice._models.interface import Setting, Specification
from mdmjax.choice._models.structure import parameter_groups, parameters_of
from mdmjax.choice._questions import answers, estimates, plots, programs, tables
from mdmjax.choice._questions.demand import Demand, demand_of
from mdmjax.choice._questions.estimates import Estimate
from mdmjax.choice._questions.market import Market, data_for
from mdmjax.choice._questions.willingness import WillingnessToPay, willingness_to_pay
from mdmjax.choice._shards import on_host
from mdmjax.choice._storage import file
from mdmjax.marginals import Marginal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Cases = Data | NativeFrame
Labelled = Any
"""An array, or with `as_frame` a pandas frame."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `fit` and `load` return. Printing it shows `summary()`.

    A method's `data` is a `Data`, or a frame laid out as the one that the model was fitted to, from which
    the model builds its own features. Alternatives are matched by label, so they may be reordered, removed
    or added. A new one has the base's constant, 0, and raises a warning; see `with_alternative`.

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
    _details: Details | None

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
            fitted.details,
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
            self._details,
        )

    def _market(self, data: Cases, needs: Needs = "features", variable: str | None = None) -> Market:
        return Market(self._fitted, data_for(self._fitted, data, needs=needs), variable)

    @property
    def parameters(self) -> dict[str, float]:
        """Every estimate by name: the coefficients, any learned scales, and then all the others."""
        names = (parameter.name for parameter in parameters_of(self._fitted.setting))
        return dict(zip(names, self._fitted.values.tolist(), strict=True))

    def covariance(self, errors: str | None = None) -> np.ndarray:
        """The covariance of `parameters`, in their order; 0 for fixed ones.

        `errors` is "classical" (the inverse Hessian), "robust" (the sandwich) or "clustered" (the sandwich
        over the data's panel, with no small-sample factor). The default is "robust" if the data had
        weights other than 0 and 1, and otherwise "classical".
        """
        return self._covariances[estimates.error_kind(self._fitted, errors)].copy()

    def _errors(self, errors: str | None) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance(errors))))[: len(self.names)]

    @property
    def standard_errors(self) -> np.ndarray:
        """The coefficients' standard errors: classical, or robust for weighted data."""
        return self._errors(None)

    @property
    def robust_standard_errors(self) -> np.ndarray:
        """Standard errors that allow for a wrong model, and for sampling weights."""
        return self._errors("robust")

    @property
    def clustered_standard_errors(self) -> np.ndarray:
        """Standard errors that also allow for dependence between the choices of one member of the panel."""
        return self._errors("clustered")

    @property
    def simulation_error(self) -> float:
        """The standard error that the draws give `log_likelihood`: 0 without any, NaN from format 2."""
        return tables.simulation_error(self._fitted)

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

    def summary(self, errors: str | None = None) -> str:
        """A table of the estimates, with standard errors of the kind that `covariance` describes."""
        return tables.summary(self._fitted, errors)

    def __repr__(self) -> str:
        return str(self.summary())

    def table(self, errors: str | None = None, level: float = 0.95) -> "DataFrame":
        """Each parameter's estimate, standard error, z, p and confidence interval, as a pandas frame."""
        return tables.table(self._fitted, errors, level)

    def delta_method(
        self, function: Callable[[dict[str, Array]], Array], *, errors: str | None = None
    ) -> Estimate:
        """Any function of `parameters`, with its standard error. Write it with arithmetic or JAX."""
        names = list(self.parameters)
        return estimates.delta(
            self._fitted, lambda values: function(dict(zip(names, values, strict=True))), errors
        )

    def random_covariance(self, *, errors: str | None = None) -> Estimate:
        """The covariance of the random coefficients, in `random`'s order. Log-normal ones enter by logs."""
        return estimates.delta(
            self._fitted, functools.partial(estimates.random_covariance, self._fitted), errors
        )

    def random_correlation(self, *, errors: str | None = None) -> Estimate:
        """The correlations that `random_covariance` implies."""
        return estimates.delta(
            self._fitted, functools.partial(estimates.random_correlation, self._fitted), errors
        )

    def willingness_to_pay(self, feature: str, price: str, *, errors: str | None = None) -> WillingnessToPay:
        """The rise in `price` that offsets one more unit of `feature`; negative for a bad such as time.

        It is the ratio of the two coefficients with these names, which differs between people if either is
        random or there are classes. A price whose coefficient can be near 0, such as a normal one, is
        refused, since the ratio then has no mean.
        """
        return willingness_to_pay(self._fitted, feature, price, errors)

    def with_alternative(
        self,
        label: Hashable,
        *,
        constant: Numbers = 0.0,
        nest: str | None = None,
        specific: Mapping[str, Numbers] | None = None,
    ) -> Self:
        """The same model, for scenarios that have one more alternative. What you give it counts as fixed.

        Args:
            label: the new alternative.
            constant: its constant; with classes, one number or one for each.
            nest: the name of the nest that it joins.
            specific: its value of each parameter that the others have of their own, such as `{"time": -0.5}`
                for `time[bus]` and `time[car]`, or `{"scale": 1.2}` for learned scales.
        """
        return self._of(
            with_alternative(self._fitted, as_label(label), nest, {**(specific or {}), CONSTANT: constant})
        )

    def utilities(self, data: Cases) -> Labelled:
        """The N x J systematic utilities, without the noise; with classes or draws, their mean."""
        return answers.per_case(programs.utilities, self._market(data))

    def predict(self, data: Cases, *, as_frame: bool = False) -> Labelled:
        """The N x J choice probabilities. With classes or draws, those before any choice is seen.

        A frame's cases are in order of first appearance.
        """
        market = self._market(data)
        chances = answers.per_case(programs.probabilities, market)
        return tables.frame(on_host(chances), market.cases, market.alternatives) if as_frame else chances

    def score(self, data: Cases) -> float:
        """The log-likelihood of the choices in `data`, such as held-out ones."""
        return float(answers.scores(self._market(data, "choices"))[1].sum())

    def posterior(self, data: Cases) -> "DataFrame":
        """Given each person's choices, the chance of each class, or the mean of each random coefficient."""
        specification = self._specification
        if specification.classes == 1 and not specification.random:
            raise ValueError("Everyone has the same tastes in this model; fit one with classes= or random=.")
        people, means = answers.posterior(self._market(data, "choices"))
        if specification.classes > 1:
            return tables.frame(means, people, class_labels(specification.classes))
        varied = [name for name, _ in specification.random]
        return tables.frame(means[:, [self._features.index(name) for name in varied]], people, varied)

    def elasticities(self, data: Cases, feature: str, *, as_frame: bool = False) -> Labelled:
        """J x J: the percent change in total demand for i, at `[i, j]`, per percent in j's `feature`.

        `feature` is a raw column, and moves every term that is made from it. For one case, pass
        `data[case]`. The row of an alternative with no demand is NaN.
        """
        market = self._market(data, "totals", feature)
        total, slopes = answers.response(market)
        with np.errstate(all="ignore"):
            return _square(slopes / total[:, None], market, as_frame)

    def diversion_ratios(self, data: Cases, *, as_frame: bool = False) -> Labelled:
        """J x J: the share, at `[i, j]`, that j gains of the demand which i loses as it gets slightly worse.

        The diagonal is 0 and rows sum to 1. The row of an alternative that can lose nothing is NaN.
        """
        market = self._market(data, "totals")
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
        return demand_of(self._market(data, "totals", price), parameters)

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
        return plots.demand_curves(self._market(data, "totals", feature), alternative, span, ax)

    def plot_tastes(self, data: Cases, feature: str, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how the coefficient of `feature` is spread over the people of `data`."""
        return plots.tastes(self._market(data, "totals"), feature, ax)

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
