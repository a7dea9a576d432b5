"""Dense quadratic programs with a diagonal Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.loops import one_at_a_time
from .._numerics.barrier import Pair, follow_path, mean_product, predictor_corrector
from .._numerics.dense import cholesky, cholesky_solve, inflated, matmul
from ._region import Region

_MAX_STEPS = 60
_PATIENCE = 12


class _Point(NamedTuple):
    """Slacks and prices are stacked in the order: rows, lower limits, upper limits."""

    x: Array
    multipliers: Array  # of the rows, equalities included
    slacks: Array
    prices: Array  # 0 for an equality, and for a limit that is absent


@one_at_a_time
def solve_quadratic(
    curvature: Float[Array, " n"], cost: Float[Array, " n"], region: Region, needed: Bool[Array, ""]
) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Minimize `curvature . x^2 / 2 + cost . x` until rounding stops it. Returns `x` and the multipliers.

    The numbers that matter should be of order 1. A problem that is not `needed` takes no steps.
    """
    rows, (m, n), eps = region.rows, region.rows.shape, jnp.finfo(cost.dtype).eps
    movable = region.width > 0
    inset = jnp.minimum(region.width / 2, 1)
    x = jnp.clip(0, region.lower + inset, region.upper - inset)
    slacks = jnp.concatenate([jnp.maximum(-region.excess(x), 1), x - region.lower, region.upper - x])
    bounded = jnp.concatenate([~region.equal, movable, movable]) & jnp.isfinite(slacks)
    slacks = jnp.where(bounded, slacks, 1)
    prices = jnp.where(bounded, 1 / slacks, 0)

    def pairs_of(point: _Point) -> list[Pair]:
        return [Pair(point.slacks, point.prices)]

    def step(state: tuple[_Point, Array]) -> tuple[tuple[_Point, Array], tuple[Array, Array], Array]:
        point, jitter = state
        x, y, slacks, prices = point
        row_ratio, below_ratio, above_ratio = jnp.split(prices / slacks, [m, m + n])
        compliance = jnp.where(movable, 1 / (curvature + below_ratio + above_ratio), 0)
        row_give = jnp.where(region.equal, 0, 1 / row_ratio)
        normal = matmul(rows * compliance, rows.T)
        diagonal = inflated(jnp.diag(normal), jitter) + row_give + eps**2
        factor = cholesky(jnp.where(jnp.eye(m, dtype=bool), diagonal, normal))
        infeasibility = region.excess(x) + jnp.where(region.equal, 0, slacks[:m])

        def newton(aims: list[Array]) -> tuple[_Point, Array]:
            pushes = jnp.where(bounded, aims[0] / slacks, 0)
            row_push, below_push, above_push = jnp.split(pushes, [m, m + n])
            force = below_push - above_push - curvature * x - cost - matmul(y, rows)
            dy = cholesky_solve(
                factor, matmul(rows, compliance * force) + infeasibility + (row_push - y) * row_give
            )
            sound = jnp.isfinite(dy).all()
            dy = jnp.where(sound, dy, 0)
            dx = compliance * (force - matmul(dy, rows))
            d_slacks = jnp.where(bounded, jnp.concatenate([(row_push - y - dy) * row_give, dx, -dx]), 0)
            return _Point(dx, dy, d_slacks, pushes - prices * (1 + d_slacks / slacks)), sound

        point, sound = predictor_corrector(point, pairs_of, newton)
        gap = jnp.where(sound, mean_product(pairs_of(point)), jnp.inf)
        return (point, jnp.where(sound, jitter, 10 * jitter)), (point.x, point.multipliers), gap

    one = jnp.ones((), cost.dtype)
    return follow_path(
        step,
        (_Point(x, prices[:m], slacks, prices), 8 * eps * one),
        (x, prices[:m]),
        goal=eps**1.25 * one,
        patience=lambda _: _PATIENCE,
        max_steps=jnp.where(needed, _MAX_STEPS, 0),
        inputs=(curvature, cost, region, needed),
    ).best
