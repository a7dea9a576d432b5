"""The scheduling program in general form, and the linear algebra of its optimality conditions.

The cost is a weighted sum over *rows*. A row runs Lindley's recursion on some times and prices its delays:

- a simulated day has its own durations as times, and the clinic's weights as prices;
- worst-case row j prices delay j alone. Its times are free thresholds, each charged its stop-loss.

Linearized, a row is tridiagonal, like a circuit with a resistance per patient and a conductance per delay. So
two sweeps eliminate it, and what remains is one n x n system in the slots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.dense import cholesky, cholesky_solve, inflated, matmul

Grid = Float[Array, "rows n"]


class Rows(NamedTuple):
    """The n worst-case rows come first, then the simulated days."""

    shares: Float[Array, " rows"]
    prices: Grid
    days: Float[Array, "draws n"]
    floors: Float[Array, " n"]
    spare: Float[Array, ""]  # the horizon less the floors

    @property
    def live(self) -> Bool[Array, "rows n"]:
        """The entries that can affect the cost."""
        return (jax.lax.cumsum(self.prices, axis=1, reverse=True) > 0) & (self.shares[:, None] > 0)

    def total(self, grid: Grid) -> Float[Array, " n"]:
        return matmul(self.shares, jnp.where(self.live, grid, 0))

    def times(self, thresholds: Float[Array, "n n"]) -> Grid:
        return jnp.concatenate([thresholds, self.days])


class Point(NamedTuple):
    """Primal and dual variables. Each of the first three pairs is non-negative and complementary."""

    dual: Grid  # the marginal cost of a patient's time in a row
    idle: Grid  # the server's idle time after the patient
    dual_slack: Grid  # the delay's price, plus the next dual, less this one
    delay: Grid
    extra: Float[Array, " n"]  # the slot less its floor
    reduced_cost: Float[Array, " n"]  # the price of time less the slot's total dual
    thresholds: Float[Array, "n n"]
    price: Float[Array, ""]


class Residuals(NamedTuple):
    flow: Grid
    capacity: Grid
    balance: Float[Array, " n"]
    horizon: Float[Array, ""]


def previous(grid: Grid) -> Grid:
    return jnp.pad(grid[:, :-1], ((0, 0), (1, 0)))


def following(grid: Grid) -> Grid:
    return jnp.pad(grid[:, 1:], ((0, 0), (0, 1)))


def residuals(rows: Rows, point: Point) -> Residuals:
    """The linear optimality conditions."""
    overruns = rows.times(point.thresholds) - rows.floors - point.extra
    return Residuals(
        point.delay - previous(point.delay) - overruns - point.idle,
        rows.prices + following(jnp.where(rows.live, point.dual, 0)) - point.dual - point.dual_slack,
        point.price - rows.total(point.dual) - point.reduced_cost,
        rows.spare - point.extra.sum(),
    )


def _sweep(gain: Grid, source: Grid, reverse: bool = False) -> Grid:
    """Solve `y_i = gain_i y_{i-1} + source_i` along each row."""

    def step(carried: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        return (column[0] * carried + column[1],) * 2

    return jax.lax.scan(step, jnp.zeros_like(source[:, 0]), (gain.T, source.T), reverse=reverse)[1].T


def _slot_hessian(shares: Array, passing: Grid, conductance: Grid) -> Float[Array, "n n"]:
    """Entry (j, i) below the diagonal is the sum over rows of `admittance_j * passing_i ... passing_j-1`.

    For i and j in neighbouring blocks, that product splits at their border. So blocks are merged in pairs,
    each by one matrix product, and the rest of the work is n log n for each row.
    """
    n = passing.shape[1]
    admittance = shares[:, None] * _sweep(passing**2, passing * conductance, reverse=True)
    padding = ((0, (1 << (n - 1).bit_length()) - n), (0, 0))
    entering, leaving = (jnp.pad(grid.T, padding)[:, None] for grid in (admittance, passing))
    blocks = entering.sum(axis=-1, keepdims=True)
    while len(blocks) > 1:
        across = matmul(entering[1::2], leaving[::2].mT)
        blocks = jnp.block([[blocks[::2], across.mT], [across, blocks[1::2]]])
        entering = jnp.hstack([entering[::2], entering[1::2] * leaving[::2, :1]])
        leaving = jnp.hstack([leaving[::2] * leaving[1::2, :1], leaving[1::2]])
    return blocks[0, :n, :n]


def _bordered_solver(matrix: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves `matrix x + y = b` and `sum(x) = c`, differentiably."""
    frozen = jax.lax.stop_gradient(matrix)
    diagonal = inflated(jnp.diag(frozen), 8 * jnp.finfo(matrix.dtype).eps)
    factor = cholesky(jnp.fill_diagonal(frozen, diagonal, inplace=False))
    response = cholesky_solve(factor, jnp.ones_like(diagonal))

    def apply(unknowns: Array) -> Array:
        x, y = unknowns[:-1], unknowns[-1]
        return jnp.append(matmul(matrix, x) + y, x.sum())

    def solve(_: object, sides: Array) -> Array:
        free = cholesky_solve(factor, sides[:-1])
        y = (free.sum() - sides[-1]) / response.sum()
        return jnp.append(free - y * response, y)

    def solution(b: Array, c: Array) -> tuple[Array, Array]:
        unknowns = jax.lax.custom_linear_solve(apply, jnp.append(b, c), solve, symmetric=True)
        return unknowns[:-1], unknowns[-1]

    return solution


def newton_solver(rows: Rows, point: Point, quantile_slope: Array) -> Callable[..., Point]:
    """Factor the conditions at `point`, where thresholds move by `shift - quantile_slope * (change in dual)`.

    Returns `direction(residuals, shift, changes)`: the step that cancels the residuals and changes the
    three complementary products by `changes`.
    """
    live, n = rows.live, len(quantile_slope)
    with_days = ((0, len(rows.days)), (0, 0))
    conductance = jnp.where(live, point.dual_slack / point.delay, 0)
    resistance = point.idle / point.dual + jnp.pad(quantile_slope, with_days)

    def absorb(behind: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        series = behind + column[0]
        return series / (1 + series * column[1]), series

    series = jax.lax.scan(absorb, jnp.zeros_like(conductance[:, 0]), (resistance.T, conductance.T))[1].T
    passing = 1 / (1 + series * conductance)
    solve = _bordered_solver(
        _slot_hessian(rows.shares, passing, conductance) + jnp.diag(point.reduced_cost / point.extra)
    )

    def direction(residuals: Residuals, shift: Array, changes: tuple[Array, Array, Array]) -> Point:
        shifted = jnp.pad(shift, with_days) - residuals.flow
        inflow = jnp.where(live, changes[1] / point.delay - residuals.capacity, 0)

        def respond(d_extra: Array) -> tuple[Grid, Grid]:
            push = shifted + changes[0] / point.dual - d_extra
            open_delay = _sweep(passing, passing * (push + series * inflow))
            source = passing * (conductance * (previous(open_delay) + push) - inflow)
            d_dual = _sweep(passing, source, reverse=True)
            return d_dual, open_delay - passing * series * following(d_dual)

        at_rest = rows.total(respond(jnp.zeros_like(point.extra))[0])
        d_extra, d_price = solve(at_rest + changes[2] / point.extra - residuals.balance, residuals.horizon)
        d_dual, d_delay = respond(d_extra)
        return Point(
            d_dual,
            jnp.where(live, (changes[0] - point.idle * d_dual) / point.dual, 0),
            jnp.where(live, (changes[1] - point.dual_slack * d_delay) / point.delay, 0),
            jnp.where(live, d_delay, 0),
            d_extra,
            (changes[2] - point.reduced_cost * d_extra) / point.extra,
            jnp.where(live[:n], shift - quantile_slope * d_dual[:n], 0),
            d_price,
        )

    return direction
