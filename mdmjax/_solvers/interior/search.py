"""The interior-point method on any `Program`: its start and its stopping rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.loops import batched_while_loop
from ..._numerics.boxes import Box
from ..._numerics.reductions import summarized, summed, total
from ...polytopes.encoding.program import Priced, Program, Row, shortfall
from ..interface import Counts, Flags
from ..tolerances import ROUNDING, Tolerances
from .model import Exact, Model, Pieces, Reading
from .objective import Objective, PrimalDual, Start
from .step import Control, Iterate, advance

ACCEPTED = 0.5  # an error of 1 is about what the certificate allows
_WARM_BARRIER = 0.01  # as a share of that of a cold start
_LAG = 0.1  # the barrier stays above this share of the part of the gap that it does not explain
_PROGRESS = 0.7  # a step makes progress if it leaves less than this share of the error
# In units: barriers below which rounding may stall the steps, may spoil them, and surely does.
_LATE, _FRAGILE, _SPENT = 1e-9, 1e-11, 1e-16
_LATE_PATIENCE = 3
_LEAST_DAMPING, _MOST_DAMPING = 1e-9, 1e-4


class Run(NamedTuple):
    point: Iterate
    reading: Reading
    control: Control
    gap: Row
    error: Row  # the gap, the residual and the masses' errors, each relative to its tolerance
    least: Row  # the least error so far
    idle: Counts  # steps since that last made progress
    steps: Counts


def first_run(program: Program, objective: Objective, model: Model, start: Start) -> Run:
    share = jnp.where(start.warm, _WARM_BARRIER, 1.0)
    variables = start.variables + start.warm * share * (program.centre - start.variables)
    variables = jnp.where(objective.face.free, variables, 0.5)
    masses = variables[program.priced]
    reading, prices = model.start(Box.centred(masses, 0))
    sizes = jnp.abs(objective.reward) + program.spread(
        jnp.abs(prices) + objective.weights * objective.scales.spreads
    )
    barrier = share * (objective.unit + total(sizes * variables)) / (len(variables) + len(masses))
    # Good duals say which bounds hold; a cold start's say nothing.
    gains = objective.reward + program.spread(prices) - program.system.adjoint(start.duals)
    box = Box.centred(variables, barrier).absorbing(jnp.where(start.warm, gains, 0))
    fills = model.first_fills(reading, masses, prices, barrier)
    point = Iterate(box, start.duals, None if _is_own_piece(model) else prices, fills)
    zero, none = jnp.zeros_like(barrier), jnp.zeros(barrier.shape, jnp.int32)
    residual = program.infeasibility(point.variables(objective.face))
    control = Control(residual, barrier, zero, zero + 4 * ROUNDING, zero + _LEAST_DAMPING)
    return Run(point, reading, control, zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, none, none)


def _is_own_piece(model: Model) -> bool:
    return isinstance(model, Exact) and model.piecewise.atoms is None


def _laws(program: Program, model: Model, run: Run) -> Pieces | tuple[Priced, Priced]:
    if isinstance(model, Exact) and run.point.prices is None:
        values, falls = model.values(run.reading)
        return values[0], falls[0]
    assert run.point.prices is not None
    masses = run.point.box.low[program.priced]
    return model.pieces(run.reading, run.point.fills, masses, run.point.prices, run.control.barrier)


def _measured(program: Program, objective: Objective, model: Model, tolerances: Tolerances, run: Run) -> Run:
    """The run, with the measures of its point."""
    point, scales, free = run.point, objective.scales, objective.face.free
    variables, masses = point.variables(objective.face), point.masses(program)
    run = run._replace(reading=model.read(masses, point.fills))
    gains = objective.reward - program.system.adjoint(point.duals)
    prices, gains = program.implied(gains, variables, objective.eps)
    entropic = None if objective.eps is None else objective.eps * program.entropic[:, None]
    losses, distances = (
        model.losses(run.reading, point.fills, masses, prices),
        jnp.where(gains > 0, point.box.high, point.box.low),
    )

    def discounted(gains: Array, distances: Array) -> Array:
        """The certificate will snap a negligible distance, so then only its size counts."""
        pieces = len(distances) if distances.ndim > 2 else 1
        negligible = pieces * distances <= tolerances.negligible
        return jnp.where(negligible, jnp.clip(gains, -scales.spread, scales.spread), gains)

    gaps = shortfall(gains, entropic, variables) + program.spread(summed(losses.gains * losses.distances))
    plain = True if entropic is None else entropic == 0
    counted = shortfall(jnp.where(plain, discounted(gains, distances), gains), entropic, variables)
    counted += program.spread(summed(discounted(losses.gains, losses.distances) * losses.distances))
    # A variable off the bound that its gain points to must move, or else the duals, and with them a mass.
    moves = jnp.minimum(distances, jnp.abs(gains) / scales.narrowest)
    if entropic is not None:
        moves = jnp.where(
            plain, moves, jnp.minimum(point.box.low, point.box.multipliers[0] / scales.narrowest)
        )
    errors = program.spread(losses.errors) + moves
    errors = counted / (tolerances.gap * scales.spread) + (errors / tolerances.stationarity) ** 2
    filled = jnp.zeros_like(gaps)
    if point.fills is not None and isinstance(model, Exact):
        filled = program.spread(summed(model.piecewise.sizes * point.fills.slackness))
    gap, error, filled, slack = summarized(
        [*(jnp.where(free, terms, 0) for terms in (gaps, errors, filled)), point.box.slackness]
    )
    residual = program.infeasibility(variables)
    missed, before = (
        sums / tolerances.residual**2 for sums in summarized([residual**2, run.control.residual**2])
    )
    error += missed
    # A residual grows when flat variables swamp steep ones in the normal equations.
    swamped = (missed > 0.01) & (missed > before)
    damping = jnp.minimum(run.control.damping * jnp.where(swamped, 300, 1), _MOST_DAMPING)
    barrier = slack / (2 * len(variables))
    last = tolerances.barrier * scales.narrowest
    if objective.eps is not None and tolerances.dtype == jnp.float32:
        # A variable that is not a mass has only the entropy's curvature. Float64 leaves no digits for that.
        least = jnp.maximum(tolerances.barrier * objective.eps, _FRAGILE / 10 * scales.narrowest)
        last = jnp.where(objective.eps > 0, jnp.minimum(last, least), last)
    error += (barrier / last) ** 2
    control = run.control._replace(
        residual=residual, barrier=barrier, damping=damping, least_gap=_LAG * (gap - filled - slack)
    )
    return run._replace(control=control, gap=jnp.maximum(gap, slack), error=error)


def descend(
    program: Program,
    objective: Objective,
    model: Model,
    run: Run,
    tolerances: Tolerances,
    max_steps: Counts,
    patience: int,
) -> Run:
    """Step until the error meets the aim, or makes no progress for `patience` steps."""

    def unfinished(run: Run) -> Flags:
        barrier = run.control.barrier / objective.unit
        # The entropy's steps may overshoot at any time, and then take several to recover.
        late = (barrier < _LATE) & (True if objective.eps is None else objective.eps == 0)
        stalled = run.idle >= jnp.where(late | (run.error <= ACCEPTED), _LATE_PATIENCE, patience)
        # Near the end of the precision, a further step may spoil a point that will do.
        goal = jnp.where(
            run.gap < _FRAGILE * 2 * len(program.start) * objective.unit, ACCEPTED, tolerances.aim
        )
        return ~(run.error <= goal) & ~stalled & (barrier > _SPENT) & (run.steps < max_steps)

    def step(state: tuple[Run, Flags]) -> tuple[Run, Flags]:
        run, going = state
        point, sound = advance(program, objective, run.point, _laws(program, model, run), run.control, going)
        control = run.control._replace(jitter=run.control.jitter * jnp.where(sound, 1, 100))
        run = _measured(program, objective, model, tolerances, run._replace(point=point, control=control))
        run = run._replace(
            least=jnp.fmin(run.least, run.error),
            idle=jnp.where(run.error < _PROGRESS * run.least, 0, run.idle + 1),
            steps=run.steps + going,
        )
        return run, going & unfinished(run)

    inputs = program, objective, tolerances, max_steps
    return batched_while_loop(lambda state: state[1], step, (run, max_steps > 0), inputs)[0]


def result_of(program: Program, objective: Objective, model: Model, run: Run) -> PrimalDual:
    laws, point = _laws(program, model, run), run.point
    pieces = laws.curvature if isinstance(laws, Pieces) else None
    return PrimalDual(
        point.variables(objective.face),
        point.duals,
        point.box.stiffness,
        pieces,
        run.steps,
    )
