"""The variables of a `Program` under a barrier, and their Newton system."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.barrier import Pair, mean_product, predictor_corrector
from ..._numerics.boxes import Box
from ..._numerics.reductions import total
from ...polytopes.encoding.program import Program
from ..problem import Objective, precision
from .pieces import Model, Pieces, Reading, by_mass

_OVERSHOOT = 3  # pieces that are rebuilt at every step may be carried this far past their bounds
_LAG = 0.1  # the barrier stays above this share of the part of the gap that it does not explain
_PINNING = 1e3  # times the stiffness of a bound that holds
_RIGIDITY = 0.6  # the power of the precision by which a constraint may yield


class Iterate(NamedTuple):
    box: Box
    fills: tuple[Box, ...]  # of the pieces, where they are state
    duals: Array
    prices: Array

    def variables(self, objective: Objective) -> Array:
        nearer = jnp.where(self.box.low < self.box.high, self.box.low, 1 - self.box.high)
        return jnp.where(objective.free, nearer, objective.pinned)

    def pieces(self, program: Program, model: Model, reading: Reading) -> list[Pieces]:
        barrier = self.box.total_slackness / (2 * len(self.box.low))
        return model.at(reading, self.fills, self.box.low[program.priced], self.prices, barrier)


def advance(
    program: Program,
    objective: Objective,
    kinds: list[Pieces],
    slopes: Array,
    point: Iterate,
    residual: Array,
    scale: Array,
    gap: Array,
    damping: Array,
    jitter: Array,
) -> tuple[Iterate, Array]:
    """The next iterate, and whether the linear algebra held. Laws without pieces give their own `slopes`."""
    system, free, box = program.system, objective.free, point.box
    kept = len(point.fills)
    point = point._replace(fills=tuple(kind.filled for kind in kinds))

    def pairs_of(point: Iterate) -> list[Pair]:
        pairs = point.box.pairs()
        for kind, fill in zip(kinds, point.fills, strict=True):
            pairs += (
                fill.pairs(1 / len(fill.low), kind.softness)
                if kept
                else fill.pairs(0, kind.softness, _OVERSHOOT)
            )
        return pairs

    barrier = mean_product(pairs_of(point), 1)
    gradient = objective.reward + program.spread(point.prices) - system.adjoint(point.duals)
    # A little proximal curvature keeps the normal equations solvable where the objective is linear.
    hessian = box.stiffness + damping * scale
    if objective.eps is not None:
        gradient -= objective.eps * program.entropic[:, None] * (1 + jnp.log(box.low))
        hessian += objective.eps * program.entropic[:, None] / box.low
    compliances = [kind.compliances for kind in kinds]
    curvature = 1 / by_mass(kinds, compliances) if kinds else slopes
    hessian = jnp.where(free, hessian + program.spread(curvature), _PINNING * scale * (scale / barrier))
    factors = system.factor(hessian, jitter, scale / precision(scale) ** _RIGIDITY)

    def newton(all_aims: list[Array]) -> tuple[Iterate, Array]:
        aim, *aims = zip(all_aims[::2], all_aims[1::2], strict=True)
        forces = [k.values - point.prices + k.filled.push(a) for k, a in zip(kinds, aims, strict=True)]
        drift = jnp.zeros_like(curvature)
        if kinds:
            yields = [c * f for c, f in zip(compliances, forces, strict=True)]
            drift = by_mass(kinds, yields) + sum(kind.surplus for kind in kinds)
        pull = jnp.where(free, gradient + box.push(aim) + program.spread(drift * curvature), 0)
        move, duals = system.solve(factors, pull, residual)
        sound = jnp.isfinite(total(move))
        move, duals = jnp.where(free & sound, move, 0), jnp.where(sound, duals, 0)
        prices = (drift - move[program.priced]) * curvature
        fills = tuple(
            k.filled.direction(c * (f - prices), a)
            for k, c, f, a in zip(kinds, compliances, forces, aims, strict=True)
        )
        return Iterate(box.direction(move, aim), fills, duals, prices), sound

    slack = box.total_slackness + sum(total(k.masses * k.filled.slackness) for k in kinds[:kept])
    point, sound = predictor_corrector(point, pairs_of, newton, _LAG * (gap - slack), 1)
    return point._replace(fills=point.fills[:kept]), jnp.asarray(sound)
