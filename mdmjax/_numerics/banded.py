"""Cholesky factorization of a block-tridiagonal matrix. One block is the dense case."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .dense import cholesky, cholesky_solve, matmul, solve_lower, solve_upper

# blocks[k, 0] is the k-th diagonal block, and blocks[k, 1] (if there are several) the one to its left.
# Each is stored transposed, which is the order that LAPACK reads.
Blocks = Float[Array, "count sides size size"]


def factor_blocks(blocks: Blocks) -> tuple[Array, ...]:
    if len(blocks) == 1:
        return (cholesky(blocks[0, 0].T),)

    def advance(previous: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
        coupling = solve_lower(previous, pair[1])
        factor = cholesky(pair[0].T - matmul(coupling.T, coupling))
        return factor, (factor, coupling)

    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype) + 0 * blocks[0, 1]
    return jax.lax.scan(advance, identity, blocks)[1]


def solve_blocks(factors: tuple[Array, ...], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    if len(factors) == 1:
        return cholesky_solve(factors[0], rhs)
    count, size = factors[0].shape[:2]

    def forward(previous: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        factor, coupling, part = block
        solved = solve_lower(factor, part - matmul(coupling.T, previous))
        return solved, solved

    def backward(pushed: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        factor, coupling, part = block
        solved = solve_upper(factor, part - pushed)
        return matmul(coupling, solved), solved

    parts = jnp.pad(rhs, (0, count * size - len(rhs))).reshape(count, size, 1)
    nothing = 0 * parts[0] * factors[0][0, 0, 0]
    parts = jax.lax.scan(forward, nothing, (*factors, parts))[1]
    return jax.lax.scan(backward, nothing, (*factors, parts), reverse=True)[1].ravel()[: len(rhs)]
