"""The program of `_program` under a barrier: its start, its pieces and its certificate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.barrier import Pair, follow_path, predictor_corrector
from ..marginals import Marginal
from ..marginals._contract import view
from ._delays import delays_of, expected_overruns
from ._program import Point, Rows, following, newton_solver, previous, residuals

_MAX_STEPS = 200
_PATIENCE = 12

Pieces = Float[Array, "n n pieces"]


class _Iterate(NamedTuple):
    """A worst-case dual is a probability, made up of a fraction of each atom and of the diffuse part."""

    point: Point
    taken: Pieces
    shortfall: Pieces  # how far the piece's time lies below the threshold
    left: Pieces  # 1 - taken
    excess: Pieces  # how far it lies above


class Optimum(NamedTuple):
    point: Point
    quantile_slope: Float[Array, "n n"]  # how fast each threshold falls as its dual rises
    lower: Float[Array, ""]


def upper_bound(durations: Marginal, rows: Rows, slots: Array, thresholds: Array) -> Array:
    """At least the cost of `slots`, whatever the thresholds."""
    delays = delays_of(rows.times(thresholds) - slots)
    charges = jnp.pad(durations.stop_loss(thresholds), ((0, len(rows.days)), (0, 0)))
    return rows.total(rows.prices * delays + charges).sum()


def feasible_slots(rows: Rows, extra: Array) -> Array:
    return rows.floors + rows.spare * extra / extra.sum()


def _lower_bound(durations: Marginal, rows: Rows, dual: Array) -> Array:
    """Clip the duals to a feasible dual point, and give the spare time to the slot they favour most."""

    def clip(later: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.clip(column[0], 0, column[1] + later),) * 2

    n = len(rows.floors)
    dual = jax.lax.scan(clip, jnp.zeros_like(rows.shares), (dual.T, rows.prices.T), reverse=True)[1].T
    worst = expected_overruns(durations, rows.floors, dual[:n])
    gains = jnp.concatenate([worst, dual[n:] * (rows.days - rows.floors)])
    return rows.total(gains).sum() - rows.spare * rows.total(dual).max()


def _masses(durations: Marginal) -> Float[Array, "n pieces"]:
    diffuse = [view(durations).diffuse_mass()[:, None]] if view(durations).has_diffuse else []
    return jnp.concatenate([view(durations).atoms()[1], *diffuse], axis=-1)


def _piece_times(durations: Marginal, taken: Pieces, left: Pieces) -> tuple[Pieces, Pieces]:
    """Each piece's time at the fraction taken, and how fast that falls."""
    values = view(durations).atoms()[0]
    times = jnp.broadcast_to(values, taken.shape[:-1] + values.shape[-1:])
    if not view(durations).has_diffuse:
        return times, jnp.zeros_like(times)
    time, slope = view(durations).diffuse_quantile(left[..., -1], taken[..., -1])
    return jnp.dstack([times, time]), jnp.dstack([jnp.zeros_like(times), slope])


def first_point(rows: Rows, thresholds: Array, slots: Array, spread: Array) -> Point:
    """A strictly positive point near `slots`, whose duals are feasible."""
    n = len(slots)
    fractions = jnp.arange(1, n + 1, dtype=slots.dtype) / (n + 1)
    dual = jax.lax.cumsum(rows.prices, axis=1, reverse=True) * fractions
    dual_slack = rows.prices + following(dual) - dual
    extra = 0.8 * (slots - rows.floors) + 0.2 * jnp.maximum(rows.spare, spread) / n
    overruns = rows.times(thresholds) - rows.floors - extra
    delay = delays_of(overruns + spread) + spread
    idle = jnp.maximum(delay - previous(delay) - overruns, spread)
    price = 2 * rows.total(dual).max() + 1 / n
    dual, idle, dual_slack, delay = (jnp.where(rows.live, x, 1) for x in (dual, idle, dual_slack, delay))
    return Point(dual, idle, dual_slack, delay, extra, price - rows.total(dual), thresholds, price)


def _first_iterate(durations: Marginal, rows: Rows, slots: Array, spread: Array) -> _Iterate:
    n, pieces = _masses(durations).shape
    point = first_point(rows, jnp.broadcast_to(durations.mean(), (n, n)), slots, spread)
    taken = jnp.where(rows.live[:n], point.dual[:n], 0.5)[..., None].repeat(pieces, axis=-1)
    above = _piece_times(durations, taken, 1 - taken)[0] - point.thresholds[..., None]
    return _Iterate(point, taken, spread + jax.nn.relu(-above), 1 - taken, spread + jax.nn.relu(above))


def _advance(durations: Marginal, rows: Rows, now: _Iterate, least_gap: Array) -> tuple[_Iterate, Array]:
    """One predictor-corrector step. Also returns the quantiles' slopes before it."""
    point, n = now.point, len(rows.floors)
    masses = _masses(durations)
    moving = rows.live[:n, :, None] & (masses > 0)
    times, slopes = _piece_times(durations, now.taken, now.left)
    sensitivity = 1 / (now.shortfall / now.taken + now.excess / now.left + slopes)
    quantile_slope = 1 / (masses * sensitivity).sum(axis=-1)
    solve, linear = newton_solver(rows, point, quantile_slope), residuals(rows, point)

    # Products are weighted by probability, so that many small rows or atoms count as one large one.
    row_weights = jnp.where(rows.live, rows.shares[:, None], 0)
    weights: list[Array | int] = [row_weights, row_weights, 1, *[row_weights[:n, :, None] * masses] * 2]

    def pairs_of(iterate: _Iterate) -> list[Pair]:
        variables = (*iterate.point[:6], *iterate[1:])
        return list(map(Pair, variables[::2], variables[1::2], weights))

    def newton(aims: list[Array]) -> tuple[_Iterate, bool]:
        changes = [aim - pair.slack * pair.price for aim, pair in zip(aims, pairs_of(now), strict=True)]
        residual = times - point.thresholds[..., None] + now.shortfall - now.excess
        residual += changes[3] / now.taken - changes[4] / now.left
        shift = quantile_slope * (
            (masses * (now.taken + sensitivity * residual)).sum(axis=-1) - point.dual[:n]
        )
        move = solve(linear, shift, changes[:3])
        d_taken = sensitivity * (residual - move.thresholds[..., None])
        d_shortfall = (changes[3] - now.shortfall * d_taken) / now.taken
        d_excess = (changes[4] + now.excess * d_taken) / now.left
        pieces = (jnp.where(moving, d, 0) for d in (d_taken, d_shortfall, -d_taken, d_excess))
        return _Iterate(move, *pieces), True

    return predictor_corrector(now, pairs_of, newton, least_gap)[0], quantile_slope


def interior_point(durations: Marginal, rows: Rows, slots: Array, spread: Array, goal: Array) -> Optimum:
    """Close the certificate's gap to `goal`, from near `slots`. `spread` is a typical overrun."""
    # With no spare time at all the program would have no interior.
    roomy = rows._replace(spare=jnp.maximum(rows.spare, goal / 10))

    def step(now: _Iterate) -> tuple[_Iterate, Optimum, Array]:
        point = now.point
        lower = _lower_bound(durations, rows, point.dual)
        gap = upper_bound(durations, rows, feasible_slots(rows, point.extra), point.thresholds) - lower
        after, quantile_slope = _advance(durations, roomy, now, gap / 100)
        return after, Optimum(point, quantile_slope, lower), gap

    first = _first_iterate(durations, roomy, slots, spread)
    blank = Optimum(first.point, jnp.ones_like(first.point.thresholds), jnp.zeros_like(goal))
    return follow_path(
        step,
        first,
        blank,
        goal=goal,
        patience=lambda _: _PATIENCE,
        max_steps=_MAX_STEPS,
        inputs=(durations, rows),
    ).best
