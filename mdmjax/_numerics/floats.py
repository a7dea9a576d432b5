"""Neighbours and order among floats."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def precision(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def is_positive(values: Array) -> Array:
    """For a divisor. A GPU keeps subnormal numbers, whose reciprocals overflow; a CPU takes them for 0."""
    return values >= jnp.finfo(values.dtype).tiny


def just_below(values: Array) -> Array:
    """The next float down, so that `sf(just_below(t))` is `P(c >= t)`. It has no derivative."""
    values, least = jax.lax.stop_gradient(values), 8 * jnp.finfo(values.dtype).tiny
    return jnp.minimum(
        float_of_rank(float_rank(jnp.maximum(values, jnp.finfo(values.dtype).min)) - 1), values - least
    )


def _mirrored(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def float_rank(values: Array) -> Array:
    """Integers in the order of the floats, consecutive for neighbours."""
    return _mirrored(jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}")))


def float_of_rank(ranks: Array) -> Array:
    return jax.lax.bitcast_convert_type(_mirrored(ranks), jnp.dtype(f"float{8 * ranks.dtype.itemsize}"))


def middle_float(low: Array, high: Array) -> Array:
    """The float with as many floats between it and `low` as between it and `high`, rounded down."""
    first, last = float_rank(low), float_rank(high)
    return float_of_rank((first & last) + ((first ^ last) >> 1))


def sorted_floats(values: Array) -> Array:
    """`jnp.sort`, with no derivative. XLA sorts integers several times faster, so this sorts the ranks."""
    ranks = float_rank(values)
    ranks = jnp.where(jnp.isnan(values), jnp.iinfo(ranks.dtype).max, ranks)
    return float_of_rank(jax.lax.sort(ranks, is_stable=False))


def power_of_two(values: Array) -> Array:
    """The greatest power of two that is at most each positive value. Scaling by it is exact."""
    digits = jnp.finfo(values.dtype).nmant
    return float_of_rank(float_rank(values) >> digits << digits)
