"""Taking out of a problem on an encoding what cannot affect its answer.

Subtracting `C.T @ duals` from the costs changes every point's payoff by the same amount. Done without
rounding, it turns an offset or an unavoidable huge cost into a constant, and leaves reduced costs that are
small wherever anything is in doubt. Masks leave a face of the polytope, whose other variables are pinned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._numerics.floats import expansion_over, expansion_plus, power_of_two
from .._numerics.reductions import largest, total
from .._solvers.problem import Flags, Objective, Proposal, Scales, precision
from ..marginals import Marginal
from ..marginals._contract import prepared
from ..polytopes.encoding.program import Duals, Priced, Program, Row, Variables

_CLEARLY_MASKED = 0.01  # every vertex is 0/1, so if none is allowed the masked mass is at least 1
_PRICE_BITS = 90
PROBE_TOLERANCE = 0.55  # as a power of the float's precision


class Frame(NamedTuple):
    """The duals taken out so far. Each variable's price, `C.T @ duals - reward`, is a sum of floats."""

    duals: Duals
    prices: tuple[Variables, ...]  # the largest first
    offset: Row
    size: Row  # of the terms in `offset`
    leak: Variables  # what rounding has added to each price

    @staticmethod
    def plain(program: Program, zero: Row) -> "Frame":
        prices = zero - program.reward[:, None]
        nothing, parts = jnp.zeros_like(prices), -(-_PRICE_BITS // jnp.finfo(zero.dtype).nmant)
        return Frame(zero + 0 * program.targets, (prices, *[nothing] * (parts - 1)), zero, zero, nothing)

    def rebased(self, program: Program, duals: Duals) -> "Frame":
        """With `duals` taken out too, after rounding them to a grid on which `C.T @ duals` is exact."""
        top, rounding = largest(jnp.abs(duals)), precision(duals)
        grid = power_of_two(2 * rounding * top * jnp.maximum(program.span, 1) + jnp.finfo(top.dtype).tiny)
        duals = jnp.where(jnp.isfinite(top), jnp.round(duals / grid) * grid, 0)
        prices, dropped = expansion_plus(self.prices, program.system.adjoint(duals))
        earned = program.targets * duals
        return Frame(
            self.duals + duals,
            prices,
            self.offset + total(earned),
            self.size + total(jnp.abs(earned)),
            self.leak + jnp.abs(dropped) + jnp.where(program.span > 0, 0, rounding * top),
        )


class Face(NamedTuple):
    free: Bool[Array, "variables batch"]
    point: Variables  # within the face; what is not free is at its bound
    empty: Flags


def conditioned(
    program: Program,
    law: Marginal,
    weights: Priced,
    eps: Row | None,
    frame: Frame,
    face: Face,
    scales: Scales,
) -> tuple[Objective, Priced]:
    """The objective in this frame and on this face, and the origins from which its laws are measured."""
    weights = jnp.where(face.free[program.priced], weights, 0)
    moving, divisors = weights > 0, jnp.where(weights > 0, weights, 1)
    prices = tuple(jnp.where(moving, part[program.priced], 0) for part in frame.prices)
    origins, finer = (
        (prices[0], sum(prices[:0:-1])) if program.unit_steps else expansion_over(prices, divisors)
    )
    reward = jnp.where(program.spread(moving), 0, -sum(frame.prices[::-1]))
    scales = scales._replace(spreads=jnp.where(moving, scales.spreads, 0))
    objective = Objective(
        prepared(law - origins - finer), weights, reward, eps, face.free, face.point, scales
    )
    return objective, origins


def probed(program: Program, face: Face, violations: Variables, probe: Proposal) -> Face:
    """The face that masks leave, from an interior-point search for the least masked mass.

    That search ends inside the optimal face, which shows every variable that the masks pin. No large penalty
    is involved, so a heavy tail behind a mask counts for nothing. `violations` is 1 where a variable must be
    0, and -1 where it must be 1.
    """
    gains = -violations - program.system.adjoint(probe.duals)
    most = total(program.targets * probe.duals) + total(
        jnp.where(program.loose, jnp.maximum(gains, 0), gains * face.point)
    )
    least = -most - total(jnp.minimum(violations, 0))
    # By duality no allowed point is further than -least / |gain| from the bound that a gain points to.
    reach = jnp.maximum(-least, 0) + precision(least) * total(jnp.abs(probe.duals))
    tight = (probe.stiffness > 1) & (jnp.abs(gains) > 2 * reach)
    point = jnp.where(face.free, jnp.where(tight, gains > 0, probe.variables), face.point)
    return Face(face.free & ~tight, point, least > _CLEARLY_MASKED)
