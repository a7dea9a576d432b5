"""A box, cut by linear constraints."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.loops import while_loop
from .._numerics.dense import matmul

# An implied limit is moved out by this share of the width, so that it never takes a row's multiplier.
_MARGIN = 1 / 16


class Region(eqx.Module):
    """The set `{lower <= x <= upper, rows x <= limits}`, whose first `equalities` rows hold with equality.

    `lower` and `upper` may be infinite.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    rows: Float[Array, "m n"]
    limits: Float[Array, " m"]
    equalities: int = eqx.field(static=True)

    @property
    def equal(self) -> Bool[np.ndarray, " m"]:
        return np.arange(len(self.limits)) < self.equalities

    @property
    def width(self) -> Float[Array, " n"]:
        return self.upper - self.lower

    def with_box(self, lower: Array, upper: Array) -> "Region":
        return Region(lower, upper, self.rows, self.limits, self.equalities)

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def excess(self, x: Array) -> Float[Array, " m"]:
        return matmul(self.rows, x) - self.limits

    def sizes(self, x: Array) -> Float[Array, " m"]:
        """What the rounding error of `excess` is relative to."""
        return matmul(jnp.abs(self.rows), jnp.abs(x)) + jnp.abs(self.limits)

    def is_well_formed(self) -> Bool[Array, ""]:
        """Whether the box has a point, and no number is NaN."""
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ordered.all() & jnp.isfinite(self.rows).all() & jnp.isfinite(self.limits).all()

    def is_bounded(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.width).all()

    def tightened(self) -> "Region":
        """The same set, with the limits that one row at a time implies."""
        if not len(self.limits):
            return self
        rows = jnp.vstack([self.rows, -self.rows[: self.equalities]])
        limits = jnp.append(self.limits, -self.limits[: self.equalities])[:, None]

        def tighten(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            lower, upper, _ = state
            least = rows * jnp.where(rows > 0, lower, jnp.where(rows < 0, upper, 0))
            unlimited = jnp.isinf(least)
            least = jnp.where(unlimited, 0, least)
            rounding = 4 * jnp.finfo(rows.dtype).eps * jnp.abs(least).sum(1, keepdims=True)
            implied = (limits - least.sum(1, keepdims=True) + least + rounding) / rows
            known = unlimited.sum(1, keepdims=True) == unlimited
            low = jnp.maximum(lower, jnp.where(known & (rows < 0), implied, -jnp.inf).max(0))
            high = jnp.minimum(upper, jnp.where(known & (rows > 0), implied, jnp.inf).min(0))
            return low, high, ((jnp.isinf(lower) & (low > lower)) | (jnp.isinf(upper) & (high < upper))).any()

        lower, upper, _ = while_loop(lambda s: s[2], tighten, (self.lower, self.upper, jnp.array(True)), self)
        margin = _MARGIN * jnp.abs(jnp.where(jnp.isfinite(upper - lower), upper - lower, 0))
        lower, upper = jnp.minimum(lower, upper) - margin, jnp.maximum(lower, upper) + margin
        return self.with_box(self.clip(lower), self.clip(upper))

    def around(self, centre: Array, radius: Array) -> "Region":
        """A bounded part of the set: each infinite limit moves to `radius` from `centre`."""
        lower = jnp.where(jnp.isfinite(self.lower), self.lower, centre - radius)
        return self.with_box(lower, jnp.where(jnp.isfinite(self.upper), self.upper, centre + radius))

    def largest_decrease(
        self, slope: Array, x: Array, hint: Array
    ) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """At least how far a linear function falls below its value at `x`, and the multipliers that prove it.

        The box must be bounded. The multipliers are the best multiple of `hint`, which is a fractional
        knapsack problem. So the fall is exact for one row, or if `hint` points the right way.
        """
        prices = hint
        if len(hint):
            corner = jnp.where(slope > 0, self.lower, self.upper)
            blind = jnp.where(self.excess(corner) < 0, -self.equal.astype(x.dtype), 1)
            hint = blind if len(hint) == 1 else jnp.where((hint != 0).any(), hint, blind)
            row = matmul(hint, self.rows)
            # As the multiple grows, each entry that the row opposes crosses to its other limit.
            crosses = jnp.where(slope > 0, row < 0, row > 0)
            turns = jnp.where(crosses, -slope / row, jnp.inf)
            order = jnp.argsort(turns)
            relief = jnp.cumsum(jnp.where(crosses, jnp.abs(row) * self.width, 0)[order])
            overdraft = matmul(hint, self.excess(corner))
            last = jnp.minimum((relief < overdraft).sum(), crosses.sum() - 1)
            prices = hint * jnp.where((overdraft >= 0) & crosses.any(), turns[order[last]], 0)
            slope = slope + matmul(prices, self.rows)
        fall = matmul(slope, x - jnp.where(slope > 0, self.lower, self.upper))
        return fall - matmul(prices, self.excess(x)), prices
