"""Latent classes: each has its own coefficients, and membership is a logit in the person's traits."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.interface import (
    Block,
    ByType,
    Draws,
    Parameter,
    Setting,
    Sizes,
    Tastes,
    Vector,
    Weigh,
)


def class_labels(count: int) -> list[str]:
    return [f"class {number + 1}" for number in range(count)]


def for_each_class(names: tuple[str, ...], count: int) -> tuple[str, ...]:
    labelled = (specific_name(name, label) for label in class_labels(count) for name in names)
    return names if count == 1 else tuple(labelled)


def class_sizes(own: np.ndarray, traits: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "c 1+p"]:
    """For each class, its weighted number of members, and then that number's gradient in `own`."""
    traits = np.vstack([np.ones(len(weights)), traits])
    chances = softmax(np.pad(own.reshape(-1, len(traits)), ((1, 0), (0, 0))) @ traits, axis=0)
    slopes = [
        (chances * weights * (mark[:, None] - other)) @ traits.T
        for mark, other in zip(np.eye(len(chances))[1:], chances[1:], strict=True)
    ]
    return np.column_stack([chances @ weights, *slopes])


class Classes(Tastes):
    """Its own parameters are a constant and a slope for each trait, for each class but the first."""

    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls(None, setting.specification.classes)

    @classmethod
    def parameters(cls, setting: Setting, sizes: Sizes) -> list[Parameter]:
        names = ["membership", *(f"membership:{term.name}" for term in setting.specification.membership)]
        return [
            Parameter(specific_name(name, label), unit=1 / (size or 1.0))
            for label in class_labels(setting.specification.classes)[1:]
            for name, size in zip(names, [1.0, *sizes.traits], strict=True)
        ]

    @property
    def types(self) -> int:
        return self.count

    def log_weights(self, own: Vector, block: Block, draws: Draws | None) -> Array:
        table = jnp.pad(own.reshape(self.count - 1, -1), ((1, 0), (0, 0)))
        return jax.nn.log_softmax(
            table[:, :1] + jnp.matmul(table[:, 1:], block.traits, precision="highest"), axis=0
        )

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, draws: Draws | None
    ) -> ByType:
        return jax.vmap(weigh, out_axes=1)(coefficients.reshape(self.count, -1))
