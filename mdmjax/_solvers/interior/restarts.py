"""The search on an encoding. An ordinary problem takes one run of the interior-point method.

Masks take a run of phase one first. Costs are capped at `REACH` units, which keeps the duals small. If a cap
binds, or rounding stops the run short, it starts again from the reduced costs, in a unit that suits them.
All of these runs share one compiled loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax.loops import batched_while_loop
from ..._numerics.boxes import Box
from ..._numerics.reductions import total
from ...polytopes.encoding.program import Duals, Program, Row, Variables
from ..interface import Counts, Flags
from ..tolerances import Tolerances
from .model import Exact, as_one_piece
from .objective import REACH, Face, PrimalDual, Start
from .reduction import Costs, face_after_phase_one, fine_enough, first_face, on_grid, phase_one, reduced
from .search import ACCEPTED, Run, descend, first_run, result_of

_MOST_RUNS = 6
_PATIENCE = 16


class Found(NamedTuple):
    """The duals of `result` are those of the costs reduced by `shift`."""

    result: PrimalDual
    face: Face
    shift: Duals
    unit: Row
    empty: Flags


class _State(NamedTuple):
    run: Run
    face: Face
    shift: Duals
    unit: Row  # of the last run
    following: Row  # the unit of the next
    empty: Flags
    pending: Flags
    steps: Counts
    number: Array  # of the next run; -1 for phase one


def where(chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(chosen, a, b), new, old)


def _least_binding(program: Program, model: Exact, reward: Variables, run: Run, negligible: float) -> Row:
    """About the smallest cost whose cap binds, or infinity."""
    objective, point = model.objective, run.point
    values, fills = model.uncapped(run.reading)[0], point.fills or as_one_piece(point.masses(program))

    def nearness(values: Array, caps: Array, low: Array, high: Array) -> Array:
        # The barrier alone leaves a little against a capped value.
        allowed = jnp.maximum(negligible, REACH * run.control.barrier / caps)
        binds = (jnp.abs(values) >= caps) & (jnp.where(values > 0, high, low) > allowed)
        return jnp.where(binds, 1 / jnp.abs(values), 0)

    of_laws = jnp.where(
        model.piecewise.sizes > 0, nearness(values, objective.caps, fills.low, fills.high), 0
    ).max(axis=0)
    of_rewards = nearness(reward, REACH * objective.unit, point.box.low, point.box.high)
    return 1 / total(jnp.where(objective.face.free, of_rewards + program.spread(of_laws), 0))


def search(program: Program, costs: Costs, start: Start, tolerances: Tolerances, max_steps: Counts) -> Found:
    masked, scales = costs.masked, costs.scales

    def one_run(state: _State) -> _State:
        first, searching = state.number <= 0, state.number >= 0
        active = state.pending & (masked | searching)
        again = active & ~first
        shift = jnp.where(again, on_grid(program, state.shift + state.run.point.duals), state.shift)
        unit = jnp.where(again, state.following, state.unit)
        objective, reward = reduced(program, costs, state.face, shift, unit)
        objective = where(searching, objective, phase_one(program, objective, costs.violations, tolerances))
        model, warm = Exact.of(objective), start.warm & first & ~masked
        begin = Start(
            jnp.where(warm, start.variables, objective.face.point), jnp.where(warm, start.duals, 0), warm
        )
        run = first_run(program, objective, model, begin)
        run = run._replace(point=where(active, run.point, state.run.point))
        run = descend(
            program,
            objective,
            model,
            run,
            tolerances,
            jnp.where(active, max_steps - state.steps, 0),
            _PATIENCE,
        )

        face, empty = face_after_phase_one(program, state.face, costs.violations, run.point)
        binding = _least_binding(program, model, reward, run, tolerances.negligible)
        # The gap estimates the error of the duals, which the next caps must exceed.
        finer = jnp.fmax(
            jnp.fmin(4 * run.gap, unit), jnp.minimum(jnp.minimum(scales.spread, scales.narrowest), unit)
        )
        solved = (run.error <= ACCEPTED) & (binding == jnp.inf)
        solved &= fine_enough(
            program, run.point.duals, run.point.variables(objective.face), scales, tolerances
        )
        done = jnp.where(searching, solved, empty)
        steps = state.steps + run.steps
        return _State(
            run,
            where(active & ~searching, face, state.face),
            shift,
            unit,
            jnp.where(binding < jnp.inf, binding / 8, finer),
            state.empty | (active & ~searching & empty),
            state.pending & ~(active & done) & (steps < max_steps) & (state.number + 1 < _MOST_RUNS),
            steps,
            state.number + 1,
        )

    face, unit, no = first_face(program, costs.violations), scales.magnitude, jnp.zeros_like(masked)
    shift = jnp.zeros_like(start.duals)
    objective = reduced(program, costs, face, shift, unit)[0]
    # A problem that may take no step keeps this point. The rest is a placeholder, made of arrays that exist.
    blank = jax.eval_shape(lambda: first_run(program, objective, Exact.of(objective), start))
    box = Box.centred(face.point, unit)
    known = {array.shape: array for array in (box.slacks, shift, costs.weights, face.point, unit)}
    blank = jax.tree.map(lambda leaf: known.get(leaf.shape, jnp.ones(leaf.shape)).astype(leaf.dtype), blank)
    blank = blank._replace(point=blank.point._replace(box=box, duals=shift))
    number = jnp.where((masked & (max_steps > 0)).any(), -1, 0)
    state = _State(blank, face, shift, unit, unit, no, max_steps > 0, 0 * max_steps, number)
    last = batched_while_loop(
        lambda state: state.pending, one_run, state, (program, costs, start, tolerances)
    )
    objective = reduced(program, costs, last.face, last.shift, last.unit)[0]
    result = result_of(program, objective, Exact.of(objective), last.run)._replace(steps=last.steps)
    return Found(result, last.face, last.shift, last.unit, last.empty)
