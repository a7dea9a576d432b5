"""The array-like side of a marginal: its shape, its float type and indexing."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


class Batched(eqx.Module):
    """A pytree of float arrays whose leading axes are all `shape`. Nothing static depends on `shape`."""

    # Equinox would make each bound method a pytree. That is slow, and `jax.jit(c.sf)` could not hash it.
    __getattribute__ = object.__getattribute__

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of laws."""
        return jax.tree.leaves(self)[0].shape

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The float type of the parameters."""
        return jnp.result_type(*jax.tree.leaves(self))

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(_as_index(part) for part in parts)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            np.broadcast_to(False, self.shape)[parts]  # JAX would clamp an index that is out of range.
        if not any(part is Ellipsis for part in parts):
            parts += (Ellipsis,)
        return map_parameters(self, lambda leaf, trailing: leaf[parts + (slice(None),) * trailing])

    def __iter__(self) -> Iterator[Self]:
        if not self.shape:
            raise TypeError("A marginal of shape () cannot be iterated over.")
        return (self[i] for i in range(self.shape[0]))

    def _replace(self, **fields: Any) -> Self:
        """A copy with new fields, which are taken as they are."""
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new


Laws = TypeVar("Laws", bound=Batched)


def map_parameters(c: Laws, fn: Callable[[Array, int], Array]) -> Laws:
    """Apply `fn(parameter, the number of its axes after c.shape)` to every parameter."""
    ndim = c.ndim
    return jax.tree.map(lambda leaf: fn(leaf, leaf.ndim - ndim), c)


def reshaped(c: Laws, shape: tuple[int, ...]) -> Laws:
    shape = np.broadcast_to(False, c.shape).reshape(shape).shape
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[c.ndim :]), c)


def broadcast_to(c: Laws, shape: tuple[int, ...]) -> Laws:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*shape, *leaf.shape[c.ndim :])), c)


def astype(c: Laws, dtype: DTypeLike) -> Laws:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), c)


def _as_index(part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, int | slice | Array):
        return part
    array = np.asarray(part)
    return array if array.size or array.dtype == bool else array.astype(int)
