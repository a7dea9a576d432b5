"""The equation behind choice probabilities. Alternatives are on the first axis, and cases on the last.

Alternative j is chosen with probability `sf_j(threshold - v_j)`, where the threshold makes these sum to 1.
That sum cannot resolve a favourite whose probability is 1 - 1e-200, so the equation solved is

    log sum over the rivals j of sf_j(t + lead_j)  =  log cdf_favourite(t),      lead_j = v_favourite - v_j.

Only the alternative with the highest median can have more than half the probability: it is the favourite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from mdmjax._numerics.implicit import directional
from mdmjax._numerics.root import bracketed_newton
from mdmjax.marginals import Marginal
from mdmjax.marginals._contract import map_parameters, view


class Landmarks(NamedTuple):
    """Quantiles of the noise, shaped like it."""

    floor: Array
    quartile: Array
    median: Array
    ceiling: Array  # exceeded with probability 1 / 2J

    @classmethod
    def of(cls, noise: Marginal, alternatives: int) -> "Landmarks":
        p = jnp.array([0.0, 0.25, 0.5, 1 - 0.5 / alternatives], noise.dtype)[:, None, None]
        return cls(*view(stop_gradient(noise)).quantile(p, 1 - p))


class Contest(NamedTuple):
    noise: Marginal
    mirrored: Marginal  # minus the favourite's noise, whose survival function is the cdf in the equation
    leads: Float[Array, "j n"]
    medians: Float[Array, "#j #n"]
    favourite: Bool[Array, "j n"]
    available: Bool[Array, "j n"]

    @classmethod
    def of(cls, utilities: Array, noise: Marginal, medians: Array, available: Array) -> "Contest":
        best = jnp.argmax(jnp.where(available, utilities + medians, -jnp.inf), axis=0)
        favourite = jnp.arange(len(utilities))[:, None] == best
        own = map_parameters(noise, lambda leaf, _: pick(favourite, leaf))
        return cls(noise, -own, pick(favourite, utilities) - utilities, medians, favourite, available)

    @property
    def rivals(self) -> Bool[Array, "j n"]:
        return self.available & ~self.favourite

    def log_sf(self, points: Float[Array, "j n"]) -> Float[Array, "j n"]:
        values = view(self.noise).log_sf(jnp.where(self.available, points, self.medians))
        return jnp.where(self.available, values, -jnp.inf)

    def sides(self, points: Float[Array, "j n"], own: Float[Array, " n"]) -> tuple[Array, Array]:
        """Both sides of the equation, with the rivals' noise at `points` and the favourite's at `own`."""
        return _log_sum(self.log_sf(points), self.rivals), view(self.mirrored).log_sf(-own)

    def gap(self, points: Float[Array, "j n"]) -> Float[Array, " n"]:
        """Positive where the probabilities at `points` sum to more than 1."""
        return _difference(*self.sides(points, pick(self.favourite, points)))

    def gap_at(self, t: Float[Array, " n"]) -> Float[Array, " n"]:
        return _difference(*self.sides(t + self.leads, t))

    def root(self, marks: Landmarks, skipped: Bool[Array, " n"]) -> Float[Array, " n"]:
        """The solution `t`, NaN if none is found, and some harmless value where `skipped`."""
        floor, quartile, median, _ = (pick(self.favourite, mark) for mark in marks)

        def highest(mark: Array, among: Array) -> Array:
            return jnp.max(mark - self.leads, axis=0, where=among, initial=-jnp.inf)

        # Below two lower quartiles the probabilities sum to more than 1, and above the ceilings to less.
        low = jnp.minimum(quartile, highest(marks.quartile, self.rivals))
        low = jnp.maximum(low, highest(marks.floor, self.available))
        high = highest(marks.ceiling, self.available)
        start = (median + jnp.maximum(highest(marks.median, self.rivals), low)) / 2
        skipped |= ~self.rivals.any(axis=0)
        low, high = jnp.where(skipped, median, low), jnp.where(skipped, median, high)

        def residual(t: Array) -> tuple[Array, Array]:
            (rest, own), slopes = jax.jvp(lambda t: self.sides(t + self.leads, t), (t,), (jnp.ones_like(t),))
            value, slope = _difference(rest, own), slopes[0] - slopes[1]
            # Near a floor the gap is linear in log(t - floor), so steps toward it are taken in that variable.
            shrink = value / (slope * (t - floor))
            slope *= jnp.where(shrink > 1e-3, shrink / -jnp.expm1(-shrink), 1)
            size = 1 - jnp.where(jnp.isfinite(own), own, 0)
            return value / size, slope / size

        eps = jnp.finfo(start.dtype).eps
        root = bracketed_newton(
            residual, start, low, high, tolerance=8 * eps, resolution=eps * (median - quartile), inputs=self
        )
        return jnp.where(root.converged, root.point, jnp.nan)


def root_tangent(t: Array, parameters: tuple[Contest, Array], tangents: Any) -> Array:
    """The implicit function theorem, for the cases that are not `skipped`."""
    contest, skipped = parameters
    gap, slope = jax.jvp(contest.gap_at, (t,), (jnp.ones_like(t),))
    change = directional(lambda contest: contest.gap_at(t), contest, tangents[0])
    moves = ~skipped & jnp.isfinite(gap) & (slope < 0)
    return jnp.where(moves, -change / jnp.where(moves, slope, 1), 0)


def pick(one: Bool[Array, "j n"], values: Array) -> Array:
    """Each case's value for the `one` alternative that is marked. `values` may have further axes."""
    if len(values) == 1:
        return values[0]
    return jnp.sum(jnp.where(one.reshape(one.shape + (1,) * (values.ndim - 2)), values, 0), axis=0)


def _log_sum(logs: Float[Array, "j n"], among: Bool[Array, "j n"]) -> Float[Array, " n"]:
    """Log-sum-exp whose derivatives are 0, not NaN, where the sum is 0."""
    logs = jnp.where(among, logs, -jnp.inf)
    top = stop_gradient(logs).max(axis=0)
    empty = top == -jnp.inf
    total = jnp.exp(logs - jnp.where(empty, 0, top)).sum(axis=0)
    return top + jnp.log(jnp.where(empty, 1, total))


def _difference(rest: Array, own: Array) -> Array:
    return rest - jnp.where(rest == -jnp.inf, 0, own)
