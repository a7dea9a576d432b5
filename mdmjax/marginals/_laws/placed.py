"""The law of loc + scale * Z. Supports, zero scales and masks are handled here, once for all families."""

import math

import jax.numpy as jnp
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from .._special.derivatives import moves, sparse_jvp
from .._special.elementary import epsilon, finite_or_zero, frozen_where, times, tiny
from .law import Law, Pair
from .standard import Real, Standard


class Placed(Law):
    loc: Array
    scale: Array
    standard: Standard

    def _locate(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """(z, scale, outside, above): z and scale are harmless wherever t is outside the support."""
        offset = t - self.loc
        reach = self.standard.reach(offset)
        low, high = (_within(end, reach) * self.scale for end in self.standard.support())
        above = offset >= high
        closed = self.standard.includes_lower_end()
        if isinstance(closed, bool):
            below = offset < low if closed else offset <= low
        else:
            below = jnp.where(closed, offset < low, offset <= low)
        outside = above | below
        scale = jnp.where(outside, 1.0, self.scale)
        return jnp.where(outside, self.standard.inner_point(), offset) / scale, scale, outside, above

    def mean(self) -> Array:
        return self.loc + self.scale * self.standard.mean()

    def probabilities(self, t: Array) -> Pair:
        z, _, outside, above = self._locate(t)
        cdf, sf = self.standard.probabilities(z)
        return jnp.where(outside, above, cdf), jnp.where(outside, ~above, sf)

    def log_sf(self, t: Array) -> Array:
        z, _, outside, above = self._locate(t)
        return jnp.where(above, -jnp.inf, jnp.where(outside, 0.0, self.standard.log_probabilities(z)[1]))

    def pdf(self, t: Array) -> Array:
        z, scale, outside, _ = self._locate(t)
        return jnp.where(outside, 0.0, self.standard.pdf(z) / scale)

    def log_pdf(self, t: Array) -> Array:
        z, scale, outside, _ = self._locate(t)
        return jnp.where(outside, -jnp.inf, self.standard.log_pdf(z) - jnp.log(scale))

    def stop_loss(self, t: Array) -> Array:
        z, scale, outside, above = self._locate(t)
        whole = (self.loc - t) + self.scale * self.standard.mean()
        return jnp.where(above, 0.0, jnp.where(outside, whole, scale * self.standard.losses(z)[1]))

    def quantile(self, p: Array, q: Array) -> Array:
        first, last = p < tiny(p), q < tiny(q)
        z, _ = self.standard.inverse(jnp.where(first | last, 0.5, p), jnp.where(first | last, 0.5, q))
        low, high = self.standard.support()
        z = jnp.where(first, low, jnp.where(last, high, z))
        return self.loc + jnp.where(jnp.isinf(self.loc), 0.0, times(self.scale, z))

    def tail(self, u: Array) -> Array:
        return times(u, self.loc) + self.scale * _standard_tail(self.standard, u)

    def atoms(self) -> Pair:
        none = jnp.zeros_like(self.loc, shape=(*self.loc.shape, 0))
        return none, none

    def diffuse_mass(self) -> Array:
        return jnp.ones_like(self.loc)

    def diffuse_quantile(self, p: Array, q: Array) -> Pair:
        p, q = (jnp.where(x < tiny(x), tiny(x), x) for x in (p, q))
        # So far out, the quantile continues along its tangent: higher derivatives would overflow.
        held_p, held_q = (frozen_where(jnp.minimum(p, q) < tiny(x) ** 0.22, x) for x in (p, q))
        z, slope = self.standard.inverse_and_slope(held_p, held_q)
        z = z + slope * jnp.where(p < q, p - held_p, held_q - q)
        return self.loc + self.scale * z, self.scale * slope


def _within(end: Real, reach: Real) -> Real:
    if not isinstance(end, float):
        return jnp.clip(end, -reach, reach)
    return end if math.isfinite(end) else math.copysign(1, end) * reach


def _tail_and_slope(standard: Standard, u: Array) -> Pair:
    """At u = 0 and u = 1 the slope is the end of the support, or one rounding short of an infinite end."""
    none, whole = u < tiny(u), u >= 1
    q = jnp.where(
        none, epsilon(u) / 2, jnp.where(whole, 1 - epsilon(u) / 2, frozen_where(u < tiny(u) ** 0.4, u))
    )
    z, _, tail = standard.split_at(1 - q, q)
    for reached, end in zip((whole, none), standard.support(), strict=True):
        z = jnp.where(reached & jnp.isfinite(end), finite_or_zero(jnp.asarray(end)), z)
    return jnp.where(none, 0.0, jnp.where(whole, standard.mean(), tail)), z


@custom_jvp
def _standard_tail(standard: Standard, u: Array) -> Array:
    return _tail_and_slope(standard, u)[0]


@standard_modes
def _standard_tail_jvp(primals: tuple[Standard, Array], tangents: tuple[Standard, Array]) -> Pair:
    """The derivative in u is the quantile itself, which no formula's own derivative gives as accurately."""
    (standard, u), (d_standard, du) = primals, tangents
    if not moves(d_standard):
        tail, slope = _tail_and_slope(standard, u)
        return tail, slope * du
    (tail, slope), (d_tail, _) = sparse_jvp(lambda moved: _tail_and_slope(moved, u), standard, d_standard)
    return tail, d_tail + slope * du if moves(du) else d_tail


_standard_tail.defjvp(_standard_tail_jvp, symbolic_zeros=True)
