"""What the parametric families share: checked parameters, and arithmetic that keeps their type."""

import dataclasses
import functools
import operator
from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.arguments import Domain, checked
from ..._numerics.arrays import Numbers, broadcast, joint_shape
from .._laws.placed import Placed
from .._laws.standard import Standard
from .._marginal import Marginal, Negated
from .._special.elementary import plus, times


class Family(Marginal):
    """A family whose fields are its constructor's arguments, in order, broadcast together.

    Each family writes its own `__init__`, or type checkers would take the fields' types for its arguments'.
    """

    _domains: ClassVar[dict[str, Domain]]

    def _set_parameters(self, *values: Numbers) -> list[Any]:
        """Check and store the parameters. Returns them as numbers, before broadcasting."""
        owner = type(self).__name__
        given = {
            name: checked(name, value, domain, owner=owner)
            for (name, domain), value in zip(self._domains.items(), values, strict=True)
        }
        joint_shape(owner, {name: jnp.shape(value) for name, value in given.items()})
        for field, value in zip(dataclasses.fields(self), broadcast(*given.values()), strict=True):
            object.__setattr__(self, field.name, value)
        return list(given.values())

    def _valid(self) -> Array:
        pairs = zip(self._domains.values(), jax.tree.leaves(self), strict=True)
        return functools.reduce(operator.and_, (domain.holds(value) for domain, value in pairs))


class ScaleFamily(Family):
    """The law of scale * Z."""

    @abstractmethod
    def _standard(self) -> Standard: ...

    def _law(self) -> Placed:
        scale = jax.tree.leaves(self)[-1]
        return Placed(jnp.zeros_like(scale), scale, self._standard())

    def _stretched(self, factor: Array) -> Marginal:
        """self * factor, for factors of at least 0."""
        return self._replace(scale=factor * jax.tree.leaves(self)[-1])

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        if sign == 0:
            return super()._scaled(factor, sign)
        return self._stretched(factor) if sign > 0 else Negated(self._stretched(-factor))


class LocationScaleFamily(ScaleFamily):
    """The law of loc + scale * Z."""

    loc: Array
    scale: Array

    def _law(self) -> Placed:
        return Placed(self.loc, self.scale, self._standard())

    def _shifted(self, shift: Array) -> Marginal:
        return self._replace(loc=plus(self.loc, shift))

    def _stretched(self, factor: Array) -> Marginal:
        return self._replace(loc=times(factor, self.loc), scale=jnp.abs(factor) * self.scale)


class SymmetricFamily(LocationScaleFamily):
    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self._stretched(factor)
