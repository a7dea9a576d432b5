"""The exponential family, and the Pareto family, whose logarithm is exponential."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._numerics.arguments import NON_NEGATIVE, Domain
from ..._numerics.arrays import Numbers
from .._laws.law import Pair
from .._laws.standard import Standard
from .._marginal import Marginal
from .._special.elementary import exp_remainder, log_one_minus_exp, log_probability, one_minus_exp, tiny
from .family import ScaleFamily
from .moments import match_moments


class StandardExponential(Standard):
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def includes_lower_end(self) -> bool:
        return True

    def mean(self) -> float:
        return 1.0

    def probabilities(self, z: Array) -> Pair:
        return one_minus_exp(-z), jnp.exp(-z)

    def log_probabilities(self, z: Array) -> Pair:
        return jnp.where(z <= 0, -jnp.inf, log_one_minus_exp(-jnp.where(z <= 0, 1.0, z))), -z

    def log_pdf(self, z: Array) -> Array:
        return -z

    def losses(self, z: Array) -> Pair:
        return exp_remainder(-z), jnp.exp(-z)

    def inverse(self, p: Array, q: Array) -> Pair:
        z = -log_probability(q, p)
        return z, z

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        return p * z - exp_remainder(-z), q * (1 + z)


class Exponential(ScaleFamily):
    """The exponential law with mean `scale`."""

    scale: Array
    _domains: ClassVar = {"scale": NON_NEGATIVE}

    def __init__(self, scale: Numbers):
        self._set_parameters(scale)

    def _standard(self) -> Standard:
        return StandardExponential()

    def _exponential(self) -> Pair:
        return jnp.zeros_like(self.scale), self.scale


class StandardPareto(Standard):
    index: Array

    def support(self) -> tuple[float, float]:
        return 1.0, math.inf

    def inner_point(self) -> float:
        return 2.0

    def includes_lower_end(self) -> bool:
        return True

    def reach(self, z: Array) -> float:
        return tiny(z) ** -0.9

    def mean(self) -> Array:
        return jnp.where(self.index <= 1, jnp.inf, self.index / (self.index - 1))

    def probabilities(self, z: Array) -> Pair:
        return StandardExponential().probabilities(self.index * jnp.log(z))

    def log_probabilities(self, z: Array) -> Pair:
        return StandardExponential().log_probabilities(self.index * jnp.log(z))

    def log_pdf(self, z: Array) -> Array:
        return jnp.log(self.index) - (self.index + 1) * jnp.log(z)

    def losses(self, z: Array) -> Pair:
        log_z, decay = jnp.log(z), self.index - 1
        return exp_remainder(log_z) + exp_remainder(-decay * log_z) / decay, jnp.exp(-decay * log_z) / decay

    def inverse(self, p: Array, q: Array) -> Pair:
        log_z = -log_probability(q, p) / self.index
        return jnp.exp(log_z), (self.index + 1) * log_z - jnp.log(self.index)

    def integrals(self, p: Array, q: Array, z: Array) -> Pair:
        log_share = log_probability(q, p) * (1 - 1 / self.index)
        return self.mean() * one_minus_exp(log_share), self.mean() * jnp.exp(log_share)


class Pareto(ScaleFamily):
    """The law with P(c > t) = (scale / t)^shape for t >= scale. The field `concentration` holds `shape`."""

    concentration: Array
    scale: Array
    _domains: ClassVar = {
        "shape": Domain(
            lambda a: (a > 1) & (a < math.inf), "finite and above 1, or the law has no finite mean"
        ),
        "scale": NON_NEGATIVE,
    }

    def __init__(self, shape: Numbers, scale: Numbers):
        self._set_parameters(shape, scale)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Marginal:
        """The Pareto law with this mean and standard deviation."""
        return match_moments(cls, _unit_mean_pareto, mean, std)

    def _standard(self) -> Standard:
        return StandardPareto(self.concentration)


def _unit_mean_pareto(variation: Array) -> Pair:
    shape = 1 + jnp.sqrt(1 + variation**2) / variation
    return shape, 1 - 1 / shape
