"""Demand in a market, and its derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mdmjax import Simplex, bound
from mdmjax.choice._data import Data
from mdmjax.choice._kernel import log_choice_probabilities
from mdmjax.choice._market import Market
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import reshaped


def answer(question: Callable, market: Market, per_case: Data | None, *arguments: Any) -> Any:
    """Ask in float64. An answer for each case of `per_case` is the kind of array that its features are."""
    with jax.enable_x64(True):
        result = question(market, *arguments)
        if per_case is not None:
            result = result.astype(per_case.features.dtype)
    return result if per_case is not None and isinstance(per_case.features, jax.Array) else np.array(result)


def _weighted_sum(features: Array, coefficients: ArrayLike) -> Float[Array, "n j"]:
    return jnp.sum(features.astype(float) * coefficients, axis=-1)


def _noise(market: Market) -> Marginal:
    """The noise of the market's alternatives, of shape (1,) or (J,)."""
    noise = reshaped(market.noise, (-1,))
    if market.scales is not None:
        noise = noise * market.scales
    return noise if market.positions is None else noise[market.positions]


def _log_probabilities(market: Market, values: Array) -> Float[Array, "n j"]:
    noise = reshaped(_noise(market), (-1, 1))
    return log_choice_probabilities(values.T, noise, market.available.T, market.edges).T


@jax.jit
def utilities(market: Market) -> Float[Array, "n j"]:
    return _weighted_sum(market.features, market.coefficients) + market.constants


@jax.jit
def probabilities(market: Market) -> Float[Array, "n j"]:
    return jnp.exp(_log_probabilities(market, utilities(market)))


@jax.jit
def log_likelihood(market: Market, chosen: Array) -> Float[Array, ""]:
    counts = chosen[:, None] == np.arange(len(market.constants)) if chosen.ndim == 1 else chosen
    counts = counts * market.weights[:, None]
    return jnp.sum(jnp.where(counts > 0, counts * _log_probabilities(market, utilities(market)), 0.0))


def _response(market: Market, shifts: Array) -> tuple[Float[Array, " j"], Float[Array, "j j"]]:
    """Total demand, and at `[i, j]` its derivative for i as j's utilities move by their `shifts`."""
    people = (market.weights * market.choices)[:, None]

    def demand(values: Array) -> Array:
        return jnp.sum(people * jnp.exp(_log_probabilities(market, values)), axis=0)

    total, derivative = jax.linearize(demand, utilities(market))
    # One column at a time: all at once would hold N x J x J numbers.
    return total, jax.lax.map(lambda one: derivative(shifts * one), jnp.eye(len(total))).T


@jax.jit
def elasticities(market: Market, coefficients: Array) -> Float[Array, "j j"]:
    total, slopes = _response(market, _weighted_sum(market.features, coefficients))
    return slopes / total[:, None]


@jax.jit
def diversion_ratios(market: Market) -> Float[Array, "j j"]:
    _, slopes = _response(market, market.available.astype(float))
    return -slopes.T / jnp.diag(slopes)[:, None] + jnp.eye(len(slopes))


@jax.jit
def surplus_change(before: Market, after: Market, money: Array) -> Float[Array, " n"]:
    def best(market: Market) -> Array:
        values = jnp.where(market.available, utilities(market), -jnp.inf)
        return bound(_noise(market) + values, Simplex(values.shape[1]))

    return (best(after) - best(before)) / money
