"""The Weibull family."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, POSITIVE
from ..._numerics.arrays import Numbers
from .._laws.law import Pair
from .._laws.standard import Standard
from .._marginal import Marginal
from .._special.elementary import (
    at_most,
    bounded_exp,
    log_exponential_cdf,
    log_probability,
    one_minus_exp,
    polynomial,
    small_log,
    tiny,
)
from .._special.stirling import log_stirling_ratio
from .family import ScaleFamily
from .gamma import StandardGamma
from .moments import match_moments


def _log_factorial(a: Array) -> Array:
    return a * (jnp.log(a) - 1) - log_stirling_ratio(a)


class StandardWeibull(Standard):
    """w = z^k is exponential."""

    k: Array

    def _log_w(self, z: Array) -> Array:
        return at_most(self.k * jnp.log(z), -0.25 * math.log(tiny(z)))

    def _parts_of_mean(self, a: Array, log_w: Array) -> Pair:
        """The mean, split as a gamma law of shape a is by w."""
        log_cdf, log_sf = StandardGamma(a).log_tails(log_w - jnp.log(a))
        return self.mean() * jnp.exp(log_cdf), self.mean() * jnp.exp(log_sf)

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def reach(self, z: Array) -> float:
        return tiny(z) ** -0.9

    def mean(self) -> Array:
        return jnp.exp(_log_factorial(1 / self.k))

    def probabilities(self, z: Array) -> Pair:
        w = jnp.exp(self._log_w(z))
        return one_minus_exp(-w), jnp.exp(-w)

    def log_probabilities(self, z: Array) -> Pair:
        return log_exponential_cdf(self._log_w(z)), -bounded_exp(self._log_w(z))

    def log_pdf(self, z: Array) -> Array:
        return jnp.log(self.k) - jnp.log(z) + self._log_w(z) - jnp.exp(self._log_w(z))

    def losses(self, z: Array) -> Pair:
        log_w = self._log_w(z)
        shortfall = z * self.probabilities(z)[0] - self._parts_of_mean(1 + 1 / self.k, log_w)[0]
        return shortfall, self._parts_of_mean(1 / self.k, log_w)[1]

    def inverse(self, p: Array, q: Array) -> Pair:
        w = -log_probability(q, p)
        log_z = small_log(w) / self.k
        return jnp.exp(log_z), (1 - self.k) * log_z + w - jnp.log(self.k)

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        return self._parts_of_mean(1 + 1 / self.k, jnp.log(-log_probability(q, p)))


class Weibull(ScaleFamily):
    """The law with P(c > t) = exp(-(t / scale)^shape). The field `concentration` holds `shape`."""

    concentration: Array
    scale: Array
    _domains: ClassVar = {"shape": POSITIVE, "scale": NON_NEGATIVE}

    def __init__(self, shape: Numbers, scale: Numbers):
        self._set_parameters(shape, scale)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Marginal:
        """The Weibull law with this mean and standard deviation."""
        return match_moments(cls, _unit_mean_weibull, mean, std)

    def _standard(self) -> Standard:
        return StandardWeibull(self.concentration)

    def _valid(self) -> Array:
        return super()._valid() & jnp.isfinite(self.mean())


def _log_moment_ratio(t: Array) -> Array:
    """log(E z^2 / (E z)^2) at shape 1 / t. For small t its power series avoids cancellation."""
    from scipy.special import zeta  # Imported here because it is slow to load.

    small = at_most(t, 0.1)
    series = [(-1) ** n * float(zeta(n)) * (2**n - 2) / n for n in range(2, 24)]
    return jnp.where(
        t < 0.1, small**2 * polynomial(series, small), _log_factorial(2 * t) - 2 * _log_factorial(t)
    )


def _unit_mean_weibull(variation: Array) -> Pair:
    """Newton's method in logarithms, where the slope lies between 1 and 2."""
    target = jnp.log(jnp.log1p(variation**2))

    def improve(_: Array, log_t: Array) -> Array:
        value, slope = jax.jvp(
            lambda x: jnp.log(_log_moment_ratio(jnp.exp(x))), (log_t,), (jnp.ones_like(log_t),)
        )
        return log_t + (target - value) / slope

    t = jnp.exp(jax.lax.fori_loop(0, 7, improve, target / 2))
    return 1 / t, jnp.exp(-_log_factorial(t))
