"""A whole model: tastes, a substitution, and perhaps an overall scale, over one vector of parameters.

The vector holds the coefficients, the substitution's own, the overall scales, and the tastes' own.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from mdmjax._numerics.reductions import summed
from mdmjax.choice._labels import Label
from mdmjax.choice._models.classes import Classes, for_each_class
from mdmjax.choice._models.interface import (
    Block,
    ByType,
    Link,
    Parameter,
    Setting,
    Sizes,
    Specification,
    Substitution,
    Tastes,
    Vector,
    Weigh,
)
from mdmjax.choice._models.nests import Nests
from mdmjax.choice._models.random import Random
from mdmjax.choice._models.scales import Scales
from mdmjax.choice._models.shared import Shared


def _kinds(specification: Specification) -> tuple[type[Tastes], type[Substitution]]:
    tastes = Random if specification.random else Classes if specification.classes > 1 else Shared
    return tastes, Nests if specification.nests else Scales


class Parts(NamedTuple):
    coefficients: Vector
    substitution: Vector
    scales: Vector  # none, or one for each class
    tastes: Vector


def parameter_groups(setting: Setting, sizes: Sizes | None = None) -> tuple[list[Parameter], ...]:
    """The parameters of each of the `Parts`. Without `sizes`, their starts and units mean nothing."""
    specification = setting.specification
    sizes = sizes or Sizes(np.eye(len(setting.names)), np.ones(len(specification.membership)), 1.0)
    tastes, substitution = _kinds(specification)
    units = [sizes.width / (size or 1.0) for size in np.sqrt(np.diag(sizes.gram))] * specification.classes
    scales = ("scale",) if specification.classes == 1 else for_each_class(("scale",), specification.classes)
    return (
        [
            Parameter(name, unit=unit)
            for name, unit in zip(tastes.coefficient_names(setting), units, strict=True)
        ],
        substitution.parameters(setting, sizes),
        [Parameter(name, 1.0, link=Link.POSITIVE) for name in scales if specification.free_scale],
        tastes.parameters(setting, sizes),
    )


def parameters_of(setting: Setting, sizes: Sizes | None = None) -> list[Parameter]:
    return [parameter for group in parameter_groups(setting, sizes) for parameter in group]


class Structure(eqx.Module):
    """The model for one list of alternatives. No name is in it, so renaming compiles nothing."""

    tastes: Tastes
    substitution: Substitution
    ends: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        tastes, substitution = _kinds(setting.specification)
        ends = np.cumsum([len(group) for group in parameter_groups(setting)])
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            parts = tastes.of(setting), substitution.of(setting, alternatives)
        # On the host, so that it can go to any device.
        return jax.device_get(cls(*parts, tuple(ends.tolist())))

    def split(self, parameters: Vector) -> Parts:
        return Parts(*(parameters[start:end] for start, end in zip((0, *self.ends), self.ends, strict=False)))

    def logit_scale(self) -> Array | None:
        """That of the substitution, unless an overall scale is learned."""
        return self.substitution.logit_scale() if self.ends[1] == self.ends[2] else None

    def log_weights(self, parameters: Vector, block: Block, chunk: Array | int) -> Array:
        return self.tastes.log_weights(self.split(parameters).tastes, block, chunk)

    def utilities(
        self, parameters: Vector, block: Block, chunk: Array | int, weigh: Weigh | None = None
    ) -> ByType:
        """In the coefficients' own units. Another `weigh` gives the same of other features."""
        parts = self.split(parameters)
        return self.tastes.utilities(parts.coefficients, parts.tastes, weigh or block.weigh, block, chunk)

    def log_probabilities(self, parameters: Vector, utilities: ByType, block: Block) -> ByType:
        parts = self.split(parameters)
        utilities = utilities / parts.scales[:, None] if len(parts.scales) else utilities
        return self.substitution.log_probabilities(parts.substitution, utilities, block)

    def expected_best(
        self, parameters: Vector, utilities: ByType, probabilities: ByType, block: Block
    ) -> Array:
        parts = self.split(parameters)
        noise = self.substitution.expected_noise(parts.substitution, probabilities, block)
        return summed(probabilities * utilities) + (
            noise * parts.scales[:, None] if len(parts.scales) else noise
        )
