"""What every method is given, and what it gives back. Both are in the threshold form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..marginals import Marginal
from ..marginals._contract import view


class Problem(NamedTuple):
    """A batch of `max sum_il D_il tail_il(u_il) + eps H`, where D is the step between two levels."""

    law: Marginal  # shape (batch, n, 1), or (batch, n, L - 1) if each threshold has its own; none is masked
    masked: Bool[Array, "batch n"]  # these coordinates must take the level 0
    eps: Float[Array, ""] | None  # None where it is known at trace time to be 0
    tolerance: Float[Array, ""]
    max_steps: Int[Array, " batch"]
    warm: Any  # the `state` of an earlier optimum, or None


class Optimum(NamedTuple):
    """`value`, `masses` and `thresholds` are differentiable in the problem's law and eps."""

    value: Float[Array, " batch"]
    lower: Float[Array, " batch"]
    upper: Float[Array, " batch"]
    masses: Float[Array, "batch n L-1"]
    thresholds: Float[Array, "batch n L-1"]
    converged: Bool[Array, " batch"]
    empty: Bool[Array, " batch"]  # the masks leave no solution
    steps: Int[Array, " batch"]
    state: Any  # the method's own variables, for warm starts and sampling


def far_thresholds(law: Marginal, masses: Array) -> Array:
    """Finite stand-ins for the thresholds of masses fixed at 0 or 1, which may lie at infinity."""
    # A mass of 1 multiplies its threshold in the dual, so that one must stay small enough to cancel.
    rounding = jnp.finfo(masses.dtype).eps
    below = jnp.where(masses > 0.5, rounding, 1)
    return view(law).quantile(
        below.astype(masses.dtype), jnp.where(masses > 0.5, 1, rounding**2).astype(masses.dtype)
    )
