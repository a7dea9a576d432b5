"""The logistic, Laplace and Scarf families."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._jax import custom_jvp
from ..._numerics.arguments import NON_NEGATIVE, NUMBER
from ..._numerics.arrays import Numbers
from .._laws.law import Pair
from .._laws.standard import Standard, Symmetric
from .._special.elementary import reciprocal, small_log, tiny
from .family import SymmetricFamily


def _fold(z: Array) -> Pair:
    """(z >= 0, |z|). Formulas branch on the first, so that derivatives at 0 all come from one side."""
    return z >= 0, jnp.where(z >= 0, z, -z)


@custom_jvp
def _logistic_sf(z: Array) -> Array:
    odds = jnp.exp(-jnp.abs(z))
    return jnp.where(z >= 0, odds, 1.0) / (1 + odds)


@custom_jvp
def _logistic_stop_loss(z: Array) -> Array:
    return jnp.log1p(jnp.exp(-jnp.abs(z))) + jnp.maximum(-z, 0.0)


_logistic_sf.defjvps(lambda dz, sf, z: -sf * _logistic_sf(-z) * dz)
_logistic_stop_loss.defjvps(lambda dz, _, z: -_logistic_sf(z) * dz)


class StandardLogistic(Symmetric):
    def sf(self, z: Array) -> Array:
        return _logistic_sf(z)

    def log_sf(self, z: Array) -> Array:
        return -_logistic_stop_loss(-z)

    def pdf(self, z: Array) -> Array:
        return self.sf(z) * self.sf(-z)

    def log_pdf(self, z: Array) -> Array:
        return self.log_sf(z) + self.log_sf(-z)

    def stop_loss(self, z: Array) -> Array:
        return _logistic_stop_loss(z)

    def inverse(self, p: Array, q: Array) -> Pair:
        log_p, log_q = small_log(p), small_log(q)
        return log_p - log_q, -log_p - log_q

    def tail(self, p: Array, q: Array, z: Array) -> Array:
        smaller = jnp.where(p < q, p, q)
        return -smaller * small_log(smaller) - (1 - smaller) * jnp.log1p(-smaller)


class Logistic(SymmetricFamily):
    """The law with P(c > t) = 1 / (1 + exp((t - loc) / scale))."""

    _domains: ClassVar = {"loc": NUMBER, "scale": NON_NEGATIVE}

    def __init__(self, loc: Numbers, scale: Numbers):
        self._set_parameters(loc, scale)

    def _standard(self) -> Standard:
        return StandardLogistic()


class StandardLaplace(Symmetric):
    def sf(self, z: Array) -> Array:
        smaller = self.pdf(z)
        return jnp.where(z >= 0, smaller, 1 - smaller)

    def log_sf(self, z: Array) -> Array:
        return jnp.where(z >= 0, self.log_pdf(z), jnp.log1p(-self.pdf(z)))

    def pdf(self, z: Array) -> Array:
        return 0.5 * jnp.exp(-_fold(z)[1])

    def log_pdf(self, z: Array) -> Array:
        return -_fold(z)[1] - math.log(2)

    def stop_loss(self, z: Array) -> Array:
        return self.pdf(z) - jnp.where(z >= 0, 0.0, z)

    def inverse(self, p: Array, q: Array) -> Pair:
        size = -small_log(2 * jnp.where(p < q, p, q))
        return jnp.where(p < q, -size, size), size + math.log(2)

    def tail(self, p: Array, q: Array, z: Array) -> Array:
        return jnp.where(p < q, p * (1 - z), q * (1 + z))


class Laplace(SymmetricFamily):
    """The law with density exp(-|t - loc| / scale) / (2 scale)."""

    _domains: ClassVar = {"loc": NUMBER, "scale": NON_NEGATIVE}

    def __init__(self, loc: Numbers, scale: Numbers):
        self._set_parameters(loc, scale)

    def _standard(self) -> Standard:
        return StandardLaplace()


class StandardScarf(Symmetric):
    def _folded(self, z: Array) -> tuple[Array, Array, Array]:
        """(z >= 0, the stop-loss at |z|, 1 / sqrt(1 + z^2))."""
        upper, size = _fold(z)
        root = jnp.sqrt(1 + z * z)
        return upper, 0.5 / (root + size), 1 / root

    def reach(self, z: Array) -> float:
        return tiny(z) ** -0.45

    def sf(self, z: Array) -> Array:
        upper, loss, inverse_root = self._folded(z)
        return jnp.where(upper, loss * inverse_root, 1 - loss * inverse_root)

    def log_sf(self, z: Array) -> Array:
        upper, size = _fold(z)
        root = jnp.sqrt(1 + z * z)
        log_smaller = -jnp.log(2 * root) - jnp.log(root + size)
        return jnp.where(upper, log_smaller, jnp.log1p(-jnp.exp(log_smaller)))

    def pdf(self, z: Array) -> Array:
        return 0.5 * self._folded(z)[2] ** 3

    def log_pdf(self, z: Array) -> Array:
        return -1.5 * jnp.log1p(z * z) - math.log(2)

    def stop_loss(self, z: Array) -> Array:
        upper, loss, _ = self._folded(z)
        return loss - jnp.where(upper, 0.0, z)

    def inverse(self, p: Array, q: Array) -> Pair:
        z = 0.5 * (p - q) * reciprocal(jnp.sqrt(p * q))
        return z, -1.5 * small_log(p * q) - math.log(4)

    def tail(self, p: Array, q: Array, z: Array) -> Array:
        return jnp.sqrt(p * q)


class Scarf(SymmetricFamily):
    """The law whose stop-loss is the largest of any law with this mean and standard deviation.

    The stop-loss is ((mean - t) + sqrt(std^2 + (mean - t)^2)) / 2, so on a 0/1 set the bound is the marginal
    moment bound. The law's own variance is infinite. The fields `loc` and `scale` hold the two moments.
    """

    _domains: ClassVar = {"mean": NUMBER, "std": NON_NEGATIVE}

    def __init__(self, mean: Numbers, std: Numbers):
        self._set_parameters(mean, std)

    def _standard(self) -> Standard:
        return StandardScarf()
