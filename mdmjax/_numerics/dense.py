"""Dense Cholesky factors that are safe to batch.

Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool, so a batch never reaches
LAPACK: the CPU loops over its members. Other devices take the batch whole.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .._jax.loops import by_platform, map_batched


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision="highest")


def _safely_batched(native: Callable[..., Array]) -> Callable[..., Array]:
    guarded = custom_vmap(native)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        if len(arguments) == 2 and not batched[0]:
            # One matrix and many right-hand sides is a single call.
            stacked = jnp.moveaxis(arguments[1], 0, -1)
            solved = guarded(arguments[0], stacked.reshape(len(stacked), -1))
            return jnp.moveaxis(solved.reshape(stacked.shape), -1, 0), True

        together = jax.vmap(native, [0 if flag else None for flag in batched])
        return by_platform(lambda *each: map_batched(guarded, batched, each), together, *arguments), True

    return guarded


def _substituted(factor: Array, rhs: Array, transpose: bool = False) -> Array:
    return jax.lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True, transpose_a=transpose)


# Each reads the lower triangle only, and takes right-hand sides as the columns of a matrix.
cholesky = _safely_batched(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False))
solve_lower = _safely_batched(lambda factor, rhs: _substituted(factor, rhs))
solve_upper = _safely_batched(lambda factor, rhs: _substituted(factor, rhs, transpose=True))
_solve_both = _safely_batched(
    lambda factor, rhs: _substituted(factor, _substituted(factor, rhs), transpose=True)
)


def cholesky_solve(factor: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    return _solve_both(factor, rhs[:, None])[:, 0]


def inflated(diagonal: Array, jitter: Array) -> Array:
    """A diagonal raised just enough that rounding, or a redundant row, cannot break the factorization."""
    return diagonal * (1 + jitter) + jnp.finfo(diagonal.dtype).tiny ** 0.75
