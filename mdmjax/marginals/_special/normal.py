"""The standard normal law, in few operations: it sits in the inner loop of most solves.

All of the upper tail follows from the mean excess e(z) = E(Z - z | Z > z), with no cancellation:
sf = pdf / (z + e), and the stop-loss is sf * e. The rational functions are weighted least-squares fits
to mpmath's values, whose relative error is below the float type's rounding.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from ..._jax import custom_jvp
from .elementary import epsilon, is_double, polynomial

_PEAK = 1 / math.sqrt(2 * math.pi)

# Numerators and denominators, lowest power first.
# fmt: off
_SINGLE_EXCESS = (
    (2 * _PEAK, 0.5930296689916942, 0.21807666124725333, 0.044501657095017653, 0.004437861218131042),
    (1.0, 1.1986846286438004, 0.6825910673916371, 0.22693398640435353, 0.044501895110977706,
     0.004437860604655103),
)
_DOUBLE_EXCESS = (
    (2 * _PEAK, 1.14541359077772, 0.8304027657065725, 0.39231508485423455, 0.13234722894496023,
     0.033128318978139386, 0.006219051537065264, 0.0008655086830352641, 8.5838025962295e-05,
     5.527115253142807e-06, 1.7853268665725294e-07),
    (1.0, 1.8909926229076657, 1.7653497229976056, 1.061313490243651, 0.4536108399512298, 0.1442778012608368,
     0.03482617367516436, 0.006389656392517937, 0.0008765629135450198, 8.619509133559028e-05,
     5.5271152531428565e-06, 1.7853268665725289e-07),
)
# |quantile| / w as a function of sqrt(1 + w) - 1, where w = -log(2 p).
_SINGLE_QUANTILE = (
    (1.2533141373155003, 4.152372927917564, 3.9425394124739084, 1.0606835904975551, 0.06938359253226435),
    (1.0, 4.313113973765257, 6.244951431277973, 3.6166444884301407, 0.7998158854303039, 0.049054110796709155),
)
# fmt: on


def log_pdf(z: Array) -> Array:
    return -0.5 * z * z + math.log(_PEAK)


def pdf(z: Array) -> Array:
    return _PEAK * jnp.exp(-0.5 * z * z)


def _upper_tail(z: Array) -> tuple[Array, Array, Array]:
    """The survival function, the mean excess and the stop-loss, at |z|."""
    size = jnp.minimum(jnp.where(z < 0, -z, z), epsilon(z) ** -0.5)
    top, bottom = (polynomial(terms, size) for terms in (_DOUBLE_EXCESS if is_double(z) else _SINGLE_EXCESS))
    density, whole = pdf(z), size * bottom + top
    return density * bottom / whole, top / bottom, density * top / whole


@custom_jvp
def sf(z: Array) -> Array:
    smaller = _upper_tail(z)[0]
    return jnp.where(z < 0, 1 - smaller, smaller)


@custom_jvp
def stop_loss(z: Array) -> Array:
    return _upper_tail(z)[2] - jnp.minimum(z, 0.0)


@custom_jvp
def log_sf(z: Array) -> Array:
    smaller, excess, _ = _upper_tail(z)
    return jnp.where(z < 0, jnp.log1p(-smaller), log_pdf(z) - jnp.log(jnp.abs(z) + excess))


@custom_jvp
def _hazard(z: Array) -> Array:
    smaller, excess, _ = _upper_tail(z)
    return jnp.where(z < 0, pdf(z) / (1 - smaller), z + excess)


def _mean_excess(z: Array) -> Array:
    return jnp.where(z < 0, _hazard(z) - z, _upper_tail(z)[1])


@custom_jvp
def _lower_quantile(p: Array) -> Array:
    if is_double(p):
        return ndtri(p)
    w = -jnp.log(2 * p)
    r = jnp.sqrt(1 + w) - 1
    top, bottom = (polynomial(terms, r) for terms in _SINGLE_QUANTILE)
    return -w * top / bottom


sf.defjvps(lambda dz, _, z: -pdf(z) * dz)
stop_loss.defjvps(lambda dz, _, z: -sf(z) * dz)
log_sf.defjvps(lambda dz, _, z: -_hazard(z) * dz)
_hazard.defjvps(lambda dz, hazard, z: hazard * _mean_excess(z) * dz)
_lower_quantile.defjvps(lambda dp, z, _: jnp.exp(-log_pdf(z)) * dp)


def quantile(p: Array, q: Array) -> Array:
    z = _lower_quantile(jnp.where(p < q, p, q))
    return jnp.where(p < q, z, -z)
