"""One predictor-corrector step of a primal-dual barrier method.

Each priced variable is a sum of pieces: one per atom of its law, and one for the rest. A piece is filled
to a fraction between 0 and 1, and is tied to its variable by a price. The pieces eliminate diagonally, so
the linear system has the size of the encoding whatever the laws are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .objective import Objective, infeasibility
from .program import Program

PARAMS: dict = {}
P = lambda name, default: PARAMS.get(name, default)


class Box(NamedTuple):
    """Quantities in (0, 1): their distance to each bound, kept apart for accuracy, and its multiplier."""

    low: Array
    high: Array
    low_price: Array
    high_price: Array

    @staticmethod
    def centred(low: Array, high: Array, barrier: Array) -> "Box":
        return Box(low, high, barrier / low, barrier / high)

    @property
    def stiffness(self) -> Array:
        return self.low_price / self.low + self.high_price / self.high

    @property
    def slackness(self) -> Array:
        return self.low * self.low_price + self.high * self.high_price

    def push(self, aim: tuple[Any, Any]) -> Array:
        return aim[0] / self.low - aim[1] / self.high

    def direction(self, move: Array, aim: tuple[Any, Any]) -> "Box":
        """The change that goes with `move` if distance times multiplier is to become `aim`."""
        low_price = (aim[0] - self.low_price * move) / self.low - self.low_price
        high_price = (aim[1] + self.high_price * move) / self.high - self.high_price
        return Box(move, -move, low_price, high_price)

    def shrinkage(self, change: "Box") -> Array:
        """The largest share of itself that any positive quantity loses in a full step."""
        primal = jnp.maximum(-change.low / self.low, -change.high / self.high)
        dual = jnp.maximum(-change.low_price / self.low_price, -change.high_price / self.high_price)
        return jnp.max(jnp.maximum(primal, dual), initial=0)

    def moved(self, change: "Box", length: Array) -> "Box":
        return Box(*(value + length * step for value, step in zip(self, change, strict=True)))


class Pieces(NamedTuple):
    """Pieces of one kind, on the first axis: their masses, and their marginal value and its fall."""

    masses: Array
    value: Callable[[Box], tuple[Array, Any]]


class Iterate(NamedTuple):
    boxes: tuple[Box, ...]  # the variables, then each kind of pieces
    duals: Array
    prices: Array


def pieces_of(objective: Objective) -> list[Pieces]:
    law, weights = objective.law, objective.weights
    kinds = []
    if law._has_atoms:
        values, masses = law._atoms()
        values = values.T * weights
        kinds.append(Pieces(masses.T, lambda box: (values, 0)))
    if law._has_diffuse:

        def value(box: Box) -> tuple[Array, Array]:
            quantile, slope = law._diffuse_quantile(box.high, box.low)
            return weights * quantile, weights * slope

        kinds.append(Pieces(law._diffuse_mass()[None], value))
    return kinds


def variables_of(objective: Objective, point: Iterate) -> Array:
    box = point.boxes[0]
    return jnp.where(objective.free, jnp.where(box.low < box.high, box.low, 1 - box.high), objective.pinned)


def first_iterate(
    program: Program, kinds: list[Pieces], start: Array, duals: Array, barrier: Array
) -> Iterate:
    box = Box.centred(start, 1 - start, barrier)
    boxes, prices = [box], 0 * start[program.priced]
    for kind in kinds:
        filled = jnp.broadcast_to(start[program.priced], kind.masses.shape)
        boxes.append(Box.centred(filled, 1 - filled, barrier))
        prices += jnp.sum(kind.masses * kind.value(boxes[-1])[0], axis=0)
    for k, kind in enumerate(kinds, 1):
        gain = kind.value(boxes[k])[0] - prices
        b = boxes[k]
        boxes[k] = Box(
            b.low, b.high, b.low_price + jnp.maximum(-gain, 0), b.high_price + jnp.maximum(gain, 0)
        )
    return Iterate(tuple(boxes), duals, prices)


def advance(
    program: Program,
    objective: Objective,
    kinds: list[Pieces],
    point: Iterate,
    scale: Array,
    gap: Array,
    jitter: Array,
) -> tuple[Iterate, Array]:
    """The next iterate, and whether the linear algebra held."""
    system, free, box = program.system, objective.free, point.boxes[0]
    rounding = jnp.finfo(scale.dtype).eps
    weights = [1, *(kind.masses for kind in kinds)]
    count = 2 * (len(free) + len(point.prices))

    def mean_slackness(boxes: Any) -> Array:
        return sum(jnp.sum(w * b.slackness) for w, b in zip(weights, boxes, strict=True)) / count

    barrier = mean_slackness(point.boxes)
    # A little proximal curvature keeps the normal equations solvable where the objective is linear.
    proximal = P("PROX", 1) * rounding ** P("PROXE", 0.75) * scale
    gradient = objective.reward + program.spread(point.prices) - system.adjoint(point.duals)
    hessian = box.stiffness + proximal
    if objective.eps is not None:
        gradient -= objective.eps * program.entropic * (1 + jnp.log(box.low))
        hessian += objective.eps * program.entropic / box.low
    gains, compliances = [], []
    for kind, pieces in zip(kinds, point.boxes[1:], strict=True):
        value, fall = kind.value(pieces)
        gains.append(value - point.prices)
        compliances.append(1 / (pieces.stiffness + fall))
    give = sum(jnp.sum(kind.masses * c, axis=0) for kind, c in zip(kinds, compliances, strict=True))
    hessian = jnp.where(free, hessian + program.spread(1 / give), 1e3 * scale * (scale / barrier))
    factors = system.factor(hessian, jitter)
    residual = infeasibility(program, variables_of(objective, point))

    def newton(aims: list[tuple[Any, Any]]) -> tuple[Iterate, Array, Array]:
        forces = [g + b.push(aim) for g, b, aim in zip(gains, point.boxes[1:], aims[1:], strict=True)]
        drift = sum(
            jnp.sum(k.masses * c * f, axis=0) for k, c, f in zip(kinds, compliances, forces, strict=True)
        )
        pull = jnp.where(free, gradient + box.push(aims[0]) + program.spread(drift / give), 0)
        move, duals = system.solve(factors, pull, residual)
        sound = jnp.isfinite(move.sum() + duals.sum())
        move, duals = jnp.where(free & sound, move, 0), jnp.where(sound, duals, 0)
        prices = (drift - move[program.priced]) / give
        moves = [move, *(c * (f - prices) for c, f in zip(compliances, forces, strict=True))]
        changes = tuple(b.direction(m, aim) for b, m, aim in zip(point.boxes, moves, aims, strict=True))
        shrinkage = jnp.max(jnp.stack([b.shrinkage(c) for b, c in zip(point.boxes, changes, strict=True)]))
        return Iterate(changes, duals, prices), shrinkage, sound

    def moved(change: Iterate, length: Array) -> Iterate:
        boxes = tuple(b.moved(c, length) for b, c in zip(point.boxes, change.boxes, strict=True))
        return Iterate(boxes, point.duals + length * change.duals, point.prices + length * change.prices)

    affine, shrinkage, _ = newton([(0, 0)] * len(point.boxes))
    reach = 1 / jnp.maximum(shrinkage, 1)
    aim = barrier * (mean_slackness(moved(affine, reach).boxes) / barrier) ** P("SIG", 3)
    # The barrier must not outrun the true gap, or curved laws leave the iterate stuck against a bound.
    aim = jnp.maximum(aim, jnp.minimum(barrier, P("LAG", 0.1) * (gap / count - barrier)))
    second = reach ** P("SEC", 0)
    aims = [(aim - second * c.low * c.low_price, aim - second * c.high * c.high_price) for c in affine.boxes]
    change, shrinkage, sound = newton(aims)
    length = jnp.where(sound, 1 / jnp.maximum(shrinkage / P("FRAC", 0.99), 1), 0)
    if P("DEBUG", 0):
        import jax

        jax.debug.print(
            "gap {:.1e} compl {:.1e} reach {:.2f} sigma {:.1e} len {:.3f} res {:.1e} jit {:.0e} scale {:.1e}",
            gap / scale,
            barrier * count / scale,
            reach,
            aim / barrier,
            length,
            jnp.abs(residual).max(),
            jitter,
            scale,
        )
    return moved(change, length), sound
