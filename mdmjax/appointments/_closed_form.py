"""The best schedule from one root, for when a delay is ever more likely as the day goes on.

A delay is at most the sum of the earlier overruns, so `sum_i W_i stop_loss_i(s_i)` bounds the cost, where
`W_i` is the weight of all the delays from i on. Its minimizer gives every patient above their floor the
same marginal cost: `W_i P(c_i > s_i) = price`. Since `W_i` falls with i, those probabilities rise, and then
the bound is the true cost. Only a floor that gives a late patient more than that can break the order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..marginals import Marginal
from ..marginals._contract import view
from ._clinic import Clinic
from ._crossing import differentiable, find_crossing, log_odds_limit
from ._delays import expected_overruns, worst_case

_Parameters = tuple[Marginal, Array, Array, Array]  # durations, `W_i / W_0`, floors, horizon


class Plan(NamedTuple):
    """Feasible slots, with bounds that enclose both their cost and the least cost."""

    slots: Float[Array, " n"]
    upper: Float[Array, ""]
    lower: Float[Array, ""]


def _overrun_probabilities(relative_weights: Array, odds: Array) -> tuple[Array, Array]:
    """`price / W_i` and one less that, where `odds` are the log-odds of `price / W_0`."""
    p, q = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
    counts = relative_weights > 0
    ratio = 1 / jnp.where(counts, relative_weights, 1)
    return p * ratio, jnp.where(counts, q - p * (ratio - 1), 0)


def _horizon_equation(parameters: _Parameters, odds: Array) -> tuple[Array, Array]:
    durations, relative_weights, floors, horizon = parameters
    limit = log_odds_limit(odds.dtype)
    p, q = _overrun_probabilities(relative_weights, odds)
    worth_time = (q > 0) & (odds < limit)
    wanted = view(durations).quantile(jnp.where(worth_time, q, 0.5), jnp.where(worth_time, p, 0.5))
    slots = jnp.where(worth_time & (wanted > floors), wanted, floors)
    # At a price of zero, the time that nobody needs is spread evenly.
    return slots + jnp.where(odds <= -limit, horizon, 0), horizon


def _price_of(parameters: _Parameters, slots: Array) -> Array:
    durations, relative_weights, _, _ = parameters
    return relative_weights * durations.sf(slots)


def closed_form(clinic: Clinic, floors: Array, horizon: Array) -> Plan:
    """Differentiable. The two bounds meet exactly when the schedule is optimal."""
    durations, later = clinic.durations, clinic.later_weights
    relative = later / jnp.where(later[0] > 0, later[0], 1)
    parameters = (durations, relative, floors, horizon)
    end = jnp.full_like(horizon, log_odds_limit(horizon.dtype) + 1)
    crossing = find_crossing(_horizon_equation, parameters, jnp.full_like(end, -1.0), -end, end)
    odds, slots, shares = differentiable(_horizon_equation, _price_of, parameters, crossing)
    slots = slots + shares * (horizon - slots.sum())
    slots = slots + jax.lax.stop_gradient(jnp.maximum(floors - slots, 0))  # rounding
    upper = (later * durations.stop_loss(slots)).sum()

    # Any rising probabilities are a feasible dual point, and the best reply to them is easy.
    durations, later, relative, floors, horizon, odds = jax.lax.stop_gradient(
        (durations, later, relative, floors, horizon, odds)
    )
    p, q = _overrun_probabilities(relative, odds)
    v = jax.lax.cummax(jnp.minimum(jnp.where(q > 0, p, 1), durations.sf(floors)))
    at_floors = (later * expected_overruns(durations, floors, v)).sum()
    return Plan(slots, upper, at_floors - (horizon - floors.sum()) * (later * v).max())


def recosted(clinic: Clinic, floors: Array, plan: Plan) -> Plan:
    """The same slots, with the bounds that their true delays give, at the cost of n^2 quantiles.

    Durations that can be negative loosen the closed form's bounds more often than they move its slots.
    """
    days = worst_case(clinic.durations, plan.slots)
    cost, savings = (clinic.weights * days.delays).sum(), days.marginal_savings(clinic.weights)
    lower = jax.lax.stop_gradient(cost - ((plan.slots - floors) * (savings.max() - savings)).sum())
    return Plan(plan.slots, cost, jnp.maximum(lower, plan.lower))
