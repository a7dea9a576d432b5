"""The normal and log-normal families."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from .._arrays import Numbers
from .._domains import NON_NEGATIVE, NUMBER, Domain
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Standard, Symmetric
from .._marginal import Marginal
from .._special.elementary import is_double, polynomial, tiny
from .family import ScaleFamily, SymmetricFamily
from .moments import checked_moments

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _log_pdf(z: Array) -> Array:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def _sf(z: Array) -> Array:
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


def _far_tail(z: Array) -> tuple[Array, Array, Array]:
    """(far, z, 1 - z sf / pdf) by the asymptotic series, with a harmless z where it is not far."""
    start, terms = (10.0, 20) if is_double(z) else (6.0, 10)
    far = z > start
    z = jnp.where(far, z, start)
    w = 1 / (z * z)
    series = [float((-1) ** k * math.prod(range(1, 2 * k + 2, 2))) for k in range(terms)]
    return far, z, w * polynomial(series, w)


@jax.custom_jvp
def _log_sf(z: Array) -> Array:
    far, far_z, deficit = _far_tail(z)
    smaller = _sf(jnp.abs(z))
    upper = jnp.log(jnp.where(far, (1 - deficit) / far_z, smaller)) + jnp.where(far, _log_pdf(z), 0.0)
    return jnp.where(z < 0, jnp.log1p(-smaller), upper)


@_log_sf.defjvp
def _log_sf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (z,), (dz,) = primals, tangents
    log_sf = _log_sf(z)
    far, far_z, deficit = _far_tail(z)
    hazard = jnp.where(far, far_z / (1 - deficit), jnp.exp(jnp.where(far, 0.0, _log_pdf(z) - log_sf)))
    return log_sf, -hazard * dz


@jax.custom_jvp
def _stop_loss(z: Array) -> Array:
    far, _, deficit = _far_tail(z)
    pdf = jnp.exp(_log_pdf(z))
    return jnp.where(far, pdf * deficit, pdf - z * _sf(z))


_stop_loss.defjvps(lambda dz, _, z: -_sf(z) * dz)


@jax.custom_jvp
def _lower_quantile(p: Array) -> Array:
    return ndtri(p)


_lower_quantile.defjvps(lambda dp, z, _: jnp.exp(-_log_pdf(z)) * dp)


def normal_quantile(p: Array, q: Array) -> Array:
    z = _lower_quantile(jnp.where(p < q, p, q))
    return jnp.where(p < q, z, -z)


class StandardNormal(Symmetric):
    def sf(self, z: Array) -> Array:
        return _sf(z)

    def log_sf(self, z: Array) -> Array:
        return _log_sf(z)

    def log_pdf(self, z: Array) -> Array:
        return _log_pdf(z)

    def stop_loss(self, z: Array) -> Array:
        return _stop_loss(z)

    def inverse(self, p: Array, q: Array) -> Pair:
        z = normal_quantile(p, q)
        return z, -_log_pdf(z)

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
        return _log_pdf(n) - sigma * n - jnp.log(sigma)

    def losses(self, z: Array) -> Pair:
        n, sigma = self._score(z)
        return z * _sf(-n) - self.mean() * _sf(sigma - n), self.mean() * _sf(n - sigma) - z * _sf(n)

    def inverse(self, p: Array, q: Array) -> Pair:
        n, point = normal_quantile(p, q), self.sigma == 0
        log_slope = self.sigma * n + jnp.log(jnp.where(point, 1.0, self.sigma)) - _log_pdf(n)
        return jnp.where(point, n, jnp.exp(self.sigma * n)), log_slope

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        n = normal_quantile(p, q)
        limit = jnp.where(self.sigma == 0, jnp.exp(_log_pdf(n)), 0.0)
        return self.mean() * _sf(self.sigma - n) - limit, self.mean() * _sf(n - self.sigma) + limit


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

    def _in_domains(self) -> Array:
        return super()._in_domains() & jnp.isfinite(self.mean())

    def _stretched(self, factor: Array) -> Marginal:
        return self._replace(mu=self.mu + jnp.log(factor))


@jax.jit(inline=True)
def _log_moments(mean: Array, variation: Array) -> Pair:
    variance = jnp.log1p(variation**2)
    sigma = jnp.where(variance == 0, variation, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))
    return jnp.log(mean) - variance / 2, sigma
