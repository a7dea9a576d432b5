"""The nearest point of a region: Newton's method on the rows' multipliers, with a sturdy method behind it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.batches import replaced_if
from .._jax.loops import while_loop
from .._numerics.dense import cholesky, cholesky_solve, matmul
from .._numerics.root import bracketed_newton
from ._quadratic import solve_quadratic
from ._region import Region

_NEWTON_STEPS = 16  # before the interior-point method, and again after it
_DAMPING = 1e-2  # of the Newton system, per unit of relative error
_LONGEST_STEP = 4.0  # in Newton steps


def feasibility_tolerance(dtype: np.dtype) -> float:
    """A row may be missed by this share of its terms."""
    return float(jnp.finfo(dtype).eps) ** 0.75


class Projection(NamedTuple):
    point: Float[Array, " n"]
    multipliers: Float[Array, " m"]
    feasible: Bool[Array, ""]


class _Dual(NamedTuple):
    multipliers: Array
    shifted: Array  # x - multipliers @ rows, updated step by step so that refinement removes its rounding
    error: Array  # the largest relative error of a row that should hold with equality
    settled: Array
    steps: Array


def project(region: Region, x: Array, guess: Array) -> Projection:
    """`guess` is for the multipliers. The rows must have a length of 1 or 0."""
    rows, m, eps = region.rows, len(guess), jnp.finfo(x.dtype).eps
    if not m:
        return Projection(region.clip(x), guess, jnp.array(True))
    tolerance, floor = feasibility_tolerance(x.dtype), jnp.finfo(x.dtype).tiny ** 0.5
    outside = x - region.clip(x)
    missed = region.excess(region.clip(x))
    distance = jnp.abs(outside).max() + jnp.where(region.equal, jnp.abs(missed), missed).max(initial=floor)

    def residuals(multipliers: Array, shifted: Array) -> tuple[Array, Array, Array]:
        point = region.clip(shifted)
        excess = region.excess(point)
        binding = region.equal | (multipliers > 0) | (excess > 0)
        sizes = region.sizes(point) + eps**0.25 * jnp.abs(point).max() + eps * distance + floor
        return jnp.where(binding, excess, 0), binding, sizes

    def measured(multipliers: Array, shifted: Array, last_error: Array | float, steps: Array) -> _Dual:
        excess, _, sizes = residuals(multipliers, shifted)
        error = (jnp.abs(excess) / sizes).max()
        settled = ~(error > 2 * eps) | ((error <= tolerance) & (error > last_error / 2))
        return _Dual(multipliers, shifted, error, settled, steps)

    def sturdy() -> tuple[Array, Array]:
        low, high = ((end - region.clip(x)) / distance for end in (region.lower, region.upper))
        local = Region(low, high, rows, -missed / distance, region.equalities)
        y = distance * solve_quadratic(jnp.ones_like(x), -outside / distance, local, jnp.array(True))[1]
        slack = -region.excess(region.clip(x - matmul(y, rows)))
        y = jnp.where(region.equal | (y > slack), y, 0)
        return y, x - matmul(y, rows)

    def improve(dual: _Dual) -> _Dual:
        y, shifted = dual.multipliers, dual.shifted
        if m > 1:  # one row is settled by its line search
            y, shifted = replaced_if((dual.steps == _NEWTON_STEPS) & ~dual.settled, sturdy, (y, shifted))
        excess, binding, sizes = residuals(y, shifted)
        move = _newton_move(region, y, shifted, excess, binding, jnp.abs(excess).max() / distance)
        pull = matmul(move, rows)
        start, rise = region.clip(shifted), matmul(move, excess)

        def ascent(length: Array) -> tuple[Array, Array]:
            moved = shifted - length * pull
            point = region.clip(moved)
            return rise + matmul(pull, point - start), -matmul(pull, jnp.where(point == moved, pull, 0))

        room = (region.equal | (y + _LONGEST_STEP * move >= 0)).all()
        longest = jnp.where(rise > 0, jnp.where(room, _LONGEST_STEP, 1), 0).astype(x.dtype)
        enough = jnp.maximum(eps * matmul(jnp.abs(move), sizes), (m > 1) * rise / 16)
        one = jnp.ones_like(rise)
        length = bracketed_newton(ascent, one, 0 * one, longest, tolerance=enough, resolution=eps).point
        return measured(y + length * move, shifted - length * pull, dual.error, dual.steps + 1)

    first = measured(guess, x - matmul(guess, rows), jnp.inf, jnp.zeros((), jnp.int32))
    dual = while_loop(lambda d: ~d.settled & (d.steps < 2 * _NEWTON_STEPS), improve, first, region)
    excess, _, sizes = residuals(0 * guess, dual.shifted)
    multipliers = jnp.where(region.equal, dual.multipliers, jnp.maximum(dual.multipliers, 0))
    return Projection(region.clip(dual.shifted), multipliers, (jnp.abs(excess) <= tolerance * sizes).all())


def _newton_move(
    region: Region, y: Array, shifted: Array, excess: Array, binding: Array, error: Array
) -> Array:
    """A change of the multipliers `y` that keeps those of the inequalities at 0 or more."""
    m, free = len(y), (shifted > region.lower) & (shifted < region.upper)
    damping = _DAMPING * jnp.minimum(error, 1) + 8 * m * jnp.finfo(y.dtype).eps
    normal = matmul(jnp.where(free, region.rows, 0), region.rows.T)
    diagonal = jnp.diag(normal) + damping
    if m == 1:
        move = excess / diagonal
    else:
        # A row that would let go even if it moved alone is taken out of the system.
        kept = binding & (region.equal | (y * diagonal + excess > 0))
        dropped = jnp.where(kept, 0, y)
        system = jnp.where(jnp.eye(m, dtype=bool), diagonal, jnp.where(kept & kept[:, None], normal, 0))
        move = (
            cholesky_solve(cholesky(system), jnp.where(kept, excess + matmul(normal, dropped), 0)) - dropped
        )
        move = jnp.where(jnp.isfinite(move), move, 0)
    return jnp.where(region.equal, move, jnp.maximum(move, -y))
