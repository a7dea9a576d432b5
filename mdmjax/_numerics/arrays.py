"""Conversion of what users pass (scalars, lists, arrays, series) to float arrays of one type."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.modes import standard_modes

Numbers = Any
"""A scalar, a nested list, a NumPy or JAX array, or a pandas series."""

MatrixLike = Any
"""`Numbers` with two axes, or a SciPy sparse matrix."""

Stored = Any
"""An array that is NumPy's where it is built, and JAX's where it is used."""

Tree = TypeVar("Tree")


class NotNumbers(TypeError, ValueError):
    """An argument is not real numbers. Callers may expect either kind of error."""


def as_numbers(x: Numbers, name: str = "the argument") -> Any:
    """`x` as a Python float, a NumPy array or a JAX array, with no work on a device."""
    if isinstance(x, int | float) and not isinstance(x, np.generic):
        return float(x)
    if not isinstance(x, Array):
        traced = isinstance(x, list | tuple) and any(
            isinstance(entry, jax.core.Tracer) for entry in jax.tree.leaves(x)
        )
        x = jnp.asarray(x) if traced else _as_numpy(x, name)
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        raise NotNumbers(f"{name} must be real, but it has type {x.dtype}.")
    return x


def _as_numpy(x: Numbers, name: str) -> np.ndarray:
    problem = f"{name} must be a number or a rectangular array of numbers, but it is {type(x).__name__}"
    if x is None or isinstance(x, str | bytes):
        raise NotNumbers(f"{problem}.")
    try:
        array = np.asarray(x)
        if array.dtype.kind in "mM":
            raise TypeError("convert dates and durations to numbers first")
        # Without x64, JAX would wrap large integers around.
        if array.dtype.kind in "OUS" or (array.dtype.kind in "iu" and not jax.config.read("jax_enable_x64")):
            return array.astype(float)
        return array
    except (TypeError, ValueError) as error:
        raise NotNumbers(f"{problem}: {error}") from None


def concrete(x: Any) -> np.ndarray | None:
    """The value of `x` on the host, or None if it is traced or partly in another process."""
    if isinstance(x, jax.core.Tracer) or (isinstance(x, Array) and not x.is_fully_addressable):
        return None
    return np.asarray(x)


def as_float(x: Numbers) -> Array:
    """`x` as a JAX array of float32 or float64. A Python scalar stays weakly typed."""
    x = as_numbers(x)
    if isinstance(x, float) or x.dtype in (np.float32, np.float64):
        return jnp.asarray(x)
    return jnp.asarray(x, jnp.float32 if jnp.issubdtype(x.dtype, jnp.floating) else float)


def promote(tree: Tree) -> Tree:
    """Give all leaves one float type. Python scalars and integers adapt to the other leaves."""
    tree = jax.tree.map(jnp.asarray, tree)
    decided = [
        x.dtype for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating) and not x.weak_type
    ]
    if not decided:
        return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else x * 1.0, tree)
    dtype = jnp.result_type(jnp.float32, *decided)
    return jax.tree.map(lambda x: x.astype(dtype), tree)


def joint_shape(owner: str, shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that all of `shapes` broadcast to, or an error that lists them by name."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"{owner}: {listed}, which do not broadcast together.") from None


def broadcast(*arrays: Any) -> list[Array]:
    """The arrays with one shape and one float type."""
    # Under an eager `grad`, jit hands back a Python scalar that it did not need to change.
    return [x if isinstance(x, Array) else jnp.asarray(x) for x in _broadcast(*arrays)]


@jax.jit(inline=True)
@standard_modes
def _broadcast(*arrays: Any) -> list[Array]:
    return jnp.broadcast_arrays(*promote(arrays))
