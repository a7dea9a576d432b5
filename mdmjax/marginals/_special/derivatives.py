"""Pieces of custom derivative rules that do no work for the arguments that are held fixed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes


def moves(tangent: Any) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def _restricted(fn: Callable[[Any], Any], tree: Any, tangent: Any) -> tuple[Callable[..., Any], list, list]:
    """`fn` as a function of only the leaves that move, those leaves, and their tangents."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {i: d for i, d in enumerate(jax.tree.leaves(tangent)) if moves(d)}

    def restricted(*moved: Array) -> Any:
        new = dict(zip(moving, moved, strict=True))
        return fn(jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, [leaves[i] for i in moving], list(moving.values())


def sparse_jvp(fn: Callable[[Any], Any], tree: Any, tangent: Any) -> Any:
    """`jax.jvp` for a tangent that holds symbolic zeros."""
    restricted, primals, tangents = _restricted(fn, tree, tangent)
    return jax.jvp(restricted, primals, tangents)


def elementwise_tangent(fn: Callable[[Any], Array], tree: Any, tangent: Any) -> Array:
    """The tangent of an elementwise function that JAX can differentiate only forward, such as a loop.

    The partial derivatives are found in forward mode and then multiplied by the tangents. That product can
    be transposed, and the partial derivatives get this same rule, so every mode works to any order.
    """
    moving = jax.tree.map(lambda d: 0 if moves(d) else d, tangent)

    @custom_jvp
    def partials(at: Any) -> Array:
        return raw_partials(at)

    def raw_partials(at: Any) -> Array:
        restricted, primals, _ = _restricted(fn, at, moving)

        def along(direction: Array) -> Array:
            steps = [jnp.zeros_like(x) + direction[i].astype(x.dtype) for i, x in enumerate(primals)]
            return jax.jvp(restricted, primals, steps)[1]

        return jax.vmap(along)(jnp.eye(len(primals)))

    @standard_modes
    def rule(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
        return partials(*primals), elementwise_tangent(raw_partials, *primals, *tangents)

    partials.defjvp(rule, symbolic_zeros=True)
    tangents = [d for d in jax.tree.leaves(tangent) if moves(d)]
    terms = [partial * d for partial, d in zip(partials(tree), tangents, strict=True)]
    return sum(terms[1:], terms[0])
