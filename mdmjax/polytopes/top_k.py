"""Choosing k of n. One root per problem."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PRNGKeyArray

from ..solvers.allocation import Allocation, allocate, split_by_root
from ..solvers.implicit import with_envelope
from ..solvers.presolve import Affine, build_program
from ..solvers.problem import Optimum, Problem
from ..solvers.program import Program
from ..solvers.smoothed import Smoothed
from .arguments import whole_number
from .base import Polytope, binary_levels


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

    def _level_table(self) -> Array:
        return jnp.broadcast_to(jnp.arange(2.0), (self.n, 2))

    def _program(self) -> Program:
        total = Affine.of(np.ones((1, self.n)), -self.k)
        return build_program(
            np.full(self.n, self.k / self.n), Affine.of(sp.eye_array(self.n)), equalities=total
        )

    def _solve(self, problem: Problem) -> Optimum:
        law = problem.law._map(lambda leaf, _: jnp.swapaxes(leaf[:, :, 0], 0, 1))._prepared()
        available = ~problem.masked.T
        total = jnp.full(len(problem.masked), self.k, law.dtype)

        def allocation_of(law: Any) -> Allocation:
            fixed, start = jax.lax.stop_gradient((law, problem.warm))
            return allocate(
                law, available, total, split_by_root(fixed, available, total, problem.max_steps, start)
            )

        def optimum(found: Allocation, thresholds: Array, eps: Any, entropy: Any) -> Optimum:
            weights = available.astype(law.dtype)
            return Optimum(
                value=with_envelope(found.upper, law, weights, found.masses, thresholds, eps, entropy),
                lower=jax.lax.stop_gradient(found.lower - eps * entropy),
                upper=found.upper,
                masses=found.masses.T[..., None],
                thresholds=jnp.broadcast_to(thresholds, available.shape).T[..., None],
                converged=found.upper - found.lower <= problem.tolerance * found.scale,
                empty=available.sum(axis=0) < self.k,
                steps=found.steps,
                state=jax.lax.stop_gradient(found.threshold),
            )

        def exact() -> Optimum:
            found = allocation_of(law)
            return optimum(found, found.threshold, 0.0, 0.0)

        if problem.eps is None:
            return exact()
        eps = problem.eps

        def smooth() -> Optimum:
            # Under vmap both branches run, so this one must be harmless at 0.
            smoothed = Smoothed(law, jnp.where(eps > 0, eps, 1))
            found = allocation_of(smoothed)
            entropy = smoothed.entropy(found.masses).sum(axis=0)
            return optimum(found, smoothed.threshold(found.threshold), smoothed.eps, entropy)

        def limit() -> Optimum:
            found = allocation_of(law)
            return optimum(found, found.threshold, eps, Smoothed.entropy(found.masses).sum(axis=0))

        return jax.lax.cond(eps > 0, smooth, limit)

    def _draw(self, key: PRNGKeyArray, optimum: Optimum, count: int) -> Array:
        """Systematic sampling: k evenly spaced marks on the masses laid end to end."""
        masses = optimum.masses[:, 0]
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
