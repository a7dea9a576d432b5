"""Tails and quantiles of the gamma and beta laws, with derivatives of any order in their shapes.

JAX's incomplete gamma and beta functions have no inverse and lack those derivatives. Both laws have a
log-concave density in a coordinate y (the log or the logit, with the mode at 0). A tail is that density
times a ratio, which comes from a continued fraction for small shapes and from quadrature for large ones.
"""

from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from .._laws.law import Pair
from .._laws.standard import Real, Standard
from .._special import normal
from .._special.derivatives import elementwise_tangent, moves, sparse_jvp
from .._special.elementary import epsilon, is_double, log_one_minus_exp, log_probability, small_log

_LARGE_SHAPE = 20.0
_MAX_NEWTON_STEPS = 100


class LogConcave(Standard):
    @abstractmethod
    def coordinate(self, z: Array) -> Array: ...

    @abstractmethod
    def point(self, y: Array) -> Pair:
        """z, and log(dz/dy)."""

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """The log of the density of y."""

    @abstractmethod
    def score(self, y: Array) -> Array:
        """The derivative of `log_density`."""

    @abstractmethod
    def drop(self, y: Array, step: Array) -> Array:
        """log_density(y) - log_density(y + step), without cancellation."""

    @abstractmethod
    def side(self, y: Array) -> Pair:
        """Whether the tail to compute is the lower one, and the shape that belongs to that tail."""

    @abstractmethod
    def inverse_shapes(self) -> tuple[Array, Real]:
        """One over the shapes at the lower and the upper end."""

    @abstractmethod
    def fraction(self, y: Array, wanted: Array) -> Array:
        """`log_ratio` by a continued fraction, deep enough for the entries that are wanted."""

    @abstractmethod
    def bracket(self, log_p: Array, log_q: Array) -> Pair:
        """Bounds on the coordinate of the quantile."""

    def has_small_shapes(self) -> bool:
        """Whether it is known at trace time that the quadrature need not be compiled."""
        return False

    def log_tails(self, y: Array) -> Pair:
        lower, shape = self.side(y)
        near = self.log_density(y) + log_ratio(self, y) - jnp.log(shape)
        near = jnp.minimum(near, -(epsilon(y) ** 2))
        far = log_one_minus_exp(near)
        return jnp.where(lower, near, far), jnp.where(lower, far, near)

    def log_probabilities(self, z: Array) -> Pair:
        return self.log_tails(self.coordinate(z))

    def probabilities(self, z: Array) -> Pair:
        log_cdf, log_sf = self.log_probabilities(z)
        return jnp.exp(log_cdf), jnp.exp(log_sf)

    def log_pdf(self, z: Array) -> Array:
        y = self.coordinate(z)
        return self.log_density(y) - self.point(y)[1]

    def quantile_coordinate(self, p: Array, q: Array) -> Array:
        log_level = small_log(jnp.where(p < q, p, q))
        return _root(self, *jnp.broadcast_arrays(log_level, p < q, jax.tree.leaves(self)[0])[:2])

    def inverse(self, p: Array, q: Array) -> Pair:
        y = self.quantile_coordinate(p, q)
        z, log_stretch = self.point(y)
        return z, log_stretch - self.log_density(y)


def count_down(step: Callable[[Array, Array], Array], depth: Array, wanted: Array, start: Array) -> Array:
    """Apply `step(k, state)` for k = n, ..., 1, where n is the greatest depth that is wanted, or 0."""
    n = jnp.ceil(jnp.max(jnp.where(wanted, jax.lax.stop_gradient(depth), 0.0), initial=0.0))
    return jax.lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, step(*s)), (n, start))[1]


def _quadrature(law: LogConcave, y: Array, wanted: Array) -> Array:
    """Gauss-Legendre, over the stretch in which the density falls to below rounding."""
    size, fall = (30, 38.0) if is_double(y) else (14, 18.0)
    nodes, weights = (jnp.asarray(x, y.dtype) for x in np.polynomial.legendre.leggauss(size))
    lower, shape = law.side(y)
    held, held_y = jax.lax.stop_gradient((law, y))
    one = jnp.ones_like(y)
    outward = jnp.where(lower, -one, one)
    score, curvature = jax.jvp(held.score, (held_y,), (one,))
    length = 2 * fall / (jnp.hypot(score, jnp.sqrt(2 * fall * jnp.abs(curvature))) - outward * score)
    length += (fall - held.drop(held_y, outward * length)) / jnp.abs(held.score(held_y + outward * length))

    def add(k: Array, total: Array) -> Array:
        i = k.astype(jnp.int32) - 1
        return total + weights[i] * jnp.exp(-law.drop(y, outward * length * (1 + nodes[i]) / 2))

    return jnp.log(count_down(add, size * one, wanted, jnp.zeros_like(y)) * length / 2 * shape)


@jax.jit
def _evaluate_ratio(arguments: tuple[LogConcave, Array]) -> Array:
    law, y = arguments
    if law.has_small_shapes():
        return law.fraction(y, ~jnp.isnan(y))
    inverse_shape = jnp.maximum(*law.inverse_shapes())
    large = inverse_shape < 1 / _LARGE_SHAPE
    return jnp.where(large, _quadrature(law, y, large), law.fraction(y, inverse_shape >= 1 / _LARGE_SHAPE))


@custom_jvp
def log_ratio(law: LogConcave, y: Array) -> Array:
    """log(shape * tail / density), for the tail and the shape that `law.side(y)` names."""
    return _evaluate_ratio((law, y))


@standard_modes
def _log_ratio_jvp(primals: tuple[LogConcave, Array], tangents: tuple[LogConcave, Array]) -> Pair:
    (law, y), (d_law, dy) = primals, tangents
    ratio = log_ratio(law, y)
    lower, shape = law.side(y)
    terms = [(jnp.where(lower, shape, -shape) * jnp.exp(-ratio) - law.score(y)) * dy] if moves(dy) else []
    if moves(d_law):
        fixed = jax.custom_derivatives.zero_from_primal(y, symbolic_zeros=True)
        terms.append(elementwise_tangent(_evaluate_ratio, (law, y), (d_law, fixed)))
    return ratio, sum(terms[1:], terms[0])


log_ratio.defjvp(_log_ratio_jvp, symbolic_zeros=True)


def _first_guess(law: LogConcave, p: Array, q: Array) -> Array:
    """Wilson and Hilferty's: a power of the variable is nearly normal."""
    lower, upper = law.inverse_shapes()
    score = normal.quantile(p, q) * jnp.sqrt(lower + upper) - (lower - upper) / 3
    power = (lower - upper) / (3 * (lower + upper))
    power = jnp.where(jnp.abs(power) < 1e-3, 1e-3, power)
    return jnp.log1p(jnp.maximum(power * score, -1.0)) / power


@jax.jit
def _find_root(law: LogConcave, log_level: Array, lower: Array) -> Array:
    """Halley's method on the log of the smaller tail. That is concave, so the steps cannot cycle.

    With the exact curvature, and no check of its last step, this is up to 7 times as fast as `root.py`.
    """
    level = jnp.exp(log_level)
    p, q = jnp.where(lower, level, 1 - level), jnp.where(lower, 1 - level, level)
    low, high = law.bracket(log_probability(p, q), log_probability(q, p))
    # Convergence is cubic, so a step this small leaves only rounding error.
    tolerance = 0.5 * epsilon(p) ** (1 / 3) * jnp.minimum(1.0, jnp.sqrt(sum(law.inverse_shapes())))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, active, steps = state
        log_tail = jnp.where(lower, *law.log_tails(y))
        slope = jnp.where(lower, 1.0, -1.0) * jnp.exp(law.log_density(y) - log_tail)
        newton = (log_level - log_tail) / slope
        new = jnp.clip(y + newton / jnp.clip(1 + newton * (law.score(y) - slope) / 2, 0.5, 4.0), low, high)
        moved = jnp.abs(new - y) > tolerance + 4 * epsilon(y) * jnp.abs(y)
        return jnp.where(active, new, y), active & moved, steps + 1

    start = jnp.clip(_first_guess(law, p, q), low, high)
    y, active, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1]) & (state[2] < _MAX_NEWTON_STEPS),
        improve,
        (start, ~jnp.isnan(start), jnp.int32(0)),
    )
    return jnp.where(active, jnp.nan, y)


@custom_jvp
def _root(law: LogConcave, log_level: Array, lower: Array) -> Array:
    return _find_root(law, log_level, lower)


@standard_modes
def _root_jvp(primals: tuple[LogConcave, Array, Array], tangents: tuple[LogConcave, Array, Array]) -> Pair:
    (law, log_level, lower), (d_law, d_level, _) = primals, tangents
    y = _root(law, log_level, lower)
    terms = [d_level] if moves(d_level) else []
    if moves(d_law):
        terms.append(-sparse_jvp(lambda moved: jnp.where(lower, *moved.log_tails(y)), law, d_law)[1])
    inverse_slope = jnp.where(lower, 1.0, -1.0) * jnp.exp(log_level - law.log_density(y))
    return y, inverse_slope * sum(terms[1:], terms[0])


_root.defjvp(_root_jvp, symbolic_zeros=True)
