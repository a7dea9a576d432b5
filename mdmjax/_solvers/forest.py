"""Difference constraints along a forest, with equally likely atoms: a direct method.

The worst law is comonotone (Corollary 7), so K atoms make K scenarios, and each is a dynamic program.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.loops import varying_like
from ..polytopes.encoding.forest import Forest, counts_of, gain, gathered_up, shifted, to_parent, with_root


def _thresholds(forest: Forest, slopes: Array, atoms: Array, free: Array, counts: Array) -> Array:
    """Each coordinate's cost when it takes each step, as the costs rise one at a time, children first."""
    slopes = jnp.where(free[..., None], slopes, 0)
    last = atoms.shape[-1] - 1

    def following(table: Array) -> Array:
        return jnp.concatenate([table[..., 1:], table[..., -1:]], axis=-1)

    def send(totals: Array, inputs: tuple[Forest, Array, Array, Array]) -> tuple[Array, Array]:
        edge, own, own_free, parent_free = inputs
        sent = jnp.where(parent_free, to_parent(own, edge), 0)
        rest = totals[edge.parents] - sent
        received = shifted(gain(rest), edge.needed_by) - shifted(gain(-rest), edge.needs)
        received = jnp.where(own_free, received, 0)
        totals = jax.lax.dynamic_update_index_in_dim(totals, rest + following(sent), edge.parents, 0)
        return jax.lax.dynamic_update_index_in_dim(totals, own + received, edge.children, 0), received

    masks = with_root(free[..., None], False)
    inputs = (forest, slopes[forest.children], masks[forest.children], masks[forest.parents])
    received = jax.lax.scan(send, varying_like(with_root(0 * slopes), inputs), inputs)[1]
    others = (following(slopes - atoms[:, None])).at[forest.children].add(received)
    before, after = (jnp.clip(last + later - counts, 0, last) for later in (0, 1))
    price = -jnp.take_along_axis(others, before[..., None], axis=-1)[..., 0]
    low, high = (jnp.take_along_axis(atoms, index, axis=-1) for index in (before, after))
    return jnp.where(price <= low, low, jnp.where(price >= high, high, price))


def search(
    forest: Forest, atoms: Float[Array, "n K"], held: Bool[Array, "n steps"], ends: Float[Array, "n steps"]
) -> tuple[Array, Array, Array]:
    """One problem's masses and thresholds, and which of them are free. Held steps have the slopes `ends`."""
    size = atoms.shape[-1]
    slopes = gathered_up(forest, jnp.where(held[..., None], ends[..., None], atoms[:, None]))
    counts = counts_of(forest, jax.lax.stop_gradient(slopes))
    free = (counts[..., 0] >= 0) & (counts[..., 0] <= size)
    # Ties are split evenly between the least optimum and the greatest.
    taken = jnp.clip(counts, 0, size).sum(axis=-1)
    masses = jnp.where(taken == 2 * size, 1, taken.astype(atoms.dtype) / (2 * size))
    return masses, _thresholds(forest, slopes, atoms, free, counts[..., 0]), free
