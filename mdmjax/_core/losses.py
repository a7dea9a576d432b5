"""Losses for learning the costs."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from .._jax import shared
from .._jax.modes import standard_modes
from .._numerics.arguments import FINITE, checked, traced
from .._numerics.arrays import concrete
from .._numerics.reductions import summarized
from ..marginals import MASK, Marginal, as_float
from ..marginals._contract import unmasked, view
from ..polytopes import Polytope
from ..polytopes.base import as_constant, describe
from . import hull, pose
from .argmax import argmax, plain_costs
from .solution import Status
from .solve import Summary, summary

_SWAMPED = 64  # a payoff that both decisions earn, this many times the rest, rounds away the loss


def _summed(terms: Array, X: Polytope) -> Array:
    return terms.sum(axis=tuple(range(-len(X.shape), 0)))


def _sums(X: Polytope, *terms: Array) -> list[Array]:
    """`_summed` for several, with no derivative."""
    axes = range(-len(X.shape), 0)
    arrays = [
        jnp.moveaxis(term, axes, range(len(axes))) for term in jnp.broadcast_arrays(*stop_gradient(terms))
    ]
    return summarized(arrays, batch_axes=arrays[0].ndim - len(axes))


def _solved(c: Marginal, X: Polytope, eps: ArrayLike | None, tol: ArrayLike | None, sign: int) -> Summary:
    return summary(c if sign > 0 else -c, as_constant(X), eps, tol)


@jax.jit
def _fenchel_young(
    c: Marginal,
    X: Polytope,
    observed: Array,
    eps: ArrayLike | None,
    tol: ArrayLike | None,
    solved: Summary | None,
) -> Array:
    structure, masked = describe(X, pose.working_type(c.dtype)), view(c).masked()
    value, x, surplus, status = solved or summary(c, X, eps, tol)
    finite = jnp.isfinite(observed)
    points, padding = stop_gradient(jnp.where(finite, observed, 0)), jnp.zeros_like(finite)
    if structure.padded is not None:
        points, padding = jnp.broadcast_arrays(points, masked)
    flat = [part.reshape(-1, math.prod(X.shape)).T for part in (points, padding)]
    misses = hull.misses(flat[0].astype(structure.levels.dtype), flat[1], structure)[0]

    # A masked option that was not chosen pays nothing, rather than 0 times infinity.
    means, observed = jnp.where(masked, 0, unmasked(c).mean()), jnp.where(finite, observed, 0).astype(c.dtype)
    loss = value - _summed(means * observed, X)
    sizes = jnp.abs(means) * (jnp.abs(x) + jnp.abs(observed))
    ahead, common, size, barred, unknown = _sums(
        X,
        means * (x - observed),
        jnp.where(x == observed, sizes, -_SWAMPED * sizes),
        sizes + jnp.abs(means) / math.prod(X.shape),
        (masked & (observed != 0)).astype(c.dtype),
        (~finite).astype(c.dtype),
    )
    apart = surplus + ahead
    loss = jnp.where(common > _SWAMPED * jnp.abs(apart), apart + (loss - stop_gradient(loss)), loss)
    sound = (misses <= hull.SLACK).reshape(points.shape[: -len(X.shape)]) & (unknown == 0)
    if structure.longest is None:
        # Within the hull the loss is not negative.
        sound &= ~((loss < -hull.SLACK * size) & (status == Status.CONVERGED.value))
    loss = jnp.where(status == Status.CONVERGED.value, jnp.where(barred > 0, jnp.inf, loss), jnp.nan)
    return jnp.where(sound, jnp.where(status == Status.UNBOUNDED.value, jnp.inf, loss), jnp.nan)


@standard_modes
def fenchel_young_loss(
    c: Marginal | ArrayLike,
    X: Polytope,
    x_observed: ArrayLike,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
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
    if known is not None and not traced(X):
        with jax.core.eval_context():
            has_masks = traced(c) or bool(np.any(view(c if sign > 0 else -c).masked()))
        hull.refuse_outside("x_observed", known, X, has_masks)
    options = pose.smoothing(eps), pose.limits(tol, None)[0]
    solved = shared(_solved, c, X, *options, sign)
    return _fenchel_young(c if sign > 0 else -c, as_constant(X), as_float(observed), *options, solved)


@functools.partial(jax.jit, static_argnums=5)
def _regret(
    c: Marginal,
    X: Polytope,
    truth: Array,
    eps: ArrayLike | None,
    tol: ArrayLike | None,
    sign: int,
    solved: Summary | None,
) -> Array:
    (_, x, _, status), truth = solved or _solved(c, X, eps, tol, sign), sign * truth
    best, masked = argmax(truth, X), truth <= MASK
    unknown, barred = _sums(X, jnp.isnan(best).astype(x.dtype), (masked & (best != x)).astype(x.dtype))
    sound = (status == Status.CONVERGED.value) & (unknown == 0)
    counted = jnp.expand_dims(sound, range(-len(X.shape), 0))
    # Differences come first, so that a huge cost that both decisions take, or both avoid, adds nothing.
    regret = _summed(jnp.where(counted & ~masked, truth, 0) * jnp.where(counted, best - x, 0), X)
    regret -= stop_gradient(jnp.minimum(regret, 0))
    return jnp.where(sound, jnp.where(barred > 0, jnp.inf, regret), jnp.nan)


@standard_modes
def regret_loss(
    c: Marginal | ArrayLike,
    X: Polytope,
    true_costs: ArrayLike,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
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
    truth = truth.astype(c.dtype) if truth.weak_type else truth
    options = pose.smoothing(eps), pose.limits(tol, None)[0], sign
    return _regret(c, as_constant(X), truth, *options, shared(_solved, c, X, *options))
