"""Difference constraints along a forest, with equally likely atoms: a direct method.

The worst law is comonotone (Corollary 7), so K atoms make K scenarios, and each is a dynamic program.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.loops import varying_like
from ..polytopes.encoding.forest import Forest, counts_of, gain, gathered_up, shifted, to_parent, with_root


def _thresholds(forest: Forest, slopes: Array, atoms: Array, free: Array, counts: Array) -> Array:
    """Each coordinate's cost when it takes each step, as the costs rise one at a time, children first.

    Nothing is taken back out of a sum, or a far atom would round the other terms away.
    """
    last, masks = atoms.shape[-1] - 1, with_root(free[..., None], False)
    before, after = (jnp.clip(last + later - counts, 0, last) for later in (0, 1))
    own = with_root(atoms[:, None])

    def following(table: Array) -> Array:
        return jnp.concatenate([table[..., 1:], table[..., -1:]], axis=-1)

    def from_siblings(reverse: bool) -> Array:
        """For each edge, what the edges before it, or after it, send to the same parent."""

        def add(run: tuple[Array, Array], edge: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            sums = jnp.where(run[0] == edge[0], run[1], 0)
            return (edge[0], sums + edge[1]), sums

        return jax.lax.scan(add, (forest.parents[0], 0 * sent[0]), (forest.parents, sent), reverse=reverse)[1]

    def hand_down(received: Array, inputs: tuple[Forest, Array, Array]) -> tuple[Array, None]:
        edge, earlier, later = inputs
        rest = jnp.where(masks[edge.parents], own[edge.parents], 0) + following(earlier) + later
        rest += received[edge.parents]
        passed = shifted(gain(rest), edge.needed_by) - shifted(gain(-rest), edge.needs)
        passed = jnp.where(masks[edge.children], passed, 0)
        return jax.lax.dynamic_update_index_in_dim(received, passed, edge.children, 0), None

    sent = jax.vmap(to_parent)(jnp.where(free[..., None], slopes, 0)[forest.children], forest)
    sent = jnp.where(masks[forest.parents], sent, 0)
    inputs = forest, from_siblings(reverse=False), from_siblings(reverse=True)
    received = jax.lax.scan(hand_down, varying_like(with_root(jnp.zeros_like(slopes)), inputs), inputs)[0]
    wanted = with_root(before[..., None])
    risen = jnp.take_along_axis(sent, jnp.minimum(wanted + 1, last)[forest.parents], axis=-1)
    price = -jnp.take_along_axis(received, wanted, axis=-1).at[forest.parents].add(risen)[:-1, :, 0]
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
    # The compiler would drop a test for equality, and the quotient need not be 1 within a fused product.
    masses = jnp.where(taken >= 2 * size, 1, taken.astype(atoms.dtype) / (2 * size))
    return masses, _thresholds(forest, slopes, atoms, free, counts[..., 0]), free
