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
    last, masks = atoms.shape[-1] - 1, with_root(free[..., None], False)
    before, after = (jnp.clip(last + later - counts, 0, last) for later in (0, 1))

    def following(table: Array) -> Array:
        return jnp.concatenate([table[..., 1:], table[..., -1:]], axis=-1)

    def send(totals: Array, edge: Forest) -> tuple[Array, Array]:
        own, own_atoms, index = slopes[edge.children], atoms[edge.children, None], before[edge.children]
        own_free, parent_free = masks[edge.children], masks[edge.parents]
        sent = jnp.where(parent_free, to_parent(own, edge), 0)
        rest = totals[edge.parents] - sent
        received = shifted(gain(rest), edge.needed_by) - shifted(gain(-rest), edge.needs)
        received = jnp.where(own_free, received, 0)
        # Two updates in a row would each copy the whole table.
        ends, rows = jnp.stack([edge.parents, edge.children]), jnp.stack([rest + following(sent), own + received])
        price = -jnp.take_along_axis(following(own - own_atoms) + received, index[:, None], axis=-1)
        return totals.at[ends].set(rows, mode="promise_in_bounds"), price[:, 0]

    prices = jax.lax.scan(send, varying_like(with_root(0 * slopes), (forest, counts)), forest)[1]
    price = jnp.zeros_like(prices).at[forest.children].set(prices)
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
