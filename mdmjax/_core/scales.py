"""The sizes that matter in a problem. Masks by large costs, offsets and far atoms must not sway them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.reductions import total
from .._solvers.problem import REACH, Scales, precision
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Row

_LAST_DIGIT = 0.01  # of a float's spacing, when the tolerance is about the root of its precision


def _least_positive(first: Array, second: Array) -> Array:
    return jnp.where((first > 0) & (second > 0), jnp.minimum(first, second), jnp.maximum(first, second))


def _power_mean(sizes: Array) -> Row:
    positive = sizes > 0
    inverse = total(jnp.where(positive, jax.lax.rsqrt(sizes), 0))
    return (total(positive.astype(sizes.dtype)) / jnp.where(inverse > 0, inverse, 1)) ** 2


def typical(sizes: Array) -> Row:
    """The positive sizes' mean of order -1/2, or 0. Huge ones hardly count; a second pass drops them."""
    sizes = sizes.reshape(-1, sizes.shape[-1])
    return _power_mean(jnp.where(sizes <= REACH * _power_mean(sizes), sizes, 0))


def scales_of(
    law: Marginal, weights: Array, eps: Row | None, others: Array | None = None
) -> tuple[Scales, Array]:
    """The scales of weighted laws and of `others`, which are plain costs; and the size of each law's bulk."""
    quarter, most = (jnp.full((), share, law.dtype) for share in (0.25, 0.75))
    low, high = view(law).quantile(quarter, most), view(law).quantile(most, quarter)
    spreads = jnp.zeros_like(low)
    if view(law).has_diffuse:
        # Unlike the difference of the quartiles, a slope survives any offset.
        spreads = view(law).diffuse_mass() * view(law).diffuse_quantile(2 * quarter, 2 * quarter)[1] / 2
    bulk, ranges = jnp.maximum(_least_positive(jnp.abs(low), jnp.abs(high)), spreads), spreads
    if view(law).has_atoms:
        bulk = jnp.where(bulk > 0, bulk, jnp.abs(law.mean()))
        ranges = jnp.where(high > low, high - low, jnp.abs(law.mean() - low))
        # The mean of equal atoms may round away from them, which is no range.
        varies = view(law).quantile(4 * quarter, 0 * quarter) > view(law).quantile(0 * quarter, 4 * quarter)
        ranges = jnp.where(varies & (ranges <= REACH * bulk), ranges, 0)
        # A few ranges among plain costs may well be far atoms.
        usual = total((weights * bulk > 0) * jnp.where(ranges > 0, 1, -1).astype(law.dtype)) > 0
        ranges = jnp.where(spreads > 0, spreads, jnp.where(usual, ranges, 0))
    sizes = weights * bulk if others is None else jnp.concatenate([weights * bulk, jnp.abs(others)])
    grain = jnp.maximum(typical(weights * ranges), 0 if eps is None else eps)
    unit = jnp.maximum(typical(sizes), grain)
    unit = jnp.where(unit > 0, unit, 1)
    # Plain costs give no sign of which digits matter, so a tie between them must hold to the last.
    grain = jnp.where(grain > 0, grain, _LAST_DIGIT * precision(unit) ** 0.5 * unit)
    spreads *= weights
    if eps is not None:
        spreads = jnp.where(spreads * REACH > eps, spreads, 0)  # beside the entropy, these are point masses
    return Scales(unit, grain, spreads), bulk
