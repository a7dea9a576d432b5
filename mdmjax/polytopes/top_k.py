"""Choosing k of n."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.systems import Total
from .base import Polytope, Structure, binary_levels, binary_table, built_now
from .encoding.presolve import Affine, build_program
from .encoding.program import Program


class TopK(Polytope):
    """The 0/1 vectors of length n with exactly k ones. The entropy is `-sum(x log x)`."""

    n: int = eqx.field(static=True)
    k: int = eqx.field(static=True)

    def __init__(self, n: int, k: int):
        self.n, self.k = whole_number("n", n, 1), whole_number("k", k, 0)
        if self.k > self.n:
            raise ValueError(f"k = {k}, but there are only n = {n} options to choose from.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return self.k * math.log(self.n / self.k) if self.k else 0.0

    def _structure(self, dtype: DTypeLike) -> Structure:
        def encoding() -> Program:
            if self.k in (0, self.n):
                return built_now(
                    build_program(np.full(self.n, self.k / self.n), Affine.of(sp.eye_array(self.n))), dtype
                )
            return Program.of_masses(
                Total(self.n), jnp.full(1, self.k), jnp.full(self.n, self.k / self.n), dtype
            )

        return Structure(
            binary_table(self.n, dtype),
            encoding=encoding,
            cardinality=self.k,
            sampler=self._draw,
            argmax=self._best,
        )

    def _best(self, costs: Array) -> Array:
        if self.k == 1:
            return (jnp.arange(self.n)[:, None] == jnp.argmax(costs, axis=0)).astype(costs.dtype)
        chosen = jax.lax.top_k(costs.T, self.k)[1].T
        return jnp.zeros_like(costs).at[chosen, jnp.arange(costs.shape[1])].set(1)

    def _draw(self, key: PRNGKeyArray, table: Array, variables: Array | None, count: int) -> Array:
        """Systematic sampling: k evenly spaced marks on the masses laid end to end."""
        masses = table[:, 0]
        ends = jnp.cumsum(masses)
        marks = jax.random.uniform(key, (count, 1), masses.dtype) + jnp.arange(self.k, dtype=masses.dtype)
        hits = jnp.searchsorted(ends, marks, side="right")
        chosen = (
            jnp.zeros((count, self.n), masses.dtype).at[jnp.arange(count)[:, None], hits].set(1, mode="drop")
        )
        # Rounding can lose a mark, which then goes to the likeliest option left.
        best = jax.lax.top_k(2 * chosen + masses, self.k)[1]
        return jnp.zeros((count, self.n), jnp.int32).at[jnp.arange(count)[:, None], best].set(1)

    def __repr__(self) -> str:
        return f"TopK({self.n}, {self.k})"


class Simplex(TopK):
    """Choose exactly one of n. The entropy is Shannon's, so separation is log-sum-exp."""

    def __init__(self, n: int):
        super().__init__(n, 1)

    def __repr__(self) -> str:
        return f"Simplex({self.n})"
