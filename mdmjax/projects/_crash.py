"""Spending a budget on shortening activities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax import bound
from mdmjax.marginals import Marginal, as_float, as_marginal
from mdmjax.optimize import minimize

from ._network import Network


class Crash(eqx.Module):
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

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def crash(
    durations: Any,
    net: Network,
    budget: Any,
    *,
    limits: Any = None,
    costs: Any = 1.0,
    tol: float | None = None,
    max_steps: int = 1000,
) -> Crash:
    """Shorten activities so that the worst expected makespan is least.

    Minimizes `bound(durations - t, net)` over `0 <= t <= limits` and `sum(costs * t) <= budget`.
    Works under `jit` and `vmap`, where bad numbers give NaN. The result is not differentiable.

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
    if limits is None:
        limits = jnp.maximum(durations.quantile(0.0), 0)
        if not isinstance(limits, jax.core.Tracer) and not limits.any():
            raise ValueError(
                "Every duration can already be 0 or less, so there is no default limit; pass limits."
            )
    dtype = durations.dtype
    budget = _checked("budget", budget, (), dtype, "0 or more", lambda b: b >= 0)
    limits = _checked("limits", limits, net.shape, dtype, "0 or more", lambda t: t >= 0)
    costs = _checked(
        "costs", costs, net.shape, dtype, "positive and finite", lambda p: (p > 0) & (p < np.inf)
    )
    return _crash(durations, net, budget, limits, costs, tol, max_steps)


def _checked(name: str, given: Any, shape: tuple[int, ...], dtype: Any, rule: str, holds: Any) -> Array:
    """Concrete numbers that break the rule raise, and traced ones become NaN."""
    array = as_float(given).astype(dtype)
    if array.shape not in ((), shape):
        expected = f"a scalar or shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} has shape {array.shape}, but must be {expected}.")
    valid = holds(array)
    if not isinstance(valid, jax.core.Tracer) and not valid.all():
        index = int(np.argmin(valid))
        raise ValueError(
            f"{name}{[index] if array.ndim else ''} = {array.ravel()[index]}, but must be {rule}."
        )
    return jnp.broadcast_to(jnp.where(valid, array, jnp.nan), shape)


@eqx.filter_jit
def _crash(
    durations: Marginal,
    net: Network,
    budget: Array,
    limits: Array,
    costs: Array,
    tol: float | None,
    max_steps: int,
) -> Crash:
    # The decision is the money spent on each activity, which makes the budget a plain sum.
    best = minimize(
        lambda spending: bound(durations - spending / costs, net),
        jnp.zeros_like(costs),
        lower=0,
        upper=limits * costs,
        budget=budget,
        tol=tol,
        max_steps=max_steps,
    )
    reductions = jnp.minimum(best.decision / costs, limits)
    return Crash(reductions, best.decision.sum(), best.value, best.lower, best.converged)
