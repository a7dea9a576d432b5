"""Cutting planes under a convex objective: a lower bound, and a step that kinks do not stall."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdmjax._descent.quadratic import solve_box_program
from mdmjax._descent.region import Region

_MOST_CUTS = 160
# The first two places hold the mixtures of cuts that solved the last two programs, so that evicting
# a cut never loses the progress it made.
_MIXTURES = 2


class Cuts(eqx.Module):
    """The planes `best value - depth + slope . (x - best point)`."""

    slopes: Float[Array, "m n"]
    depths: Float[Array, " m"]
    ages: Float[Array, " m"]  # steps since each cut last mattered

    @staticmethod
    def unfilled(point: Array) -> "Cuts":
        zeros = jnp.zeros_like(point, shape=min(3 * point.size + 12, _MOST_CUTS))
        return Cuts(zeros[:, None] * point, zeros + jnp.inf, zeros + jnp.inf)

    def recentred(self, move: Array, change: Array) -> "Cuts":
        """The same planes, after the best point moves by `move` and its value changes by `change`."""
        return Cuts(self.slopes, self.depths + change - self.slopes @ move, self.ages)

    def with_cut(self, slope: Array, depth: Array) -> "Cuts":
        oldest = _MIXTURES + jnp.argmax(self.ages[_MIXTURES:])
        ages = (self.ages + 1).at[oldest].set(0)
        return Cuts(self.slopes.at[oldest].set(slope), self.depths.at[oldest].set(depth), ages)

    def height(self, offset: Array) -> Float[Array, ""]:
        """The highest plane at `best point + offset`, above the best value."""
        return (self.slopes @ offset - self.depths).max()

    def level_step(self, best: Array, gap: Array, region: Region) -> tuple["Cuts", Array, Array]:
        """One step of the level method on a bounded region, given a valid `gap` to the optimum.

        Returns the cuts, a gap that is no larger, and the point nearest to `best` at which the planes
        promise a fixed share of that gap.
        """
        width = region.upper - region.lower
        centre = (best - region.lower) / jnp.where(width > 0, width, 1)
        filled = jnp.isfinite(self.depths)
        depths = jnp.where(filled, self.depths, 0)

        # In units of the box's sides and of the gap, the last variable r is the model's height, at
        # best value - 2 gap (1 - r). Unfilled places hold the true statement r >= -1.
        planes = jnp.column_stack([self.slopes * width, jnp.full_like(depths, -2 * gap)])
        limits = jnp.where(filled, depths - 2 * gap, 2 * gap) + planes[:, :-1] @ centre
        rows = jnp.vstack([planes, jnp.append(width, 0)])
        limits = jnp.append(limits, region.budget - region.lower.sum())
        norms = jnp.maximum(jnp.abs(rows).max(axis=1), jnp.finfo(gap.dtype).tiny)
        rows, limits = rows / norms[:, None], limits / norms

        def mixture(multipliers: Array) -> tuple[Array, Array]:
            shares = jnp.where(filled, (multipliers / norms)[:-1], 0)
            return shares / shares.sum(), shares / shares.max() > 1e-4

        height_only = jnp.append(jnp.zeros_like(best), 1)
        _, multipliers = solve_box_program(0 * height_only, height_only, rows, limits)
        lowest, bounding = mixture(multipliers)
        new_gap = jnp.fmin(gap, lowest @ depths + region.largest_fall(lowest @ self.slopes, best))

        # Now hold the height at the level and drop it as a variable.
        limits = limits - rows[:, -1] * (1 - 0.25 * new_gap / gap)
        nearest, multipliers = solve_box_program(jnp.ones_like(best), -centre, rows[:, :-1], limits)
        closest, steering = mixture(multipliers)

        shares = jnp.stack([lowest, closest])
        cuts = Cuts(
            self.slopes.at[:_MIXTURES].set(shares @ self.slopes),
            self.depths.at[:_MIXTURES].set(shares @ depths),
            jnp.where(bounding | steering, 0, self.ages),
        )
        cuts = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(shares).all(), new, old), cuts, self)
        return cuts, new_gap, region.lower + width * nearest
