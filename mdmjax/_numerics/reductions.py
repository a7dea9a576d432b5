"""Sums in forms that stay clear of XLA's CPU library, which runs small ones ten times slower."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_FEW = 4
_LARGE = 2**13
_UNROLLED = 16


def _longest(values: Array) -> int:
    """A product adds in sequence, so a longer axis is left to the more accurate tree."""
    return 4096 if values.dtype == jnp.float64 else 256


def summed(values: Array, axis: int = 0) -> Array:
    count = values.shape[axis]
    if count == 1:
        return values.squeeze(axis)
    if count > _longest(values):
        return values.sum(axis)
    if (
        0 < count <= _FEW and values.ndim > 2
    ):  # a product would first reshape, which stops the loop vectorizing
        return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))
    ones = jnp.ones(count, values.dtype)
    if values.size == count:  # a lone problem: in the other order, `vmap` would transpose its batch
        return jnp.tensordot(values, ones, (axis, 0), precision="highest")
    return jnp.tensordot(ones, values, (0, axis), precision="highest")


def repeated(values: Array, count: int, axis: int = 0) -> Array:
    """A broadcast along a new axis, whose transpose is a fast sum."""
    if count <= _UNROLLED:
        return jnp.stack([values] * count, axis)
    return jnp.repeat(jnp.expand_dims(values, axis), count, axis)


def summarized(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), batch_axes: int = 1) -> list[Array]:
    """For each problem, the sums and then the maxima, which are at least 0.

    Small arrays compile to one kernel. That does not vectorize, so large ones are taken apart.
    """
    arrays = jnp.broadcast_arrays(*sums, *maxima)
    if batch_axes == 1 and (arrays[0].size >= _LARGE or (len(arrays) == 1 and sums)):
        return [*map(total, arrays[: len(sums)]), *map(largest, arrays[len(sums) :])]

    def join(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        pairs = enumerate(zip(a, b, strict=True))
        return tuple(x + y if i < len(sums) else _greater(x, y) for i, (x, y) in pairs)

    zeros = [np.zeros((), array.dtype) for array in arrays]
    return list(jax.lax.reduce(tuple(arrays), tuple(zeros), join, range(arrays[0].ndim - batch_axes)))


def any_entry(flags: Bool[Array, "*entries batch"]) -> Bool[Array, " batch"]:
    return total(flags.astype(jnp.float32)) > 0


def _greater(a: Array, b: Array) -> Array:
    # Not `jnp.where`, which is a call: XLA aborts on an unused reduction that holds one.
    return jax.lax.select((a > b) | (a != a), a, b)


def total(values: Float[Array, "*entries batch"]) -> Float[Array, " batch"]:
    """The sum for each problem of a batch."""
    if values.ndim > 2 and values.shape[-1] > 1 and values.size // values.shape[-1] > _longest(values):
        return total(summed(values))
    return summed(values.reshape(-1, values.shape[-1]))


def highest(values: Array, axes: Sequence[int] = (0,), least: float = -np.inf) -> Array:
    """The maximum, with no derivative."""
    return jax.lax.reduce(jax.lax.stop_gradient(values), np.array(least, values.dtype), _greater, axes)


def largest(values: Float[Array, "*entries batch"]) -> Float[Array, " batch"]:
    """The maximum for each problem of a batch, or 0 if that is more."""
    return highest(values, range(values.ndim - 1), 0)
