"""Difference constraints along a forest, and the dynamic program that maximizes over them.

Its tables hold *slopes*: `slopes[i, l, k]` is what the subtree of i gains in scenario k when coordinate i
rises past its l-th level. A step that is forced has the slope +inf, and a forbidden one -inf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._jax.loops import varying_like


class Forest(NamedTuple):
    """One entry for each coordinate, breadth first. The parent of a root is n, which constrains nothing.

    The child's step l needs its parent's step `l + needs`, and is needed by its step `l + needed_by`.
    """

    children: Int[Array, " n"]
    parents: Int[Array, " n"]
    needs: Int[Array, " n"]
    needed_by: Int[Array, " n"]


def shifted(table: Array, offset: Array, outside: ArrayLike = 0) -> Array:
    """Row l of the result is row `l + offset` of the table."""
    rows = jnp.arange(len(table)) + offset
    inside = (rows >= 0) & (rows < len(table))
    return jnp.where(inside[:, None], jnp.take(table, rows, axis=0, mode="clip"), outside)


def gain(slopes: Array) -> Array:
    return jnp.where(slopes > 0, slopes, 0)


def to_parent(slopes: Array, edge: Forest) -> Array:
    """A parent's step unlocks the child's gains that need it, and brings the losses that it needs."""
    return shifted(gain(slopes), -edge.needs) - shifted(gain(-slopes), -edge.needed_by)


def with_root(table: Array, fill: ArrayLike = 0) -> Array:
    return jnp.pad(table, ((0, 1), (0, 0), (0, 0)), constant_values=fill)


def gathered_up(forest: Forest, own: Float[Array, "n steps K"]) -> Float[Array, "n steps K"]:
    def send(slopes: Array, edge: Forest) -> tuple[Array, None]:
        total = slopes[edge.parents] + to_parent(slopes[edge.children], edge)
        return jax.lax.dynamic_update_index_in_dim(slopes, total, edge.parents, 0), None

    return jax.lax.scan(send, varying_like(with_root(own), forest), forest, reverse=True)[0][:-1]


def counts_of(forest: Forest, slopes: Float[Array, "n steps K"]) -> Int[Array, "n steps 2"]:
    """How often the least and the greatest optimum take each step: K + 1 if it is forced, -1 if barred."""
    most = slopes.shape[-1] + 1
    taken, none = tuple(side.astype(jnp.int32) for side in (slopes > 0, slopes >= 0)), np.int32(0)
    own = jnp.stack(jax.lax.reduce(taken, (none, none), lambda a, b: tuple(map(jnp.add, a, b)), (2,)), -1)
    own = jnp.where(slopes[..., :1] == jnp.inf, most, jnp.where(slopes[..., :1] == -jnp.inf, -1, own))

    def confine(counts: Array, edge: Forest) -> tuple[Array, None]:
        parent = counts[edge.parents]
        limits = shifted(parent, edge.needed_by, -1), shifted(parent, edge.needs, most)
        confined = jnp.clip(counts[edge.children], *limits)
        return jax.lax.dynamic_update_index_in_dim(counts, confined, edge.children, 0), None

    return jax.lax.scan(confine, with_root(own), forest)[0][:-1]


def best_steps(forest: Forest, gains: Float[Array, "n steps batch"]) -> Float[Array, "n steps batch"]:
    """1 at the steps that a best point takes, where each coordinate's gains fall from step to step."""
    slopes = gathered_up(forest, gains)
    counts = jax.vmap(lambda own: counts_of(forest, own[..., None])[..., 0], -1, -1)(slopes)
    return (counts > 0).astype(gains.dtype)


def best_value(forest: Forest, payoffs: Float[Array, "n L batch"]) -> Float[Array, " batch"]:
    """The most that a point earns, for any payoff of each coordinate at each of its levels."""
    levels = jnp.arange(payoffs.shape[1], dtype=jnp.int32)

    def send(values: Array, edge: Forest) -> tuple[Array, None]:
        low, high = (jnp.clip(levels - offset, 0, len(levels) - 1) for offset in (edge.needed_by, edge.needs))
        # Row k holds the maxima of 2**k neighbours, and two of those cover any range.
        rows = [values[edge.children]]
        while 2 ** len(rows) <= len(levels):
            rows.append(jnp.maximum(rows[-1], jnp.roll(rows[-1], -(2 ** (len(rows) - 1)), axis=0)))
        table, k = jnp.stack(rows), 31 - jax.lax.clz(jnp.maximum(high - low + 1, 1))
        total = values[edge.parents] + jnp.maximum(table[k, low], table[k, high + 1 - (1 << k)])
        return jax.lax.dynamic_update_index_in_dim(values, total, edge.parents, 0), None

    return jax.lax.scan(send, varying_like(with_root(payoffs), forest), forest, reverse=True)[0][-1, 0]


def violations(forest: Forest, masses: Float[Array, "n steps batch"]) -> Float[Array, "n steps batch"]:
    """By how much each mass breaks a constraint."""
    own, parents = masses[forest.children], with_root(masses)[forest.parents]
    most = jax.vmap(shifted, (0, 0, None))(parents, forest.needs, 1.0)
    least = jax.vmap(shifted, (0, 0, None))(parents, forest.needed_by, 0.0)
    edges = jnp.pad(own, ((0, 0), (1, 1), (0, 0)), constant_values=((0, 0), (1, 0), (0, 0)))
    excess = jnp.maximum(own - jnp.minimum(most, edges[:, :-2]), jnp.maximum(least, edges[:, 2:]) - own)
    return jnp.maximum(excess, 0)
