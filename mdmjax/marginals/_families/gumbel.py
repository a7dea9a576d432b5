"""The Gumbel family."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from ..._numerics.arguments import NON_NEGATIVE, NUMBER
from ..._numerics.arrays import Numbers
from .._laws.law import Pair
from .._laws.standard import Standard
from .._special.elementary import (
    bounded_exp,
    is_double,
    log_exponential_cdf,
    log_probability,
    one_minus_exp,
    polynomial,
    small_log,
)
from .family import LocationScaleFamily


class StandardGumbel(Standard):
    def mean(self) -> float:
        return np.euler_gamma

    def probabilities(self, z: Array) -> Pair:
        w = bounded_exp(-z)
        return jnp.exp(-w), one_minus_exp(-w)

    def log_probabilities(self, z: Array) -> Pair:
        return -bounded_exp(-z), log_exponential_cdf(-z)

    def log_pdf(self, z: Array) -> Array:
        w = bounded_exp(-z)
        return -jnp.maximum(z, -w) - w

    def losses(self, z: Array) -> Pair:
        return _losses(z)

    def inverse(self, p: Array, q: Array) -> Pair:
        w = -log_probability(p, q)
        z = -small_log(w)
        return z, z + w


@custom_jvp
def _losses(z: Array) -> Pair:
    """With w = exp(-z), these are the exponential integrals E1(w) and Ein(w)."""
    switch, terms, depth = (4.0, 31, 24) if is_double(z) else (2.0, 14, 10)
    w = bounded_exp(-z)
    near, far = jnp.minimum(w, switch), jnp.maximum(w, switch)
    excess = near * polynomial([(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, terms + 1)], near)
    # The continued fraction of E1, as the ratio of two running values so that it takes one division.
    inverse = 1 / far
    numerator, denominator = jnp.zeros_like(far), jnp.ones_like(far)
    for k in range(depth, 0, -1):
        numerator, denominator = (
            k * k * inverse * inverse * denominator,
            (1 + (2 * k + 1) * inverse) * denominator - numerator,
        )
    shortfall = jnp.exp(-far) * inverse * denominator / ((1 + inverse) * denominator - numerator)
    gap = z - np.euler_gamma
    return jnp.where(w < switch, excess + gap, shortfall), jnp.where(w < switch, excess, shortfall - gap)


@_losses.defjvp
@standard_modes
def _losses_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    cdf, sf = StandardGumbel().probabilities(*primals)
    return _losses(*primals), (cdf * tangents[0], -sf * tangents[0])


class Gumbel(LocationScaleFamily):
    """The law of maxima, with P(c <= t) = exp(-exp(-(t - loc) / scale))."""

    _domains: ClassVar = {"loc": NUMBER, "scale": NON_NEGATIVE}

    def __init__(self, loc: Numbers, scale: Numbers):
        self._set_parameters(loc, scale)

    def _standard(self) -> Standard:
        return StandardGumbel()
