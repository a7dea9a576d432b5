"""The sizes that the stopping rule is relative to. None depends on a unit, or on an added constant."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.dense import matmul

_SECANTS = 3
_MOST_SHARES = 100
_RESOLVED = 16  # roundings of x; a shorter step says nothing of the curvature


class Scales(NamedTuple):
    size: Float[Array, " n"]  # of each entry of the best point
    extent: Float[Array, " n"]  # the largest that it has been
    steepest: Float[Array, " n"]  # the largest term of the Lagrangian's gradient so far
    last: Float[Array, "2 n"]  # the last trial and its gradient
    secants: Float[Array, "count 2 n"]  # their latest changes, without signs; NaN where there are none yet

    @staticmethod
    def unknown(x: Array) -> "Scales":
        zeros, last = jnp.zeros_like(x), jnp.stack([jnp.full_like(x, jnp.nan)] * 2)
        return Scales(zeros, zeros, zeros, last, jnp.stack([last] * _SECANTS))

    def after(self, x: Array, slope: Array, rise: Array, best: Array, width: Array) -> "Scales":
        """Take in the trial `x`, whose value is `rise` above the best. `width` is that of the box."""
        eps, trial = jnp.finfo(x.dtype).eps, jnp.stack([x, slope])
        extent = jnp.maximum(self.extent, jnp.minimum(jnp.abs(best), width))
        # An entry that tends to 0 keeps a size, or no relative test could be met.
        size = jnp.clip(jnp.abs(best), eps**0.75 * extent, extent)
        # Slopes that were seen from afar are scaled back to the best point's size, as for a quadratic.
        now, before = matmul(self.steepest, size), matmul(self.steepest, self.size)
        earlier = self.steepest * jnp.where(now < before, now / before, 1)
        latest = jnp.abs(slope) * jnp.where(rise > now, jnp.sqrt(now / rise), 1)
        pushed = jnp.concatenate([self.secants[1:], jnp.abs(trial - self.last)[None]])
        secants = jnp.where(self.resolution_of(x - self.last[0]) > 1, pushed, self.secants)
        return Scales(size, extent, jnp.maximum(earlier, latest), trial, secants)

    def resolution_of(self, step: Array) -> Float[Array, ""]:
        """How many times longer a step is than the shortest that shows the curvature."""
        shortest = _RESOLVED * jnp.finfo(step.dtype).eps * self.size
        return jnp.where(step == 0, 0, jnp.abs(step) / shortest).max()

    def second_order(self) -> Float[Array, ""]:
        """`size' H size`, by the least curvature of the latest steps."""
        steps, turns = self.secants[:, 0], self.secants[:, 1]
        rises = matmul(turns, self.size)
        each = jnp.where(rises == 0, 0, rises * (rises / (turns * steps).sum(axis=1)))
        return jnp.minimum(jnp.nan_to_num(jnp.nanmin(each)), matmul(self.steepest, self.size))

    def radius(self, scale: Array) -> Float[Array, " n"]:
        """How far to look where there is no limit: an entry's size, or what could add its share of `scale`.

        The second finds an entry whose small slope comes from its unit.
        """
        largest = jnp.where(self.size.max() > 0, self.size.max(), 1)
        share = scale / min(len(self.size), _MOST_SHARES)
        reach = jnp.minimum(share / self.steepest, largest / jnp.finfo(scale.dtype).eps)
        radius = jnp.maximum(self.size, jnp.where(self.steepest > 0, reach, 0))
        return jnp.where(radius > 0, radius, largest)
