"""Rankings. Without smoothing the thresholds decouple: rank l or better goes to n - l + 1 coordinates."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.loops import in_chunks, on_one_cpu
from .._solvers.envelope import with_envelope
from .._solvers.problem import Optimum, Problem
from .._solvers.threshold.allocation import Allocation, allocate
from .._solvers.threshold.splitting import split_by_root, split_by_sorting
from ..marginals import Marginal
from ..marginals._contract import map_parameters, prepared, view
from .base import Polytope
from .birkhoff import draw_permutations
from .encoding.presolve import Affine, build_program, check_size
from .encoding.program import Program

MAX_LENGTH = 10_000
MAX_ENCODED_LENGTH = 100
_BLOCK = 2**17  # masses that are sought together, which bounds the working memory


@functools.lru_cache(maxsize=8)
def _assignment_program(n: int) -> Program:
    """`y[i, l]` says that coordinate i takes the l-th level."""
    check_size(n, "coordinates to smooth or separate a Permutahedron on", MAX_ENCODED_LENGTH)
    identity, ones = sp.eye_array(n), np.ones((1, n))
    margins = sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity).tocsr()[1:]])
    at_least = sp.kron(identity, np.triu(np.ones((max(n - 1, 1), n)), 1))
    return build_program(np.full(n * n, 1 / n), Affine.of(at_least), equalities=Affine.of(margins, -1.0))


def _share_out(
    law: Marginal, max_steps: Array, totals: Array, start: Array | None
) -> tuple[Array, Allocation]:
    """The value and the allocation of each total. Every result has the totals on its first axis."""
    available, fixed = jnp.ones((law.shape[0], 1, 1), bool), jax.lax.stop_gradient(law)
    if view(law).has_diffuse:
        split = split_by_root(fixed, available, totals, max_steps, start, hopeful=False)
    else:
        split = split_by_sorting(fixed, available, totals)
    found = allocate(law, available, totals, split)
    values = with_envelope(found.upper, law, jnp.ones((), law.dtype), found.masses, found.threshold)
    return values, found._replace(masses=found.masses.swapaxes(0, 1))


class Permutahedron(Polytope):
    """The permutations of 1..n. The entropy is the sum of the Shannon entropies of the coordinates."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = whole_number("n", n, 1)
        check_size(self.n, "coordinates", MAX_LENGTH)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def levels(self) -> np.ndarray:
        ranks = np.minimum(np.arange(1.0, max(self.n, 2) + 1), self.n)
        return np.broadcast_to(ranks, (self.n, len(ranks)))

    @property
    def max_entropy(self) -> float:
        return self.n * math.log(self.n)

    def _level_table(self) -> Array:
        return jnp.broadcast_to(self.levels[0], self.levels.shape)

    def _program(self) -> Program:
        return _assignment_program(self.n)

    def _solve(self, problem: Problem) -> Optimum:
        if problem.eps is not None or problem.law.shape[-1] > 1 or self.n == 1:
            return super()._solve(problem)
        law = prepared(map_parameters(problem.law, lambda leaf, _: jnp.moveaxis(leaf, 0, 2)))
        batch = len(problem.masked)
        totals = jnp.broadcast_to(
            jnp.arange(self.n - 1, 0, -1, dtype=law.dtype)[:, None], (self.n - 1, batch)
        )
        start = problem.warm.T if isinstance(problem.warm, jax.Array) else None
        share = functools.partial(_share_out, law, problem.max_steps)
        ranks_per_block = max(_BLOCK // (self.n * batch), 1)
        if view(law).has_diffuse and on_one_cpu() and self.n > 4 * ranks_per_block:
            values, found = in_chunks(share, (totals, start), self.n - 1, ranks_per_block)
        else:
            values, found = share(totals, start)
        lower, upper = found.lower.sum(axis=0), found.upper.sum(axis=0)
        masses = found.masses.T
        return Optimum(
            value=values.sum(axis=0),
            lower=lower,
            upper=upper,
            masses=masses,
            thresholds=jnp.broadcast_to(found.threshold.T[:, None], masses.shape),
            converged=upper - lower <= problem.tolerance * found.scale.sum(axis=0),
            empty=jnp.zeros(batch, bool),
            steps=found.steps.max(axis=0),
            state=jax.lax.stop_gradient(found.threshold.T),
        )

    def _draw(self, key: PRNGKeyArray, optimum: Optimum, count: int) -> Array:
        masses = jnp.pad(optimum.masses[:, : self.n - 1], ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        return draw_permutations(key, -jnp.diff(masses), count)

    def __repr__(self) -> str:
        return f"Permutahedron({self.n})"
