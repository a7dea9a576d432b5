"""Difference constraints along a forest, with equally likely atoms: a direct method.

The worst law is comonotone (Corollary 7), so K atoms make K scenarios, and each is a dynamic program on
the forest. Its tables hold *slopes*: `slopes[i, l, k]` is what the subtree of i gains in scenario k when
coordinate i rises past its l-th level. A step that is forced has the slope +inf, and a forbidden one -inf.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.loops import varying_like
from ..marginals import Marginal
from ..marginals._contract import prepared, view
from .envelope import with_envelope
from .problem import Optimum, Problem, far_thresholds


class Forest(NamedTuple):
    """One entry for each coordinate, parents first. The parent of a root is n, which constrains nothing.

    The child's step l needs its parent's step `l + needs`, and is needed by its step `l + needed_by`.
    """

    children: Any
    parents: Any
    needs: Any
    needed_by: Any


def _shifted(table: Array, offset: Array, outside: Any = 0) -> Array:
    """Row l of the result is row `l + offset` of the table."""
    rows = jnp.arange(len(table)) + offset
    inside = (rows >= 0) & (rows < len(table))
    return jnp.where(inside[:, None], jnp.take(table, rows, axis=0, mode="clip"), outside)


def _gain(slopes: Array) -> Array:
    return jnp.where(slopes > 0, slopes, 0)


def _to_parent(slopes: Array, edge: Forest) -> Array:
    """A parent's step unlocks the child's gains that need it, and brings the losses that it needs."""
    return _shifted(_gain(slopes), -edge.needs) - _shifted(_gain(-slopes), -edge.needed_by)


def _with_root(table: Array, fill: Any = 0) -> Array:
    return jnp.pad(table, ((0, 1), (0, 0), (0, 0)), constant_values=fill)


def _gathered_up(forest: Forest, own: Float[Array, "n steps K"]) -> Float[Array, "n steps K"]:
    def send(slopes: Array, edge: Forest) -> tuple[Array, None]:
        total = slopes[edge.parents] + _to_parent(slopes[edge.children], edge)
        return jax.lax.dynamic_update_index_in_dim(slopes, total, edge.parents, 0), None

    return jax.lax.scan(send, varying_like(_with_root(own), forest), forest, reverse=True)[0][:-1]


def _counts(forest: Forest, slopes: Float[Array, "n steps K"]) -> Int[Array, "n steps 2"]:
    """How often the least and the greatest optimum take each step: K + 1 if it is forced, -1 if barred."""
    most = slopes.shape[-1] + 1
    own = jnp.stack([jnp.sum(taken, -1, jnp.int32) for taken in (slopes > 0, slopes >= 0)], axis=-1)
    own = jnp.where(slopes[..., :1] == jnp.inf, most, jnp.where(slopes[..., :1] == -jnp.inf, -1, own))

    def confine(counts: Array, edge: Forest) -> tuple[Array, None]:
        parent = counts[edge.parents]
        limits = _shifted(parent, edge.needed_by, -1), _shifted(parent, edge.needs, most)
        confined = jnp.clip(counts[edge.children], *limits)
        return jax.lax.dynamic_update_index_in_dim(counts, confined, edge.children, 0), None

    return jax.lax.scan(confine, _with_root(own), forest)[0][:-1]


def _dual_value(forest: Forest, slopes: Array, free: Bool[Array, "n steps"]) -> Array:
    """The Lagrangian of the free steps, with the gains and losses that were sent up as its multipliers."""
    parents = _with_root(free[..., None], False)[forest.parents]
    sends_gain = jax.vmap(_shifted, (0, 0, None))(parents, forest.needs, False)
    keeps = free.at[forest.children].set(free[forest.children] & ~sends_gain[..., 0])
    return jnp.sum(jnp.where(keeps[..., None], _gain(slopes), 0), axis=(0, 1)).mean()


def _thresholds(forest: Forest, slopes: Array, atoms: Array, free: Array, counts: Array) -> Array:
    """Each coordinate's cost when it takes each step, as the costs rise one at a time, children first."""
    slopes = jnp.where(free[..., None], slopes, 0)
    last = atoms.shape[-1] - 1

    def following(table: Array) -> Array:
        return jnp.concatenate([table[..., 1:], table[..., -1:]], axis=-1)

    def send(totals: Array, inputs: tuple[Forest, Array, Array, Array]) -> tuple[Array, Array]:
        edge, own, own_free, parent_free = inputs
        sent = jnp.where(parent_free, _to_parent(own, edge), 0)
        rest = totals[edge.parents] - sent
        received = _shifted(_gain(rest), edge.needed_by) - _shifted(_gain(-rest), edge.needs)
        received = jnp.where(own_free, received, 0)
        totals = jax.lax.dynamic_update_index_in_dim(totals, rest + following(sent), edge.parents, 0)
        return jax.lax.dynamic_update_index_in_dim(totals, own + received, edge.children, 0), received

    masks = _with_root(free[..., None], False)
    inputs = (forest, slopes[forest.children], masks[forest.children], masks[forest.parents])
    received = jax.lax.scan(send, varying_like(_with_root(0 * slopes), inputs), inputs)[1]
    others = (following(slopes - atoms[:, None])).at[forest.children].add(received)
    before, after = (jnp.clip(last + later - counts, 0, last) for later in (0, 1))
    price = -jnp.take_along_axis(others, before[..., None], axis=-1)[..., 0]
    low, high = (jnp.take_along_axis(atoms, index, axis=-1) for index in (before, after))
    return jnp.where(price <= low, low, jnp.where(price >= high, high, price))


def solve_forest(forest: Forest, levels: Float[Array, "n L"], problem: Problem) -> Optimum:
    """For consecutive integer levels, no smoothing, and a law whose `_samples` are not None."""
    forest = jax.tree.map(jnp.asarray, forest)
    exists, wanted = jnp.diff(levels) > 0, levels[:, 1:] <= 0

    def solve_one(law: Marginal, masked: Array) -> Optimum:
        law = prepared(law)
        samples = view(law).samples()
        assert samples is not None
        atoms, dtype = samples[:, 0], law.dtype
        held, size = masked[:, None] | ~exists, atoms.shape[-1]
        ends = jnp.where(exists & wanted, jnp.inf, -jnp.inf).astype(dtype)
        slopes = _gathered_up(forest, jnp.where(held[..., None], ends[..., None], atoms[:, None]))
        fixed, fixed_slopes = jax.lax.stop_gradient((law, slopes))
        counts = _counts(forest, fixed_slopes)
        free = (counts[..., 0] >= 0) & (counts[..., 0] <= size)
        # Ties are split evenly between the least optimum and the greatest.
        taken = jnp.clip(counts, 0, size).sum(axis=-1)
        masses = jnp.where(taken == 2 * size, 1, taken.astype(dtype) / (2 * size))
        thresholds = _thresholds(forest, slopes, atoms, free, counts[..., 0])
        thresholds = jnp.where(free, thresholds, far_thresholds(fixed, masses))

        weights = (~held).astype(dtype)
        payoffs = weights * fixed.tail(masses)
        lower = payoffs.sum()
        upper = _dual_value(forest, fixed_slopes, free) + jnp.where(free, 0, payoffs).sum()
        scale = jnp.sum(weights * masses * jnp.abs(jax.lax.stop_gradient(atoms)).mean(axis=-1, keepdims=True))
        return Optimum(
            value=with_envelope(upper, law, weights, masses, thresholds),
            lower=lower,
            upper=upper,
            masses=masses,
            thresholds=thresholds,
            converged=upper - lower <= problem.tolerance * scale,
            empty=jnp.isnan(fixed_slopes[..., 0]).any(),
            steps=jnp.ones((), jnp.int32),
            state=None,
        )

    return jax.vmap(solve_one)(problem.law, problem.masked)
