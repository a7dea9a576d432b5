"""Laws that are all atoms, as sorted tables in which each query is a look-up."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .._special.elementary import finite_or_zero, times, tiny
from .law import MASK, Law, Pair
from .ordering import ascending, count, sharing_ties, take


def extremes(values: Array, among: Array) -> Pair:
    """The least and the greatest of the chosen values, keeping the last axis."""
    values = stop_gradient(values)
    return (
        jnp.min(jnp.where(among, values, jnp.inf), -1, keepdims=True),
        jnp.max(jnp.where(among, values, -jnp.inf), -1, keepdims=True),
    )


def pulled_in(values: Array, kept: Array) -> Array:
    """Move the values that are not kept into the range of those that are. Sorted values stay sorted."""
    return jnp.where(kept, values, jnp.clip(stop_gradient(values), *extremes(values, kept)))


def _stop_losses(values: Array, above: Array) -> Array:
    """The stop-loss at each atom, as a sum of positive terms. `above` is the mass after each atom."""
    if values.shape[-1] == 1:
        return jnp.zeros_like(values)
    values = finite_or_zero(values)
    gaps = jnp.concatenate([values[..., 1:], values[..., -1:]], -1) - values
    return jax.lax.cumsum(gaps * above, values.ndim - 1, reverse=True)


class Table(Law):
    values: Array
    stop_losses: Array

    @abstractmethod
    def _masses_around(self, position: Array) -> Pair:
        """The mass of the first `position` atoms, and of the rest."""

    @abstractmethod
    def _position(self, p: Array, q: Array) -> Array:
        """Which atom is the quantile."""

    def _count_up_to(self, t: Array) -> Array:
        values, t = stop_gradient((self.values, t))
        return count(lambda value: value <= t, values)

    def mean(self) -> Array:
        return self.tail(jnp.ones((), self.values.dtype))

    def probabilities(self, t: Array) -> Pair:
        cdf, sf = self._masses_around(self._count_up_to(t))
        unknown = jnp.isnan(t) | jnp.isnan(self.values[..., -1])
        return jnp.where(unknown, jnp.nan, cdf), jnp.where(unknown, jnp.nan, sf)

    def pdf(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def quantile(self, p: Array, q: Array) -> Array:
        return jnp.where(jnp.isnan(p), jnp.nan, take(self.values, self._position(p, q)))

    def stop_loss(self, t: Array) -> Array:
        position, size = self._count_up_to(t), self.values.shape[-1]
        following = jnp.minimum(position, size - 1)
        gap = jnp.where(position < size, take(self.values, following) - t, 0.0)
        return take(self.stop_losses, following) + times(self._masses_around(position)[1], gap)

    def tail(self, u: Array) -> Array:
        position = self._position(1 - u, u)
        return take(self.stop_losses, position) + times(u, take(self.values, position))

    def diffuse_mass(self) -> Array:
        return jnp.zeros_like(self.values[..., 0])

    def diffuse_quantile(self, p: Array, q: Array) -> Pair:
        return finite_or_zero(self.mean()), jnp.zeros_like(p)


class EvenTable(Table):
    """Equally likely atoms, whose masses and quantiles need no search."""

    def __init__(self, values: Array):
        size = values.shape[-1]
        self.values = values if size == 1 else sharing_ties(*ascending(values, None))
        self.stop_losses = _stop_losses(self.values, jnp.arange(size - 1, -1, -1, dtype=values.dtype) / size)

    def _masses_around(self, position: Array) -> Pair:
        size, dtype = self.values.shape[-1], self.values.dtype
        # The compiler multiplies by 1 / size, and the product need not be exactly 1. It would drop `==`.
        before, after = (
            jnp.where(n >= size, 1.0, n.astype(dtype) / size) for n in (position, size - position)
        )
        return before, after

    def _position(self, p: Array, q: Array) -> Array:
        size = self.values.shape[-1]
        position = jnp.where(p < q, jnp.ceil(p * size), size - jnp.floor(q * size)) - 1
        # Tied to the data, or the compiler folds a constant level's gradient through the sums, very slowly.
        position = jnp.where(jnp.isnan(self.values[..., -1]), size, position)
        return jnp.clip(stop_gradient(position).astype(jnp.int32), 0, size - 1)

    def atoms(self) -> Pair:
        return self.values, jnp.full_like(self.values, 1 / self.values.shape[-1])


class WeightedTable(Table):
    """`before` and `after` have one more column than there are atoms: see `_masses_around`."""

    probs: Array
    before: Array
    after: Array

    def __init__(self, values: Array, probs: Array):
        # An absent atom of ordinary size stays put, so that the derivative in its probability is right.
        ordinary = jnp.abs(values) < -MASK
        present = probs != 0
        kept = present | (ordinary & jnp.any(present & ordinary, -1, keepdims=True))
        values, self.probs = ascending(pulled_in(values, kept), probs / probs.sum(-1, keepdims=True))
        self.values = sharing_ties(values, self.probs)
        axis, zero = probs.ndim - 1, jnp.zeros_like(probs[..., :1])
        before = jnp.concatenate([zero, jax.lax.cumsum(self.probs, axis)], -1)
        after = jnp.concatenate([jax.lax.cumsum(self.probs, axis, reverse=True), zero], -1)
        # Each sum is accurate while it is the smaller, and this way the whole mass is exactly 1.
        self.before = jnp.where(before < after, before, 1 - after)
        self.after = jnp.where(before < after, 1 - before, after)
        self.stop_losses = _stop_losses(self.values, self.after[..., 1:])

    def _masses_around(self, position: Array) -> Pair:
        return take(self.before, position), take(self.after, position)

    def _position(self, p: Array, q: Array) -> Array:
        before, after, p, q = stop_gradient((self.before, self.after, p, q))
        least_p, least_q = jnp.maximum(p, tiny(p)), jnp.maximum(q, 0.0)
        passed = count(lambda b, a: jnp.where(p < q, b < least_p, a > least_q), before, after)
        return jnp.clip(passed - 1, 0, self.values.shape[-1] - 1)

    def atoms(self) -> Pair:
        return pulled_in(self.values, self.probs != 0), self.probs
