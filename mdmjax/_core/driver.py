"""The one way through a solve: search, certify, differentiate. `pose.py` and `outcome.py` enclose it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, PyTree

from .._jax import in_float64
from .._jax.loops import KEPT
from .._jax.modes import standard_modes
from .._numerics.floats import just_below
from .._numerics.reductions import total
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.interface import (
    Candidate,
    Counts,
    Flags,
    Optimum,
    Problem,
    Solver,
    Steps,
    Table,
    Task,
    Witness,
)
from .._solvers.scales import scales_of
from .._solvers.tolerances import Tolerances
from ..marginals import Marginal
from ..marginals._contract import prepared, view, widened
from ..polytopes.base import describe
from ..polytopes.encoding.program import Row
from .certificate import Certificate, certify
from .pose import detached


class Answer(NamedTuple):
    """`value`, `x`, `masses` and `thresholds` are differentiable in the problem's law and eps."""

    value: Row
    lower: Row
    upper: Row
    surplus: Row
    x: Float[Array, "n batch"]
    masses: Table  # NaN for a set that has no levels
    thresholds: Table
    converged: Flags
    empty: Flags  # the masks leave no solution
    iterations: Counts
    witness: Witness
    oracle_calls: Counts
    bad_oracle: Flags


def _task(solver: Solver, problem: Problem) -> Task:
    X, law = describe(problem.X, jnp.float64), prepared(widened(problem.law))
    steps, tolerances = solver.steps(X), Tolerances.of(problem.tol, problem.law.dtype)
    eps = None if problem.eps is None else problem.eps.astype(jnp.float64)
    widths = steps.widths if law.shape[1] > 1 else steps.widths.max(axis=1, keepdims=True)
    scales = scales_of(law, jnp.where(problem.masked[:, None], 0, widths), eps, tolerances)
    return Task(problem, X, law, steps, eps, scales, tolerances)


@standard_modes
def _search_and_certify(solver: Solver, problem: Problem) -> tuple[Candidate, Certificate]:
    task, dtype = _task(solver, problem), problem.law.dtype
    candidate, certificate = certify(task, solver, solver.search(task))
    exact = candidate.thresholds + (0 if candidate.origins is None else candidate.origins)
    thresholds = exact.astype(dtype)
    if view(task.law).has_atoms:
        # Rounding down leaves the same atoms above a threshold.
        thresholds = jnp.where(thresholds > exact, just_below(thresholds), thresholds)

    def narrowed(leaf: Array) -> Array:
        return leaf.astype({"float64": dtype, "int64": jnp.int32}.get(leaf.dtype.name, leaf.dtype))

    return jax.tree.map(
        narrowed, (candidate._replace(thresholds=thresholds, origins=None, blur=None), certificate)
    )


def _far_thresholds(law: Marginal, masses: Table) -> Table:
    """Finite stand-ins for the thresholds of masses fixed at 0 or 1, which may lie at infinity."""
    # A mass of 1 multiplies its threshold in the dual, so that one must stay small enough to cancel.
    rounding, one = jnp.full((), jnp.finfo(law.dtype).eps), jnp.ones((), law.dtype)
    laws = view(jax.lax.stop_gradient(law))
    return jnp.where(masses > 0.5, laws.quantile(rounding, one), laws.quantile(one, rounding**2))


def _with_derivatives(value: Row, problem: Problem, steps: Steps, optimum: Optimum) -> Row:
    law, kept = prepared(problem.law), ~problem.masked[:, None]
    weights, settled = jnp.where(kept, steps.widths, 0), steps.anchor * law.mean()[:, 0]
    if steps.below is not None:
        # A step below 0 that is always taken earns nothing. Its two terms would cancel only to rounding.
        below = jnp.where(kept, steps.below, 0)
        weights -= jnp.where(optimum.masses == 1, below, 0)
        settled -= jnp.sum(jnp.where(optimum.masses == 1, 0, below) * law.mean(), axis=1)
    settled = total(jnp.where(kept[:, 0], settled, 0))
    value = with_envelope(value, Payoff(law, problem.eps, weights, *optimum))
    return value + (settled - jax.lax.stop_gradient(settled))


def run(solver: Solver, problem: Problem) -> Answer:
    found: PyTree = in_float64(_search_and_certify, solver, problem)
    candidate, certificate = jax.tree.map(lambda leaf: checkpoint_name(leaf, KEPT), found)

    # Without atoms, no derivative is multiplied by a threshold.
    read = candidate.masses + (candidate.thresholds if view(problem.law).has_atoms else 0)
    sound = ~candidate.empty & jnp.isfinite(total(read))
    eps = None if problem.eps is None else jnp.where(sound, problem.eps, jax.lax.stop_gradient(problem.eps))
    problem = problem._replace(law=detached(problem.law, sound), eps=eps)
    optimum = solver.differentiable(problem, candidate)
    far = _far_thresholds(problem.law, candidate.masses)
    optimum = optimum._replace(thresholds=jnp.where(candidate.free, optimum.thresholds, far))
    steps = candidate.steps or solver.steps(problem.structure())

    masses, thresholds = optimum[:2]
    if candidate.steps is not None:
        masses = thresholds = jnp.full_like(masses[:, :1], jnp.nan)
    none = jnp.zeros_like(candidate.iterations)
    bad_oracle = none > 0 if candidate.bad_oracle is None else candidate.bad_oracle
    return Answer(
        value=_with_derivatives(certificate.value, problem, steps, optimum),
        lower=certificate.lower,
        upper=certificate.upper,
        surplus=certificate.surplus,
        x=steps.anchor + steps.taken(optimum.masses).sum(axis=1),
        masses=masses,
        thresholds=thresholds,
        converged=certificate.converged & ~bad_oracle,
        empty=candidate.empty,
        iterations=candidate.iterations,
        witness=candidate.witness,
        oracle_calls=none if candidate.oracle_calls is None else candidate.oracle_calls,
        bad_oracle=bad_oracle,
    )
