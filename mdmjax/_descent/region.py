"""A box, cut by a budget on the sum."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float


class Region(eqx.Module):
    """The set `{lower <= x <= upper, sum(x) <= budget}`. Any limit may be infinite."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    budget: Float[Array, ""]

    def is_empty(self) -> Bool[Array, ""]:
        """True also if a limit is NaN."""
        rounding = 4 * jnp.finfo(self.lower.dtype).eps * jnp.abs(self.lower).sum()
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ~(ordered.all() & (self.lower.sum() - rounding <= self.budget))

    def tightened(self) -> "Region":
        """The same set, with the upper limits that the budget implies."""
        spare = jnp.maximum(self.budget - self.lower.sum(), 0)
        implied = jnp.where(jnp.isfinite(spare), self.lower + spare, jnp.inf)
        return Region(self.lower, jnp.minimum(self.upper, implied), self.budget)

    def is_bounded(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.upper - self.lower).all()

    def around(self, centre: Array, radius: Array) -> "Region":
        """A bounded part of the set: each infinite limit moves to `radius` from `centre`."""
        lower = jnp.where(jnp.isfinite(self.lower), self.lower, centre - radius)
        upper = jnp.where(jnp.isfinite(self.upper), self.upper, centre + radius)
        return Region(lower, upper, jnp.minimum(self.budget, upper.sum()))

    def project(self, x: Array) -> Array:
        """The nearest point of the set: project on the box, after the least shift that meets the budget."""

        def shifted(shift: Array) -> Array:
            return optax.projections.projection_box(x - shift, self.lower, self.upper)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            fits = shifted(middle).sum() <= self.budget
            return jnp.where(fits, low, middle), jnp.where(fits, middle, high)

        boxed = optax.projections.projection_box(x, self.lower, self.upper)
        excess = boxed.sum() - self.budget
        enough = jnp.where(jnp.isfinite(self.lower), x - self.lower, x - boxed + excess).max()
        halvings = jnp.finfo(x.dtype).nmant + 12
        _, shift = jax.lax.fori_loop(0, halvings, halve, (jnp.zeros_like(enough), enough))
        return jnp.where(excess > 0, shifted(shift), boxed)

    def largest_fall(self, slope: Array, x: Array) -> Float[Array, ""]:
        """How far a linear function falls below its value at `x` on a bounded set: a fractional knapsack."""
        order = jnp.argsort(slope)
        room = jnp.where(slope < 0, self.upper - self.lower, 0)[order]
        spent_before = jnp.cumsum(room) - room
        spent = jnp.clip(self.budget - self.lower.sum() - spent_before, 0, room)
        return slope[order] @ ((x - self.lower)[order] - spent)
