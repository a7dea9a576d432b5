"""The law of loc + scale * Z. Supports, zero scales and masks are handled here, once for all families."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ._elementary import at_most, epsilon, finite_or_zero, frozen_below, times, tiny
from ._law import Law, Pair
from ._standard import Standard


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
        held_p, held_q = (frozen_below(x, tiny(x) ** 0.22) for x in (p, q))
        z, log_slope = self.standard.inverse(held_p, held_q)
        slope = jnp.exp(at_most(log_slope, math.log(1e-9 / tiny(p))))
        z = z + slope * jnp.where(p < q, p - held_p, held_q - q)
        return self.loc + self.scale * z, self.scale * slope


def _within(end: Any, reach: float) -> Any:
    return min(max(end, -reach), reach) if isinstance(end, float) else jnp.clip(end, -reach, reach)


def _tail_and_slope(standard: Standard, u: Array) -> Pair:
    """At u = 0 and u = 1 the slope is the end of the support, or one rounding short of an infinite end."""
    none, whole = u < tiny(u), u >= 1
    q = jnp.where(none, epsilon(u) / 2, jnp.where(whole, 1 - epsilon(u) / 2, frozen_below(u, tiny(u) ** 0.4)))
    z, log_slope = standard.inverse(1 - q, q)
    tail = standard.integrals(1 - q, q, z, log_slope)[1]
    for reached, end in zip((whole, none), standard.support(), strict=True):
        z = jnp.where(reached & jnp.isfinite(end), finite_or_zero(end), z)
    return jnp.where(none, 0.0, jnp.where(whole, standard.mean(), tail)), z


@jax.custom_jvp
def _standard_tail(standard: Standard, u: Array) -> Array:
    return _tail_and_slope(standard, u)[0]


def _standard_tail_jvp(primals: tuple[Standard, Array], tangents: tuple[Any, Any]) -> Pair:
    """The derivative in u is the quantile itself, which no formula's own derivative gives as accurately."""
    (standard, u), (d_standard, du) = primals, tangents
    shapes, structure = jax.tree.flatten(standard)
    moving = {i: d for i, d in enumerate(jax.tree.leaves(d_standard)) if not isinstance(d, SymbolicZero)}

    def evaluate(moved: dict[int, Array]) -> Pair:
        return _tail_and_slope(jax.tree.unflatten(structure, [moved.get(*x) for x in enumerate(shapes)]), u)

    terms = []
    if moving:
        tail, d_tail, slope = jax.jvp(evaluate, ({i: shapes[i] for i in moving},), (moving,), has_aux=True)
        terms.append(d_tail)
    else:
        tail, slope = evaluate({})
    if not isinstance(du, SymbolicZero):
        terms.append(slope * du)
    return tail, jnp.broadcast_to(sum(terms[1:], terms[0]), tail.shape)


_standard_tail.defjvp(_standard_tail_jvp, symbolic_zeros=True)
