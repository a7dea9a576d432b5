"""The log-gamma function less its leading terms, which `gammaln` would lose to cancellation."""

import math

import jax.numpy as jnp
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from .elementary import polynomial

# Stirling's series is accurate to rounding from 10 on, so it is used at a + 10 and stepped back.
_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


@custom_jvp
def log_stirling_ratio(a: Array) -> Array:
    """log(a^a exp(-a) / Gamma(a + 1))."""
    inverse = 1 / (a + 10)
    steps = math.prod((a + k) * inverse for k in range(1, 10))
    correction = inverse * polynomial(_SERIES, inverse * inverse)
    return 10 - a * jnp.log1p(10 / a) + jnp.log(steps * jnp.sqrt(inverse / (2 * math.pi))) - correction


@standard_modes
def _derivative(a: Array) -> Array:
    """Written out, since differentiating the product above makes a graph that is slow to compile."""
    inverse = 1 / (a + 10)
    steps = (1 / (a[..., None] + jnp.arange(1, 10, dtype=a.dtype))).sum(-1)
    correction = polynomial([(2 * k + 1) * term for k, term in enumerate(_SERIES)], inverse * inverse)
    return steps - jnp.log1p(10 / a) + inverse * (0.5 + inverse * correction)


log_stirling_ratio.defjvps(lambda da, _, a: _derivative(a) * da)
