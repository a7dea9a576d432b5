"""One predictor-corrector step (Mehrotra's) of a primal-dual barrier method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.boxes import Box
from ...polytopes.encoding.program import Program
from .objective import Objective, infeasibility
from .pieces import AllPieces, NearbyAtoms, Pieces, by_mass

Model = AllPieces | NearbyAtoms

_OVERSHOOT = 3  # pieces that are rebuilt at every step may be carried this far past their bounds


class Iterate(NamedTuple):
    box: Box
    fills: tuple[Box, ...]  # of the pieces, where they are state
    duals: Array
    prices: Array

    def moved(self, change: "Iterate", length: Array) -> "Iterate":
        fills = tuple(fill.moved(step, length) for fill, step in zip(self.fills, change.fills, strict=False))
        duals, prices = self.duals + length * change.duals, self.prices + length * change.prices
        return Iterate(self.box.moved(change.box, length), fills, duals, prices)

    def variables(self, objective: Objective) -> Array:
        nearer = jnp.where(self.box.low < self.box.high, self.box.low, 1 - self.box.high)
        return jnp.where(objective.free, nearer, objective.pinned)

    def pieces(self, program: Program, model: Model) -> list[Pieces]:
        barrier = self.box.total_slackness / (2 * len(self.box.low))
        return model.at(self.fills, self.box.low[program.priced], self.prices, barrier)


def advance(
    program: Program,
    objective: Objective,
    kinds: list[Pieces],
    point: Iterate,
    scale: Array,
    gap: Array,
    damping: Array,
    jitter: Array,
) -> tuple[Iterate, Array]:
    """The next iterate, and whether the linear algebra held."""
    system, free, box = program.system, objective.free, point.box
    count = 2 * (len(free) + len(point.prices) * len(point.fills))

    def mean_slackness(point: Iterate) -> Array:
        of_fills = (
            jnp.sum(f.slackness / k.softness) / len(f.low) for k, f in zip(kinds, point.fills, strict=False)
        )
        return (point.box.total_slackness + sum(of_fills)) / count

    barrier = mean_slackness(point)
    gradient = objective.reward + program.spread(point.prices) - system.adjoint(point.duals)
    # A little proximal curvature keeps the normal equations solvable where the objective is linear.
    hessian = box.stiffness + damping * scale
    if objective.eps is not None:
        gradient -= objective.eps * program.entropic * (1 + jnp.log(box.low))
        hessian += objective.eps * program.entropic / box.low
    compliances = [kind.compliances for kind in kinds]
    give = by_mass(kinds, compliances)
    hessian = jnp.where(free, hessian + program.spread(1 / give), 1e3 * scale * (scale / barrier))
    factors = system.factor(hessian, jitter, scale / jnp.finfo(scale.dtype).eps ** 0.6)
    residual = infeasibility(program, point.variables(objective))

    def newton(aim: tuple[Any, Any], aims: list[tuple[Any, Any]]) -> tuple[Iterate, Array, Array]:
        forces = [k.values - point.prices + k.filled.push(a) for k, a in zip(kinds, aims, strict=True)]
        yields = [c * f for c, f in zip(compliances, forces, strict=True)]
        drift = by_mass(kinds, yields) + sum(kind.surplus for kind in kinds)
        pull = jnp.where(free, gradient + box.push(aim) + program.spread(drift / give), 0)
        move, duals = system.solve(factors, pull, residual)
        sound = jnp.isfinite(move.sum() + duals.sum())
        move, duals = jnp.where(free & sound, move, 0), jnp.where(sound, duals, 0)
        prices = (drift - move[program.priced]) / give
        fills = tuple(
            k.filled.direction(c * (f - prices), a)
            for k, c, f, a in zip(kinds, compliances, forces, aims, strict=True)
        )
        change = Iterate(box.direction(move, aim), fills, duals, prices)
        shrinkage = box.shrinkage(change.box)
        for kind, fill in zip(kinds, fills, strict=True):
            shrinkage = jnp.maximum(
                shrinkage, kind.filled.shrinkage(fill) / (1 if point.fills else _OVERSHOOT)
            )
        return change, shrinkage, sound

    def corrected(aim: Array, change: Box) -> tuple[Array, Array]:
        return aim - change.low * change.low_price, aim - change.high * change.high_price

    affine, shrinkage, _ = newton((0, 0), [(0, 0)] * len(kinds))
    reach = 1 / jnp.maximum(shrinkage, 1)
    aim = barrier * (mean_slackness(point.moved(affine, reach)) / barrier) ** 3
    # The barrier must not outrun the true gap, or curved laws leave the iterate stuck against a bound.
    slack = box.total_slackness + sum(
        jnp.sum(k.masses * f.slackness) for k, f in zip(kinds, point.fills, strict=False)
    )
    aim = jnp.maximum(aim, jnp.minimum(barrier, 0.1 * (gap - slack) / count))
    aims = [corrected(aim * kind.softness, fill) for kind, fill in zip(kinds, affine.fills, strict=True)]
    change, shrinkage, sound = newton(corrected(aim, affine.box), aims)
    length = jnp.where(sound, 1 / jnp.maximum(shrinkage / 0.99, 1), 0)
    return point.moved(change, length), sound
