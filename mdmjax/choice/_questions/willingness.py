"""Willingness to pay: how the ratio of two coefficients is distributed over people."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri, softmax

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arguments import checked
from mdmjax._numerics.arrays import Numbers
from mdmjax.choice._models.classes import class_labels, for_each_class
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.random import HALF_WIDTHS, deviation, sobol, variate
from mdmjax.choice._questions import estimates
from mdmjax.choice._questions.estimates import FRACTION, Estimate, delta, root

# Of the price's normal draw. A log-normal's mean comes from far in its tail.
_GRID = np.linspace(-12, 12, 2401)
_FEATURE_GRID = np.linspace(-12, 12, 49)
_POINTS = 2**18  # behind a quantile
_WINDOW = 0.01  # of the nearer tail: a quantile is the mean of the ranks this close, which has a derivative


class WillingnessToPay(Estimate):
    """What `Model.willingness_to_pay` returns. As an `Estimate`, it is the mean over people.

    Attributes:
        by_class: an `Estimate` for each latent class, by its label; empty without classes.
    """

    by_class: dict[str, Estimate]
    _quantile: Callable[[np.ndarray], Estimate]

    def quantile(self, q: Numbers) -> Estimate:
        """The value that a share `q` of people lie below, with its standard error. `q` may be an array."""
        return self._quantile(np.asarray(checked("q", q, FRACTION), float))


def willingness_to_pay(fitted: Fitted, feature: str, price: str, errors: str | None) -> WillingnessToPay:
    specification, features, *_ = fitted.setting
    names = for_each_class(features, specification.classes)

    def places(name: str) -> list[int]:
        """A name without its class stands for every class."""
        if name not in names and name not in features:
            raise ValueError(f"There is no coefficient {name!r}; the model has {list(names)}.")
        return list(
            map(names.index, [name] if name in names else for_each_class((name,), specification.classes))
        )

    above, below = np.broadcast_arrays(places(feature), places(price))
    in_money = np.tile([name == specification.wtp_space for name in features], specification.classes)

    def centres(values: Array | np.ndarray) -> tuple[Array, Array]:
        """In willingness-to-pay space, the coefficients are as if the price's were -1."""
        own = jnp.where(in_money, -1.0, values[: len(names)])
        return own[above], own[below]

    if np.any((fitted.values[below] == 0) & ~in_money[below]):
        raise ValueError(f"The coefficient of {price!r} is 0, so utility has no value in its units.")
    laws = {name: law for name, law in specification.random if name != specification.wtp_space}
    by_class = {}
    if feature != price and (feature in laws or price in laws):
        mean, quantile = _of_random(fitted, centres, laws, feature, price)
    else:
        mean, quantile = _of_classes(fitted, centres, len(above))
        if len(above) > 1:
            ratios = np.array(delta(fitted, lambda values: -jnp.divide(*centres(values)), errors)).tolist()
            by_class = dict(zip(class_labels(len(above)), map(Estimate, *ratios), strict=True))

    def quantiles(q: np.ndarray) -> Estimate:
        return delta(
            fitted, lambda at: jnp.stack([quantile(at, one) for one in q.flat]).reshape(q.shape), errors
        )

    found = WillingnessToPay(*delta(fitted, mean, errors))
    found.by_class, found._quantile = by_class, quantiles
    return found


def _of_classes(fitted: Fitted, centres: Callable, count: int) -> tuple[Callable, Callable]:
    """The mean and the quantile, as functions of the parameters. There may be just one class."""

    def shares(values: Array | np.ndarray) -> Array | np.ndarray:
        if (found := np.ones(1) if count == 1 else estimates.class_shares(fitted, values)) is None:
            raise ValueError(
                "This model's file does not hold the classes' shares. Fit it again, or name one class's "
                "coefficients, such as 'time[class 1]'."
            )
        return found

    def quantile(values: Array, level: float) -> Array:
        order = np.argsort(-np.divide(*map(np.asarray, centres(fitted.values))))
        place = np.searchsorted(np.cumsum(shares(fitted.values)[order])[:-1], level)
        return -jnp.divide(*centres(values))[order[place]]

    return lambda values: -jnp.divide(*centres(values)) @ shares(values), quantile


def _of_random(
    fitted: Fitted, centres: Callable, laws: dict[str, str], feature: str, price: str
) -> tuple[Callable, Callable]:
    """Two normal draws decide the ratio: the price's, and what of the feature's is independent of it."""
    varied = [name for name, _ in fitted.setting.specification.random]
    marks = np.array([np.equal(varied, name) & (name in laws) for name in (feature, price)], float)
    own_law, price_law = (laws.get(name, "normal") for name in (feature, price))

    @standard_modes
    def spreads(values: Array | np.ndarray) -> tuple[Array, Array, Array]:
        pair = marks @ estimates.random_covariance(fitted, jnp.asarray(values)) @ marks.T
        (variance, covariance), (_, price_variance) = pair
        shared = covariance / jnp.where(price_variance > 0, root(price_variance), 1)
        return root(price_variance), shared, root(variance - shared**2)

    @jax.jit
    def ratio(values: Array, first: Array, second: Array) -> Array:
        (above, below), (spread, shared, own) = centres(values), spreads(values)
        above += deviation(own_law, above, shared * first + own * variate(own_law, second))
        if price_law == "lognormal":
            return -above / below * jnp.exp(-spread * first)
        return -above / (below + spread * variate(price_law, first))

    with jax.enable_x64(True):
        spread, centre = float(spreads(fitted.values)[0]), centres(fitted.values)[1].item()
    if price_law != "lognormal" and spread > 0 and HALF_WIDTHS[price_law] * spread >= abs(centre):
        raise ValueError(
            f"The coefficient of {price!r} is {price_law}, and some people's is near 0, so willingness to "
            f'pay has no mean. Make it "lognormal" or not random, or fit with wtp_space={price!r}.'
        )
    weights = softmax(-(_GRID[:, None] ** 2 + _FEATURE_GRID**2) / 2)

    def quantile(values: Array, level: float) -> Array:
        points = ndtri(sobol(2, _POINTS))
        reach = max(_WINDOW * min(level, 1 - level) * _POINTS, 0.5)
        ranks = slice(max(round(level * _POINTS - reach), 0), math.ceil(level * _POINTS + reach - 0.5))
        return ratio(values, *points[:, np.argsort(np.asarray(ratio(fitted.values, *points)))[ranks]]).mean()

    return lambda values: jnp.sum(weights * ratio(values, _GRID[:, None], _FEATURE_GRID[None])), quantile
