"""The interior-point method on any `Program`: its start and its stopping rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.barrier import follow_path
from ..._numerics.boxes import Box
from ..._numerics.floats import power_of_two
from ..._numerics.reductions import largest, total
from ...marginals._contract import view
from ...polytopes.encoding.program import Duals, Program, Row, shortfall
from ..problem import (
    FEASIBILITY,
    REACH,
    Counts,
    Objective,
    Proposal,
    Scales,
    Start,
    aim_for,
    mass_tolerance,
    precision,
    sway,
)
from .pieces import AllPieces, Model, NearbyAtoms, Reading
from .step import Iterate, advance

_WARM_HEAT = 0.01  # the first barrier, as a share of that of a cold start
_DRIFT = 128  # a continuous law's mass may be off by this many times the aim of the gap
_PROGRESS = 0.7  # a step makes progress if it leaves less than this share of the gap
# The steps without progress that end a search: within the tolerance, on the local model, and otherwise.
_STEPS_TO_POLISH, _STEPS_TO_STALL, _STEPS_TO_GIVE_UP = 2, 8, 16
_LEAST_DAMPING, _MOST_DAMPING = 0.75, 0.45  # powers of the float's precision


class _Run(NamedTuple):
    point: Iterate
    reading: Reading
    scale: Row  # of the terms that the objective adds up
    gap: Row
    residual: Duals
    miss: Row
    damping: Row
    jitter: Row


def _in_units(objective: Objective, unit: Row) -> Objective:
    """With costs of order 1, and none that is larger than it needs to be to decide its variable."""
    return objective._replace(
        weights=objective.weights / unit,
        reward=jnp.clip(objective.reward / unit, -REACH, REACH),
        eps=None if objective.eps is None else objective.eps / unit,
        scales=Scales(*(part / unit for part in objective.scales)),
    )


def _scale(program: Program, objective: Objective, variables: Array, prices: Array) -> Row:
    sizes = jnp.abs(objective.reward) + program.spread(jnp.abs(prices) + objective.scales.spreads)
    return objective.scales.unit + total(sizes * variables)


def _first_run(program: Program, objective: Objective, model: Model, start: Start) -> _Run:
    centre = program.centre
    heat = jnp.where(start.warm, _WARM_HEAT, 1).astype(centre.dtype)
    variables = jnp.where(
        objective.free, start.variables + start.warm * heat * (centre - start.variables), 0.5
    )
    masses = variables[program.priced]
    reading = model.read(masses, 1 - masses)
    prices = model.first_prices(reading)
    scale = _scale(program, objective, variables, prices)
    barrier = heat * scale / (len(variables) + len(masses))
    # Good duals say which bounds hold; a cold start's say nothing.
    gains = objective.reward + program.spread(prices) - program.system.adjoint(start.duals)
    box = Box.centred(variables, barrier).absorbing(jnp.where(start.warm, gains, 0))
    point = Iterate(box, model.first_fills(reading, masses, prices, barrier), start.duals, prices)
    zero, rounding = jnp.zeros_like(scale), precision(scale)
    residual = program.infeasibility(point.variables(objective))
    return _Run(
        point, reading, scale, zero, residual, zero, zero + rounding**_LEAST_DAMPING, zero + 4 * rounding
    )


def _descend(
    kind: type[Model], program: Program, objective: Objective, start: Start, tolerance: Row, max_steps: Counts
) -> Proposal:
    unit, aim, rounding = power_of_two(objective.scales.unit), aim_for(tolerance), precision(tolerance)
    objective, start = _in_units(objective, unit), start._replace(duals=start.duals / unit)
    model = kind.of(objective)
    entropic = None if objective.eps is None else objective.eps * program.entropic[:, None]

    def step(run: _Run) -> tuple[_Run, Proposal, Row]:
        kinds = run.point.pieces(program, model, run.reading)
        point, sound = advance(
            program,
            objective,
            kinds,
            run.reading.slopes,
            run.point,
            run.residual,
            run.scale,
            run.gap,
            run.damping,
            run.jitter,
        )
        variables = point.variables(objective)
        masses, box = variables[program.priced], point.box
        if point.fills:
            reading = model.read(point.fills[-1].low[0], point.fills[-1].high[0])
        else:
            reading = model.read(box.low[program.priced], box.high[program.priced])
        if not kinds:
            point = point._replace(prices=reading.values)
        prices, gains = program.implied(
            objective.reward - program.system.adjoint(point.duals), point.prices, objective.eps
        )
        misfits, drifts = model.misfit(reading, point.fills, masses, prices)
        terms = shortfall(gains, entropic, variables) + program.spread(misfits)
        gap, scale = total(jnp.where(objective.free, terms, 0)), _scale(program, objective, variables, prices)
        # No iterate resolves what is below the rounding of its terms; conditioning can, in another round.
        merit = gap / (objective.scales.doubt(masses)[0] + scale * rounding / aim)
        merit = jnp.maximum(
            merit, largest(drifts) / jnp.minimum(_DRIFT, mass_tolerance(tolerance) / (4 * aim))
        )
        if view(objective.law).has_diffuse:
            steep = (objective.scales.spreads > aim) & (reading.slopes > 0)  # finer laws wait for a round
            plain = objective.free if entropic is None else objective.free & (entropic == 0)
            distances = jnp.where(plain, jnp.abs((gains > 0) - variables), 0)
            moved = sway(jnp.where(steep, 1 / reading.slopes, 0), jnp.abs(gains), distances)
            merit = jnp.maximum(merit, moved * (4 * aim / mass_tolerance(tolerance)))
        residual = program.infeasibility(variables)
        miss = largest(jnp.abs(residual))
        feasible = (miss <= rounding**FEASIBILITY) & jnp.isfinite(merit)
        # Rounding breaks the constraints when the curvatures span too wide a range. Damping narrows it.
        drifting = miss > jnp.maximum(rounding**_LEAST_DAMPING, run.miss / 2)
        damping = jnp.clip(
            run.damping * jnp.where(drifting, 100, 0.5), rounding**_LEAST_DAMPING, rounding**_MOST_DAMPING
        )
        jitter = jnp.where(sound, run.jitter, 10 * run.jitter)
        found = Proposal(
            variables, point.duals, point.prices, point.box.stiffness, model.kinks(kinds), max_steps
        )
        run = _Run(point, reading, scale, jnp.where(feasible, gap, run.gap), residual, miss, damping, jitter)
        return run, found, jnp.where(feasible, merit, jnp.inf)

    run = _first_run(program, objective, model, start)
    prices, variables = run.point.prices, run.point.variables(objective)
    kinks = jnp.zeros_like(prices) if view(objective.law).has_atoms else None
    blank = Proposal(variables, start.duals, prices, jnp.ones_like(variables), kinks, max_steps)
    patience = _STEPS_TO_STALL if kind is NearbyAtoms else _STEPS_TO_GIVE_UP
    path = follow_path(
        step,
        run,
        blank,
        goal=aim,
        patience=lambda merit: jnp.where(
            merit <= jnp.maximum(tolerance, 16 * aim), _STEPS_TO_POLISH, patience
        ),
        max_steps=max_steps,
        progress=_PROGRESS,
        inputs=(program, objective, tolerance, max_steps),
    )
    scaled = jax.tree.map(lambda part: unit * part, path.best)
    return scaled._replace(variables=path.best.variables, steps=path.steps)


def search(
    program: Program, objective: Objective, start: Start, tolerance: Row, max_steps: Counts
) -> Proposal:
    """The sturdy search, whose steps pass over every atom."""
    return _descend(AllPieces, program, objective, start, tolerance, max_steps)


def search_nearby(
    program: Program, objective: Objective, start: Start, tolerance: Row, max_steps: Counts
) -> Proposal:
    """For laws of many atoms. Its steps cost far less, but nothing proves that it converges."""
    return _descend(NearbyAtoms, program, objective, start, tolerance, max_steps)
