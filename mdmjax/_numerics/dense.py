"""Dense Cholesky factors that are safe to batch.

Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool, so a batch never reaches
LAPACK. One CPU loops over the members; several use column loops, which keep a sharded batch sharded.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .loops import map_batched, on_one_cpu


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision="highest")


def _safely_batched(native: Callable[..., Array], by_columns: Callable[..., Array]) -> Callable[..., Array]:
    guarded = custom_vmap(native)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
        if len(arguments) == 2 and not batched[0]:
            # One matrix and many right-hand sides is a single call.
            stacked = jnp.moveaxis(arguments[1], 0, -1)
            solved = guarded(arguments[0], stacked.reshape(len(stacked), -1))
            return jnp.moveaxis(solved.reshape(stacked.shape), -1, 0), True
        if on_one_cpu():
            return map_batched(guarded, batched, arguments), True
        return jax.vmap(by_columns, [0 if flag else None for flag in batched])(*arguments), True

    def call(*arguments: Array) -> Array:
        return (guarded if jax.default_backend() == "cpu" else native)(*arguments)

    return call


def _cholesky_by_columns(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def fill(j: Array, factor: Array) -> Array:
        column = matrix[:, j] - matmul(factor, factor[j])
        return factor.at[:, j].set(jnp.where(index >= j, column * jax.lax.rsqrt(column[j]), 0))

    return jax.lax.fori_loop(0, len(matrix), fill, matrix * 0)


def _triangular_solver(transpose: bool) -> Callable[..., Array]:
    def native(factor: Array, rhs: Array) -> Array:
        return jax.lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True, transpose_a=transpose)

    def by_columns(factor: Array, rhs: Array) -> Array:
        def fill(step: Any, known: Array) -> Array:
            j = len(factor) - 1 - step if transpose else step
            row = factor[:, j] if transpose else factor[j]
            return known.at[j].set((rhs[j] - matmul(row, known)) / factor[j, j])

        return jax.lax.fori_loop(0, len(factor), fill, rhs * (0 * factor[0, 0]))

    return _safely_batched(native, by_columns)


# Each reads the lower triangle only, and takes right-hand sides as the columns of a matrix.
cholesky = _safely_batched(
    lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False), _cholesky_by_columns
)
solve_lower = _triangular_solver(transpose=False)
solve_upper = _triangular_solver(transpose=True)


def cholesky_solve(factor: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    return solve_upper(factor, solve_lower(factor, rhs[:, None]))[:, 0]


def inflated(diagonal: Array, jitter: Array) -> Array:
    """A diagonal raised just enough that rounding, or a redundant row, cannot break the factorization."""
    return diagonal * (1 + jitter) + jnp.finfo(diagonal.dtype).tiny ** 0.75
