"""The general method: a `Problem` on any `Program`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...marginals._contract import map_parameters, prepared, reshaped
from ...polytopes.encoding.program import Program
from ..problem import Optimum, Problem, far_thresholds
from .interior_point import Outcome
from .masks import find_optimum
from .objective import Objective
from .sensitivity import differentiable

Search = Callable[..., tuple[Outcome, Array]]


def solve_program(
    program: Program, levels: Float[Array, "n L"], problem: Problem, search: Search = find_optimum
) -> Optimum:
    """Solve each problem of the batch with `search`, which has the signature of `find_optimum`."""
    dtype = problem.law.dtype
    program, levels = program.astype(dtype), jnp.asarray(levels)
    steps = jnp.diff(levels).astype(dtype)
    wanted = (levels[:, 1:] <= 0).astype(dtype)  # the masses of a coordinate that is always 0

    def solve_one(law: Any, masked: Array, max_steps: Array, warm: Any) -> Optimum:
        law = prepared(law)
        is_masked = masked[:, None] & (steps > 0)
        weights = jnp.where(is_masked, 0, steps)
        stride = steps.shape[1] if law.shape[1] == 1 else 1
        priced_law = map_parameters(reshaped(law, (-1,)), lambda leaf, _: program.from_table(leaf, stride))
        objective = Objective(
            priced_law,
            program.from_table(weights.ravel()),
            program.reward,
            problem.eps,
            free=~program.held,
            pinned=0 * program.start,
        )
        violations = program.from_table(jnp.where(is_masked, 1 - 2 * wanted, 0).ravel())
        outcome, empty = search(
            program, objective, program.spread(violations), warm, problem.tolerance, max_steps
        )
        value, variables, thresholds = differentiable(program, objective, outcome)

        masses = program.masses(variables).reshape(steps.shape)
        settled = jax.lax.stop_gradient(masses)
        free = outcome.free[program.priced]
        far = far_thresholds(jax.lax.stop_gradient(law), settled).ravel()
        thresholds = program.into_table(far, jnp.where(free, thresholds, program.from_table(far)))
        always = program.fixed_masses.reshape(steps.shape) > 0
        constant = program.constant + jnp.where(always, weights * law.mean(), 0).sum()
        certificate, offset = outcome.certificate, jax.lax.stop_gradient(constant)
        bonus = 0 if problem.eps is None else jax.lax.stop_gradient(problem.eps) * certificate.entropy
        return Optimum(
            value=value + constant,
            lower=certificate.lower - bonus + offset,
            upper=certificate.upper + offset,
            masses=masses,
            thresholds=thresholds.reshape(steps.shape),
            converged=certificate.gap <= problem.tolerance,
            empty=empty | jnp.any(is_masked & (jnp.abs(settled - wanted) == 1)),
            steps=outcome.steps,
            state=(outcome.variables, outcome.duals),
        )

    members = (problem.law, problem.masked, problem.max_steps, problem.warm)
    if len(problem.masked) == 1:
        return jax.tree.map(lambda leaf: leaf[None], solve_one(*jax.tree.map(lambda leaf: leaf[0], members)))
    return jax.vmap(solve_one)(*members)
