"""Neighbours and order among floats."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def just_below(values: Array) -> Array:
    """The next float down, so that `sf(just_below(t))` is `P(c >= t)`. It has no derivative."""
    values, least = jax.lax.stop_gradient(values), 8 * jnp.finfo(values.dtype).tiny
    return jnp.minimum(
        float_of_rank(float_rank(jnp.maximum(values, jnp.finfo(values.dtype).min)) - 1), values - least
    )


def _mirrored(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def float_rank(values: Array) -> Array:
    """Integers in the order of the floats, consecutive for neighbours."""
    return _mirrored(jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}")))


def float_of_rank(ranks: Array) -> Array:
    return jax.lax.bitcast_convert_type(_mirrored(ranks), jnp.dtype(f"float{8 * ranks.dtype.itemsize}"))


def middle_float(low: Array, high: Array) -> Array:
    """The float with as many floats between it and `low` as between it and `high`, rounded down."""
    first, last = float_rank(low), float_rank(high)
    return float_of_rank((first & last) + ((first ^ last) >> 1))


def sorted_floats(values: Array) -> Array:
    """`jnp.sort`, with no derivative. XLA sorts integers several times faster, so this sorts the ranks."""
    ranks = float_rank(values)
    ranks = jnp.where(jnp.isnan(values), jnp.iinfo(ranks.dtype).max, ranks)
    return float_of_rank(jax.lax.sort(ranks, is_stable=False))


def power_of_two(values: Array) -> Array:
    """The greatest power of two that is at most each positive value. Scaling by it is exact."""
    digits = jnp.finfo(values.dtype).nmant
    return float_of_rank(float_rank(values) >> digits << digits)


def exact_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """The rounded sum, and what the rounding lost (Knuth)."""
    rounded = first + second
    part = rounded - first
    return rounded, (first - (rounded - part)) + (second - part)


def expansion_plus(parts: tuple[Array, ...], term: Array) -> tuple[tuple[Array, ...], Array]:
    """A number held as a sum of floats, largest first, plus `term`; and what that many floats cannot hold."""
    sums = []
    for part in parts:
        rounded, term = exact_sum(part, term)
        sums.append(rounded)
    # After a cancellation the smaller parts move up.
    for index in range(len(sums) - 1):
        sums[index : index + 2] = exact_sum(*sums[index : index + 2])
    return tuple(sums), term


def expansion_over(parts: tuple[Array, ...], divisor: Array) -> tuple[Array, Array]:
    """A sum of floats over `divisor`: the nearest float, and what is left, to that one's own precision."""
    digits = jnp.finfo(divisor.dtype).nmant // 2 + 1

    def halves(values: Array) -> tuple[Array, Array]:
        leading = jnp.sign(values) * float_of_rank(float_rank(jnp.abs(values)) >> digits << digits)
        return leading, values - leading

    def remainder(quotient: Array) -> Array:
        """Products of halves are exact (Dekker)."""
        (a, b), (c, d) = halves(quotient), halves(divisor)
        return sum(expansion_plus(parts[1:], parts[0] - a * c - a * d - b * c - b * d)[0][::-1]) / divisor

    quotient = parts[0] / divisor
    quotient += remainder(quotient)
    return quotient, remainder(quotient)
