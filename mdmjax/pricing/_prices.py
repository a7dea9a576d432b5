"""The prices that earn the most."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arguments import Domain, require, whole_number
from mdmjax._numerics.arrays import Numbers, concrete
from mdmjax._numerics.implicit import implicit
from mdmjax.choice import Demand
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import view
from mdmjax.pricing._ascent import Problem, best_local_maximum, price_tangent
from mdmjax.pricing._markets import market_of

MAX_PRODUCTS = 5_000
_STARTS = 16
_LOWER = Domain(lambda price: price < np.inf, "a number, or -inf")
_UPPER = Domain(lambda price: price > -np.inf, "a number, or inf")


class Prices(NamedTuple):
    """What `best_prices` returns. All but `converged` are differentiable."""

    prices: Float[Array, " j"]
    """One for each product."""
    shares: Float[Array, " j"]
    """Each product's demand at those prices, in the units of the weights."""
    profit: Float[Array, ""]
    """The sum of the shares times the margins."""
    converged: Bool[Array, ""]
    """The prices are a maximum that no one product's move improves. With one segment it is the highest."""


@standard_modes
def best_prices(
    utilities: Numbers | Demand,
    sensitivity: Numbers = None,
    costs: Numbers = None,
    noise: Marginal | None = None,
    *,
    weights: Numbers = None,
    lower: Numbers = None,
    upper: Numbers = None,
    starts: int | None = None,
) -> Prices:
    """The prices that maximize the expected profit. It works under `jit` and `grad`.

    Product j is worth `utilities[j] - sensitivity * price[j]` plus noise, and buying nothing 0 plus noise.
    Several segments can give the profit several local maxima, so the search starts from several points and
    tries each price over its whole range. That is no proof that the maximum is the highest.

    Args:
        utilities: J, or segments x J. Or `model.demand(data, price)`, which needs only `costs`.
        sensitivity: positive; one number, one for each segment, or any that broadcast against `utilities`.
        costs: of each product. With a model's demand, `{label: cost}` names the products that are yours,
            and the others keep the data's prices. The results are in that order.
        noise: one continuous law, or one for each product and then for buying nothing.
        weights: the segments' sizes; by default equal, and summing to 1.
        lower, upper: bounds on the prices, given as `costs` is.
        starts: how many points to start from; by default 1 for one segment, and otherwise 16.
    """
    market, costs = market_of(utilities, sensitivity, noise, weights, "costs", costs)
    if market.count > MAX_PRODUCTS:
        raise ValueError(
            f"There are {market.count:,} products, but best_prices takes at most {MAX_PRODUCTS:,}."
        )
    if noise is not None and view(noise).has_atoms:
        raise ValueError("noise has atoms, so demand jumps and no price is best; use a continuous family.")
    if isinstance(utilities, Demand) and market.count == len(utilities.alternatives) and upper is None:
        raise ValueError(
            "Every alternative is yours, so people would pay any price. Name only your own in costs, "
            "give the data an outside option, or give upper."
        )
    problem = Problem(
        market,
        costs,
        market.per_product("lower", lower, _LOWER, -np.inf),
        market.per_product("upper", upper, _UPPER, np.inf),
    )
    low, high = concrete(problem.lower), concrete(problem.upper)
    if low is not None and high is not None:
        require(low <= high, "lower must not exceed upper", lower=low, upper=high)
    default = 1 if market.is_unimodal else _STARTS
    return _best_prices(problem, default if starts is None else whole_number("starts", starts, 1))


@functools.partial(jax.jit, static_argnums=1)
@standard_modes
def _best_prices(problem: Problem, starts: int) -> Prices:
    candidate = best_local_maximum(jax.lax.stop_gradient(problem), starts)
    prices = implicit(price_tangent, candidate.prices, problem)
    shares = problem.market.at_prices(prices)
    converged = candidate.converged & (problem.lower <= problem.upper).all()
    return Prices(prices, shares, (shares * (prices - problem.costs)).sum(), converged)
