"""The gamma family."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, POSITIVE
from ..._numerics.arrays import Numbers
from .._laws.law import Pair
from .._laws.standard import Standard
from .._marginal import Marginal
from .._special.elementary import exp_remainder, is_double, tiny
from .._special.stirling import log_stirling_ratio
from .family import ScaleFamily
from .log_concave import LogConcave, count_down, log_ratio
from .moments import match_moments


class StandardGamma(LogConcave):
    """The coordinate is y = log(z / a)."""

    a: Array

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def reach(self, z: Array) -> Array:
        return tiny(z) ** -0.25 + 4 * self.a

    def inner_point(self) -> Array:
        return self.a

    def mean(self) -> Array:
        return self.a

    def coordinate(self, z: Array) -> Array:
        return jnp.log(jnp.maximum(z / self.a, tiny(z)))

    def point(self, y: Array) -> Pair:
        return self.a * jnp.exp(y), y + jnp.log(self.a)

    def log_density(self, y: Array) -> Array:
        return log_stirling_ratio(self.a) + jnp.log(self.a) - self.a * exp_remainder(y)

    def score(self, y: Array) -> Array:
        return -self.a * jnp.expm1(y)

    def drop(self, y: Array, step: Array) -> Array:
        return self.point(y)[0] * (jnp.expm1(step) - step) - self.score(y) * step

    def side(self, y: Array) -> Pair:
        # Near 0 the upper tail's continued fraction converges too slowly.
        return -self.score(y) < jnp.maximum(1.0, (3.0 if is_double(y) else 1.0) - self.a), self.a

    def inverse_shapes(self) -> tuple[Array, float]:
        return 1 / self.a, 0.0

    def fraction(self, y: Array, wanted: Array) -> Array:
        a, z, (lower, _) = self.a, self.point(y)[0], self.side(y)

        def two_levels(k: Array, rest: Array) -> Array:
            # The lower tail's power series and the upper tail's fraction, both from the far end.
            for n in (2 * k, 2 * k - 1):
                numerator = jnp.where(lower, z * (1 + rest), n * (a - n))
                rest = numerator / jnp.where(lower, a + n, z + (2 * n + 1) - a + rest)
            return rest

        depth = 17 + 0.55 * a if is_double(y) else 10 + 0.3 * a
        rest = count_down(two_levels, depth, wanted, jnp.zeros_like(y))
        return jnp.where(lower, jnp.log1p(rest), jnp.log(a / (z + 1 - a + rest)))

    def bracket(self, log_p: Array, log_q: Array) -> Pair:
        """From the first term of the power series, and from Chernoff's bound."""
        excess = -log_q / self.a
        return (log_p - log_stirling_ratio(self.a)) / self.a - 1, jnp.log1p(excess + jnp.sqrt(2 * excess))

    def losses(self, z: Array) -> Pair:
        y = self.coordinate(z)
        (lower, _), ratio, gap = self.side(y), log_ratio(self, y), z - self.a
        share = jnp.where(lower, jnp.exp(y + ratio) - jnp.expm1(ratio), 1 - jnp.expm1(y) * jnp.exp(ratio))
        near = jnp.exp(self.log_density(y)) * share
        return jnp.where(lower, near, near + gap), jnp.where(lower, near - gap, near)

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        y = self.quantile_coordinate(p, q)
        density = jnp.exp(self.log_density(y))
        head = jnp.where(self.side(y)[0], density * jnp.expm1(log_ratio(self, y)), self.a * p - density)
        return self.point(y)[0], head, self.a * q + density


class Gamma(ScaleFamily):
    """The gamma law, with mean `shape * scale`. The field `concentration` holds `shape`."""

    concentration: Array
    scale: Array
    _domains: ClassVar = {"shape": POSITIVE, "scale": NON_NEGATIVE}

    def __init__(self, shape: Numbers, scale: Numbers):
        self._set_parameters(shape, scale)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Marginal:
        """The gamma law with this mean and standard deviation."""
        return match_moments(cls, _unit_mean_gamma, mean, std)

    def _standard(self) -> Standard:
        return StandardGamma(self.concentration)


def _unit_mean_gamma(variation: Array) -> Pair:
    return variation**-2, variation**2
