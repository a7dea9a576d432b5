"""Neighbours and order among floats."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def just_below(values: Array) -> Array:
    """A float or two lower, so that `sf(just_below(t))` is `P(c >= t)`."""
    info = jnp.finfo(values.dtype)
    return values - jnp.maximum(info.eps * jnp.abs(values), 8 * info.tiny)


def middle_float(low: Array, high: Array) -> Array:
    """The float with as many floats between it and `low` as between it and `high`."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def rank(value: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(value), integer)
        return jnp.where(value < 0, -size, size)

    middle = (rank(low) >> 1) + (rank(high) >> 1)
    size = jax.lax.bitcast_convert_type(jnp.abs(middle), low.dtype)
    return jnp.where(middle < 0, -size, size)
