"""Neighbours and order among floats."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def just_below(values: Array) -> Array:
    """A float or two lower, so that `sf(just_below(t))` is `P(c >= t)`."""
    info = jnp.finfo(values.dtype)
    return values - jnp.maximum(info.eps * jnp.abs(values), 8 * info.tiny)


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
