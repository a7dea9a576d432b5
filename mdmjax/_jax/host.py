"""Calling NumPy code from a compiled program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def _is_wide(kind: jax.ShapeDtypeStruct) -> bool:
    return np.dtype(kind.dtype).itemsize == 8


def called_on_host(function: Callable[..., PyTree], result: PyTree, *arguments: PyTree) -> PyTree:
    """`function(*arguments)` on NumPy arrays, with the shapes and types of `result`. It has no derivative.

    64-bit numbers travel as pairs of words. A callback may run on a thread that `jax.enable_x64` does not
    reach, where JAX would round them to 32 bits.
    """
    arguments = jax.tree.map(jnp.asarray, jax.lax.stop_gradient(arguments))
    given = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)

    def sent(leaf: Array, kind: jax.ShapeDtypeStruct) -> Array:
        return jax.lax.bitcast_convert_type(leaf, jnp.uint32) if _is_wide(kind) else leaf

    def arrived(leaf: Array, kind: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.array(leaf, order="C").view(kind.dtype).reshape(kind.shape)

    def sent_back(leaf: np.ndarray, kind: jax.ShapeDtypeStruct) -> np.ndarray:
        with np.errstate(over="ignore"):
            leaf = np.asarray(leaf, kind.dtype, order="C")
        return leaf[..., None].view(np.uint32) if _is_wide(kind) else leaf

    def returned(leaf: Array, kind: jax.ShapeDtypeStruct) -> Array:
        return jax.lax.bitcast_convert_type(leaf, kind.dtype) if _is_wide(kind) else leaf

    def as_words(kind: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*kind.shape, 2), jnp.uint32) if _is_wide(kind) else kind

    def call(words: PyTree) -> PyTree:
        return jax.tree.map(sent_back, function(*jax.tree.map(arrived, words, given)), result)

    words = jax.tree.map(sent, arguments, given)
    found = jax.pure_callback(call, jax.tree.map(as_words, result), words, vmap_method="sequential")
    return jax.tree.map(returned, found, result)
