"""A marginal cut to the top share of its own mass."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from .._compiled import compiled
from .._families.discrete import Atomic, Point
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Real, Standard
from .._marginal import Clipped, Marginal, Transformed
from .._special.elementary import tiny
from .mixed import Mixed


class Top(Standard):
    """The law of Z given that it lies above `edge`, which has the probability `share`."""

    base: Standard
    share: Array
    edge: Array
    average: Array

    def support(self) -> tuple[Real, Real]:
        return self.edge, self.base.support()[1]

    def inner_point(self) -> Real:
        return self.base.inner_point()

    def includes_lower_end(self) -> Array | bool:
        return self.base.includes_lower_end()

    def reach(self, z: Array) -> Real:
        return self.base.reach(z)

    def mean(self) -> Array:
        return self.average

    def probabilities(self, z: Array) -> Pair:
        cdf, sf = self.base.probabilities(z)
        cdf = jnp.where(self.share > 0.5, cdf - (1 - self.share), self.share - sf)
        return jnp.where(cdf < 0, 0.0, cdf / self.share), jnp.where(sf > self.share, 1.0, sf / self.share)

    def pdf(self, z: Array) -> Array:
        return self.base.pdf(z) / self.share

    def log_pdf(self, z: Array) -> Array:
        return self.base.log_pdf(z) - jnp.log(self.share)

    def losses(self, z: Array) -> Pair:
        excess = self.base.losses(z)[1] / self.share
        return excess + (z - self.average), excess

    def _in_base(self, p: Array, q: Array) -> Pair:
        return (1 - self.share) + self.share * p, jnp.maximum(self.share * q, tiny(q))

    def inverse(self, p: Array, q: Array) -> Pair:
        z, log_slope = self.base.inverse(*self._in_base(p, q))
        return z, log_slope + jnp.log(self.share)

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        z, _, tail = self.base.split_at(*self._in_base(p, q))
        return z, self.average - tail / self.share, tail / self.share


class TopShare(Transformed):
    """The fields of `Top` are kept, so that a solver's loop does not find them again."""

    share: Array
    edge: Array
    average: Array

    def _law(self) -> Placed:
        law = self._base_law()
        return Placed(law.loc, law.scale, Top(law.standard, self.share, self.edge, self.average))

    def _finite_where(self, mask: Array) -> "TopShare":
        return self._replace(base=self.base._finite_where(mask))


def _cut(c: Marginal, share: Array) -> Marginal:
    if isinstance(c, Point):
        return c
    if isinstance(c, Mixed):
        return c._replace(parts=tuple(_cut(part, share) for part in c.parts))
    if isinstance(c, Clipped):
        return c._replace(base=_cut(c.base, share))
    if isinstance(c, Atomic):
        values, probs = c._law().atoms()
        room = share[..., None] - (jax.lax.cumsum(probs, probs.ndim - 1, reverse=True) - probs)
        # An atom that only the rounding of this sum would let in stays out.
        sliver = math.sqrt(probs.shape[-1]) * jnp.finfo(probs.dtype).eps * share[..., None]
        kept = jnp.where(room <= sliver, 0.0, jnp.where(room <= probs + sliver, room, probs))
        return c._with_atoms(values, jnp.where(c._valid()[..., None], kept / share[..., None], jnp.nan))
    bare = Placed(jnp.zeros_like(share), jnp.ones_like(share), cast(Placed, c._law()).standard)
    return TopShare(c, share, bare.quantile(1 - share, share), bare.tail(share) / share)


@compiled
def top_share(c: Marginal, share: Array) -> Marginal:
    """The law of `c` on its highest outcomes. `share` is in (0, 1], with the shape and float type of `c`."""
    return _cut(c, share)
