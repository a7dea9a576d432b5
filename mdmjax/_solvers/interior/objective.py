"""The objective of one `Program`, and the bounds on its optimum that any iterate gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...marginals import Marginal
from ...polytopes.encoding.program import Program


class Objective(NamedTuple):
    """`sum(weights * law.tail(x[priced])) + reward @ x + eps * H(x)`, with some variables pinned."""

    law: Marginal
    weights: Array
    reward: Array
    eps: Array | None
    free: Array
    pinned: Array  # the value, 0 or 1, of each variable that is not free


class Certificate(NamedTuple):
    lower: Array  # the objective at a feasible point, or -inf
    upper: Array  # the dual objective
    scale: Array  # the size of the terms that both add up
    entropy: Array
    thresholds: Array

    @property
    def gap(self) -> Array:
        return (self.upper - self.lower) / self.scale


def infeasibility(program: Program, variables: Array) -> Array:
    """`target - C x`, less what is only rounding: chasing that would push variables into their bounds."""
    residual = program.target - program.system.apply(variables)
    return jnp.where(jnp.abs(residual) > jnp.finfo(residual.dtype).eps, residual, 0)


def is_rounding(residual: Array) -> Array:
    """Whether a point that misses its constraints by this much may stand for a feasible one."""
    return jnp.abs(residual).max() <= jnp.finfo(residual.dtype).eps ** 0.625


def shannon(program: Program, variables: Array) -> Array:
    return -jnp.sum(program.entropic * variables * jnp.log(jnp.where(variables > 0, variables, 1)))


def magnitudes(law: Marginal) -> tuple[Array, Array]:
    """The size of each law's mean, and its mean absolute deviation."""
    mean = law.mean()
    return jnp.abs(mean), 2 * law.stop_loss(mean)


def scale_of(
    program: Program,
    objective: Objective,
    sizes: tuple[Array, Array],
    variables: Array,
    payoffs: Array,
    bonus: Any,
) -> Array:
    """About the mean of `sum |c_i x_i|`. Where that is nearly nothing, the least cost still sets a scale."""
    weights, reward = objective.weights, jnp.abs(objective.reward)
    units = reward + program.spread(weights * (sizes[0] + sizes[1]))
    least = jnp.min(jnp.where(units > 0, units, jnp.inf))
    spread = weights * sizes[1] * variables[program.priced]
    scale = jnp.sum(reward * variables + program.spread(jnp.abs(payoffs) + spread)) + bonus
    return jnp.maximum(scale, jnp.where(jnp.isfinite(least), least, jnp.where(bonus > 0, 0, 1)))


def certify(
    program: Program,
    objective: Objective,
    sizes: tuple[Array, Array],
    variables: Array,
    duals: Array,
    prices: Array,
) -> Certificate:
    """Bounds from the primal point `variables`, and from the multipliers of the rows and of the masses."""
    law, weights, reward, eps, free, pinned = objective
    masses = variables[program.priced]
    payoffs = jnp.where(weights > 0, weights * law.tail(masses), 0)
    residual = jnp.abs(infeasibility(program, variables))
    # What the point gains by missing the constraints is charged to it. Over many rows, even rounding adds up.
    slivers = jnp.where(residual > 0, 0, duals * (program.target - program.system.apply(variables))).sum()
    charge = jnp.sum(jnp.abs(duals) * residual) - jnp.minimum(slivers, 0)
    lower = payoffs.sum() + jnp.sum(reward * variables) - charge

    # The Lagrangian separates over the variables. Without entropy, the best price is the one that it implies.
    gains = reward - program.system.adjoint(duals)
    smooth = free & False if eps is None else (program.entropic > 0) & (eps > 0)
    prices = jnp.where(smooth[program.priced], prices, -gains[program.priced])
    is_priced = (weights > 0) & free[program.priced]
    thresholds = prices / jnp.where(weights > 0, weights, 1)
    gains = gains + program.spread(jnp.where(is_priced, prices, 0))
    best, entropy, bonus = jnp.maximum(gains, 0), 0 * lower, 0 * lower
    if eps is not None:
        peak = eps * jnp.exp(jnp.minimum(gains / jnp.where(eps > 0, eps, 1) - 1, 0))
        best = jnp.where(smooth, jnp.where(gains < eps, peak, gains), best)
        entropy = shannon(program, variables)
        bonus = eps * entropy
    losses = jnp.where(
        is_priced, weights * law.stop_loss(thresholds), jnp.where(free[program.priced], 0, payoffs)
    )
    upper = jnp.sum(duals * program.target) + losses.sum() + jnp.where(free, best, gains * pinned).sum()

    scale = scale_of(program, objective, sizes, variables, payoffs, bonus)
    lower = jnp.where(is_rounding(residual), lower + bonus, -jnp.inf)
    return Certificate(lower, upper, scale, entropy, thresholds)
