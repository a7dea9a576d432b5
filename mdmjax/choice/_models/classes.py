"""Latent classes: each has its own coefficients, and membership is a logit in the person's traits."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.interface import Block, ByType, Parameter, Setting, Sizes, Tastes, Vector, Weigh


def class_labels(count: int) -> list[str]:
    return [f"class {number + 1}" for number in range(count)]


def for_each_class(names: tuple[str, ...], count: int) -> tuple[str, ...]:
    return tuple(specific_name(name, label) for label in class_labels(count) for name in names)


class Classes(Tastes):
    """Its own parameters are a constant and a slope for each trait, for each class but the first."""

    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls(setting.specification.classes)

    @classmethod
    def coefficient_names(cls, setting: Setting) -> tuple[str, ...]:
        return for_each_class(setting.names, setting.specification.classes)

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

    def log_weights(self, own: Vector, block: Block, chunk: Array | int) -> Array:
        table = jnp.pad(own.reshape(self.count - 1, -1), ((1, 0), (0, 0)))
        return jax.nn.log_softmax(
            table[:, :1] + jnp.matmul(table[:, 1:], block.traits, precision="highest"), axis=0
        )

    def utilities(
        self, coefficients: Vector, own: Vector, weigh: Weigh, block: Block, chunk: Array | int
    ) -> ByType:
        return jax.vmap(weigh, out_axes=1)(coefficients.reshape(self.count, -1))
