"""Single-precision laws for sums in double precision.

Locations, scales and thresholds cancel, so they are widened. The special functions of a standard law do not,
and cost several times as much in float64, so they keep their type.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._batched import astype
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Real, Standard, Symmetric
from .._marginal import Marginal


def _single(z: Array) -> Array:
    return z.astype(jnp.float32)


def _levels(p: Array, q: Array) -> list[Array]:
    return [jnp.maximum(_single(level), jnp.finfo(jnp.float32).tiny) for level in (p, q)]


class InSingle(Standard):
    """Only the smaller of two complementary results is rounded, so both tails keep their digits."""

    base: Standard

    def support(self) -> tuple[Real, Real]:
        return self.base.support()

    def inner_point(self) -> Real:
        return self.base.inner_point()

    def includes_lower_end(self) -> Array | bool:
        return self.base.includes_lower_end()

    def reach(self, z: Array) -> Real:
        return self.base.reach(_single(z))

    def mean(self) -> Real:
        return self.base.mean()

    def probabilities(self, z: Array) -> Pair:
        if isinstance(self.base, Symmetric):
            smaller, lower = self.base.sf(_single(jnp.abs(z))), z < 0
        else:
            cdf, sf = self.base.probabilities(_single(z))
            smaller, lower = jnp.minimum(cdf, sf), cdf < sf
        smaller = smaller.astype(z.dtype)
        return jnp.where(lower, smaller, 1 - smaller), jnp.where(lower, 1 - smaller, smaller)

    def pdf(self, z: Array) -> Array:
        return self.base.pdf(_single(z)).astype(z.dtype)

    def losses(self, z: Array) -> Pair:
        if isinstance(self.base, Symmetric):
            smaller = self.base.stop_loss(_single(jnp.abs(z)))
        else:
            smaller = jnp.minimum(*self.base.losses(_single(z)))
        return smaller + jnp.maximum(z - self.mean(), 0), smaller + jnp.maximum(self.mean() - z, 0)

    def inverse(self, p: Array, q: Array) -> Pair:
        z, log_slope = self.base.inverse(*_levels(p, q))
        return z.astype(p.dtype), jnp.asarray(log_slope, p.dtype)

    def inverse_and_slope(self, p: Array, q: Array) -> Pair:
        z, slope = self.base.inverse_and_slope(*_levels(p, q))
        return z.astype(p.dtype), jnp.asarray(slope, p.dtype)

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        z, head, tail = (part.astype(p.dtype) for part in self.base.split_at(*_levels(p, q)))
        return z, jnp.where(p < q, head, self.mean() - tail), jnp.where(p < q, self.mean() - head, tail)


class Widened(Marginal):
    loc: Array
    scale: Array
    standard: Standard = eqx.field(static=True)
    exponential: bool = eqx.field(static=True)

    def _law(self) -> Placed:
        return Placed(self.loc, self.scale, InSingle(self.standard))

    def _exponential(self) -> Pair | None:
        return (self.loc, self.scale) if self.exponential else None

    def _shifted(self, shift: Array) -> Marginal:
        return self._replace(loc=self.loc + shift)


def widened(c: Marginal) -> Marginal:
    """The same laws in float64. A standard law with parameters may itself cancel, so it is widened whole."""
    wide = astype(c, jnp.float64)
    if c.dtype == jnp.float64 or c._has_atoms:
        return wide
    law = wide._law()
    if not isinstance(law, Placed) or jax.tree.leaves(law.standard):
        return wide
    return Widened(law.loc, law.scale, law.standard, c._exponential() is not None)
