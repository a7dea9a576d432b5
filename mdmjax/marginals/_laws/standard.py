"""Continuous laws with no location or scale: the bare formulas of each family."""

from abc import abstractmethod
from math import inf, log
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._special.elementary import at_most, log_or_minus_infinity, log_probability, tiny
from .law import Pair

Real = Array | float
"""A plain float is known at trace time, and costs nothing."""


class Standard(eqx.Module):
    """A continuous law Z. `Placed` only ever passes points inside the support, and p, q above 0.

    A pair holds the lower side first. Both sides come from one evaluation of any special function.
    """

    def support(self) -> tuple[Real, Real]:
        return -inf, inf

    def inner_point(self) -> Real:
        """A point inside the support, at which to evaluate the entries that are then discarded."""
        return 0.5

    def includes_lower_end(self) -> Array | bool:
        """Whether the formulas hold, with finite derivatives, at the lower end of the support itself."""
        return False

    def reach(self, z: Array) -> Real:
        """The |z| past which no mass remains, chosen so that derivatives do not overflow short of it."""
        return tiny(z) ** -0.25

    @abstractmethod
    def mean(self) -> Real: ...

    @abstractmethod
    def probabilities(self, z: Array) -> Pair:
        """P(Z <= z) and P(Z > z)."""

    def log_probabilities(self, z: Array) -> Pair:
        cdf, sf = self.probabilities(z)

        def safe_log(p: Array, q: Array) -> Array:
            return jnp.where(p <= 0, -inf, log_probability(jnp.where(p <= 0, 0.25, p), q))

        return safe_log(cdf, sf), safe_log(sf, cdf)

    def pdf(self, z: Array) -> Array:
        """A subclass gives this, `log_pdf`, or both."""
        return jnp.exp(self.log_pdf(z))

    def log_pdf(self, z: Array) -> Array:
        return log_or_minus_infinity(self.pdf(z))

    @abstractmethod
    def losses(self, z: Array) -> Pair:
        """E(z - Z)^+ and E(Z - z)^+."""

    @abstractmethod
    def inverse(self, p: Array, q: Array) -> Pair:
        """The quantile z at p = 1 - q, and log(dz/dp)."""

    def inverse_and_slope(self, p: Array, q: Array) -> Pair:
        """The quantile and dz/dp, which stays well short of overflow."""
        z, log_slope = self.inverse(p, q)
        return z, jnp.exp(at_most(log_slope, log(1e-9 / tiny(p))))

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        """The integrals of the quantile function below and above p, where the quantile is z."""
        shortfall, excess = self.losses(z)
        return p * z - shortfall, q * z + excess

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        """The quantile, and the two integrals."""
        z, _ = self.inverse(p, q)
        return z, *self.integrals(p, q, z)


class Symmetric(Standard):
    """A law that is symmetric about 0, given by its upper side."""

    @abstractmethod
    def sf(self, z: Array) -> Array: ...

    @abstractmethod
    def log_sf(self, z: Array) -> Array: ...

    @abstractmethod
    def stop_loss(self, z: Array) -> Array: ...

    @abstractmethod
    def tail(self, p: Array, q: Array, z: Array) -> Array: ...

    def mean(self) -> float:
        return 0.0

    def probabilities(self, z: Array) -> Pair:
        return self.sf(-z), self.sf(z)

    def log_probabilities(self, z: Array) -> Pair:
        return self.log_sf(-z), self.log_sf(z)

    def losses(self, z: Array) -> Pair:
        return self.stop_loss(-z), self.stop_loss(z)

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        tail = self.tail(p, q, z)
        return -tail, tail


class Signed(Standard):
    """The law of sign * Z, for an array of 1s and -1s. A sign of None is -1, known at trace time."""

    base: Standard
    sign: Array | None

    def _signed(self, z: Real) -> Array:
        return cast(Array, -z if self.sign is None else self.sign * z)

    def _ordered(self, first: Real, second: Real) -> Pair:
        if self.sign is None:
            return cast(Pair, (second, first))
        return jnp.where(self.sign < 0, second, first), jnp.where(self.sign < 0, first, second)

    def support(self) -> tuple[Real, Real]:
        return self._ordered(*map(self._signed, self.base.support()))

    def inner_point(self) -> Real:
        return self._signed(self.base.inner_point())

    def includes_lower_end(self) -> Array | bool:
        return self.sign is not None and (self.sign > 0) & self.base.includes_lower_end()

    def reach(self, z: Array) -> Real:
        return self.base.reach(z)

    def mean(self) -> Real:
        return self._signed(self.base.mean())

    def probabilities(self, z: Array) -> Pair:
        return self._ordered(*self.base.probabilities(self._signed(z)))

    def log_probabilities(self, z: Array) -> Pair:
        return self._ordered(*self.base.log_probabilities(self._signed(z)))

    def pdf(self, z: Array) -> Array:
        return self.base.pdf(self._signed(z))

    def log_pdf(self, z: Array) -> Array:
        return self.base.log_pdf(self._signed(z))

    def losses(self, z: Array) -> Pair:
        return self._ordered(*self.base.losses(self._signed(z)))

    def inverse(self, p: Array, q: Array) -> Pair:
        z, log_slope = self.base.inverse(*self._ordered(p, q))
        return self._signed(z), log_slope

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        z, head, tail = map(self._signed, self.base.split_at(*self._ordered(p, q)))
        return z, *self._ordered(head, tail)
