"""The interior-point method on any `Program`: its start, its stopping rule and its fallback."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.boxes import Box
from ..._numerics.loops import while_loop
from ...marginals._contract import view
from ...polytopes.encoding.program import Program
from .barrier import Iterate, Model, advance
from .objective import Certificate, Objective, certify, infeasibility, magnitudes, scale_of
from .pieces import AllPieces, NearbyAtoms, by_mass

_STEPS_TO_POLISH = 2  # without progress, once within the tolerance
_FEW_ATOMS = 8
_STEPS_TO_STALL = 8


class Outcome(NamedTuple):
    """The best iterate found."""

    certificate: Certificate
    variables: Array
    duals: Array
    stiffness: Array  # the barrier's curvature on each variable: large at a bound, small elsewhere
    compliance: Array  # how readily each mass follows its price: large on an atom, small between two
    free: Array  # not pinned by a mask
    steps: Array

    @staticmethod
    def at(variables: Array, duals: Array, objective: Objective) -> "Outcome":
        """An outcome of no steps, which bounds nothing."""
        one = jnp.ones((), variables.dtype)
        blank = Certificate(-jnp.inf * one, jnp.inf * one, one, 0 * one, 0 * objective.weights)
        steps = jnp.zeros((), jnp.int32)
        return Outcome(
            blank, variables, duals, 0 * variables + 1, 0 * objective.weights + 1, objective.free, steps
        )

    def improved_by(self, later: "Outcome") -> "Outcome":
        better = (later.certificate.gap < self.certificate.gap) | (self.certificate.gap == jnp.inf)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), later, self)
        return best._replace(steps=self.steps + later.steps)


class Start(NamedTuple):
    variables: Array  # feasible, and strictly between the bounds
    duals: Array
    heat: Array  # the first barrier, as a share of that of a cold start


class _Run(NamedTuple):
    point: Iterate
    scale: Array
    gap: Array
    best: Outcome
    idle: Array
    residual: Array
    damping: Array
    jitter: Array


def aim_for(tolerance: Array) -> Array:
    """The masses can be as far off as the root of the gap, so methods go on past the tolerance."""
    return jnp.maximum(tolerance**1.5, 8 * jnp.finfo(tolerance.dtype).eps)


def _first_iterate(
    program: Program, objective: Objective, model: Model, start: Start, scale: Array
) -> Iterate:
    barrier = start.heat * scale / (len(start.variables) + len(objective.weights))
    fills, prices = model.first(start.variables[program.priced], barrier)
    box = Box.centred(start.variables, barrier)
    # Good duals say which bounds hold; a cold start's say nothing.
    gains = objective.reward + program.spread(prices) - program.system.adjoint(start.duals)
    return Iterate(box.absorbing(jnp.where(start.heat < 1, gains, 0)), fills, start.duals, prices)


def _descend(
    program: Program,
    objective: Objective,
    model: Model,
    start: Start,
    tolerance: Array,
    max_steps: Array,
    patience: Any,
) -> Outcome:
    sizes, rounding = magnitudes(objective.law), jnp.finfo(tolerance.dtype).eps

    def unfinished(run: _Run) -> Array:
        gap = run.best.certificate.gap
        settled = (gap <= aim_for(tolerance)) | ((gap <= tolerance) & (run.idle >= _STEPS_TO_POLISH))
        stalled = run.idle >= patience
        return ~settled & ~stalled & (run.best.steps < max_steps) & jnp.isfinite(run.scale)

    def step(run: _Run) -> _Run:
        kinds = run.point.pieces(program, model)
        point, sound = advance(
            program, objective, kinds, run.point, run.scale, run.gap, run.damping, run.jitter
        )
        variables = point.variables(objective)
        found = certify(program, objective, sizes, variables, point.duals, point.prices)
        compliance = by_mass(kinds, [kind.compliances for kind in kinds])
        latest = Outcome(
            found, variables, point.duals, point.box.stiffness, compliance, objective.free, jnp.int32(1)
        )
        # Rounding breaks the constraints when the curvatures span too wide a range. Damping narrows it.
        residual = jnp.abs(infeasibility(program, variables)).max()
        drifting = residual > jnp.maximum(rounding**0.75, run.residual / 2)
        return _Run(
            point,
            found.scale,
            jnp.where(jnp.isfinite(found.gap), found.upper - found.lower, run.gap),
            run.best.improved_by(latest),
            jnp.where(found.gap < 0.7 * run.best.certificate.gap, 0, run.idle + 1),
            residual,
            jnp.clip(run.damping * jnp.where(drifting, 100, 0.5), rounding**0.75, rounding**0.45),
            jnp.where(sound, run.jitter, 10 * run.jitter),
        )

    masses = start.variables[program.priced]
    scale = scale_of(program, objective, sizes, start.variables, objective.weights * sizes[0] * masses, 0)
    point = _first_iterate(program, objective, model, start, scale)
    best, zero = Outcome.at(start.variables, start.duals, objective), 0 * scale
    run = _Run(point, scale, zero, best, best.steps, zero, zero + rounding**0.75, zero + 4 * rounding)
    return while_loop(unfinished, step, run, (program, objective, tolerance, max_steps)).best


def maximize(
    program: Program, objective: Objective, start: Start, tolerance: Array, max_steps: Array
) -> Outcome:
    law, weights = objective.law, objective.weights * objective.free[program.priced]

    def on_all_pieces(steps: Array) -> Outcome:
        return _descend(program, objective, AllPieces(law, weights), start, tolerance, steps, steps)

    if view(law).has_diffuse or view(law).atoms()[0].shape[-1] <= _FEW_ATOMS:
        return on_all_pieces(max_steps)
    # The local model is far cheaper, but nothing proves that it converges, so the full one stands behind it.
    nearby = NearbyAtoms(law, weights, magnitudes(law)[1])
    quick = _descend(program, objective, nearby, start, tolerance, max_steps, _STEPS_TO_STALL)
    done = (quick.certificate.gap <= tolerance) | (quick.steps >= max_steps)
    return jax.lax.cond(
        done,
        lambda: quick,
        lambda: quick.improved_by(on_all_pieces(jnp.where(done, 0, max_steps - quick.steps))),
    )
