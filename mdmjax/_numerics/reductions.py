"""Sums in forms that stay clear of XLA's CPU library, which runs small ones ten times slower."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A product adds in sequence, so a long axis is left to the more accurate tree.
_LONG = 256
_UNROLLED = 16


def summed(values: Array, axis: int = 0) -> Array:
    count = values.shape[axis]
    if count > _LONG:
        return values.sum(axis)
    return jnp.tensordot(jnp.ones(count, values.dtype), values, (0, axis), precision="highest")


def repeated(values: Array, count: int, axis: int = 0) -> Array:
    """A broadcast along a new axis, whose transpose is a fast sum."""
    if count <= _UNROLLED:
        return jnp.stack([values] * count, axis)
    return jnp.repeat(jnp.expand_dims(values, axis), count, axis)


def rough_total(first: Array, second: Array) -> Array:
    """The sum of two vectors' entries. It may add in sequence, so it suits a scale, and not a bound."""
    zero = jnp.zeros((), first.dtype)
    totals = jax.lax.reduce((first, second), (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,))
    return totals[0] + totals[1]
