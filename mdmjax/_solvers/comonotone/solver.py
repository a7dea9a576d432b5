"""A solve on a `Sublattice`. The jumps of its best point stand in for steps between levels."""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.loops import one_at_a_time
from ..._jax.modes import standard_modes
from ...marginals._contract import prepared, view
from ...polytopes.base import Structure
from ...polytopes.links import Lattice
from ..interface import Candidate, Optimum, Problem, Separation, Solver, Steps, Table, Task, Witness
from ..members import Member, batch_first, each, members_of
from ..tolerances import ROUNDING
from .moves import Jumps
from .search import differentiable, packed, search


@functools.partial(one_at_a_time, calls_host=True)
@standard_modes
def _search_one(lattice: Lattice, member: Member) -> tuple[Jumps, Array]:
    return search(lattice, member.law, member.masked, member.spread, member.max_steps)


def _batch_last(table: Array) -> Array:
    return jnp.moveaxis(table, 0, -1)


class Comonotone(Solver[Jumps]):
    name: ClassVar = "comonotone"
    needs: ClassVar = "a Sublattice"

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        if X.lattice is not None and problem.eps is not None:
            raise ValueError(
                "eps must be a concrete 0 on a Sublattice: its coordinates are real, so it has no entropy. "
                "Continuous marginals are smooth already."
            )
        return None if X.lattice is None else cls()

    def search(self, task: Task) -> Candidate[Jumps]:
        jumps, iterations = each(functools.partial(_search_one, task.X.lattice), members_of(task))
        widths, ends, masses, thresholds, lowest = map(_batch_last, jumps[1:6])
        highest = jnp.max(jnp.where(widths > 0, ends, lowest[:, None]), axis=1)
        return Candidate(
            masses,
            thresholds,
            free=widths > 0,
            empty=jumps.empty,
            iterations=iterations,
            witness=Witness(jax.vmap(packed, out_axes=1)(jumps)),
            state=jumps,
            blur=ROUNDING * jnp.abs(thresholds) if view(task.law).has_diffuse else None,
            steps=Steps(widths, jnp.clip(widths - ends, 0, widths), jnp.clip(0, lowest, highest)),
        )

    def separation(self, task: Task, proposed: Table, candidate: Candidate[Jumps]) -> Separation:
        return Separation(candidate.state.loss).after_snapping(proposed, candidate)

    def differentiable(self, problem: Problem, candidate: Candidate[Jumps]) -> Optimum:
        jumps = candidate.state._replace(masses=jnp.moveaxis(candidate.masses, -1, 0))
        masses, thresholds = each(differentiable, batch_first(prepared(problem.law)), jumps)
        return Optimum(_batch_last(masses), _batch_last(thresholds))
