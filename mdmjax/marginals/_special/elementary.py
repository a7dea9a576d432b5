"""Elementary functions whose values and derivatives stay accurate and finite at the extremes."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._jax import custom_jvp


def tiny(x: Array) -> float:
    """The smallest normal float of the type of `x`."""
    return float(jnp.finfo(x.dtype).tiny)


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def is_double(x: Array) -> bool:
    return x.dtype == jnp.float64


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isinf(x), 0.0, x)


def plus(x: Array, shift: Array) -> Array:
    """x + shift, where an infinite shift (a mask) wins over an infinite x."""
    return jnp.where(jnp.isinf(shift), shift, x + shift)


def times(factor: Array, x: Array) -> Array:
    """factor * x, where 0 * inf is 0 and an infinite x has no derivative."""
    unbounded = stop_gradient(factor) * stop_gradient(x)
    return jnp.where(jnp.isinf(x) & (factor != 0), unbounded, factor * finite_or_zero(x))


def frozen_where(frozen: Array, x: Array) -> Array:
    """x, held constant under differentiation where `frozen` is true."""
    return jnp.where(frozen, stop_gradient(x), x)


@custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. JAX's own derivative forms x^-2, which overflows for small x and makes NaN of a zero tangent."""
    return 1 / x


@custom_jvp
def small_log(x: Array) -> Array:
    """log x, for an x that may be so small that its derivative needs `reciprocal`."""
    return jnp.log(x)


reciprocal.defjvps(lambda dx, inverse, _: -(dx * inverse) * inverse)
small_log.defjvps(lambda dx, _, x: dx * reciprocal(x))


def at_most(x: Array, limit: float) -> Array:
    return jnp.where(x > limit, limit, x)


def bounded_exp(x: Array) -> Array:
    """exp(x), cut off where the cube of it, as in a second derivative, would overflow."""
    return jnp.exp(at_most(x, -0.28 * math.log(tiny(x))))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of coefficients[k] x^k, unrolled so that it fuses."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@custom_jvp
def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    near = jnp.abs(x) < 0.25
    small = jnp.where(near, x, 0.0)
    series = polynomial([1 / math.factorial(k) for k in range(2, 14 if is_double(x) else 8)], small)
    return jnp.where(near, small * small * series, jnp.exp(x) - 1 - x)


exp_remainder.defjvps(lambda dx, _, x: jnp.expm1(x) * dx)


@custom_jvp
def one_minus_exp(x: Array) -> Array:
    """1 - exp(x). JAX's own derivative of expm1 rounds to 0 for very negative x."""
    return -jnp.expm1(x)


one_minus_exp.defjvps(lambda dx, _, x: -jnp.exp(x) * dx)


@custom_jvp
def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x < 0."""
    return jnp.where(x > -1, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


log_one_minus_exp.defjvps(lambda dx, value, x: -jnp.exp(x - value) * dx)


def log_exponential_cdf(log_x: Array) -> Array:
    """log(1 - exp(-x)), from log x, which may be far too negative to exponentiate."""
    x = bounded_exp(log_x)
    small = x < epsilon(x) ** 0.25
    return jnp.where(small, log_x - x / 2 + x * x / 24, log_one_minus_exp(-jnp.where(small, 1.0, x)))


def log_probability(p: Array, q: Array) -> Array:
    """log p, given also q = 1 - p."""
    small = p < q
    return jnp.where(small, small_log(jnp.where(small, p, 1.0)), jnp.log1p(-jnp.where(small, 0.0, q)))


def log_or_minus_infinity(x: Array) -> Array:
    """log x, with a zero derivative at x = 0."""
    return jnp.where(x <= 0, -jnp.inf, small_log(jnp.where(x <= 0, 1.0, x)))
