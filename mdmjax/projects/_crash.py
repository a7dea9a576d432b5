"""Spending a budget on shortening activities."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mdmjax import bound
from mdmjax._jax.batches import detached_unless
from mdmjax._jax.modes import standard_modes
from mdmjax._numerics.arguments import POSITIVE, Domain, checked
from mdmjax._numerics.results import Result
from mdmjax.marginals import Marginal, as_marginal
from mdmjax.marginals._contract import view
from mdmjax.optimize import minimize

from ._network import Network

_AMOUNT = Domain(lambda amount: amount >= 0, "0 or more")  # infinity means no limit


class Crash(Result):
    """What `crash` decided.

    Attributes:
        reductions: The time taken off each activity.
        spent: What those reductions cost.
        makespan: The worst expected makespan after them.
        lower: No affordable reductions give a worst expected makespan below this.
        converged: Whether `makespan` and `lower` met within the tolerance.
    """

    reductions: Float[Array, " n"]
    spent: Float[Array, ""]
    makespan: Float[Array, ""]
    lower: Float[Array, ""]
    converged: Bool[Array, ""]


@standard_modes
def crash(
    durations: Marginal | ArrayLike,
    net: Network,
    budget: ArrayLike,
    *,
    limits: ArrayLike | None = None,
    costs: ArrayLike = 1.0,
    tol: float | None = None,
    max_steps: int = 1000,
) -> Crash:
    """Shorten activities so that the worst expected makespan is least.

    Minimizes `bound(durations - t, net)` over `0 <= t <= limits` and `sum(costs * t) <= budget`.
    Works under `jit` and `vmap`, where bad numbers give NaN. The reductions and the makespan are
    differentiable in the durations, the budget, the limits and the costs.

    Args:
        durations: One marginal, or one fixed duration, for each activity.
        net: The project.
        budget: The most to spend.
        limits: The most time that can come off each activity. The default is its shortest possible
            duration, so that none can turn negative, which a `Network` assumes.
        costs: The price of a unit of time off each activity; positive.
        tol: The relative tolerance, as for `optimize.minimize`.
        max_steps: The most evaluations of the bound.
    """
    durations = as_marginal(durations)
    if durations.shape != net.shape:
        raise ValueError(
            f"durations has shape {durations.shape}, but the network has {net.shape[0]} activities. "
            "For a batch, use jax.vmap."
        )
    dtype = durations.dtype
    if limits is None:
        shortest = jax.lax.stop_gradient(durations).quantile(0.0)
        if not isinstance(shortest, jax.core.Tracer) and not (shortest > 0).any():
            raise ValueError(
                "Every duration can already be 0 or less, so there is no default limit; pass limits."
            )
    else:
        limits = _checked("limits", limits, net.shape, dtype, _AMOUNT)
    budget = _checked("budget", budget, (), dtype, _AMOUNT)
    costs = _checked("costs", costs, net.shape, dtype, POSITIVE)
    return _crash(durations, net, budget, limits, costs, tol, max_steps)


def _checked(name: str, given: ArrayLike, shape: tuple[int, ...], dtype: np.dtype, domain: Domain) -> Array:
    """Concrete numbers outside the domain raise, and traced ones become NaN."""
    array = jnp.asarray(checked(name, given, domain), dtype)
    if array.shape not in ((), shape):
        expected = f"a scalar or shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} has shape {array.shape}, but must be {expected}.")
    return jnp.broadcast_to(jnp.where(domain.holds(array), array, jnp.nan), shape)


@eqx.filter_jit
def _crash(
    durations: Marginal,
    net: Network,
    budget: Array,
    limits: Array | None,
    costs: Array,
    tol: float | None,
    max_steps: int,
) -> Crash:
    valid = (
        view(durations).valid().all() & ~jnp.isnan(budget + costs + (0 if limits is None else limits)).any()
    )
    durations, budget, limits, costs = detached_unless(valid, (durations, budget, limits, costs))
    if limits is None:
        limits = jnp.maximum(durations.quantile(0.0), 0)
    unlimited = limits == jnp.inf

    # The decision is the money spent on each activity, which makes the budget a plain sum.
    best = minimize(
        lambda spending: bound(durations - spending / costs, net),
        jnp.zeros_like(costs),
        lower=0,
        upper=jnp.where(unlimited, jnp.inf, jnp.where(unlimited, 0, limits) * costs),
        budget=budget,
        tol=tol,
        max_steps=max_steps,
    )
    reductions = best.decision / detached_unless(~jnp.isnan(best.value), costs)
    reductions = jnp.where(reductions > limits, limits, reductions)  # rounding
    return Crash(reductions, best.decision.sum(), best.value, best.lower, best.converged)
