"""Everyone has the same coefficients."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from mdmjax.choice._models.interface import Block, ByType, Setting, Tastes, Vector, Weigh


class Shared(Tastes):
    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls()

    @property
    def types(self) -> int:
        return 1

    def log_weights(self, own: Vector, block: Block, chunk: Array | int) -> Array:
        return jnp.zeros((1, 1), own.dtype)

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, chunk: Array | int
    ) -> ByType:
        return weigh(coefficients)[:, None]
