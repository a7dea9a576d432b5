"""Assignments. Every linear system is on the 2n duals of the row and column sums."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.systems import Margins
from .._solvers.interior.decomposition import draw_vertices
from .._solvers.interior.general import solve_program
from .._solvers.problem import Optimum, Problem
from .._solvers.transport.transport import find_transport
from ..marginals._contract import view
from .base import Polytope, binary_levels
from .encoding.presolve import Affine, build_program, check_size
from .encoding.program import Program

MAX_SIDE = 2000
MAX_SAMPLED_SIDE = 200


def draw_permutations(key: PRNGKeyArray, table: Float[Array, "n n"], count: int) -> Int[Array, "count n"]:
    """Each row's column in random permutations whose mean is `table` (Birkhoff and von Neumann)."""
    from optax.assignment import hungarian_algorithm  # optax is slow to import

    size = len(table)
    check_size(size, "rows to sample permutations of", MAX_SAMPLED_SIDE)

    def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
        # A steep cost on small entries finds a permutation whose least entry is nearly the largest possible.
        costs = weight / jnp.maximum(remainder.reshape(size, size), weight * 1e-3 / size**3)
        rows, columns = hungarian_algorithm(costs)
        columns = jnp.zeros(size, jnp.int32).at[rows].set(columns.astype(jnp.int32))
        return (columns[:, None] == jnp.arange(size)).ravel().astype(table.dtype), columns, jnp.array(True)

    return draw_vertices(key, table.ravel(), oracle, count, size)


class Birkhoff(Polytope):
    """The n x n permutation matrices. The entropy is `-sum(x log x)`, so separation is Sinkhorn's problem."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = whole_number("n", n, 1)
        check_size(self.n, "rows", MAX_SIDE)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return self.n * math.log(self.n)

    def _level_table(self) -> Array:
        return jnp.broadcast_to(jnp.arange(2.0), (self.n**2, 2))

    def _program(self) -> Program:
        if self.n == 1:
            return build_program(np.ones(1), Affine.of(np.eye(1)))
        zeros, cells = jnp.zeros(self.n**2), jnp.arange(self.n**2, dtype=jnp.int32)
        return Program(
            system=Margins(self.n),
            target=jnp.ones(2 * self.n),
            start=zeros + 1 / self.n,
            reward=zeros,
            constant=jnp.zeros(()),
            entropic=zeros + 1,
            held=zeros > 0,
            thresholds=cells,
            fixed_masses=zeros,
            sources=cells,
            anchor=zeros,
            first_priced=0,
            in_order=True,
        )

    def _solve(self, problem: Problem) -> Optimum:
        if problem.eps is not None or view(problem.law).has_atoms or self.n == 1:
            return super()._solve(problem)
        return solve_program(self._program(), self._level_table(), problem, find_transport)

    def _draw(self, key: PRNGKeyArray, optimum: Optimum, count: int) -> Array:
        columns = draw_permutations(key, optimum.masses.reshape(self.shape), count)[..., None]
        return jnp.where(columns < 0, columns, columns == jnp.arange(self.n)).reshape(count, self.n**2)

    def __repr__(self) -> str:
        return f"Birkhoff({self.n})"
