"""Losses for learning the costs."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from .._numerics.arguments import FINITE, checked
from .._numerics.arrays import concrete
from .._numerics.promotion import standard_promotion
from ..marginals import MASK, Marginal, as_float
from ..marginals._contract import unmasked, view
from ..polytopes import Polytope
from ..polytopes.base import describe
from . import hull, pose
from .argmax import argmax, plain_costs
from .solution import Solution, Status
from .solve import solve

_SWAMPED = 64  # a payoff that both decisions earn, this many times the rest, rounds away the loss


def _summed(terms: Array, X: Polytope) -> Array:
    return terms.sum(axis=tuple(range(-len(X.shape), 0)))


def _solved(c: Marginal, X: Polytope, eps: ArrayLike | None) -> tuple[Solution, Array | float]:
    """The solution, and what the entropy adds to its value."""
    if eps is None:
        return solve(c, X), 0.0
    eps = jnp.asarray(eps, c.dtype)
    solution, slopes = jax.jvp(lambda eps: solve(c, X, eps=eps), (eps,), (jnp.ones_like(eps),))
    return solution, eps * slopes.value


def _gain_from_noise(c: Marginal, X: Polytope, solution: Solution) -> Array:
    """`E c.x - E c . E x` under the worst law, which no offset enters."""
    widths = jnp.diff(describe(X, pose.working_type(c.dtype)).levels).reshape(*X.shape, -1)
    masses = jnp.clip(jax.lax.cumsum(solution.persistence[..., 1:], c.ndim, reverse=True), 0, 1)
    centred = (c - c.mean())[..., None]
    # Rounding may have left the centred law a mean.
    gains = jnp.where((masses > 0) & (masses < 1), view(centred).tail(masses) - masses * centred.mean(), 0)
    return _summed((widths * gains).sum(axis=-1), X).astype(c.dtype)


@jax.jit
def _fenchel_young(c: Marginal, X: Polytope, observed: Array, eps: ArrayLike | None) -> Array:
    structure, masked = describe(X, pose.working_type(c.dtype)), view(c).masked()
    solution, bonus = _solved(c, X, eps)
    finite = jnp.isfinite(observed)
    points = stop_gradient(jnp.where(finite, observed, 0)).reshape(-1, math.prod(X.shape))
    misses = hull.misses(points.T.astype(structure.levels.dtype), structure)[0]
    sound = (misses <= hull.SLACK).reshape(observed.shape[: -len(X.shape)]) & (_summed(~finite, X) == 0)

    # A masked option that was not chosen pays nothing, rather than 0 times infinity.
    means, observed = jnp.where(masked, 0, unmasked(c).mean()), jnp.where(finite, observed, 0).astype(c.dtype)
    loss = solution.value - _summed(means * observed, X)
    law, means, observed, fixed = stop_gradient((unmasked(c), means, observed, solution))
    sizes, shared = jnp.abs(means) * (jnp.abs(fixed.x) + jnp.abs(observed)), fixed.x == observed
    if structure.longest is None and structure.lattice is None:
        apart = _gain_from_noise(law, X, fixed) + _summed(means * (fixed.x - observed), X) + bonus
        swamped = _summed(jnp.where(shared, sizes, -_SWAMPED * sizes), X) > _SWAMPED * jnp.abs(apart)
        loss = jnp.where(swamped, stop_gradient(apart) + (loss - stop_gradient(loss)), loss)
    if structure.longest is None:
        # Within the hull the loss is not negative.
        sound &= ~(loss < -hull.SLACK * (_summed(sizes, X) + jnp.abs(means).max(range(-len(X.shape), 0))))
    loss = jnp.where(_summed(masked & (observed != 0), X) > 0, jnp.inf, loss)
    loss = jnp.where(
        solution.status == Status.UNBOUNDED.value, jnp.inf, jnp.where(solution.converged, loss, jnp.nan)
    )
    return jnp.where(sound, loss, jnp.nan)


@standard_promotion
def fenchel_young_loss(
    c: Marginal | ArrayLike,
    X: Polytope,
    x_observed: ArrayLike,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
) -> Float[Array, "*batch"]:
    """The bound minus the mean payoff of the observed decision: a convex loss for learning the costs.

    Its gradient in a shift of `c` is `solve(c, X).x - x_observed`. With `sense="min"` both change sign. The
    observation must lie in the convex hull of X: one that is found outside raises, or gives NaN if traced.
    The loss is infinite where it uses a masked coordinate, and NaN where the solve fails.
    """
    c, sign, observed = pose.costs(c, X), pose.sign_of(sense), checked("x_observed", x_observed, FINITE)
    batch = pose.joint_batch(
        c=pose.batch_shape("c", c.shape, X),
        x_observed=pose.batch_shape("x_observed", jnp.shape(observed), X),
    )
    if not math.prod(batch):
        return jnp.zeros(batch, c.dtype)
    known = concrete(observed)
    if known is not None and not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(X)):
        hull.refuse_outside("x_observed", known, X)
    return _fenchel_young(c if sign > 0 else -c, X, as_float(observed), pose.smoothing(eps))


@functools.partial(jax.jit, static_argnums=4)
def _regret(c: Marginal, X: Polytope, truth: Array, eps: ArrayLike | None, sign: int) -> Array:
    solution, truth = solve(c if sign > 0 else -c, X, eps=0.0 if eps is None else eps), sign * truth
    best, masked = argmax(truth, X), truth <= MASK
    sound = solution.converged & (_summed(jnp.isnan(best), X) == 0)
    counted = jnp.expand_dims(sound, range(-len(X.shape), 0))
    # Differences come first, so that a huge cost that both decisions take, or both avoid, adds nothing.
    shortfalls = jnp.where(counted, best - solution.x, 0)
    regret = _summed(jnp.where(counted & ~masked, truth, 0) * shortfalls, X)
    regret -= stop_gradient(jnp.minimum(regret, 0))
    return jnp.where(sound, jnp.where(_summed(masked & (shortfalls != 0), X) > 0, jnp.inf, regret), jnp.nan)


@standard_promotion
def regret_loss(
    c: Marginal | ArrayLike,
    X: Polytope,
    true_costs: ArrayLike,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
) -> Float[Array, "*batch"]:
    """What deciding by `solve(c, X).x` loses at `true_costs`, against their best decision. Never negative.

    It is smooth in `c` where `x` is, but not convex. It is infinite where the decision uses a coordinate
    that `true_costs` mask, and NaN where the solve fails or `true_costs` have no best decision.
    """
    c, sign = pose.costs(c, X), pose.sign_of(sense)
    truth = plain_costs("true_costs", true_costs, X, sign)
    pose.joint_batch(c=pose.batch_shape("c", c.shape, X), true_costs=truth.shape[: -len(X.shape)])
    if describe(X, jnp.float32).longest is not None:
        raise ValueError(f"{X!r} has lags, which are not in c.x, so the mean decision does not fix a regret.")
    return _regret(c, X, truth.astype(c.dtype) if truth.weak_type else truth, pose.smoothing(eps), sign)
