"""Square assignments, which need no planning."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.systems import Margins
from .assignment import draw_columns, one_hot_ranks
from .base import Polytope, Structure, binary_levels, binary_table, built_now
from .best.matching import best_table
from .encoding.presolve import Affine, build_program, check_size
from .encoding.program import Program

MAX_SIDE = 2000
MAX_SAMPLED_SIDE = 200


def draw_permutations(key: PRNGKeyArray, table: Float[Array, "n n"], count: int) -> Int[Array, "count n"]:
    """Each row's column in random permutations whose mean is `table`."""
    check_size(len(table), "rows to sample permutations of", MAX_SAMPLED_SIDE)
    return draw_columns(key, table, jnp.ones(len(table), jnp.int32), count)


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

    def _structure(self, dtype: DTypeLike) -> Structure:
        n = self.n

        def encoding() -> Program:
            if n == 1:
                return built_now(build_program(np.ones(1), Affine.of(np.eye(1))), dtype)
            return Program.of_masses(Margins(n, n), jnp.ones(2 * n), jnp.full(n**2, 1 / n), dtype)

        return Structure(
            binary_table(n**2, dtype), encoding=encoding, margins=n > 1, sampler=self._draw, argmax=self._best
        )

    def _best(self, costs: Array) -> Array:
        return best_table(costs.reshape(*self.shape, -1), jnp.ones(self.n, jnp.int32)).reshape(costs.shape)

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        return one_hot_ranks(draw_permutations(key, masses.reshape(self.shape), count), self.n)

    def __repr__(self) -> str:
        return f"Birkhoff({self.n})"
