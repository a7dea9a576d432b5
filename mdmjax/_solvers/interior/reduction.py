"""Taking out of a problem on an encoding what cannot affect its answer.

Subtracting `C.T @ duals` from the costs changes every point's payoff by the same amount. Done without
rounding, it turns an offset or an unavoidable huge cost into a constant, and leaves reduced costs that are
small wherever anything is undecided. Masks leave a face of the polytope, whose other variables are fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._numerics.floats import power_of_two
from ..._numerics.reductions import any_entry, largest, summarized, total
from ...marginals import Marginal
from ...marginals._contract import prepared
from ...polytopes.encoding.program import Duals, Priced, Program, Row, Variables
from ..interface import Flags
from ..scales import Scales
from ..tolerances import ROUNDING, Tolerances
from .objective import REACH, Face, Objective
from .step import Iterate

_CLEARLY_MASKED = 0.01  # every vertex is 0/1, so if none is allowed the masked mass is at least 1
_PHASE_ONE_GAP = 1e-6


class Costs(NamedTuple):
    """A problem on a program's variables."""

    law: Marginal
    weights: Priced
    violations: Variables  # 1 where a mask holds a variable at 0, and -1 where it holds one at 1
    masked: Flags  # whether there is any
    eps: Row | None
    scales: Scales


def on_grid(program: Program, duals: Duals) -> Duals:
    """Rounded so that `C.T @ duals` is exact."""
    top = largest(jnp.abs(duals))
    grid = power_of_two(2 * ROUNDING * top * jnp.maximum(program.span, 1) + jnp.finfo(top.dtype).tiny)
    return jnp.where(jnp.isfinite(top), jnp.round(duals / grid) * grid, 0)


def rounding_of(program: Program, duals: Duals) -> Row:
    """A bound on the rounding of `C.T @ duals`."""
    return ROUNDING * jnp.maximum(program.span, 4) * largest(jnp.abs(duals))


def usual_rounding(scales: Scales) -> Row:
    """That of the duals which capped costs leave."""
    return 4 * ROUNDING * REACH * scales.magnitude


def fine_enough(
    program: Program, duals: Duals, variables: Variables, scales: Scales, tolerances: Tolerances
) -> Flags:
    """Duals that have taken up a huge cost are too coarse for the others, and may make costs seem to tie."""
    blur = rounding_of(program, duals)
    undecided = jnp.minimum(variables, 1 - variables)[program.priced] > tolerances.residual
    vertex = (scales.narrowest == jnp.inf) & ~any_entry(undecided)
    fine = 32 * blur <= jnp.maximum(tolerances.gap * scales.spread, 32 * usual_rounding(scales) * vertex)
    return fine & (32 * blur <= tolerances.stationarity * scales.narrowest)


def reduced_costs(program: Program, weights: Priced, shift: Duals) -> tuple[Priced, Variables]:
    """With the duals `shift` taken out: the origin of each law that has weight, and the other rewards."""
    prices, moving = program.system.adjoint(shift) - program.reward[:, None], weights > 0
    origins = jnp.where(moving, prices[program.priced], 0) / (
        1 if program.unit_steps else jnp.where(moving, weights, 1)
    )
    return origins, jnp.where(program.spread(moving), 0, -prices)


def reduced(
    program: Program, costs: Costs, face: Face, shift: Duals, unit: Row
) -> tuple[Objective, Variables]:
    """The objective for a search, and its rewards before they were capped."""
    weights = jnp.where(face.free[program.priced], costs.weights, 0)
    origins, reward = reduced_costs(program, weights, shift)
    capped = jnp.clip(reward, -REACH * unit, REACH * unit)
    return Objective(
        prepared(costs.law - origins), weights, capped, costs.eps, face, costs.scales, unit
    ), reward


def first_face(program: Program, violations: Variables) -> Face:
    """With the masked variables fixed. They may fix others, which only phase one can tell."""
    masked = (violations != 0) & program.loose
    return Face((violations == 0) & program.loose, jnp.where(masked, violations < 0, program.centre))


def is_inside(program: Program, face: Face, variables: Variables) -> Flags:
    """Whether every free mass is further from its bounds than the residual can explain.

    The masks then fix no other mass, and phase one has nothing to find.
    """
    margin = 8 * total(jnp.abs(program.targets - program.system.apply(variables)))
    near = face.free & ~(jnp.minimum(variables, 1 - variables) > margin)
    return ~any_entry(near[program.priced])


def phase_one(
    program: Program, objective: Objective, violations: Variables, tolerances: Tolerances
) -> Objective:
    """The least masked mass. With no penalty, a heavy tail behind a mask counts for nothing."""
    one, nothing = jnp.ones_like(objective.unit), jnp.zeros_like(objective.weights)
    face = Face(
        jnp.broadcast_to(program.loose, violations.shape), jnp.broadcast_to(program.centre, violations.shape)
    )
    scales = objective.scales._replace(spread=_PHASE_ONE_GAP / tolerances.gap, narrowest=jnp.inf * one)
    eps = None if objective.eps is None else 0 * one
    return objective._replace(
        weights=nothing, reward=-violations, eps=eps, face=face, scales=scales, unit=one
    )


def face_after_phase_one(
    program: Program, face: Face, violations: Variables, point: Iterate
) -> tuple[Face, Flags]:
    """Also whether it is empty. The search ends inside the face, so it shows all that the masks fix."""
    gains = -violations - program.system.adjoint(point.duals)
    earned = jnp.where(program.loose, jnp.maximum(gains, 0), gains * program.centre) + jnp.minimum(
        violations, 0
    )
    priced, size = summarized([program.targets * point.duals, jnp.abs(point.duals)])
    least = -priced - total(earned)
    # By duality no allowed point is further than -least / |gain| from the bound that a gain points to.
    reach = jnp.maximum(-least, 0) + ROUNDING * size
    tight = (point.box.stiffness > 1) & (jnp.abs(gains) > 2 * reach)
    inside = jnp.where(face.free, jnp.where(tight, gains > 0, point.box.low), face.point)
    return Face(face.free & ~tight, inside), least > _CLEARLY_MASKED
