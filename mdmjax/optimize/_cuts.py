"""Cutting planes under a convex objective: a lower bound, and a step that kinks do not stall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .._jax.loops import varying_like
from .._numerics.dense import matmul
from ._quadratic import solve_quadratic
from ._region import Region

_MOST_CUTS = 160
# Where there is no room for all the cuts that matter, the first two places hold the mixtures that solved the
# last two programs, so that evicting a cut never loses the progress it made.
_MIXTURES = 2
_MATTERS = 1e-4  # of the largest share in a mixture


class Certificate(NamedTuple):
    """No feasible point is more than `gap` below the best value."""

    gap: Float[Array, ""]
    shares: Float[Array, " cuts"]  # the mixture of planes that shows it
    prices: Float[Array, " m"]  # the rows' multipliers

    def or_better(self, other: "Certificate") -> "Certificate":
        return optax.tree.where(other.gap <= self.gap, other, self)


class Cuts(NamedTuple):
    """The planes `best value - depth + slope . (x - best point)`, which touch the objective at `points`."""

    points: Float[Array, "cuts n"]
    slopes: Float[Array, "cuts n"]
    depths: Float[Array, " cuts"]
    idle: Float[Array, " cuts"]  # steps since each cut last mattered
    ages: Float[Array, " cuts"]
    recipes: Float[Array, "2 cuts"]  # the mixtures, as shares of the other cuts

    @staticmethod
    def unfilled(point: Array) -> "Cuts":
        zeros = jnp.zeros_like(point, shape=min(3 * point.size + 12, _MOST_CUTS))
        table = zeros[:, None] * point
        return Cuts(table, table, zeros + jnp.inf, zeros + jnp.inf, zeros, jnp.stack([zeros] * _MIXTURES))

    def recentred(self, move: Array, change: Array) -> "Cuts":
        """The planes, lowered by the rounding, after the best point and its value have changed by so much."""
        rounding = jnp.finfo(move.dtype).eps * (jnp.abs(change) + matmul(jnp.abs(self.slopes), jnp.abs(move)))
        return self._replace(depths=self.depths + change - matmul(self.slopes, move) + rounding)

    def with_cut(
        self, point: Array, slope: Array, depth: Array, certificate: Certificate
    ) -> tuple["Cuts", Array]:
        """Evict the oldest of the cuts that have been idle longest. Also returns 1 at the new cut's place."""
        idle = jnp.where(certificate.shares > _MATTERS * certificate.shares.max(), 0, self.idle)
        new = jnp.arange(len(idle)) == _MIXTURES + jnp.argmax((idle - 1 / (2 + self.ages))[_MIXTURES:])
        return Cuts(
            jnp.where(new[:, None], point, self.points),
            jnp.where(new[:, None], slope, self.slopes),
            jnp.where(new, depth, self.depths),
            jnp.where(new, 0, idle + 1),
            jnp.where(new, 0, self.ages + 1),
            jnp.where(new, 0, self.recipes),
        ), new.astype(depth.dtype)

    def height(self, offset: Array) -> Float[Array, ""]:
        """The highest plane at `best point + offset`, above the best value."""
        return (matmul(self.slopes, offset) - self.depths).max()

    def level_step(
        self, best: Array, certificate: Certificate, region: Region, share: Array, needed: Array
    ) -> tuple["Cuts", Certificate, Array]:
        """One step of the level method on a bounded region.

        Returns the cuts, a certificate that is no worse, and the point nearest to `best` at which the planes
        fall by `share` of its gap.
        """
        width, gap, m = region.width, certificate.gap, len(region.limits)
        filled = jnp.isfinite(self.depths)
        # Rounding can lift a plane above the best value, where it would close any gap.
        depths = jnp.where(filled, jnp.maximum(self.depths, 0), 0)

        # The variables are the move from `best`, in units of the step of a quadratic with this gap.
        # The last is the model's height r, at best value - 2 gap (1 - r). Unfilled places say only r >= -1.
        rise = matmul(matmul(certificate.shares, jnp.abs(self.slopes)), width)
        units = jnp.where(width > 0, width, 1) * jnp.sqrt(gap / jnp.maximum(rise, gap))
        ends = (region.lower - best) / units, (region.upper - best) / units
        rows = jnp.vstack([region.rows, self.slopes]) * jnp.where(width > 0, units, 0)
        limits = jnp.append(-region.excess(best), jnp.where(filled, depths - 2 * gap, 2 * gap))
        rows = jnp.column_stack([rows, jnp.pad(jnp.full_like(depths, -2 * gap), (m, 0))])
        norms = jnp.abs(rows).max(axis=1)
        rows, limits = rows / jnp.where(norms > 0, norms, 1)[:, None], jnp.where(norms > 0, limits / norms, 0)

        height = jnp.arange(len(best) + 1) == len(best)

        def solve(certificate: Certificate, levelled: Array) -> tuple[Certificate, tuple[Array, Array]]:
            """Minimize the height, or hold it at the level and minimize the distance from `best`."""
            level = 1 - share / 2 * certificate.gap / gap
            low, high = (jnp.append(end, jnp.where(levelled, level, k)) for k, end in enumerate(ends))
            cost = (height & ~levelled).astype(best.dtype)
            curvature = (levelled & ~height).astype(cost.dtype)
            point, multipliers = solve_quadratic(
                curvature, cost, Region(low, high, rows, limits, region.equalities), needed
            )
            hint, shares = jnp.split(jnp.where(norms > 0, multipliers / norms, 0), [m])
            shares = jnp.where(filled, jnp.maximum(shares, 0), 0)
            shares /= shares.sum()
            hint = jnp.where(region.equal, hint, jnp.maximum(hint, 0))
            fall, prices = region.largest_decrease(matmul(shares, self.slopes), best, hint)
            return certificate.or_better(
                Certificate(matmul(shares, depths) + fall, self._unmixed(shares), prices)
            ), (
                point,
                shares,
            )

        # As a loop, the two programs are compiled once.
        certificate, found = jax.lax.scan(solve, varying_like(certificate, best), jnp.array([False, True]))
        points, shares = found
        cuts = Cuts(
            self.points,
            self.slopes.at[:_MIXTURES].set(matmul(shares, self.slopes)),
            self.depths.at[:_MIXTURES].set(matmul(shares, depths) if len(depths) == _MOST_CUTS else jnp.inf),
            jnp.where((shares > _MATTERS * shares.max(axis=1, keepdims=True)).any(axis=0), 0, self.idle),
            self.ages,
            self._unmixed(shares),
        )
        return (
            optax.tree.where(jnp.isfinite(shares).all(), cuts, self),
            certificate,
            best + units * points[1, :-1],
        )

    def _unmixed(self, shares: Array) -> Array:
        return shares.at[..., :_MIXTURES].set(0) + matmul(shares[..., :_MIXTURES], self.recipes)
