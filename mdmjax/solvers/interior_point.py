"""The interior-point method on any `Program`: its start, its stopping rule, and its treatment of masks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .barrier import P, Iterate, advance, first_iterate, pieces_of, variables_of
from .loops import one_at_a_time, while_loop
from .objective import Certificate, Objective, certify, magnitudes
from .program import Program

_PATIENCE = 2


class Outcome(NamedTuple):
    """The best iterate found."""

    certificate: Certificate
    variables: Array
    duals: Array
    stiffness: Array  # the barrier's curvature on each variable: large at a bound, small elsewhere
    compliance: Array  # how readily each mass follows its price: large on an atom, small between two
    free: Array  # not pinned by a mask
    steps: Array


class _Run(NamedTuple):
    point: Iterate
    latest: Certificate
    best: Outcome
    idle: Array
    jitter: Array


def _descend(
    program: Program, objective: Objective, start: Array, duals: Array, tolerance: Array, max_steps: Array
) -> Outcome:
    kinds = pieces_of(objective._replace(weights=objective.weights * objective.free[program.priced]))
    sizes = magnitudes(objective.law)
    rounding = jnp.finfo(start.dtype).eps
    # The masses can be as far off as the root of the gap, so the method goes on past the tolerance.
    aim = jnp.maximum(tolerance**1.5, 8 * rounding)

    def assess(point: Iterate, steps: Array) -> Outcome:
        variables = variables_of(objective, point)
        certificate = certify(program, objective, sizes, variables, point.duals, point.prices)
        compliance = sum(
            jnp.sum(kind.masses / (box.stiffness + kind.value(box)[1]), axis=0)
            for kind, box in zip(kinds, point.boxes[1:], strict=True)
        )
        return Outcome(
            certificate, variables, point.duals, point.boxes[0].stiffness, compliance, objective.free, steps
        )

    def unfinished(run: _Run) -> Array:
        gap = run.best.certificate.gap
        settled = (gap <= aim) | ((gap <= tolerance) & (run.idle >= _PATIENCE))
        return ~settled & (run.best.steps < max_steps) & jnp.isfinite(run.latest.upper)

    def step(run: _Run) -> _Run:
        gap = jnp.nan_to_num(run.latest.upper - run.latest.lower, posinf=0)
        point, sound = advance(program, objective, kinds, run.point, run.latest.scale, gap, run.jitter)
        latest = assess(point, run.best.steps + 1)
        old, new = run.best.certificate.gap, latest.certificate.gap
        best = jax.tree.map(lambda a, b: jnp.where((new < old) | (old == jnp.inf), a, b), latest, run.best)
        idle = jnp.where(new < 0.7 * old, 0, run.idle + 1)
        jitter = jnp.where(sound, run.jitter, 10 * run.jitter)
        return _Run(point, latest.certificate, best._replace(steps=latest.steps), idle, jitter)

    zero = jnp.zeros((), jnp.int32)
    prices = objective.weights * objective.law.mean()
    variables = jnp.where(objective.free, start, objective.pinned)
    opening = certify(program, objective, sizes, variables, duals, prices)
    barrier = P("INIT", 1) * opening.scale / (len(start) + len(prices))
    point = first_iterate(program, kinds, start, duals, barrier)
    best = Outcome(opening, variables, duals, 1 + 0 * start, 1 + 0 * prices, objective.free, zero)
    run = _Run(point, opening, best, zero, jnp.asarray(P("JIT", 4) * rounding, start.dtype))
    return while_loop(unfinished, step, run, (program, objective, tolerance, max_steps)).best


def _find_optimum(
    program: Program,
    objective: Objective,
    violations: Array,
    warm: tuple[Array, Array] | None,
    tolerance: Array,
    max_steps: Array,
) -> tuple[Outcome, Array]:
    start, duals = program.start, 0 * program.target
    masked = jnp.any(violations != 0)
    # With masks, a first pass minimizes the masked mass. Its limit lies inside the face that they leave,
    # which shows what else they pin. Both passes run the same compiled loop.
    probe = objective._replace(
        weights=0 * objective.weights,
        reward=-violations,
        eps=None if objective.eps is None else 0 * objective.eps,
    )

    def run_pass(state: tuple[Array, Outcome, Array]) -> tuple[Array, Outcome, Array]:
        stage, earlier, empty = state
        probing = stage == 0
        final = objective._replace(
            free=earlier.free, pinned=jnp.where(masked, jnp.round(earlier.variables), 0)
        )
        current = final._replace(
            **{
                name: jnp.where(probing, getattr(probe, name), getattr(final, name))
                for name in ("weights", "reward", "eps")
                if getattr(final, name) is not None
            }
        )
        origin = jnp.where(earlier.free, earlier.variables, 0.5)
        strictness = jnp.where(probing, 0.0, tolerance)
        strictness = jnp.maximum(strictness, jnp.finfo(start.dtype).eps ** 0.55 * probing)
        outcome = _descend(
            program, current, origin, duals, strictness, jnp.where(empty, 0, max_steps - earlier.steps)
        )
        tight = outcome.stiffness > 1  # the multiplier exceeds the distance
        outcome = outcome._replace(
            free=outcome.free & ~(probing & tight),
            steps=earlier.steps + outcome.steps,
        )
        # Every vertex is 0/1, so if none is allowed the masked mass is at least 1.
        least = -outcome.certificate.upper - jnp.sum(jnp.minimum(violations, 0))
        return stage + 1, outcome, empty | (probing & (least > 0.01))

    nothing = jnp.zeros((), start.dtype)
    blank = Certificate(nothing, nothing, nothing, nothing, 0 * objective.weights)
    first = Outcome(blank, start, duals, start, objective.weights, objective.free, jnp.zeros((), jnp.int32))
    state = (jnp.where(masked, 0, 1), first, jnp.zeros((), bool))
    return while_loop(
        lambda state: state[0] < 2, run_pass, state, (program, objective, tolerance, max_steps)
    )[1:]


def find_optimum(
    program: Program,
    objective: Objective,
    violations: Array,
    warm: tuple[Array, Array] | None,
    tolerance: Array,
    max_steps: Array,
) -> tuple[Outcome, Array]:
    """Maximize `objective` where `violations @ x` is least. Also says whether no vertex obeys the masks."""
    arguments = jax.lax.stop_gradient((program, objective, violations, warm, tolerance, max_steps))
    return one_at_a_time(_find_optimum)(*arguments)
