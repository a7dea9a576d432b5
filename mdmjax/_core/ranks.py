"""A large ranking, a block of ranks at a time. Without smoothing, the ranks are separate problems."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.loops import in_chunks
from .._solvers.interface import Problem, Witness
from .._solvers.threshold.solver import Ranking
from ..marginals._contract import view
from .driver import Answer, run

_BLOCK = 2**17  # masses that are sought together, which bounds the working memory


def run_ranking(solver: Ranking, problem: Problem) -> Answer:
    n, batch = problem.masked.shape
    size = max(_BLOCK // (n * batch), 1)
    if not view(problem.law).has_diffuse or n <= max(4 * size, batch):
        return run(solver, problem)

    def in_blocks(ranks: Array) -> Array:
        return jnp.pad(ranks, [(0, -n % size)] + [(0, 0)] * (ranks.ndim - 1)).reshape(
            -1, size, *ranks.shape[1:]
        )

    def solve_block(totals: Array, start: Array | None) -> Answer:
        warm = Witness(None, None if start is None else start[0])
        return jax.tree.map(lambda leaf: leaf[None], run(Ranking(totals[0]), problem._replace(warm=warm)))

    def joined(blocks: Array) -> Array:
        """The first rank is the one that every coordinate reaches, and the padding is reached by none."""
        ranks = jnp.moveaxis(blocks, 0, -3)
        return ranks.reshape(*ranks.shape[:-3], -1, batch)[..., 1:n, :]

    totals, warm = in_blocks(jnp.arange(n, 0, -1)), problem.warm.multipliers
    start = in_blocks(jnp.pad(warm, ((1, 0), (0, 0)))) if warm is not None and len(warm) == n - 1 else None
    each: Answer = in_chunks(solve_block, (totals, start), len(totals), 1)
    rounding = len(totals) ** 0.5 * jnp.finfo(each.upper.dtype).eps * jnp.abs(each.upper).sum(axis=0)
    assert each.witness.multipliers is not None
    return Answer(
        value=each.value.sum(axis=0),
        lower=each.lower.sum(axis=0) - rounding,
        upper=each.upper.sum(axis=0) + rounding,
        surplus=each.surplus.sum(axis=0),
        x=each.x.sum(axis=0),
        masses=joined(each.masses),
        thresholds=joined(each.thresholds),
        converged=each.converged.all(axis=0),
        empty=each.empty[0],
        iterations=each.iterations.max(axis=0),
        witness=Witness(None, joined(each.witness.multipliers)),
        oracle_calls=each.oracle_calls[0],
        bad_oracle=each.bad_oracle[0],
    )
