"""The mathematics behind a marginal, apart from its parameters, shape and arithmetic."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._special.elementary import log_or_minus_infinity

MASK = -1e29
"""A law wholly at or below this stands for an option that is absent."""

Pair = tuple[Array, Array]


class Law(eqx.Module):
    """Each method is the `Marginal` method of that name, on arrays of one float type, under a trace."""

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def probabilities(self, t: Array) -> Pair:
        """P(c <= t) and P(c > t). The compiler drops the one that is not used."""

    def log_sf(self, t: Array) -> Array:
        cdf, sf = self.probabilities(t)
        return jnp.where(cdf < sf, jnp.log1p(-jnp.where(cdf < sf, cdf, 0.0)), log_or_minus_infinity(sf))

    @abstractmethod
    def pdf(self, t: Array) -> Array: ...

    def log_pdf(self, t: Array) -> Array:
        return log_or_minus_infinity(self.pdf(t))

    @abstractmethod
    def quantile(self, p: Array, q: Array) -> Array: ...

    @abstractmethod
    def stop_loss(self, t: Array) -> Array: ...

    @abstractmethod
    def tail(self, u: Array) -> Array: ...

    @abstractmethod
    def atoms(self) -> Pair: ...

    @abstractmethod
    def diffuse_mass(self) -> Array: ...

    @abstractmethod
    def diffuse_quantile(self, p: Array, q: Array) -> Pair: ...
