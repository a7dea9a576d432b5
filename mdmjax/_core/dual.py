"""The dual of Theorem 1 at any potentials, and its separation problem."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._solvers.interface import Steps
from ..marginals import Marginal, as_marginal
from ..marginals._contract import astype, broadcast_to, map_parameters
from ..polytopes import Polytope
from ..polytopes.base import describe
from . import pose
from .outcome import level_probabilities, outcome_of, reported, unbounded, voided
from .solution import Status


def _potentials(psi: ArrayLike, X: Polytope) -> Array:
    pose.check_polytope(X)
    psi = pose.finite_numbers("psi", psi)
    pose.batch_shape("psi", psi.shape, X, X.levels.shape[-1:])
    return psi


def _separation(
    psi: Float[Array, "n L batch"], X: Polytope, eps: ArrayLike | None, masked: Array, valid: Array
) -> tuple[Array, Array, Array]:
    """Value, masses and status for a flat batch. It is the main problem with a constant at each threshold."""
    steps = Steps.of(describe(X, psi.dtype).levels, signed=True)
    slopes = jnp.where(
        steps.widths > 0, jnp.diff(psi, axis=1) / jnp.where(steps.widths > 0, steps.widths, 1), 0
    )
    valid &= jnp.isfinite(slopes).all(axis=(0, 1))
    law = pose.detached(as_marginal(slopes), valid)
    outcome = outcome_of(*pose.posed(X, law, masked, valid, eps))
    # The solve counts each coordinate from its level nearest 0, and psi from its lowest.
    slopes = law.mean()
    assert steps.below is not None
    origins = psi[:, 0] + jnp.sum(steps.below * slopes, axis=1) - steps.anchor * slopes[:, 0]
    # A masked coordinate stays at 0, where its potential cancels against its conjugate; both are left out.
    value = outcome.answer.value + jnp.where(masked, 0, origins).sum(axis=0)
    return value, outcome.answer.masses, outcome.status


def _lower_hull(psi: Array, levels: Array) -> tuple[Array, Array]:
    """For each step between levels, the nearest corners of psi's convex envelope below and above it."""
    count = levels.shape[-1]
    index = jnp.arange(count)

    def compare(other: Array, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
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


def _flat_potentials(psi: Array, X: Polytope, batch: tuple[int, ...], dtype: DTypeLike) -> Array:
    full = jnp.broadcast_to(psi, batch + X.shape + psi.shape[-1:])
    return full.reshape(math.prod(batch), -1, psi.shape[-1]).astype(pose.working_type(dtype))


@jax.jit
@keeps_batch_sharding
def _separate(psi: Array, X: Polytope, eps: ArrayLike | None) -> tuple[Array, Array]:
    batch = psi.shape[: psi.ndim - len(X.shape) - 1]
    if not psi.size:
        return jnp.zeros(batch, psi.dtype), psi
    flat = jnp.moveaxis(_flat_potentials(psi, X, batch, psi.dtype), 0, -1)
    unmasked = jnp.zeros(flat[:, 0].shape, bool)
    value, masses, status = _separation(flat, X, eps, unmasked, ~unmasked[0])
    sound = status == Status.CONVERGED.value
    value, persistence = voided(value, sound), jnp.moveaxis(level_probabilities(voided(masses, sound)), -1, 0)
    return value.reshape(batch).astype(psi.dtype), persistence.reshape(psi.shape).astype(psi.dtype)


@jax.jit
@keeps_batch_sharding
def _dual_objective(psi: Array, c: Marginal, X: Polytope, eps: ArrayLike | None) -> Array:
    axes = len(X.shape)
    batch = pose.joint_batch(psi=psi.shape[: psi.ndim - axes - 1], c=c.shape[: c.ndim - axes])
    dtype = jnp.result_type(psi, *jax.tree.leaves(c))
    if not math.prod(batch):
        return jnp.zeros(batch, dtype)
    flat = pose.flattened(broadcast_to(astype(c, dtype), batch + X.shape), X)
    law, masked, valid = pose.screened(pose.batch_last(flat))
    psi, structure = _flat_potentials(psi, X, batch, dtype), describe(X, flat.dtype)
    value, _, status = _separation(jnp.moveaxis(psi, 0, -1), X, eps, masked, valid)
    infinite = unbounded(structure, law, masked) & (status <= Status.NOT_CONVERGED.value)
    status = jnp.where(infinite, Status.UNBOUNDED.value, status)
    sound = status == Status.CONVERGED.value
    by_problem = map_parameters(pose.detached(law, sound)[:, 0], lambda leaf, _: jnp.swapaxes(leaf, 0, 1))
    conjugates = _expected_conjugates(jnp.where(sound[:, None, None], psi, 0), by_problem, structure.levels)
    value += jnp.where(masked.T, 0, conjugates).sum(axis=1)
    return reported(value, status, sound=sound).reshape(batch).astype(dtype)


@standard_modes
def separate(
    psi: Float[ArrayLike, "*costs L"], X: Polytope, *, eps: ArrayLike = 0.0
) -> tuple[Float[Array, "*batch"], Float[Array, "*costs L"]]:
    """`max_{x in X} sum_i psi_i(x_i)`, plus `eps` times the entropy, and the persistence that attains it.

    `psi` is aligned with `X.levels`, and its entries at repeated levels are ignored. Both results are
    differentiable, and are NaN where the solve fails.
    """
    return _separate(_potentials(psi, X), X, pose.smoothing(eps))


@standard_modes
def dual_objective(
    psi: Float[ArrayLike, "*costs L"], c: Marginal | ArrayLike, X: Polytope, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """`separate(psi, X) + sum_i E max_l (c_i x_il - psi_il)`: convex in `psi`, and least at `Solution.psi`.

    It is an upper bound at any `psi`, so an optimizer can descend on `psi` and a decision together.
    The batch axes of `psi` and `c` broadcast.
    """
    return _dual_objective(_potentials(psi, X), pose.costs(c, X), X, pose.smoothing(eps))
