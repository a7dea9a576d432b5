"""The normal and log-normal families."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, NUMBER, Domain
from ..._numerics.arrays import Numbers
from .._compiled import compiled
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Standard, Symmetric
from .._marginal import Marginal
from .._special import normal
from .._special.elementary import tiny
from .family import ScaleFamily, SymmetricFamily
from .moments import checked_moments


class StandardNormal(Symmetric):
    def sf(self, z: Array) -> Array:
        return normal.sf(z)

    def log_sf(self, z: Array) -> Array:
        return normal.log_sf(z)

    def pdf(self, z: Array) -> Array:
        return normal.pdf(z)

    def log_pdf(self, z: Array) -> Array:
        return normal.log_pdf(z)

    def stop_loss(self, z: Array) -> Array:
        return normal.stop_loss(z)

    def inverse(self, p: Array, q: Array) -> Pair:
        z = normal.quantile(p, q)
        return z, -normal.log_pdf(z)

    def tail(self, p: Array, q: Array, z: Array) -> Array:
        return self.pdf(z)


class Normal(SymmetricFamily):
    """The normal law with mean `loc` and standard deviation `scale`."""

    _domains: ClassVar = {"loc": NUMBER, "scale": NON_NEGATIVE}

    def __init__(self, loc: Numbers, scale: Numbers):
        self._set_parameters(loc, scale)

    def _standard(self) -> Standard:
        return StandardNormal()


class StandardLogNormal(Standard):
    """exp(sigma N). At sigma = 0 it stands for N, the direction in which the law leaves its point mass."""

    sigma: Array

    def _score(self, z: Array) -> Pair:
        sigma = jnp.where(self.sigma == 0, 1.0, self.sigma)
        return jnp.log(z) / sigma, sigma

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def reach(self, z: Array) -> float:
        return tiny(z) ** -0.9

    def mean(self) -> Array:
        return jnp.where(self.sigma == 0, 0.0, jnp.exp(0.5 * self.sigma**2))

    def probabilities(self, z: Array) -> Pair:
        return StandardNormal().probabilities(self._score(z)[0])

    def log_probabilities(self, z: Array) -> Pair:
        return StandardNormal().log_probabilities(self._score(z)[0])

    def log_pdf(self, z: Array) -> Array:
        n, sigma = self._score(z)
        return normal.log_pdf(n) - sigma * n - jnp.log(sigma)

    def losses(self, z: Array) -> Pair:
        n, sigma = self._score(z)
        return z * normal.sf(-n) - self.mean() * normal.sf(sigma - n), self.mean() * normal.sf(
            n - sigma
        ) - z * normal.sf(n)

    def inverse(self, p: Array, q: Array) -> Pair:
        n, point = normal.quantile(p, q), self.sigma == 0
        log_slope = self.sigma * n + jnp.log(jnp.where(point, 1.0, self.sigma)) - normal.log_pdf(n)
        return jnp.where(point, n, jnp.exp(self.sigma * n)), log_slope

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        n = normal.quantile(p, q)
        limit = jnp.where(self.sigma == 0, jnp.exp(normal.log_pdf(n)), 0.0)
        return self.mean() * normal.sf(self.sigma - n) - limit, self.mean() * normal.sf(
            n - self.sigma
        ) + limit


class LogNormal(ScaleFamily):
    """The law of exp(N), where N is normal with mean `mu` and standard deviation `sigma`."""

    mu: Array
    sigma: Array
    _domains: ClassVar = {"mu": Domain(lambda mu: mu < math.inf, "a number below inf"), "sigma": NON_NEGATIVE}

    def __init__(self, mu: Numbers, sigma: Numbers):
        self._set_parameters(mu, sigma)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> "LogNormal":
        """The log-normal law with this mean and standard deviation."""
        return cls(*_log_moments(*checked_moments("LogNormal", mean, std)))

    def _standard(self) -> Standard:
        return StandardLogNormal(self.sigma)

    def _law(self) -> Placed:
        median, point = jnp.exp(self.mu), self.sigma == 0
        return Placed(
            jnp.where(point, median, 0.0), median * jnp.where(point, self.sigma, 1.0), self._standard()
        )

    def _valid(self) -> Array:
        return super()._valid() & jnp.isfinite(self.mean())

    def _stretched(self, factor: Array) -> Marginal:
        return self._replace(mu=self.mu + jnp.log(factor))


@compiled
def _log_moments(mean: Array, variation: Array) -> Pair:
    variance = jnp.log1p(variation**2)
    sigma = jnp.where(variance == 0, variation, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
    return jnp.log(mean) - variance / 2, sigma
