"""Work that only some members of a `vmap` need, and members that have failed."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .loops import varying_like
from .modes import standard_modes
from .primitives import custom_jvp

Tree = TypeVar("Tree")


@custom_vmap
def in_any_member(flags: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`flags`, joined over every enclosing `vmap`, so that a `cond` on them stays a branch."""
    return flags


@in_any_member.def_vmap
def _join(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_member(flags.any(axis=0)), False


def replaced_if(needed: Bool[Array, ""], compute: Callable[[], Tree], default: Tree) -> Tree:
    """`compute() if needed else default`, which costs nothing if no member of the batch needs it."""
    default = varying_like(default, needed)

    def replace() -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), default)

    return jax.lax.cond(in_any_member(needed), replace, lambda: default)


@custom_jvp
def gated(values: Array, sound: Array) -> Array:
    """The same numbers, so a constant stays one. Where not `sound` no derivative passes, not even a NaN."""
    # This makes `vmap` batch the result wherever it batches the tangent. XLA drops a constant choice early.
    return jnp.where(sound | True, values, values)


@gated.defjvp
@standard_modes
def _gated_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return gated(*primals), jnp.where(primals[1], tangents[0], 0)


def detached_unless(sound: Bool[Array, ""], tree: Tree) -> Tree:
    """`gated` for every float of one problem."""
    return jax.tree.map(
        lambda leaf: gated(varying_like(leaf, sound), sound) if eqx.is_inexact_array(leaf) else leaf, tree
    )
