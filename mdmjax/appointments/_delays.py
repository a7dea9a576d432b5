"""Expected delays under the comonotone law, which is the worst, and under independence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..marginals import Marginal
from ..marginals._contract import view
from ._crossing import differentiable, find_crossing, log_odds_limit

# `worst_case_delays` holds arrays with an entry for each pair of patients.
MOST_PATIENTS = 5000
_GRID_POINTS = 33


def delays_of(overruns: Float[Array, "*days n"]) -> Float[Array, "*days n"]:
    """Lindley's recursion, given each duration less its slot."""

    def step(delay: Array, overrun: Array) -> tuple[Array, Array]:
        delay = jax.nn.relu(delay + overrun)
        return delay, delay

    by_patient = jnp.moveaxis(overruns, -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(by_patient[0]), by_patient)[1], 0, -1)


def independent_days(key: PRNGKeyArray, durations: Marginal, draws: int) -> Float[Array, "draws n"]:
    """A Latin hypercube sample, differentiable in the marginals' parameters."""
    order_key, offset_key = jax.random.split(key)
    shape = (draws, *durations.shape)
    ranks = jnp.broadcast_to(jnp.arange(draws)[:, None], shape)
    cells = jax.random.permutation(order_key, ranks, independent=True).astype(durations.dtype)
    offsets = jax.random.uniform(offset_key, shape, durations.dtype, 1e-6, 1 - 1e-6)
    return view(durations).quantile((cells + offsets) / draws, (draws - cells - offsets) / draws)


def _upper_quantiles(durations: Marginal, odds: Array) -> Array:
    return view(durations).quantile(jax.nn.sigmoid(-odds[..., None]), jax.nn.sigmoid(odds[..., None]))


def _busy_periods(overruns: Float[Array, "n n"]) -> Bool[Array, "n n"]:
    """Row j marks the run of patients ending at j whose overruns in that row have the largest sum."""
    index = jnp.arange(len(overruns))
    earlier = index <= index[:, None]
    sums = jax.lax.cumsum(jnp.where(earlier, overruns, 0), axis=1, reverse=True)
    return earlier & (index >= jnp.argmax(jnp.where(earlier, sums, -jnp.inf), axis=1)[:, None])


def _period_equation(parameters: tuple[Marginal, Array, Array | None], odds: Array) -> tuple[Array, Array]:
    """Delay j starts where its busy period just fills its slots. Periods of None follow the log-odds."""
    durations, slots, periods = parameters
    times = _upper_quantiles(durations, odds)
    periods = _busy_periods(times - slots) if periods is None else periods
    return jnp.where(periods, times, 0), jnp.where(periods, slots, 0).sum(axis=1)


def _delay_probabilities(durations: Marginal, slots: Array) -> Float[Array, " n"]:
    """`v_j`, the probability that delay j is positive when all the durations rise together."""
    frozen, frozen_slots = jax.lax.stop_gradient((durations, slots))
    limit = log_odds_limit(slots.dtype)

    # One pass at a common level tells of every root which side it lies on, so a grid is cheap.
    grid = jnp.sinh(jnp.linspace(-1, 1, _GRID_POINTS, dtype=slots.dtype) * jnp.arcsinh(1.01 * limit))
    late = (delays_of(_upper_quantiles(frozen, grid) - frozen_slots) > 0).sum(axis=0)
    low, high = grid[jnp.maximum(late - 1, 0)], grid[jnp.minimum(late, _GRID_POINTS - 1)]
    crossing = find_crossing(_period_equation, (durations, slots, None), (low + high) / 2, low, high)

    periods = _busy_periods(_upper_quantiles(frozen, crossing.low) - frozen_slots)
    parameters = (durations, slots, periods)
    odds, _, _ = differentiable(_period_equation, lambda p, times: p[0].sf(times), parameters, crossing)
    return jnp.where(odds > -limit, jax.nn.sigmoid(odds), 0)


def expected_overruns(durations: Marginal, slots: Array, probability: Array) -> Array:
    """`E[c - s; the top share of days]`. The shares 0 and 1 are set apart, as `tail` is steep there."""
    inside = (probability > 0) & (probability < 1)
    partial = durations.tail(jnp.where(inside, probability, 0.5))
    return jnp.where(inside, partial, probability * durations.mean()) - probability * slots


class WorstCase(NamedTuple):
    """Patient i feeds delay j with the probability `probabilities[k]`, for the one k that joins them."""

    delays: Float[Array, " n"]
    probabilities: Float[Array, " n"]
    feeds: Bool[Array, "k i"]
    reaches: Bool[Array, "k j"]

    def marginal_savings(self, weights: Array) -> Float[Array, " n"]:
        """What one more minute of each slot saves."""
        carried = self.probabilities * jnp.where(self.reaches, weights, 0).sum(axis=1)
        return jnp.where(self.feeds, carried[:, None], 0).sum(axis=0)


def worst_case(durations: Marginal, slots: Array) -> WorstCase:
    """`E D_j = sum_{i <= j} tail_i(m_ij) - s_i m_ij`, where `m_ij = min(v_i, ..., v_j)`.

    The pairs (i, j) are grouped by the patient k at which that minimum falls. Ties go to the first, the
    same way for every pair, which keeps the derivatives right.
    """
    v = _delay_probabilities(durations, slots)
    index = jnp.arange(len(v))
    before, after = index < index[:, None], index > index[:, None]
    first = jnp.where(before & (v <= v[:, None]), index + 1, 0).max(axis=1)
    past_last = jnp.where(after & (v < v[:, None]), index, len(v)).min(axis=1)
    feeds = ~after & (index >= first[:, None])
    reaches = ~before & (index < past_last[:, None])
    overruns = jnp.where(feeds, expected_overruns(durations, slots, v[:, None]), 0).sum(axis=1)
    return WorstCase(jnp.where(reaches, overruns[:, None], 0).sum(axis=0), v, feeds, reaches)


def worst_case_delays(durations: Marginal, slots: Array) -> Float[Array, " n"]:
    return worst_case(durations, slots).delays
