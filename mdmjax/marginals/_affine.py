"""Shifts and multiples of the continuous families that cannot absorb them into their own parameters."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ._base import Marginal
from ._compiled import compiled
from ._elementary import plus, times
from ._law import Pair
from ._placed import Placed
from ._standard import Signed


class Transformed(Marginal):
    """A function of a continuous marginal. Laws with atoms transform their atoms, which keeps them exact."""

    base: Marginal

    def _base_law(self) -> Placed:
        return cast(Placed, self.base._law())

    @compiled
    def _valid(self) -> Array:
        return self.base._valid()


class Shifted(Transformed):
    shift: Array

    def _law(self) -> Placed:
        law = self._base_law()
        return Placed(plus(law.loc, self.shift), law.scale, law.standard)

    @compiled
    def _valid(self) -> Array:
        return self.base._valid() & ~jnp.isnan(self.shift)

    def _exponential(self) -> Pair | None:
        inner = self.base._exponential()
        return None if inner is None else (self.shift, inner[1])

    def _shifted(self, shift: Array) -> Marginal:
        return Shifted(self.base, plus(self.shift, shift))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self.base._scaled(factor, sign)._shifted(times(factor, self.shift))


class Negated(Transformed):
    def _law(self) -> Placed:
        law = self._base_law()
        return Placed(-law.loc, law.scale, Signed(law.standard, None))

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return self.base._scaled(-factor, -sign)


class Scaled(Transformed):
    """A multiple whose sign is known only at run time."""

    factor: Array

    def _law(self) -> Placed:
        law = self._base_law()
        one = jnp.ones_like(self.factor)
        sign = jnp.where(self.factor < 0, -one, one)
        return Placed(times(self.factor, law.loc), sign * self.factor * law.scale, Signed(law.standard, sign))

    @compiled
    def _valid(self) -> Array:
        return self.base._valid() & jnp.isfinite(self.factor)

    def _scaled(self, factor: Array, sign: int) -> Marginal:
        return Scaled(self.base, factor * self.factor)
