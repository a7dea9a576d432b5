"""Each continuous family beside SciPy's version of it, and beside its distribution function in mpmath."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
from scipy import stats

from mdmjax import marginals as m


class Lomax(m.Marginal):
    """A user's family that gives only what it must."""

    index: jax.Array
    scale: jax.Array

    def mean(self):
        return self.scale / (self.index - 1)

    def sf(self, t):
        return (1 + jnp.maximum(t, 0) / self.scale) ** -self.index

    def quantile(self, p):
        return self.scale * jnp.expm1(-jnp.log1p(-p) / self.index)

    def stop_loss(self, t):
        return self.sf(t) * (self.scale + jnp.maximum(t, 0)) / (self.index - 1) - jnp.minimum(t, 0)


class Case(NamedTuple):
    build: Callable
    parameters: tuple
    scipy: object
    cdf: Callable
    point_mass: tuple | None = None
    """Parameters at which the law has no spread."""


def _gamma_cdf(t, a, scale):
    return (
        1 - mp.gammainc(a, t / scale, mp.inf, regularized=True)
        if t > a * scale
        else mp.gammainc(a, 0, t / scale, regularized=True)
    )


def _triangular_cdf(t, low, mode, high):
    if t < mode:
        return (t - low) ** 2 / ((high - low) * (mode - low))
    return 1 - (high - t) ** 2 / ((high - low) * (high - mode))


def _pert_cdf(t, low, mode, high):
    a = 1 + 4 * (mode - low) / (high - low)
    return mp.betainc(a, 6 - a, 0, (t - low) / (high - low), regularized=True)


def _scarf_cdf(t, mean, std):
    root = mp.hypot(std, t - mean)
    smaller = std**2 / (2 * root * (root + abs(t - mean)))
    return smaller if t < mean else 1 - smaller


CASES = {
    "Normal": Case(m.Normal, (0.5, 2.0), stats.norm(0.5, 2), mp.ncdf, (0.5, 0.0)),
    "LogNormal": Case(
        m.LogNormal,
        (0.5, 0.75),
        stats.lognorm(0.75, scale=float(mp.exp(0.5))),
        lambda t, mu, sigma: mp.ncdf(mp.log(t), mu, sigma),
        (0.5, 0.0),
    ),
    "Gamma": Case(m.Gamma, (3.0, 0.5), stats.gamma(3, scale=0.5), _gamma_cdf, (3.0, 0.0)),
    "Exponential": Case(m.Exponential, (2.0,), stats.expon(scale=2), lambda t, s: -mp.expm1(-t / s), (0.0,)),
    "Uniform": Case(
        m.Uniform, (0.0, 2.0), stats.uniform(0, 2), lambda t, a, b: (t - a) / (b - a), (1.0, 1.0)
    ),
    "Logistic": Case(
        m.Logistic,
        (0.5, 2.0),
        stats.logistic(0.5, 2),
        lambda t, a, s: 1 / (1 + mp.exp((a - t) / s)),
        (0.5, 0.0),
    ),
    "Gumbel": Case(
        m.Gumbel, (0.5, 2.0), stats.gumbel_r(0.5, 2), lambda t, a, s: mp.exp(-mp.exp((a - t) / s)), (0.5, 0.0)
    ),
    "Laplace": Case(
        m.Laplace,
        (0.5, 2.0),
        stats.laplace(0.5, 2),
        lambda t, a, s: mp.exp((t - a) / s) / 2 if t < a else 1 - mp.exp((a - t) / s) / 2,
        (0.5, 0.0),
    ),
    "Weibull": Case(
        m.Weibull,
        (1.5, 2.0),
        stats.weibull_min(1.5, scale=2),
        lambda t, k, s: -mp.expm1(-((t / s) ** k)),
        (1.5, 0.0),
    ),
    "Pareto": Case(
        m.Pareto, (2.5, 2.0), stats.pareto(2.5, scale=2), lambda t, a, s: 1 - (s / t) ** a, (2.5, 0.0)
    ),
    "Triangular": Case(
        m.Triangular, (0.0, 1.0, 4.0), stats.triang(0.25, 0, 4), _triangular_cdf, (1.0, 1.0, 1.0)
    ),
    "Beta": Case(
        m.Beta, (2.0, 3.5), stats.beta(2, 3.5), lambda t, a, b: mp.betainc(a, b, 0, t, regularized=True)
    ),
    "Pert": Case(m.Pert, (0.0, 1.0, 4.0), stats.beta(2, 4, 0, 4), _pert_cdf, (1.0, 1.0, 1.0)),
    "Scarf": Case(
        m.Scarf,
        (0.5, 2.0),
        stats.t(2, 0.5, 2**0.5),
        _scarf_cdf,
        (0.5, 0.0),
    ),
    "Lomax": Case(Lomax, (2.5, 2.0), stats.lomax(2.5, scale=2), lambda t, a, s: 1 - (1 + t / s) ** -a),
}
