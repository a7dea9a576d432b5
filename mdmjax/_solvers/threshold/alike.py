"""One choice among laws that differ only in location: the case of a layer in a network.

Such laws cannot tie at an atom or be steeper than one another, and their favourite is the highest. Leaving
out the care for all that makes the program a third of the size, and three times as fast.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Int

from ..._numerics.floats import is_positive
from ..._numerics.implicit import implicit
from ..._numerics.reductions import highest, summed
from ..._numerics.root import bracketed_newton
from ...marginals import Marginal
from ...marginals._contract import Placed, Standard, view
from .balance import (
    Row,
    Table,
    Terms,
    faint,
    gap_of,
    log_gap_of,
    log_total,
    spread,
    total,
    with_slope,
)

_FAR_AHEAD = 30.0  # a log-ratio of masses that only rounding can give


class Lags(NamedTuple):
    """Locations, in units of the one scale, from the highest."""

    best: Row
    lags: Table
    kept: Bool[Array, "n *batch"]

    @classmethod
    def of(cls, locations: Table, scale: Row, available: Array) -> "Lags":
        best = highest(jnp.where(available, stop_gradient(locations), -jnp.inf))
        best = jnp.where(best == -jnp.inf, 0, best)
        lags = jnp.where(available, locations - best, 0)
        # At a scale of 0 the best share everything.
        sharp = scale == 0
        return cls(
            best,
            lags * jnp.where(sharp, 0, 1 / jnp.where(sharp, 1, scale)),
            available & ~(sharp & (lags < 0)),
        )


def has_one_scale(scale: Array) -> Bool[Array, ""]:
    """Whether all the scales are one positive number. In this form the compiler settles it for a constant."""
    return (scale.min() == scale.max()) & (scale.min() > 0)


def unbounded_form(laws: Marginal) -> Placed | None:
    """The laws as `loc + scale * Z`, if Z has no parameter and a density on the whole line."""
    law = view(laws).law
    if isinstance(law, Placed) and not jax.tree.leaves(law.standard):
        return law if law.standard.support() == (-math.inf, math.inf) else None
    return None


def softmax(lags: Lags) -> tuple[Row, Table]:
    """The threshold and the log-masses of exponential laws, in closed form."""
    threshold = jnp.log(jnp.maximum(summed(jnp.where(lags.kept, jnp.exp(lags.lags), 0)), 0.5))
    return threshold, jnp.where(lags.kept, lags.lags - spread(threshold, len(lags.lags)), -jnp.inf)


class SharedThreshold(NamedTuple):
    threshold: Row
    favourite: Bool[Array, "n *batch"]
    lone: Bool[Array, "*batch"]
    steps: Int[Array, "*batch"]


def _leaders(lags: Table, kept: Array) -> tuple[Array, Row, Row]:
    """Which is the favourite, the second highest lag, and the mean lag."""
    places = jax.lax.broadcasted_iota(jnp.int32, lags.shape, 0)
    # Not `lags == 0`: the compiler may work a lag out twice, and round it differently each time.
    favourite = places == jax.lax.argmax(jnp.where(kept, lags, -jnp.inf), 0, jnp.int32)[None]
    second = highest(jnp.where(kept & ~favourite, lags, -jnp.inf))
    return favourite, second, summed(jnp.where(kept, lags, 0)) / len(lags)


def find(standard: Standard, lags: Lags, max_steps: Array | int, *, tails: bool) -> SharedThreshold:
    """The threshold of `lags + Z`. With `tails`, sides that underflow are evaluated again in log space."""
    values = jnp.maximum(stop_gradient(lags.lags), -standard.reach(lags.lags))
    favourite, second, mean = _leaders(values, lags.kept)
    lone, rivals = second == -jnp.inf, lags.kept & ~favourite
    share = jnp.array([0.5, 1 / max(len(values), 2)], values.dtype)
    median, even = standard.inverse(1 - share, share)[0]
    margin = 1e-3 * (1 + jnp.abs(even))
    low = jnp.where(lone, 0, second) + median - margin
    guess = jnp.maximum(even + 0.55 * mean, 0.5 * (low + median))

    def masses(values: Array, rivals: Array, t: Row) -> Terms:
        return with_slope(lambda t: jnp.where(rivals, standard.probabilities(t - values)[1], 0), t)

    def logs(values: Array, rivals: Array, t: Row) -> Terms:
        return with_slope(lambda t: jnp.where(rivals, standard.log_probabilities(t - values)[1], -jnp.inf), t)

    def in_logs(t: Row) -> Terms:
        own = with_slope(lambda t: standard.log_probabilities(t)[0], t)
        return log_gap_of(log_total(logs, (values, rivals), t), own)

    def residual(t: Row) -> Terms:
        rest, own = total(masses, (values, rivals), t), with_slope(lambda t: standard.probabilities(t)[0], t)
        value, slope = plain = gap_of(rest, own)
        if tails:
            underflows = (jnp.minimum(rest[0], own[0]) < faint(t)) & ~lone
            value, slope = jax.lax.cond(underflows.any(), lambda: in_logs(t), lambda: plain)
        return jnp.where(lone, 0, value), slope

    # Nothing jumps, so one more step from this close needs no check.
    close = 0.5 * jnp.finfo(values.dtype).eps ** 0.5
    root = bracketed_newton(
        residual,
        guess,
        low,
        even + margin,
        tolerance=close,
        max_steps=max_steps,
        finish=True,
        inputs=(values, rivals),
    )
    return SharedThreshold(root.point, favourite, lone, root.steps)


def log_shares(standard: Standard, lags: Lags, max_steps: int) -> Table:
    """The log-masses of `lags + Z`."""
    found = find(standard, lags, max_steps, tails=True)
    count = len(lags.lags)
    values = jnp.maximum(lags.lags, -standard.reach(lags.lags))

    def log_masses(values: Table, kept: Array, t: Row) -> Table:
        return jnp.where(kept, standard.log_probabilities(spread(t, count) - values)[1], -jnp.inf)

    def tangent(t: Row, parameters: tuple[Array, ...], tangents: tuple[Table, ...]) -> Row:
        """The threshold moves by the mean of the moves, weighted by each side's density over its mass."""
        values, kept, favourite = parameters
        logs, slopes = with_slope(lambda t: log_masses(values, kept, t), t)
        lead = summed(jnp.where(favourite, values, 0))  # it is 0, but second derivatives need its moves
        own, own_slope = with_slope(lambda t: standard.log_probabilities(t - lead)[0], t)
        # Far out, the logarithms' rounding alone could overflow.
        ratios = jnp.where(favourite, 0, jnp.exp(jnp.minimum(logs - spread(own, count), _FAR_AHEAD)))
        weights = jnp.where(favourite, spread(own_slope * summed(ratios), count), -slopes * ratios)
        whole = summed(weights)
        return summed(weights * tangents[0]) / jnp.where(is_positive(whole), whole, 1)

    parameters: tuple[Array, ...] = (values, lags.kept, found.favourite)
    t = implicit(tangent, found.threshold, parameters)
    return jnp.where(found.favourite & found.lone, 0, log_masses(values, lags.kept, t))
