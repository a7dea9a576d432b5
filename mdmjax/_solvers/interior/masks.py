"""Optimizing over the face of a polytope that masks leave.

A first pass minimizes the masked mass. An interior-point method ends inside the optimal face, which shows
every variable that the masks pin, and the second pass holds those fixed. No large penalty is involved.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.loops import one_at_a_time, while_loop
from ...polytopes.encoding.program import Program
from .interior_point import Outcome, Start, maximize
from .objective import Objective

_WARM_HEAT = 0.01


def _start(program: Program, warm: Any, allowed: Array) -> Start:
    cold = Start(program.start, 0 * program.target, jnp.ones((), program.start.dtype))
    if not isinstance(warm, tuple):  # there is none, or another method left it
        return cold
    usable = allowed & jnp.isfinite(warm[0].sum() + warm[1].sum())
    near = Start(warm[0] + _WARM_HEAT * (program.start - warm[0]), warm[1], _WARM_HEAT * cold.heat)
    return jax.tree.map(lambda a, b: jnp.where(usable, a, b), near, cold)


def optimum_on_face(
    program: Program, objective: Objective, violations: Array, warm: Any, tolerance: Array, max_steps: Array
) -> tuple[Outcome, Array]:
    """`find_optimum` for one problem. Both passes run the same compiled loop."""
    masked = jnp.any(violations != 0)
    start = _start(program, warm, ~masked)

    def run_pass(state: tuple[Array, Outcome, Array]) -> tuple[Array, Outcome, Array]:
        stage, earlier, empty = state
        probing = stage == 0
        current = objective._replace(
            weights=jnp.where(probing, 0, objective.weights),
            reward=jnp.where(probing, -violations, objective.reward),
            eps=None if objective.eps is None else jnp.where(probing, 0, objective.eps),
            free=earlier.free,
            pinned=jnp.where(objective.free, jnp.round(earlier.variables), objective.pinned),
        )
        outcome = maximize(
            program,
            current,
            start._replace(variables=jnp.where(earlier.free, earlier.variables, 0.5)),
            jnp.where(probing, jnp.finfo(tolerance.dtype).eps ** 0.55, tolerance),
            jnp.where(empty, 0, max_steps - earlier.steps),
        )
        tight = probing & (outcome.stiffness > 1)  # the multiplier exceeds the distance to the bound
        outcome = outcome._replace(free=outcome.free & ~tight, steps=earlier.steps + outcome.steps)
        # Every vertex is 0/1, so if none is allowed the masked mass is at least 1.
        least = -outcome.certificate.upper - jnp.sum(jnp.minimum(violations, 0))
        return stage + 1, outcome, empty | (probing & (least > 0.01))

    first = (
        jnp.where(masked, 0, 1),
        Outcome.at(start.variables, start.duals, objective),
        jnp.zeros((), bool),
    )
    return while_loop(
        lambda state: state[0] < 2, run_pass, first, (program, objective, tolerance, max_steps)
    )[1:]


def find_optimum(
    program: Program, objective: Objective, violations: Array, warm: Any, tolerance: Array, max_steps: Array
) -> tuple[Outcome, Array]:
    """Maximize `objective` where `violations @ x` is least. Also says whether no vertex obeys the masks."""
    arguments = jax.lax.stop_gradient((program, objective, violations, warm, tolerance, max_steps))
    return one_at_a_time(optimum_on_face)(*arguments)
