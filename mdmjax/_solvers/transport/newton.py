"""Masses with given margins for continuous laws, from the duals alone: `u_ij = P(c_ij > a_i + b_j)`.

Damped Newton steps minimize the dual, after Sinkhorn sweeps where the laws are exponentials of one scale.
The dual of a sum that may fall short is kept at or above 0, by Bertsekas's projected Newton method.
It is quick and fragile: masks, point masses and very sharp laws are beyond it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.loops import per_problem, while_loop
from ..._numerics.reductions import largest, total
from ..._numerics.systems import Margins
from ...marginals import Marginal
from ...marginals._contract import view
from ...polytopes.encoding.program import Duals, Program, Row, Variables
from ..interface import Counts, Flags
from ..interior.objective import Objective, PrimalDual, Start
from ..tolerances import ROUNDING, Tolerances
from .sinkhorn import sinkhorn

_MAX_NEWTON_STEPS = 40
_MAX_SINKHORN_STEPS = 30
_SHORTEST = 0.5**10
_DAMPING = 0.01
_DECREASE = 1e-4  # the share of the predicted decrease that a step must achieve
_HELD = 1e4  # the curvature that holds a dual at 0, in units of its own


class _Point(NamedTuple):
    duals: Duals
    masses: Variables
    excess: Duals  # the row and column sums, less their targets
    error: Row
    value: Row


class _Run(NamedTuple):
    point: _Point
    direction: Duals
    length: Row
    steps: Counts


def _first_duals(
    system: Margins, law: Marginal, start: Start, accuracy: Row, finer: bool, max_steps: Counts
) -> tuple[Duals, Counts]:
    half, shape = jnp.full((), 0.5, law.dtype), (system.rows, system.columns, -1)
    # Every row and column starts with a cell that is half full, where its law has density.
    medians = view(law).quantile(half, half).reshape(shape)
    if system.loose == (True, False):
        columns = medians.max(axis=0)
        rows = (medians - columns).max(axis=1)
    else:
        rows = medians.max(axis=1)
        columns = (medians - rows[:, None]).max(axis=0)
    duals = jnp.where(start.warm, start.duals, system.scaled(jnp.concatenate([rows, columns]), -1))
    exponential = view(law).exponential()
    if exponential is None or any(system.loose) or system.scales is not None:
        return duals, 0 * max_steps
    loc, scale = exponential[0].reshape(shape), exponential[1][0]
    allowed = jnp.where(jnp.all(exponential[1] == scale, axis=0) & (scale > 0), max_steps, 0)
    rows, columns, steps = per_problem(
        functools.partial(sinkhorn, finer), loc / scale, *jnp.split(duals / scale, 2), accuracy / 4, allowed
    )
    swept = scale * jnp.concatenate([rows, columns])
    return jnp.where(jnp.isfinite(total(swept)), swept, duals), steps


def _projected(program: Program, system: Margins, duals: Duals) -> Duals:
    """With no loose dual below 0, and the least on the side with more room at 0: the thresholds stay."""
    if not any(system.loose):
        return duals
    is_row = (jnp.arange(len(duals)) < system.rows)[:, None]
    signs = jnp.where(is_row, 1, -1).astype(duals.dtype)
    ample = is_row == (total(signs * system.scaled(program.targets, -1)) > 0)
    plain = system.scaled(duals.at[system.loose_rows].max(0))
    least = jnp.where(ample, plain, jnp.inf).min(axis=0)
    return system.scaled(plain + jnp.where(ample, -least, least), -1)


def _spare(system: Margins, duals: Duals, excess: Duals) -> Duals:
    """The slacks: a sum may fall short only where its dual is 0."""
    return jnp.where(duals == 0, jnp.maximum(-excess, 0), 0)[system.loose_rows]


def _direction(system: Margins, point: _Point, curvatures: Variables) -> Duals:
    jitter, none = 16 * ROUNDING + 0 * point.error, jnp.zeros_like(point.duals)
    if not any(system.loose):
        return system.solve_normal(system.factor_parts(curvatures, none, jitter), point.excess)
    own, loose = system.scaled(system.sums(curvatures)), (none > 0).at[system.loose_rows].set(True)
    # A dual is held at 0 if its own Newton step would take it there. Unless one is, the system is singular.
    held = loose & (own * point.duals + point.excess <= 0)
    held |= loose & (point.duals == 0) & ~held.any(axis=0)
    stiffness = jnp.where(held, _HELD * own, 0)
    rhs = jnp.where(held, -stiffness * point.duals, point.excess)
    steps = system.solve_normal(system.factor_parts(curvatures, stiffness, jitter), rhs)
    return jnp.where(held, -point.duals, steps)


def search(
    program: Program, objective: Objective, start: Start, tolerances: Tolerances, max_steps: Counts
) -> tuple[PrimalDual, Flags]:
    system, law = program.system, objective.law
    assert isinstance(system, Margins)
    accuracy = jnp.clip(tolerances.gap / 100, 16 * tolerances.precision, tolerances.residual / 2)
    duals, sweeps = _first_duals(
        system,
        law,
        start,
        accuracy,
        tolerances.dtype == jnp.float64,
        jnp.minimum(max_steps // 2, _MAX_SINKHORN_STEPS),
    )
    budget = jnp.minimum(max_steps - sweeps, _MAX_NEWTON_STEPS)

    def going(run: _Run) -> Flags:
        return (run.point.error > accuracy) & (run.steps < budget) & (run.length >= _SHORTEST)

    def step(run: _Run) -> _Run:
        """Each pass tries one point, so that no problem of the batch waits for another's line search."""
        point, duals = run.point, _projected(program, system, run.point.duals + run.length * run.direction)
        thresholds, target = system.thresholds(duals), program.targets
        masses, density = law.sf(thresholds), law.pdf(thresholds)
        excess = system.sums(masses) - target
        error = largest(jnp.abs(excess.at[system.loose_rows].add(_spare(system, duals, excess))))
        trial = _Point(duals, masses, excess, error, total(target * duals) + total(law.stop_loss(thresholds)))
        # Near the end the decrease is below rounding, and only the sums can tell.
        noise = 16 * (
            ROUNDING * total(jnp.abs(duals)) + tolerances.precision * system.rows * objective.scales.widest
        )
        lower = (
            trial.value
            < point.value - _DECREASE * jnp.abs(total((duals - point.duals) * point.excess)) - noise
        )
        taken = going(run) & (lower | ((trial.value <= point.value + noise) & (error < 0.9 * point.error)))
        # Damping that vanishes with the error ties together groups of rows that share no mass yet.
        damping = _DAMPING * jnp.minimum(error, 1) * total(density) / (len(density) * system.rows**0.5)
        direction = _direction(system, trial, density + damping)
        return _Run(
            _Point(*(jnp.where(taken, new, old) for new, old in zip(trial, point, strict=True))),
            jnp.where(taken, direction, run.direction),
            jnp.where(taken, 1, run.length / 2),
            run.steps + going(run),
        )

    far = jnp.full_like(accuracy, jnp.inf)
    first = _Run(
        _Point(duals, start.variables[: system.cells], 0 * duals, far, far),
        0 * duals,
        jnp.ones_like(far),
        0 * sweeps,
    )
    last = while_loop(lambda run: going(run).any(), step, first, (law, budget))
    duals, masses, excess = last.point[:3]
    # A mass at 0 or 1 stays there under small changes.
    stiffness = jnp.where(
        jnp.concatenate([(masses > 0) & (masses < 1), duals[system.loose_rows] == 0]), 0, jnp.inf
    ).astype(duals.dtype)
    variables = jnp.concatenate([masses, _spare(system, duals, excess)])
    result = PrimalDual(variables, duals, stiffness, None, sweeps + last.steps)
    return result, last.point.error <= tolerances.residual / 2
