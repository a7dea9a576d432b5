"""Choosing k of n. One root per problem."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.reductions import summed
from .._solvers.envelope import with_envelope
from .._solvers.problem import Optimum, Problem, far_thresholds
from .._solvers.threshold.allocation import allocate
from .._solvers.threshold.smoothed import Smoothed
from .._solvers.threshold.softmax import has_one_scale, softmax_optimum
from .._solvers.threshold.splitting import count_of, split_by_root
from ..marginals._contract import map_parameters, prepared, view
from .base import Polytope, binary_levels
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

    def _level_table(self) -> Array:
        return jnp.broadcast_to(jnp.arange(2.0), (self.n, 2))

    def _program(self) -> Program:
        total = Affine.of(np.ones((1, self.n)), -self.k)
        return build_program(
            np.full(self.n, self.k / self.n), Affine.of(sp.eye_array(self.n)), equalities=total
        )

    def _solve(self, problem: Problem) -> Optimum:
        exponential = view(problem.law[..., 0]).exponential()
        if exponential is None or self.k != 1 or problem.eps is not None:
            return self._solve_by_root(problem)
        return jax.lax.cond(
            has_one_scale(exponential[1]),
            lambda: softmax_optimum(problem, *exponential),
            lambda: self._solve_by_root(problem),
        )

    def _solve_by_root(self, problem: Problem) -> Optimum:
        law = prepared(map_parameters(problem.law, lambda leaf, _: jnp.swapaxes(leaf[:, :, 0], 0, 1)))
        available, total = ~problem.masked.T, jnp.asarray(self.k, law.dtype)
        weights, eps = available.astype(law.dtype), problem.eps

        def solve(smoothed: Smoothed | None) -> Optimum:
            seen: Any = law if smoothed is None else smoothed
            fixed, start = jax.lax.stop_gradient((seen, problem.warm))
            # Halley's steps are more code to compile, which only a batch repays.
            hopeful = eps is None and not view(law).has_atoms and len(problem.masked) > 1
            split = split_by_root(fixed, available, total, problem.max_steps, start, hopeful=hopeful)
            found = allocate(seen, available, total, split)
            thresholds = found.threshold if smoothed is None else smoothed.threshold(found.threshold)
            weight, entropy = (0.0, 0.0) if eps is None else (eps, summed(Smoothed.entropy(found.masses)))
            count = count_of(available)
            far = far_thresholds(jax.lax.stop_gradient(law), jnp.asarray(self.k > 0, law.dtype))
            reported = jnp.where((count == self.k) | (self.k == 0), far, thresholds)
            return Optimum(
                value=with_envelope(found.upper, law, weights, found.masses, thresholds, weight, entropy),
                lower=jax.lax.stop_gradient(found.lower - weight * entropy),
                upper=found.upper,
                masses=found.masses.T[..., None],
                thresholds=reported.T[..., None],
                converged=found.upper - found.lower <= problem.tolerance * found.scale,
                empty=count < self.k,
                steps=found.steps,
                state=jax.lax.stop_gradient(found.threshold),
            )

        if eps is None:
            return solve(None)
        # Under vmap both branches run, so the smoothed one must be harmless at 0.
        return jax.lax.cond(
            eps > 0, lambda: solve(Smoothed(law, jnp.where(eps > 0, eps, 1))), lambda: solve(None)
        )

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
