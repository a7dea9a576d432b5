"""Functions of the parameters, with their standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arguments import Domain, checked
from mdmjax._numerics.arrays import Numbers
from mdmjax.choice._models.classes import class_sizes
from mdmjax.choice._models.fitted import ERROR_KINDS, Fitted
from mdmjax.choice._models.random import factor, factor_entries

FRACTION = Domain(lambda level: (level > 0) & (level < 1), "between 0 and 1, such as 0.95")


class Estimate(NamedTuple):
    """A function of the parameters, with its standard error by the delta method. Both may be arrays."""

    value: Numbers
    standard_error: Numbers

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The ends of the normal confidence interval."""
        reach = float(special.ndtri((1 + checked("level", level, FRACTION)) / 2)) * self.standard_error
        return self.value - reach, self.value + reach


def error_kind(fitted: Fitted, errors: str | None) -> str:
    """By default robust for weighted data, since classical errors depend on the weights' unit."""
    if errors is None:
        layout = fitted.recipe and fitted.recipe.layout
        weighted = fitted.details.weighted if fitted.details else layout and layout.weights is not None
        return "robust" if weighted else "classical"
    if errors not in ERROR_KINDS:
        raise ValueError(f"errors is {errors!r}; expected one of {ERROR_KINDS}.")
    if errors not in fitted.covariances:
        raise ValueError("Clustered errors need a fit to data whose panel has two or more members.")
    return errors


def delta(fitted: Fitted, function: Callable[[Array], Numbers], errors: str | None) -> Estimate:
    """Of a JAX function of the vector of parameters."""
    covariance = fitted.covariances[error_kind(fitted, errors)]

    @standard_modes
    def twice(values: Array) -> tuple[Array, Array]:
        return (jnp.asarray(function(values), float),) * 2

    with jax.enable_x64(True):
        slopes, value = map(np.asarray, jax.jacfwd(twice, has_aux=True)(jnp.array(fitted.values)))
    error = np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=-1), 0))
    return Estimate(value, error) if value.ndim else Estimate(float(value), float(error))


def random_covariance(fitted: Fitted, values: Array) -> Array:
    if not fitted.setting.specification.random:
        raise ValueError("This model has no random coefficients; fit one with random=.")
    entries = factor_entries(fitted.setting.specification)
    root = factor(entries, values[-len(entries) :])
    return root @ root.T


def root(variance: Array) -> Array:
    """A square root whose derivative at 0 is 0."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def random_correlation(fitted: Fitted, values: Array) -> Array:
    covariance = random_covariance(fitted, values)
    deviations = root(jnp.diag(covariance))
    scales = jnp.outer(deviations, deviations)
    return jnp.where(jnp.eye(len(scales), dtype=bool), 1, covariance / jnp.where(scales > 0, scales, 1))


def class_shares(fitted: Fitted, values: Array | np.ndarray) -> Array | np.ndarray | None:
    """Among the fitted people, to first order in `values`. None if a file did not record their traits."""
    specification, table = fitted.setting.specification, fitted.details and fitted.details.class_shares
    if table is None and (specification.membership or specification.classes == 1):
        return None
    if table is None:
        table = class_sizes(fitted.values[1 - specification.classes :], np.zeros((0, 1)), np.ones(1))
    return table[:, 0] + table[:, 1:] @ (values - fitted.values)[1 - table.shape[1] :]
