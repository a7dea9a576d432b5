"""The dual of Theorem 1 at any potentials, and its separation problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.promotion import standard_promotion
from .._numerics.sharding import keeps_batch_sharding
from ..marginals import Marginal, as_marginal
from ..marginals._contract import astype, broadcast_to
from ..polytopes import Polytope
from . import inputs as _inputs
from .solution import Status
from .solve import fault_of, level_probabilities, reported, status_of, voided


def _potentials(psi: ArrayLike, X: Polytope) -> Array:
    _inputs.check_polytope(X)
    psi = _inputs.finite_numbers("psi", psi)
    _inputs.batch_shape("psi", psi.shape, X, X.levels.shape[-1:])
    return psi


def _separation(psi: Array, X: Polytope, eps: Any, masked: Array, valid: Array) -> tuple[Array, Array, Array]:
    """Value, masses and status for a flat batch. It is the main problem with a constant at each threshold."""
    levels = X._level_table()
    steps = jnp.diff(levels).astype(psi.dtype)
    slopes = jnp.where(steps > 0, jnp.diff(psi) / jnp.where(steps > 0, steps, 1), 0)
    valid &= jnp.isfinite(slopes).all(axis=(1, 2))
    problem, valid = _inputs.posed(as_marginal(slopes), masked, valid, eps)
    optimum = X._solve(problem)
    # A masked coordinate stays at 0, where its potential cancels against its conjugate; both are left out.
    value = optimum.value + jnp.where(masked, 0, psi[..., 0]).sum(axis=1)
    return value, optimum.masses, status_of(optimum, fault_of(optimum, levels, masked, valid))


def _lower_hull(psi: Array, levels: Array) -> tuple[Array, Array]:
    """For each step between levels, the nearest corners of psi's convex envelope below and above it."""
    count = levels.shape[-1]
    index = jnp.arange(count)

    def compare(other: Any, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
        run = levels - levels[:, other, None]
        chord = (psi - psi[..., other, None]) / jnp.where(run == 0, 1, run)
        fresh = (other == 0) | (levels[:, other, None] > levels[:, other - 1, None])
        steepest = jnp.where(fresh & (run > 0), jnp.maximum(slopes[0], chord), slopes[0])
        return steepest, jnp.where(fresh & (run < 0), jnp.minimum(slopes[1], chord), slopes[1])

    arriving, leaving = jax.lax.fori_loop(0, count, compare, (0 * psi - jnp.inf, 0 * psi + jnp.inf))
    corner = arriving <= leaving
    below = jax.lax.cummax(jnp.where(corner, index, 0), axis=2)
    above = jax.lax.cummin(jnp.where(corner, index, count - 1), axis=2, reverse=True)
    return below[..., :-1], above[..., 1:]


def _expected_conjugates(psi: Array, law: Marginal, levels: Array) -> Array:
    """`E max_l (c_i x_il - psi_il)`, which sees only the convex envelope of `psi_i`."""
    levels = levels.astype(psi.dtype)
    below, above = _lower_hull(jax.lax.stop_gradient(psi), levels)

    def rise(table: Array) -> Array:
        table = jnp.broadcast_to(table, psi.shape)
        return jnp.take_along_axis(table, above, axis=2) - jnp.take_along_axis(table, below, axis=2)

    steps = jnp.diff(levels)
    thresholds = jnp.where(steps > 0, rise(psi) / jnp.where(steps > 0, rise(levels), 1), 0)
    losses = steps * law[..., None].stop_loss(thresholds)
    return levels[:, 0] * law.mean() - psi[..., 0] + losses.sum(axis=-1)


def _flat_potentials(psi: Array, X: Polytope, batch: tuple[int, ...], dtype: Any) -> Array:
    table = X._level_table().shape
    full = jnp.broadcast_to(psi, batch + X.shape + table[1:])
    return full.reshape(math.prod(batch), *table).astype(_inputs.working_type(dtype))


@jax.jit
@keeps_batch_sharding
def _separate(psi: Array, X: Polytope, eps: Any) -> tuple[Array, Array]:
    batch = psi.shape[: psi.ndim - len(X.shape) - 1]
    if not psi.size:
        return jnp.zeros(batch, psi.dtype), psi
    flat = _flat_potentials(psi, X, batch, psi.dtype)
    value, masses, status = _separation(
        flat, X, eps, jnp.zeros(flat.shape[:2], bool), jnp.ones(len(flat), bool)
    )
    sound = status == Status.CONVERGED.value
    value, persistence = voided(value, sound), level_probabilities(voided(masses, sound))
    return value.reshape(batch).astype(psi.dtype), persistence.reshape(psi.shape).astype(psi.dtype)


@jax.jit
@keeps_batch_sharding
def _dual_objective(psi: Array, c: Marginal, X: Polytope, eps: Any) -> Array:
    axes = len(X.shape)
    batch = _inputs.joint_batch(psi=psi.shape[: psi.ndim - axes - 1], c=c.shape[: c.ndim - axes])
    dtype = jnp.result_type(psi, *jax.tree.leaves(c))
    if not math.prod(batch):
        return jnp.zeros(batch, dtype)
    law, masked, valid = _inputs.screened(
        _inputs.flattened(broadcast_to(astype(c, dtype), batch + X.shape), X)
    )
    psi, levels = _flat_potentials(psi, X, batch, dtype), X._level_table()
    value, _, status = _separation(psi, X, eps, masked, valid)
    value += jnp.where(masked, 0, _expected_conjugates(psi, law, levels)).sum(axis=1)
    unbounded = X._unbounded(jax.lax.stop_gradient(law), masked) & (status <= Status.NOT_CONVERGED.value)
    status = jnp.where(unbounded, Status.UNBOUNDED.value, status)
    return reported(value, status, sound=status == Status.CONVERGED.value).reshape(batch).astype(dtype)


@standard_promotion
def separate(
    psi: Float[ArrayLike, "*costs L"], X: Polytope, *, eps: ArrayLike = 0.0
) -> tuple[Float[Array, "*batch"], Float[Array, "*costs L"]]:
    """`max_{x in X} sum_i psi_i(x_i)`, plus `eps` times the entropy, and the persistence that attains it.

    `psi` is aligned with `X.levels`, and its entries at repeated levels are ignored. Both results are
    differentiable, and are NaN where the solve fails.
    """
    return _separate(_potentials(psi, X), X, _inputs.smoothing(eps))


@standard_promotion
def dual_objective(
    psi: Float[ArrayLike, "*costs L"], c: Marginal | ArrayLike, X: Polytope, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """`separate(psi, X) + sum_i E max_l (c_i x_il - psi_il)`: convex in `psi`, and least at `Solution.psi`.

    It is an upper bound at any `psi`, so an optimizer can descend on `psi` and a decision together.
    The batch axes of `psi` and `c` broadcast.
    """
    return _dual_objective(_potentials(psi, X), _inputs.costs(c, X), X, _inputs.smoothing(eps))
