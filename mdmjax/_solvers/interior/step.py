"""The variables of a `Program` under a barrier, and their Newton system."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.kernels import materialized
from ..._numerics.barrier import Pair, predictor_corrector
from ..._numerics.boxes import Box
from ..._numerics.reductions import summed
from ...polytopes.encoding.program import Duals, Priced, Program, Row, Variables
from ..interface import Flags
from .model import Pieces
from .objective import REACH, Face, Objective

_OVERSHOOT = 3  # pieces that are rebuilt at every step may be carried this far past their bounds
_YIELDING = 1e11  # in units: a factorization may let a constraint yield as if it had this curvature


class Iterate(NamedTuple):
    box: Box
    duals: Duals
    # Without pieces a price is a function of the mass, and both of these are None.
    prices: Priced | None
    fills: Box | None

    def variables(self, face: Face) -> Variables:
        return jnp.where(
            face.free, jnp.where(self.box.low < self.box.high, self.box.low, 1 - self.box.high), face.point
        )

    def masses(self, program: Program) -> Box:
        return Box(*(part[:, program.priced] for part in self.box))


class Control(NamedTuple):
    """What a step must know of the run."""

    residual: Duals
    barrier: Row
    least_gap: Row  # see `predictor_corrector`
    jitter: Row
    damping: Row  # in units: proximal curvature, which keeps the equations solvable where all is linear


def advance(
    program: Program,
    objective: Objective,
    point: Iterate,
    laws: Pieces | tuple[Priced, Priced],
    control: Control,
    going: Flags,
) -> tuple[Iterate, Array]:
    """The next iterate, and whether the linear algebra held. Laws without pieces give prices and slopes."""
    system, free, box, unit = program.system, objective.face.free, point.box, objective.unit
    pieces, kept = None, point.fills is not None
    if isinstance(laws, Pieces):
        assert point.prices is not None
        pieces, prices, curvature, point = (
            laws,
            point.prices,
            laws.curvature,
            point._replace(fills=laws.fills),
        )
    else:
        prices, curvature = laws

    def pairs_of(point: Iterate) -> list[Pair]:
        if pieces is None or point.fills is None:
            return [point.box.pair()]
        weight, overshoot = (1 / len(pieces.sizes), 1) if kept else (0, _OVERSHOOT)
        return [point.box.pair(), point.fills.pair(weight, pieces.softness, overshoot)]

    gradient = objective.reward + program.spread(prices) - system.adjoint(point.duals)
    hessian = box.stiffness + program.spread(curvature) + control.damping * (unit + objective.scales.widest)
    if objective.eps is not None:
        gradient -= objective.eps * program.entropic[:, None] * (1 + jnp.log(box.low))
        hessian += objective.eps * program.entropic[:, None] / box.low
    # A fixed variable is held as firmly as a capped cost would hold it.
    hessian = jnp.where(free, hessian, (REACH * unit) ** 2 / control.barrier)
    factors = system.factor(hessian, control.jitter, _YIELDING * unit + 1e4 * objective.scales.widest)

    def newton(aims: list[Array]) -> tuple[Iterate, bool]:
        pull = gradient + box.push(aims[0])
        if pieces is not None:
            forces = pieces.values - prices + pieces.fills.push(aims[1])
            drift = summed(pieces.sizes * pieces.compliances * forces) + pieces.surplus
            pull += program.spread(drift * curvature)
        move, duals = system.solve(factors, materialized(jnp.where(free, pull, 0)), control.residual)
        move = jnp.where(free, move, 0)
        if pieces is None:
            return Iterate(box.direction(move, aims[0]), duals, None, None), True
        rise = (drift - move[program.priced]) * curvature
        fills = pieces.fills.direction(pieces.compliances * (forces - rise), aims[1])
        return Iterate(box.direction(move, aims[0]), duals, rise, fills), True

    point, sound = predictor_corrector(point, pairs_of, newton, control.least_gap, batch_axes=1, going=going)
    return point if kept else point._replace(fills=None), sound
