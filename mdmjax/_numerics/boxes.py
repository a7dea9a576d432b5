"""Quantities between two bounds, as a primal-dual barrier method carries them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .barrier import Pair
from .reductions import rough_total


class Box(NamedTuple):
    """Quantities in (0, 1): their distance to each bound, kept apart for accuracy, and its multiplier."""

    low: Array
    high: Array
    low_price: Array
    high_price: Array

    @staticmethod
    def centred(low: Array, barrier: Array) -> "Box":
        return Box(low, 1 - low, barrier / low, barrier / (1 - low))

    @property
    def stiffness(self) -> Array:
        return self.low_price / self.low + self.high_price / self.high

    @property
    def slackness(self) -> Array:
        return self.low * self.low_price + self.high * self.high_price

    @property
    def total_slackness(self) -> Array:
        return rough_total(self.low * self.low_price, self.high * self.high_price, batch_axes=1)

    def absorbing(self, gains: Array) -> "Box":
        """With the multipliers raised until they balance these marginal gains."""
        return Box(
            self.low,
            self.high,
            self.low_price + jnp.maximum(-gains, 0),
            self.high_price + jnp.maximum(gains, 0),
        )

    def pairs(self, weight: ArrayLike = 1, softness: ArrayLike = 1, overshoot: float = 1) -> list[Pair]:
        ends = ((self.low, self.low_price), (self.high, self.high_price))
        return [Pair(*end, weight, softness, overshoot) for end in ends]

    def push(self, aim: Sequence[Array]) -> Array:
        return aim[0] / self.low - aim[1] / self.high

    def direction(self, move: Array, aim: Sequence[Array]) -> "Box":
        """The change that goes with `move` if distance times multiplier is to become `aim`."""
        low_price = (aim[0] - self.low_price * move) / self.low - self.low_price
        high_price = (aim[1] + self.high_price * move) / self.high - self.high_price
        return Box(move, -move, low_price, high_price)
