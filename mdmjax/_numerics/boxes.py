"""Quantities between two bounds, as a primal-dual barrier method carries them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .barrier import Pair


def _by_side(lower: Array, upper: Array) -> Array:
    """`jnp.stack`, in a form that fuses."""
    return jnp.where(np.arange(2).reshape(2, *[1] * lower.ndim) == 0, lower, upper)


class Box(NamedTuple):
    """Quantities in (0, 1). The first axis is the lower bound, then the upper one."""

    slacks: Array  # the distance to each bound, kept apart for accuracy
    multipliers: Array

    @staticmethod
    def centred(low: Array, barrier: Array | float, high: Array | None = None) -> "Box":
        slacks = _by_side(low, 1 - low if high is None else high)
        return Box(slacks, barrier / slacks)

    @property
    def low(self) -> Array:
        return self.slacks[0]

    @property
    def high(self) -> Array:
        return self.slacks[1]

    @property
    def inverses(self) -> Array:
        """A step divides by the slacks several times. In this form it does so once."""
        return 1 / self.slacks

    @property
    def stiffness(self) -> Array:
        return self.multipliers[0] * self.inverses[0] + self.multipliers[1] * self.inverses[1]

    @property
    def slackness(self) -> Array:
        return self.multipliers[0] * self.low + self.multipliers[1] * self.high

    def absorbing(self, gains: Array) -> "Box":
        """With the multipliers raised until they balance these marginal gains."""
        return Box(self.slacks, self.multipliers + jnp.maximum(_by_side(-gains, gains), 0))

    def pair(self, weight: ArrayLike = 1, softness: ArrayLike = 1, overshoot: float = 1) -> Pair:
        return Pair(*self, weight, softness, overshoot)

    def push(self, aims: Array) -> Array:
        return aims[0] * self.inverses[0] - aims[1] * self.inverses[1]

    def direction(self, move: Array, aims: Array) -> "Box":
        """The change that goes with `move` if slack times multiplier is to become `aims`."""
        moves = _by_side(move, -move)
        return Box(moves, (aims - self.multipliers * moves) * self.inverses - self.multipliers)
