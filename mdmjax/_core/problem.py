"""A flat batch of maximizations in the threshold form, and its answers. The batch is the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.batches import gated
from .._numerics.loops import varying_like
from .._numerics.reductions import total
from .._solvers.problem import Counts, Flags, precision
from ..marginals import Marginal
from ..marginals._contract import map_parameters, view
from ..polytopes.encoding.program import Row

Table = Float[Array, "n steps batch"]


class Steps(NamedTuple):
    """`c_i x_i` is `c_i` times: `anchor`, plus the `widths` of the steps taken, less all the parts `below` 0.

    Counting from the level nearest 0 keeps a huge cost that is avoided out of every sum.
    """

    widths: Float[Array, "n steps 1"]
    below: Float[Array, "n steps 1"] | None  # None if no level is negative
    anchor: Float[Array, "n 1"]
    at_rest: Float[Array, "n steps 1"]  # the masses of a coordinate that is always 0

    @staticmethod
    def of(levels: Float[Array, "n L"], signed: bool) -> "Steps":
        widths, below = (jnp.diff(part)[..., None] for part in (levels, jnp.minimum(levels, 0)))
        anchor = jnp.clip(0, levels[:, :1], levels[:, -1:])
        return Steps(
            widths, below if signed else None, anchor, (levels[:, 1:, None] <= 0).astype(levels.dtype)
        )


class Witness(NamedTuple):
    """A point and multipliers in one of the polytope's own descriptions, for sampling and warm starts."""

    variables: Float[Array, "variables batch"] | None = None
    multipliers: Float[Array, "rows batch"] | None = None


class Problem(NamedTuple):
    """`max sum_il D_il tail_il(u_il) + eps H`, where D is the width of the step between two levels."""

    law: Marginal  # of shape (n, 1, batch), or (n, steps, batch) if each step has its own; none is masked
    masked: Bool[Array, "n batch"]  # these coordinates must take the level 0
    steps: Steps
    eps: Row | None  # None where it is known at trace time to be 0
    tolerance: Row
    max_steps: Counts
    warm: Witness

    def settled(self, masses: Table, chosen: Bool[Array, "n steps batch"] | bool) -> tuple[Row, Row]:
        """What the anchors and the `chosen` masses, which are 0 or 1, add to the value; and its size."""
        steps, means = self.steps, jnp.where(self.masked[:, None], 0, self.law.mean())
        taken = steps.widths * masses - (0 if steps.below is None else steps.below)
        terms, anchors = jnp.where(chosen, taken * means, 0), steps.anchor * means[:, 0]
        return total(terms) + total(anchors), total(jnp.abs(terms)) + total(jnp.abs(anchors))


class Answer(NamedTuple):
    """`value`, `masses` and `thresholds` are differentiable in the problem's law and eps."""

    value: Row
    lower: Row
    upper: Row
    masses: Table
    thresholds: Table
    converged: Flags
    empty: Flags  # the masks leave no solution
    steps: Counts
    witness: Witness
    calls: Counts | int = 0  # of an oracle
    betrayed: Flags | bool = False  # the oracle was caught out
    x: Float[Array, "n batch"] | None = None  # the mean point of a set with no levels, whose masses are NaN


def with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, whose derivative gains that of `other`."""
    return value + (other - jax.lax.stop_gradient(other))


def detached(law: Marginal, sound: Flags) -> Marginal:
    """The same laws. Where a problem is not `sound` no derivative passes, not even a NaN."""

    def gate(leaf: Array, trailing: int) -> Array:
        return gated(varying_like(leaf, sound), sound.reshape((-1,) + (1,) * trailing))

    return map_parameters(law, gate)


def far_thresholds(law: Marginal, masses: Array) -> Array:
    """Finite stand-ins for the thresholds of masses fixed at 0 or 1, which may lie at infinity."""
    # A mass of 1 multiplies its threshold in the dual, so that one must stay small enough to cancel.
    rounding = precision(masses)
    below, above = (
        jnp.array(ends, masses.dtype).reshape(2, *[1] * masses.ndim)
        for ends in ([rounding, 1], [1, rounding**2])
    )
    low, high = view(jax.lax.stop_gradient(law)).quantile(below, above)
    return jnp.where(masses > 0.5, low, high)
