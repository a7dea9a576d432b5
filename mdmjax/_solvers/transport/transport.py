"""Doubly stochastic masses for continuous laws, from the 2n duals: `u_ij = P(c_ij > a_i + b_j)`.

Damped Newton steps minimize the dual, after Sinkhorn sweeps where the laws are exponentials of one scale.
Whatever that does not certify (masks, point masses, very sharp laws) goes on to the interior-point method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.dense import matmul
from ..._numerics.loops import one_at_a_time, while_loop
from ..._numerics.systems import Margins
from ...marginals import Marginal
from ...marginals._contract import view
from ...polytopes.encoding.program import Program
from ..interior.interior_point import Outcome
from ..interior.masks import optimum_on_face
from ..interior.objective import Certificate, Objective, is_rounding
from ..threshold.softmax import has_one_scale
from .sinkhorn import sinkhorn

_MAX_NEWTON_STEPS = 30
_MAX_SINKHORN_STEPS = 30
_MAX_HALVINGS = 10


class _Point(NamedTuple):
    duals: Array
    masses: Array
    excess: Array  # the row and column sums, less 1
    losses: Array  # the sum of the stop-losses

    @property
    def value(self) -> Array:
        return self.duals.sum() + self.losses


def _evaluate(system: Margins, law: Marginal, duals: Array) -> _Point:
    thresholds = system.adjoint(duals)
    masses = law.sf(thresholds)
    return _Point(duals, masses, system.apply(masses) - 1, law.stop_loss(thresholds).sum())


def _first_duals(
    system: Margins, law: Marginal, warm: Any, accuracy: Array, max_steps: Array
) -> tuple[Array, Array]:
    size, exponential = system.size, view(law).exponential()
    half = jnp.full((), 0.5, law.dtype)
    # Every row and column starts with a cell that is half full, where its law has density.
    medians = view(law).quantile(half, half).reshape(size, size)
    rows = medians.max(axis=1)
    duals = jnp.concatenate([rows, (medians - rows[:, None]).max(axis=0)])
    if warm is not None:
        duals = jnp.where(jnp.isfinite(warm[1].sum()), warm[1], duals)
    if exponential is None:
        return duals, jnp.zeros((), jnp.int32)
    loc, scale = exponential[0].reshape(size, size), exponential[1][0]
    allowed = jnp.where(has_one_scale(exponential[1]), max_steps, 0)
    rows, columns = jnp.split(duals / scale, 2)
    rows, columns, steps = sinkhorn(loc / scale, rows, columns, accuracy / 4, allowed)
    swept = scale * jnp.concatenate([rows, columns])
    return jnp.where(jnp.isfinite(swept.sum()), swept, duals), steps


def _newton(
    system: Margins, law: Marginal, duals: Array, accuracy: Array, max_steps: Array
) -> tuple[_Point, Array]:
    rounding = jnp.finfo(duals.dtype).eps

    def step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, steps, _ = state
        error = jnp.abs(point.excess).max()
        density = law.pdf(system.adjoint(point.duals))
        # Damping that vanishes with the error ties together groups of rows that share no mass yet.
        damped = density + 0.01 * jnp.minimum(error, 1) * density.mean() / system.size**0.5
        direction = system.solve_normal(system.factor_normal(damped, 16 * rounding + 0 * error), point.excess)
        slope = jnp.sum(direction * point.excess)

        def rejected(trial: tuple[_Point, Array]) -> Array:
            moved, halvings = trial
            # Near the end the decrease is below rounding, and only the sums can tell.
            noise = 16 * rounding * jnp.abs(point.duals).sum()
            lower = moved.value < point.value - 2e-4 * 0.5**halvings * slope - noise
            closer = (moved.value <= point.value + noise) & (jnp.abs(moved.excess).max() < 0.9 * error)
            return ~(lower | closer)

        def halve(trial: tuple[_Point, Array]) -> tuple[_Point, Array]:
            return _evaluate(system, law, point.duals + 0.5 ** trial[1] * direction), trial[1] + 1

        trial = while_loop(lambda t: rejected(t) & (t[1] < _MAX_HALVINGS), halve, (point, 0 * error))
        return trial[0], steps + 1, rejected(trial)

    def unfinished(state: tuple[_Point, Array, Array]) -> Array:
        return (jnp.abs(state[0].excess).max() > accuracy) & (state[1] < max_steps) & ~state[2]

    first = (_evaluate(system, law, duals), jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    return while_loop(unfinished, step, first, max_steps)[:2]


def _certificate(system: Margins, law: Marginal, point: _Point) -> Certificate:
    """The lower bound is at a feasible table: the masses scaled to fit, with the rest spread evenly."""
    size = system.size
    table = point.masses.reshape(size, size) / (1 + jnp.maximum(point.excess.max(), 0))
    room = jnp.maximum(1 - (1 + point.excess) / (1 + jnp.maximum(point.excess.max(), 0)), 0)
    table += room[:size, None] * room[size:] / jnp.maximum(room[size:].sum(), jnp.finfo(room.dtype).tiny)
    lower = law.tail(table.ravel()).sum()
    # Spreading even a rounding error over very bad cells is costly, so the duals charge it, as in `certify`.
    gains = point.duals * point.excess
    charged = point.value + jnp.sum(gains - jnp.abs(gains))
    lower = jnp.where(is_rounding(point.excess), jnp.maximum(lower, charged), lower)
    thresholds = system.adjoint(point.duals)
    scale = matmul(point.masses, jnp.abs(thresholds)) + point.losses
    return Certificate(lower, point.value, scale, 0 * lower, thresholds)


def _find(
    program: Program, objective: Objective, violations: Array, warm: Any, tolerance: Array, max_steps: Array
) -> tuple[Outcome, Array]:
    system, law = program.system, objective.law
    assert isinstance(system, Margins)
    masked = jnp.any(violations != 0)
    rounding = jnp.finfo(tolerance.dtype).eps
    accuracy, loosest = (jnp.maximum(tolerance / margin, 16 * rounding) for margin in (100, 4))
    budget = jnp.where(masked, 0, max_steps)
    duals, sweeps = _first_duals(system, law, warm, accuracy, jnp.minimum(budget // 2, _MAX_SINKHORN_STEPS))
    # Large duals resolve the sums more coarsely, and steps below that resolution are wasted.
    accuracy = jnp.clip(2 * rounding * jnp.abs(duals).max(), accuracy, loosest)
    point, steps = _newton(system, law, duals, accuracy, jnp.minimum(budget - sweeps, _MAX_NEWTON_STEPS))
    certificate = _certificate(system, law, point)
    # A mass at 0 or 1 stays there under small changes.
    stiffness = jnp.where((point.masses > 0) & (point.masses < 1), 0, jnp.inf).astype(duals.dtype)
    quick = Outcome(
        certificate, point.masses, point.duals, stiffness, stiffness, objective.free, sweeps + steps
    )
    certified = (certificate.gap <= tolerance) & (jnp.abs(point.excess).max() <= loosest)
    done = ~masked & (certified | (quick.steps >= max_steps))

    def by_interior_point() -> tuple[Outcome, Array]:
        left = jnp.where(done, 0, max_steps - quick.steps)
        outcome, empty = optimum_on_face(program, objective, violations, None, tolerance, left)
        return outcome._replace(steps=outcome.steps + quick.steps), empty

    return jax.lax.cond(done, lambda: (quick, done & False), by_interior_point)


def find_transport(*arguments: Any) -> tuple[Outcome, Array]:
    """`find_optimum` for an exact problem on `Margins` whose laws have no atoms."""
    return one_at_a_time(_find)(*jax.lax.stop_gradient(arguments))
