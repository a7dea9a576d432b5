"""Shorten jobs on one machine, when neither their order nor the dependence of their durations is known."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

import mdmjax as mdm

from . import optimize
from ._jax.batches import detached_unless
from ._jax.modes import standard_modes
from ._numerics.arguments import NON_NEGATIVE, checked
from ._numerics.results import Result
from ._optional import require
from .marginals import Marginal, as_marginal
from .marginals._contract import broadcast_to, prepared, unmasked, view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Allocation", "allocate", "plot"]


class Allocation(Result):
    """What `allocate` found. Every field starts with the batch axes.

    Attributes:
        reductions: the time taken off each job.
        cost: the worst expected sum of the completion times, after those reductions.
        lower: no allocation costs less than this.
        converged: whether `cost - lower` is within the tolerance.
    """

    reductions: Float[Array, "*batch n"]
    cost: Float[Array, "*batch"]
    lower: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


@standard_modes
def allocate(
    durations: Marginal | ArrayLike, budget: ArrayLike, *, tol: float | None = None, max_steps: int = 2000
) -> Allocation:
    """Spend `budget` on shortening jobs, to minimize the worst expected sum of their completion times.

    Job i takes `max(c_i - t_i, 0)`, where `t >= 0` and `sum(t) <= budget`. The worst case is over the joint
    law of `c` and over the order of the jobs (the paper's EC.2.1). Works under `jit` and `vmap`, and leading
    axes are batch axes. The reductions and the cost are differentiable in the durations and the budget.

    Args:
        durations: one marginal per job. A job at `-inf` is absent.
        budget: the most time that can be taken off all the jobs together.
        tol: the relative gap at which to stop, as in `optimize.minimize`.
        max_steps: the most evaluations of the bound.
    """
    law = as_marginal(durations)
    if law.ndim == 0 or law.shape[-1] == 0:
        raise ValueError(f"durations has shape {law.shape}, but its last axis must list at least one job.")
    budget = jnp.asarray(checked("budget", budget, NON_NEGATIVE), law.dtype)
    try:
        batch = np.broadcast_shapes(law.shape[:-1], budget.shape)
    except ValueError:
        raise ValueError(
            f"budget has shape {budget.shape}, but must broadcast with the batch axes {law.shape[:-1]}."
        ) from None
    return _allocate(law, budget, mdm.Permutahedron(law.shape[-1]), batch, tol, max_steps)


@functools.partial(jax.jit, static_argnames=("batch", "tol", "max_steps"))
def _allocate(
    law: Marginal,
    budget: Array,
    orders: mdm.Permutahedron,
    batch: tuple[int, ...],
    tol: float | None,
    max_steps: int,
) -> Allocation:
    def one_machine(law: Marginal, budget: Array) -> Allocation:
        law = detached_unless(view(law).valid().all(), law)
        present = ~view(law).masked()
        law = prepared(unmasked(law))

        def cost(reductions: Array) -> Array:
            # A job's rank is the number of completion times that it is part of. Absent jobs take the
            # lowest ranks, and so lift each of the others by their number.
            times = (law - reductions).positive_part() * present.astype(law.dtype)
            return mdm.bound(times, orders) - (~present).sum() * times.mean().sum()

        start, most = jnp.where(present, budget / len(present), 0), jnp.where(present, jnp.inf, 0)
        found = optimize.minimize(
            cost, start, lower=0, upper=most, budget=budget, tol=tol, max_steps=max_steps
        )
        return Allocation(found.decision, found.value, found.lower, found.converged)

    mapped = one_machine
    for _ in batch:
        mapped = jax.vmap(mapped)
    return mapped(
        broadcast_to(law, (*batch, law.shape[-1])), jnp.broadcast_to(budget, batch).astype(law.dtype)
    )


def plot(allocation: Allocation, durations: Marginal | ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each job's expected duration before and after its reduction. Needs the `plot` extra.

    Returns the matplotlib axes: `ax`, or by default those of a new figure.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    law = as_marginal(durations)
    if law.ndim != 1 or law.shape != allocation.reductions.shape:
        raise ValueError(
            f"durations has shape {law.shape} and the reductions {allocation.reductions.shape}, "
            "but both must list the jobs of one machine."
        )
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    jobs = np.arange(law.shape[0])
    ax.bar(jobs, law.stop_loss(0.0), color="0.85", label="before")
    ax.bar(jobs, law.stop_loss(allocation.reductions), color="tab:blue", label="after the reduction")
    ax.set(xlabel="job", ylabel="expected duration")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax
