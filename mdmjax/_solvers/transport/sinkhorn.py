"""Over-relaxed Sinkhorn sweeps: duals a and b that make `exp(gains - a[:, None] - b)` doubly stochastic."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._jax.loops import while_loop
from ..._numerics.dense import matmul

_SWEEPS_PER_STEP = 10
_FIRST_RELAXATION, _MOST_RELAXATION = 1.4, 1.92  # the sweeps diverge at 2
_FEW_STEPS = 8  # about the price of a Newton step


class _Sweeps(NamedTuple):
    rows: Array
    columns: Array
    relaxation: Array
    error: Array  # the root mean square of the last correction
    worst: Array
    steps: Array


def _relaxed(state: _Sweeps, error: Array) -> Array:
    """Young's optimal factor for the rate of convergence just seen, approached from below."""
    omega = state.relaxation
    rate = jnp.minimum((error / state.error) ** (1 / _SWEEPS_PER_STEP), 0.9999)
    plain_rate = jnp.minimum((rate + omega - 1) ** 2 / (rate * omega**2), 1)
    best = jnp.minimum(
        2 / (1 + jnp.sqrt(1 - plain_rate)), jnp.minimum(2 - 0.7 * (2 - omega), _MOST_RELAXATION)
    )
    return jnp.where(rate > (omega - 1) ** 0.7, best, omega)


def _sweep_in(
    dtype: DTypeLike, gains: Array, rows: Array, columns: Array, accuracy: Array, max_steps: Array
) -> tuple[Array, Array, Array]:
    """The duals keep their type. Only the kernel and the corrections to them are in `dtype`."""
    info = jnp.finfo(dtype)
    reach, accuracy = math.log(info.max) / 4, jnp.maximum(accuracy, 16 * info.eps)

    def unfinished(state: _Sweeps) -> Array:
        return (state.worst > accuracy) & (state.steps < max_steps)

    def on_one_kernel(outer: _Sweeps) -> _Sweeps:
        """A sweep is two matrix-vector products, until the corrections grow enough to need a new kernel."""
        kernel = jnp.exp(gains - outer.rows[:, None] - outer.columns).astype(info.dtype)

        def step(state: _Sweeps) -> _Sweeps:
            def corrected(factors: Array, sums: Array) -> Array:
                # A rational stand-in for a power of the error: logarithms would cost as much as the products.
                error = jnp.clip((sums * factors - 1) / (sums * factors + 1), -0.46, 0.46)
                beyond = (state.relaxation - 1) * error
                return (1 - beyond) / ((1 + beyond) * sums)

            def sweep(_: int, factors: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                rows = corrected(factors[0], matmul(kernel, factors[1]))
                sums = matmul(rows, kernel)
                return rows, corrected(factors[1], sums), sums * factors[1]

            first = (jnp.exp(-state.rows), jnp.exp(-state.columns), state.columns)
            factors = jax.lax.fori_loop(0, _SWEEPS_PER_STEP, sweep, first)
            rows, columns, excess = -jnp.log(factors[0]), -jnp.log(factors[1]), jnp.log(factors[2])
            error = jnp.sqrt(jnp.mean(excess**2))
            return _Sweeps(
                rows, columns, _relaxed(state, error), error, jnp.abs(excess).max(), state.steps + 1
            )

        def in_range(state: _Sweeps) -> Array:
            return unfinished(state) & (
                jnp.maximum(jnp.abs(state.rows), jnp.abs(state.columns)).max() < reach
            )

        none = jnp.zeros_like(rows, info.dtype)
        inner = while_loop(in_range, step, outer._replace(rows=none, columns=none), kernel)
        return inner._replace(rows=outer.rows + inner.rows, columns=outer.columns + inner.columns)

    far = jnp.full((), jnp.inf, info.dtype)
    first = _Sweeps(rows, columns, jnp.full_like(far, _FIRST_RELAXATION), far, far, jnp.zeros((), jnp.int32))
    last = while_loop(unfinished, on_one_kernel, first, (gains, accuracy, max_steps))
    return last.rows, last.columns, last.steps


def sinkhorn(
    finer: bool, gains: Float[Array, "n n"], rows: Array, columns: Array, accuracy: Array, max_steps: Array
) -> tuple[Array, Array, Array]:
    """Improve the duals toward sums within `accuracy` of 1. A step is ten sweeps.

    They run in float32, at twice the speed. `finer` digits are left to Newton unless they come fast.
    """
    rows, columns, steps = _sweep_in(jnp.float32, gains, rows, columns, accuracy, max_steps)
    if not finer:
        return rows, columns, steps
    worthwhile = (accuracy < 16 * jnp.finfo(jnp.float32).eps) & (steps <= _FEW_STEPS)
    allowed = jnp.where(worthwhile, jnp.minimum(max_steps - steps, _FEW_STEPS), 0)
    rows, columns, further = _sweep_in(gains.dtype, gains, rows, columns, accuracy, allowed)
    return rows, columns, steps + further
