"""The beta family, and the PERT family that stretches it over three-point estimates."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from ..._numerics.arguments import POSITIVE, require
from ..._numerics.arrays import Numbers, as_numbers, concrete
from .._compiled import compiled
from .._laws.law import Pair
from .._laws.placed import Placed
from .._laws.standard import Standard
from .._marginal import Marginal, stretched
from .._special.elementary import exp_remainder, is_double
from .._special.stirling import log_stirling_ratio
from .family import Family
from .interval import ThreePointFamily
from .log_concave import LogConcave, count_down, log_ratio
from .moments import checked_moments, may_be_zero
from .symmetric import StandardLogistic

_LOGISTIC = StandardLogistic()


class StandardBeta(LogConcave):
    """The coordinate is y = logit(z) - log(a / b)."""

    a: Array
    b: Array

    def _logit(self, y: Array) -> Array:
        return y + jnp.log(self.a / self.b)

    def _shares(self, y: Array) -> Pair:
        """z and 1 - z."""
        return _LOGISTIC.probabilities(self._logit(y))

    def _log_peak(self) -> Array:
        of_a, of_b, of_sum = log_stirling_ratio(jnp.stack([self.a, self.b, self.a + self.b]))
        return of_a + of_b - of_sum + jnp.log(self.a * self._complement())

    def _complement(self) -> Array:
        return self.b / (self.a + self.b)

    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    def coordinate(self, z: Array) -> Array:
        return jnp.log(z) - jnp.log1p(-z) - jnp.log(self.a / self.b)

    def point(self, y: Array) -> Pair:
        return self._shares(y)[0], _LOGISTIC.log_pdf(self._logit(y))

    def log_density(self, y: Array) -> Array:
        return self._log_peak() + _log_density_from_peak(self.a, self.b, y)

    def score(self, y: Array) -> Array:
        z, rest = self._shares(y)
        return self.a * rest - self.b * z

    def drop(self, y: Array, step: Array) -> Array:
        z, rest = self._shares(y)
        step, shape = jnp.where(z < rest, step, -step), jnp.where(z < rest, self.a, self.b)
        return (self.a + self.b) * jnp.log1p(jnp.where(z < rest, z, rest) * jnp.expm1(step)) - shape * step

    def side(self, y: Array) -> Pair:
        lower = y < jnp.log1p(1 / self.a) - jnp.log1p(1 / self.b)
        return lower, jnp.where(lower, self.a, self.b)

    def inverse_shapes(self) -> Pair:
        return 1 / self.a, 1 / self.b

    def fraction(self, y: Array, wanted: Array) -> Array:
        lower, a = self.side(y)
        b, z = jnp.where(lower, self.b, self.a), jnp.where(lower, *self._shares(y))

        def two_levels(k: Array, rest: Array) -> Array:
            n = a + 2 * k
            even = k * (b - k) * z / ((n - 1) * n * (1 + rest))
            return -(a + (k - 1)) * (a + b + (k - 1)) * z / ((a + 2 * (k - 1)) * (n - 1) * (1 + even))

        depth = jnp.minimum(9 + 6.5 * jnp.sqrt(jnp.maximum(self.a, self.b)), 100.0)
        depth = depth if is_double(y) else depth / 2.5
        return -jnp.log1p(count_down(two_levels, depth, wanted, jnp.zeros_like(y)))

    def bracket(self, log_p: Array, log_q: Array) -> Pair:
        """The density of y lies below both of its exponential asymptotes."""
        a, b = self.a, self.b
        offset = self._log_peak() + a * jnp.log1p(b / a) + b * jnp.log1p(a / b)
        low, high = (log_p + jnp.log(a) - offset) / a, (offset - log_q - jnp.log(b)) / b
        return low - jnp.log(a / b), high - jnp.log(a / b)

    def losses(self, z: Array) -> Pair:
        y = self.coordinate(z)
        (lower, shape), ratio, gap = self.side(y), log_ratio(self, y), z - self.mean()
        share = jnp.where(lower, z, 1 - z) * jnp.exp(ratio) / shape - jnp.expm1(ratio) / (self.a + self.b)
        near = jnp.exp(self.log_density(y)) * share
        return jnp.where(lower, near, near + gap), jnp.where(lower, near - gap, near)

    def split_at(self, p: Array, q: Array) -> tuple[Array, Array, Array]:
        y = self.quantile_coordinate(p, q)
        surplus = jnp.exp(self.log_density(y)) / (self.a + self.b)
        head = jnp.where(self.side(y)[0], surplus * jnp.expm1(log_ratio(self, y)), self.mean() * p - surplus)
        return self.point(y)[0], head, self.mean() * q + surplus


@custom_jvp
def _log_density_from_peak(a: Array, b: Array, y: Array) -> Array:
    mean, complement = a / (a + b), b / (a + b)
    gain_z, gain_rest = _log_gains(a, b, y)
    # Near the mode the two gains cancel, by as much as the shapes are large.
    spread = complement * exp_remainder(-mean * y) + mean * exp_remainder(complement * y)
    return jnp.where(jnp.abs(y) < 1, -(a + b) * jnp.log1p(spread), a * gain_z + b * gain_rest)


def _log_gains(a: Array, b: Array, y: Array) -> Pair:
    """How much log z and log(1 - z) exceed their values at the mode."""
    log_z, log_rest = _LOGISTIC.log_probabilities(y + jnp.log(a / b))
    return log_z + jnp.log1p(b / a), log_rest + jnp.log1p(a / b)


@_log_density_from_peak.defjvp
@standard_modes
def _log_density_from_peak_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Pair:
    (a, b, y), (da, db, dy) = primals, tangents
    gain_z, gain_rest = _log_gains(a, b, y)
    d_logit = dy + da / a - db / b
    return _log_density_from_peak(a, b, y), gain_z * da + gain_rest * db + StandardBeta(a, b).score(
        y
    ) * d_logit


class Beta(Family):
    """The law on [0, 1] with density proportional to t^(a - 1) (1 - t)^(b - 1)."""

    a: Array
    b: Array
    _domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def __init__(self, a: Numbers, b: Numbers):
        self._set_parameters(a, b)

    @classmethod
    def from_moments(cls, mean: Numbers, std: Numbers) -> Marginal:
        """The beta law with this mean and standard deviation. It needs std^2 < mean (1 - mean)."""
        a, b, factor, shift = _matched_beta(*checked_moments("Beta", mean, std))
        m, s = concrete(as_numbers(mean)), concrete(as_numbers(std))
        if m is not None and s is not None:
            possible = np.where(s == 0, m <= 1, s * s < m * (1 - m))
            require(
                possible, "std^2 must be below mean * (1 - mean)", owner="Beta.from_moments", mean=m, std=s
            )
        return stretched(cls(a, b), factor) + shift if may_be_zero(std) else cls(a, b)

    def _law(self) -> Placed:
        return Placed(jnp.zeros_like(self.a), jnp.ones_like(self.a), StandardBeta(self.a, self.b))


@compiled
def _matched_beta(mean: Array, variation: Array) -> tuple[Array, Array, Array, Array]:
    """The shapes; and the factor and the shift that make a point mass where there is no variation."""
    point = variation == 0
    inner = jnp.where(point, 0.5, mean)
    total = (1 - inner) / (inner * jnp.where(point, 0.5, variation) ** 2) - 1
    factor = jnp.where(point, 0.0, jnp.ones_like(mean))
    return inner * total, (1 - inner) * total, factor, jnp.where(point, mean, 0.0)


class StandardPert(StandardBeta):
    def has_small_shapes(self) -> bool:
        return True


class Pert(ThreePointFamily):
    """The beta law on [low, high] with this mode, and with mean (low + 4 mode + high) / 6."""

    def __init__(self, low: Numbers, mode: Numbers, high: Numbers):
        self._set_points(low, mode, high)

    def _standard(self, *fractions: Array) -> Standard:
        (mode,) = fractions
        return StandardPert(1 + 4 * mode, 5 - 4 * mode)
