"""The sizes that matter in a problem. Masks by large costs, offsets and far atoms must not sway them."""

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.reductions import total
from .._solvers.problem import REACH, Scales
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Row


def _least_positive(first: Array, *others: Array) -> Array:
    for other in others:
        first = jnp.where((first > 0) & ((first < other) | ~(other > 0)), first, other)
    return first


def _typical(sizes: Array) -> Row:
    """The power mean of order -1/2 of the positive sizes, in which huge ones hardly count; 0 without any."""
    positive = sizes > 0
    inverse = total(jnp.where(positive, 1 / jnp.sqrt(sizes), 0))
    return (total(positive.astype(sizes.dtype)) / jnp.where(inverse > 0, inverse, 1)) ** 2


def scales_of(
    law: Marginal, weights: Array, eps: Row | None, others: Array | None = None
) -> tuple[Scales, Array]:
    """The scales of weighted laws and of `others`, which are plain costs; and the size of each law's bulk."""
    quarter, most = (jnp.full((), share, law.dtype) for share in (0.25, 0.75))
    low, high = view(law).quantile(quarter, most), view(law).quantile(most, quarter)
    spreads = jnp.zeros_like(low)
    if view(law).has_diffuse:
        # Unlike the difference of the quartiles, a slope survives any offset.
        slopes = view(law).diffuse_quantile(2 * quarter, 2 * quarter)[1]
        spreads = view(law).diffuse_mass() * slopes / 2
    bulk = jnp.maximum(_least_positive(jnp.abs(low), jnp.abs(high)), spreads)
    if view(law).has_atoms:
        bulk = jnp.where(bulk > 0, bulk, jnp.abs(law.mean()))
    differences = [jnp.abs(part - jnp.roll(part, 1, axis=0)) for part in (low, high)]
    grains = jnp.where(spreads > 0, spreads, _least_positive(bulk, high - low, *differences))
    sizes, grains = ((weights * part).reshape(-1, law.shape[-1]) for part in (bulk, grains))
    if others is not None:
        sizes, grains = (jnp.concatenate([part, jnp.abs(others)]) for part in (sizes, grains))
    # A second pass leaves out the huge sizes, however many there are.
    grain = _typical(jnp.where(grains <= REACH * _typical(grains), grains, 0))
    if eps is not None:
        grain = jnp.maximum(grain, eps)
    grain = jnp.where(grain > 0, grain, 1)
    return Scales(jnp.maximum(_typical(sizes), grain), grain, weights * spreads), bulk
