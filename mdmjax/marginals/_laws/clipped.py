"""A continuous law clipped to an interval: positive parts, and all that arithmetic makes of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._special.elementary import finite_or_zero
from .law import Law, Pair
from .placed import Placed


def clip(t: Array, low: Array | None, high: Array | None) -> Array:
    """Unlike `jnp.clip`, this gives the whole derivative to one side of a tie."""
    t = t if low is None else jnp.where(t <= low, low, t)
    return t if high is None else jnp.where(t >= high, high, t)


class End(NamedTuple):
    """The base law at one end of the interval. `at` is finite, and the rest allows for an absent end."""

    at: Array
    cdf: Array
    sf: Array
    stop_loss: Array


class ClippedLaw(Law):
    base: Placed
    low: Array | None
    high: Array | None

    def _end(self, end: Array | None, absent_cdf: float) -> End:
        zero = jnp.zeros_like(self.base.loc)
        absent = End(zero, zero + absent_cdf, zero + (1 - absent_cdf), zero)
        if end is None:
            return absent
        at = finite_or_zero(end)
        present = End(at, *self.base.probabilities(at), self.base.stop_loss(at))
        return End(*(jnp.where(jnp.isinf(end), a, b) for a, b in zip(absent, present, strict=True)))

    def _both_ends(self) -> tuple[End, End]:
        return self._end(self.low, 0.0), self._end(self.high, 1.0)

    def _outside(self, t: Array, value: Array, below: float, above: float) -> Array:
        value = value if self.low is None else jnp.where(t < self.low, below, value)
        return value if self.high is None else jnp.where(t >= self.high, above, value)

    def mean(self) -> Array:
        low, high = self._both_ends()
        return jnp.where(low.cdf > 0, low.at + low.stop_loss, self.base.mean()) - high.stop_loss

    def probabilities(self, t: Array) -> Pair:
        cdf, sf = self.base.probabilities(t)
        return self._outside(t, cdf, 0.0, 1.0), self._outside(t, sf, 1.0, 0.0)

    def log_sf(self, t: Array) -> Array:
        return self._outside(t, self.base.log_sf(t), 0.0, -jnp.inf)

    def pdf(self, t: Array) -> Array:
        return self._outside(t, self.base.pdf(t), 0.0, 0.0)

    def log_pdf(self, t: Array) -> Array:
        return self._outside(t, self.base.log_pdf(t), -jnp.inf, -jnp.inf)

    def quantile(self, p: Array, q: Array) -> Array:
        return clip(self.base.quantile(p, q), self.low, self.high)

    def stop_loss(self, t: Array) -> Array:
        if self.low is None:
            loss = self.base.stop_loss(t)
        else:
            under = t < self.low
            loss = self.base.stop_loss(jnp.where(under, self.low, t)) + jnp.where(under, self.low - t, 0.0)
        if self.high is None:
            return loss
        return jnp.where(t >= self.high, 0.0, loss - self._end(self.high, 1.0).stop_loss)

    def tail(self, u: Array) -> Array:
        low, high = self._both_ends()
        tail = jnp.where((u >= low.sf) & (low.cdf > 0), u * low.at + low.stop_loss, self.base.tail(u))
        return jnp.where((u <= high.sf) & (high.sf > 0), u * high.at, tail - high.stop_loss)

    def atoms(self) -> Pair:
        low, high = self._both_ends()
        ends = [(self.low, low.at, low.cdf), (self.high, high.at, high.sf)]
        mean = finite_or_zero(self.mean())
        values = [jnp.where(mass > 0, at, mean) for end, at, mass in ends if end is not None]
        return jnp.stack(values, -1), jnp.stack([mass for end, _, mass in ends if end is not None], -1)

    def diffuse_mass(self) -> Array:
        low, high = self._both_ends()
        return jnp.where(low.sf < high.cdf, low.sf - high.sf, high.cdf - low.cdf)

    def diffuse_quantile(self, p: Array, q: Array) -> Pair:
        low, high = self._both_ends()
        mass = self.diffuse_mass()
        t, slope = self.base.diffuse_quantile(low.cdf + p * mass, high.sf + q * mass)
        # Strict comparisons: a quantile that rounds to an end keeps its derivative in p.
        t = t if self.low is None else jnp.where(t < self.low, self.low, t)
        return t if self.high is None else jnp.where(t > self.high, self.high, t), slope * mass
