"""Families given by points on an interval: the uniform and the triangular."""

import itertools
import math
from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.arguments import NUMBER, require
from ..._numerics.arrays import Numbers, concrete
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Standard
from .._marginal import Marginal
from .._special.elementary import plus, small_log, times
from .family import Family


def _in_order(first: Any, second: Any) -> Any:
    return (first == second) | ((first < second) & (first > -math.inf) & (second < math.inf))


class IntervalFamily(Family):
    """The parameters are points in ascending order, from the low end of the support to the high end."""

    def _set_points(self, *points: Numbers) -> None:
        given = zip(self._domains, map(concrete, self._set_parameters(*points)), strict=True)
        known = [(name, value) for name, value in given if value is not None]
        for pair in itertools.pairwise(known):
            requirement = f"{' <= '.join(self._domains)} must hold, with finite ends unless they are equal"
            require(_in_order(pair[0][1], pair[1][1]), requirement, owner=type(self).__name__, **dict(pair))

    def _valid(self) -> Array:
        pairs = itertools.pairwise(jax.tree.leaves(self))
        return jnp.stack([_in_order(*pair) for pair in pairs]).all(0)

    @abstractmethod
    def _standard(self, *fractions: Array) -> Standard:
        """The law on [0, 1], given where the inner points lie in it."""

    def _law(self) -> Placed:
        low, *inner, high = jax.tree.leaves(self)
        width = jnp.where(jnp.isinf(low), 0.0, high - low)
        point = width == 0
        fractions = (jnp.where(point, 0.5, x - low) / jnp.where(point, 1.0, width) for x in inner)
        return Placed(low, width, self._standard(*fractions))

    def _with_points(self, points: list[Array]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), points)

    def _finite_where(self, mask: Array) -> Self:
        points = jax.tree.leaves(self)
        spread = np.linspace(0, 1, len(points)).tolist()
        return self._with_points([jnp.where(mask, *pair) for pair in zip(spread, points, strict=True)])

    def _shifted(self, shift: Array) -> Marginal:
        return jax.tree.map(lambda point: plus(point, shift), self)

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        points = [times(factor, point) for point in jax.tree.leaves(self)]
        return self._with_points(
            [jnp.where(factor < 0, *pair) for pair in zip(points[::-1], points, strict=True)]
        )


class ThreePointFamily(IntervalFamily):
    low: Array
    mode: Array
    high: Array
    _domains: ClassVar = {"low": NUMBER, "mode": NUMBER, "high": NUMBER}


class StandardUniform(Standard):
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def includes_lower_end(self) -> bool:
        return True

    def mean(self) -> float:
        return 0.5

    def probabilities(self, z: Array) -> Pair:
        return z, 1 - z

    def pdf(self, z: Array) -> Array:
        return jnp.ones_like(z)

    def losses(self, z: Array) -> Pair:
        return z * z / 2, (1 - z) ** 2 / 2

    def inverse(self, p: Array, q: Array) -> Pair:
        return jnp.where(p < q, p, 1 - q), jnp.zeros_like(p)

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        return p * p / 2, q * (1 - q / 2)


class Uniform(IntervalFamily):
    """The uniform law on [low, high]."""

    low: Array
    high: Array
    _domains: ClassVar = {"low": NUMBER, "high": NUMBER}

    def __init__(self, low: Numbers, high: Numbers):
        self._set_points(low, high)

    def _standard(self, *fractions: Array) -> Standard:
        return StandardUniform()


class StandardTriangular(Standard):
    mode: Array

    def _side(self, z: Array) -> tuple[Array, Array, Array]:
        """Whether z is left of the mode; and the distances of z and the mode from that side's end."""
        left = (z < self.mode) | (self.mode >= 1)
        return left, jnp.where(left, z, 1 - z), jnp.where(left, self.mode, 1 - self.mode)

    def _side_of_level(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        """Whether the quantile is left of the mode; its distance from that side's end; the mass between."""
        left = jnp.where(p < q, p < self.mode, q > 1 - self.mode)
        mass = jnp.where(left, p, q)
        return left, jnp.sqrt(mass) * jnp.sqrt(jnp.where(left, self.mode, 1 - self.mode)), mass

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def mean(self) -> Array:
        return (1 + self.mode) / 3

    def probabilities(self, z: Array) -> Pair:
        left, distance, width = self._side(z)
        near = distance**2 / width
        far = (jnp.where(left, self.mode - z, z - self.mode) + z * (1 - z)) / width
        return jnp.where(left, near, far), jnp.where(left, far, near)

    def pdf(self, z: Array) -> Array:
        _, distance, width = self._side(z)
        return 2 * distance / width

    def losses(self, z: Array) -> Pair:
        left, distance, width = self._side(z)
        near = distance**3 / (3 * width)
        # The far side's own triangle, and the strip between z and the mode: all terms are positive.
        rest, strip = jnp.where(left, 1 - self.mode, self.mode), jnp.where(left, self.mode - z, z - self.mode)
        far = rest**2 / 3 + rest * strip + strip**2 * (1 - strip / (3 * width))
        return jnp.where(left, near, far), jnp.where(left, far, near)

    def inverse(self, p: Array, q: Array) -> Pair:
        left, distance, mass = self._side_of_level(p, q)
        z = jnp.where(left, distance, jnp.where(p < q, (p + self.mode * q) / (1 + distance), 1 - distance))
        width = jnp.where(left, self.mode, 1 - self.mode)
        return z, (small_log(width / 4) - small_log(mass)) / 2

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        left, distance, mass = self._side_of_level(p, q)
        near = mass * jnp.where(left, 2 * distance / 3, 1 - 2 * distance / 3)
        shortfall, excess = self.losses(z)
        return jnp.where(left, near, p * z - shortfall), jnp.where(left, q * z + excess, near)


class Triangular(ThreePointFamily):
    """The law whose density rises linearly from `low` to `mode`, and falls linearly to `high`."""

    def __init__(self, low: Numbers, mode: Numbers, high: Numbers):
        self._set_points(low, mode, high)

    def _standard(self, *fractions: Array) -> Standard:
        return StandardTriangular(*fractions)
