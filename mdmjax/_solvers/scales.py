"""The sizes that matter in a problem. A few huge costs or far atoms have little effect on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.reductions import summarized
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Row
from .tolerances import Tolerances

_FAR = 64  # atoms whose range is this many times their magnitude include a far one
_POINT_MASS = 1e-9  # a law this much narrower than the costs around it counts as a point mass
_LEAST_MASS = 0.02  # below this, the mass of an ordinary law needs no relative accuracy


class Scales(NamedTuple):
    magnitude: Row  # of a typical cost
    spread: Row  # of a typical law, which no shift changes; at least eps
    spreads: Array  # of each continuous law, without its weight; 0 for atoms and point masses
    widest: Row  # of those, with their weights
    narrowest: Row  # likewise, plus eps: the least curvature of the objective, or infinite if it has none

    def mass_unit(self, masses: Array, rests: Array, spreads: Array) -> Array:
        """What a mass's error is relative to. A derivative is about a small mass over its law's spread."""
        narrowness = jnp.clip(spreads / jnp.maximum(self.widest, self.magnitude), 1e-4, 1)
        return 2 * jnp.minimum(masses, rests) + _LEAST_MASS * narrowness

    def undecided(self, weights: Array | float, masses: Array) -> Array:
        """Each entry's part of the gap's scale, which is `spread` plus their sum."""
        return (self.spread + weights * self.spreads) * jnp.minimum(masses, 1 - masses)


def _roots(sizes: Array) -> list[Array]:
    return [jnp.where(sizes > 0, jax.lax.rsqrt(sizes), 0), (sizes > 0).astype(sizes.dtype)]


def _power_mean(inverse_roots: Row, count: Row) -> Row:
    return (count / jnp.where(inverse_roots > 0, inverse_roots, 1)) ** 2


def typical(sizes: Array) -> Row:
    """The mean of order -1/2 of the positive sizes, or 0. Huge ones hardly count."""
    return _power_mean(*summarized(_roots(sizes)))


def _least_positive(first: Array, second: Array) -> Array:
    return jnp.where((first > 0) & (second > 0), jnp.minimum(first, second), jnp.maximum(first, second))


def _ranges_of_atoms(law: Marginal, low: Array, high: Array, magnitudes: Array, counted: Array) -> Array:
    zero, one = jnp.zeros((), law.dtype), jnp.ones((), law.dtype)
    # Beside equal quartiles, the atoms above count first: those below may be far ones that nothing reaches.
    above = law.stop_loss(low)
    ranges = jnp.where(high > low, high - low, jnp.where(above > 0, above, low - law.mean()))
    # The mean of equal atoms may round away from them, which is no range.
    varies = view(law).quantile(one, zero) > view(law).quantile(zero, one)
    # A quartile may only be near 0. Its law must still count, or those of huge costs would set the scale.
    ranges = jnp.where(ranges <= _FAR * magnitudes, ranges, jnp.where(high > low, magnitudes / _FAR, 0))
    ranges = jnp.where(varies, ranges, 0)
    # A few ranges among plain costs may well be far atoms.
    (majority,) = summarized([jnp.where(counted & (magnitudes > 0), jnp.where(ranges > 0, one, -one), 0)])
    return jnp.where(majority > 0, ranges, 0)


def scales_of(law: Marginal, weights: Array, eps: Row | None, tolerances: Tolerances) -> Scales:
    quarter, half, most = (jnp.full((), share, law.dtype) for share in (0.25, 0.5, 0.75))
    low, high = view(law).quantile(quarter, most), view(law).quantile(most, quarter)
    spreads = ranges = jnp.zeros_like(low)
    if view(law).has_diffuse:
        # Unlike the difference of the quartiles, a slope survives any offset.
        spreads = ranges = view(law).diffuse_mass() * view(law).diffuse_quantile(half, half)[1] / 2
    magnitudes = jnp.maximum(_least_positive(jnp.abs(low), jnp.abs(high)), spreads)
    if view(law).has_atoms:
        magnitudes = jnp.where(magnitudes > 0, magnitudes, jnp.abs(law.mean()))
        ranges = jnp.where(spreads > 0, spreads, _ranges_of_atoms(law, low, high, magnitudes, weights > 0))

    *sums, widest = summarized(
        [*_roots(weights * magnitudes), *_roots(weights * ranges)], [weights * spreads]
    )
    magnitude, spread = _power_mean(*sums[:2]), _power_mean(*sums[2:])
    if eps is not None:
        spread = jnp.maximum(spread, eps)
    magnitude = jnp.where(jnp.maximum(magnitude, spread) > 0, jnp.maximum(magnitude, spread), 1)
    spread = jnp.where(spread > 0, spread, tolerances.plain_spread * magnitude)
    least = max(_POINT_MASS, tolerances.precision) * jnp.minimum(widest, magnitude)
    # Beside the entropy, too, a narrow law is a point mass.
    spreads = jnp.where(
        weights * spreads > (least if eps is None else jnp.maximum(least, eps / _FAR)), spreads, 0
    )
    # Nor does an eps that the spread of the atoms dwarfs count as curvature.
    curvatures = weights * spreads + (0 if eps is None else jnp.where(eps > _POINT_MASS * spread, eps, 0))
    (steepest,) = summarized(maxima=[jnp.where((weights > 0) & (curvatures > least), 1 / curvatures, 0)])
    return Scales(magnitude, spread, spreads, widest, 1 / steepest)
