"""A whole model: tastes, a substitution, and perhaps an overall scale, over one vector of parameters.

The vector holds the coefficients, the substitution's own, the overall scales, and the tastes' own.
"""

import itertools
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdmjax._numerics.reductions import summed
from mdmjax.choice._labels import Label
from mdmjax.choice._models.classes import Classes, for_each_class
from mdmjax.choice._models.interface import (
    Block,
    ByType,
    Draws,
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
from mdmjax.choice._shards import AnyArray


def _kinds(specification: Specification) -> tuple[type[Tastes], type[Substitution]]:
    tastes = Random if specification.random else Classes if specification.classes > 1 else Tastes
    return tastes, Nests if specification.nests else Scales


class Parts(NamedTuple):
    coefficients: Vector
    substitution: Vector
    scales: Vector  # none, or one for each class
    tastes: Vector


def parameter_groups(setting: Setting, sizes: Sizes | None = None) -> tuple[list[Parameter], ...]:
    """The parameters of each of the `Parts`. Without `sizes`, their starts and units mean nothing."""
    specification = setting.specification
    ones = np.ones(len(setting.names))
    sizes = sizes or Sizes(np.diag(ones), np.ones(len(specification.membership)), ones)
    tastes, substitution = _kinds(specification)
    names, scales = (for_each_class(own, specification.classes) for own in (setting.names, ("scale",)))
    return (
        [Parameter(name, unit=unit) for name, unit in zip(names, itertools.cycle(sizes.units))],
        substitution.parameters(setting, sizes),
        [Parameter(name, 1.0, positive=True) for name in scales if specification.free_scale],
        tastes.parameters(setting, sizes),
    )


def parameters_of(setting: Setting, sizes: Sizes | None = None) -> list[Parameter]:
    return [parameter for group in parameter_groups(setting, sizes) for parameter in group]


class Structure(eqx.Module):
    """The model for one list of alternatives. No name is in it, so renaming compiles nothing."""

    tastes: Tastes
    substitution: Substitution
    price: Float[AnyArray, " k"] | None  # in willingness-to-pay space, its mark; all 0 for preference space
    ends: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, setting: Setting, alternatives: tuple[Label, ...]) -> Self:
        tastes, substitution = _kinds(setting.specification)
        ends = np.cumsum([len(group) for group in parameter_groups(setting)])
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            parts = tastes.of(setting), substitution.of(setting, alternatives)
        price = setting.specification.wtp_space
        mark = None if price is None else np.equal(setting.names, price).astype(float)
        # On the host, so that it can go to any device.
        return jax.device_get(cls(*parts, mark, tuple(ends.tolist())))

    def split(self, parameters: Vector) -> Parts:
        return Parts(*(parameters[start:end] for start, end in zip((0, *self.ends), self.ends, strict=False)))

    def log_weights(self, parameters: Vector, block: Block, draws: Draws | None) -> Array:
        return self.tastes.log_weights(self.split(parameters).tastes, block, draws)

    def coefficients(self, parameters: Vector, block: Block, draws: Draws | None) -> Float[Array, "k r #m"]:
        """Each type's coefficients, which are its utilities of alternatives that have one feature each."""
        return self._weighed(parameters, lambda own: own[:, None], block._replace(members=None), draws)

    def _weighed(self, parameters: Vector, weigh: Weigh, block: Block, draws: Draws | None) -> ByType:
        parts = self.split(parameters)
        return self.tastes.utilities(parts.coefficients, parts.tastes, weigh, block, draws)

    def utilities(self, parameters: Vector, block: Block, draws: Draws | None) -> ByType:
        if self.price is None:
            return self._weighed(parameters, block.weigh, block, draws)
        price = jnp.asarray(self.price)
        worth = self._weighed(parameters, lambda own: block.weigh(own * (1 - price)), block, draws)
        slope = self._weighed(parameters, lambda own: (own * price).sum()[None, None], block, draws)
        return (1 - price.sum() - slope) * (worth - block.weigh(price)[:, None])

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
