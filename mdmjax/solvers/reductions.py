"""Reductions over a short first axis, which XLA's CPU library does ten times slower than a product."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

# A product adds in sequence, so a long axis is left to the more accurate tree.
_LONG = 256
_UNROLLED = 16


def summed(values: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    if len(values) > _LONG:
        return values.sum(axis=0)
    return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision="highest")


def repeated(values: Float[Array, "*rest"], count: int) -> Float[Array, "count *rest"]:
    """A broadcast whose transpose is `summed`."""
    if count > _LONG:
        return jnp.broadcast_to(values, (count, *values.shape))
    return jnp.tensordot(jnp.ones(count, values.dtype), values, 0, precision="highest")


def fold(combine: jnp.ufunc, values: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """`combine.reduce`, unrolled where that lets it fuse with whatever computes the values."""
    return functools.reduce(combine, values) if len(values) <= _UNROLLED else combine.reduce(values, axis=0)
