"""The equation of a threshold, `sum_i P(c_i > t) = total`. Laws are on the first axis, and problems behind.

That sum cannot resolve a mass of 1 - 1e-20. So where one law is chosen, the one with the highest median
goes to the other side: only this *favourite* can hold more than half, and both sides are then small together.

    sum over the rivals i of P(c_i > t)  =  P(c_favourite <= t)
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.loops import varying_like
from ..._numerics.floats import float_of_rank, float_rank
from ..._numerics.reductions import highest, summed
from ...marginals import Marginal
from ...marginals._contract import View, map_parameters, prepared, view
from .smoothed import Smoothed

Laws = Marginal | Smoothed
Table = Float[Array, "n *batch"]
Row = Float[Array, "*batch"]
Terms = tuple[Array, Array]  # values, and their slopes in the threshold
Rows = tuple[Laws | Table, Array]  # the laws, and which of them count

_FEW_LAWS = 64
_WIDE_BATCH = 16384


def viewed(laws: Laws) -> View | Smoothed:
    return laws if isinstance(laws, Smoothed) else view(laws)


def recentred(laws: Laws, centre: Row) -> Laws:
    """The laws less `centre`, ready for a loop. For a law near the centre the subtraction is exact."""
    if isinstance(laws, Smoothed):
        return Smoothed(prepared(laws.law - centre), laws.eps)
    return prepared(laws - centre)


def count_of(available: Bool[Array, "n *batch"], like: Array) -> Row:
    return summed(available.astype(like.dtype))


def faint(like: Array) -> float:
    """Below this, a probability or its slope may have lost digits to underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.7


def spread(values: Row, count: int) -> Table:
    """A broadcast along a new first axis. It fuses, and its transpose is a fast sum."""
    return jnp.tensordot(jnp.ones(count, values.dtype), values, 0, precision="highest")


def log_sum(logs: Table) -> Row:
    """Log-sum-exp over the first axis, whose derivatives are 0, not NaN, where the sum is 0."""
    top = highest(jax.lax.stop_gradient(logs))
    empty = top == -jnp.inf
    terms = jnp.exp(logs - jnp.where(empty, 0, top))
    return top + jnp.log(jnp.where(empty, 1, summed(terms)))


def with_slope(function: Callable[[Row], Array], t: Row) -> Terms:
    return jax.jvp(function, (t,), (jnp.ones_like(t),))


def _row_by_row(terms: Callable[..., Terms], rows: Rows, t: Row, join: Callable, neutral: Terms) -> Terms:
    """A row of a wide batch stays in cache, where the whole table would not."""
    mapped, fixed = eqx.partition(rows, lambda leaf: leaf.ndim > 0)

    def add(sums: Terms, row: Rows) -> tuple[Terms, None]:
        return join(sums, terms(*eqx.combine(row, fixed), t)), None

    return jax.lax.scan(add, varying_like(neutral, (rows, t)), mapped)[0]


def _is_wide(rows: Rows, t: Row) -> bool:
    return len(rows[1]) <= _FEW_LAWS and t.size >= _WIDE_BATCH


def total(terms: Callable[..., Terms], rows: Rows, t: Row) -> Terms:
    """The sums over the laws of the masses and slopes `terms(*rows, t)`."""
    if _is_wide(rows, t):
        return _row_by_row(terms, rows, t, partial(jax.tree.map, jnp.add), (jnp.zeros_like(t),) * 2)
    masses, slopes = terms(*rows, t)
    return summed(masses), summed(slopes)


def log_total(terms: Callable[..., Terms], rows: Rows, t: Row) -> Terms:
    """`total`, where the masses and their sum are logarithms."""

    def join(a: Terms, b: Terms) -> Terms:
        both = jnp.logaddexp(a[0], b[0])
        return both, jnp.where(b[0] == -jnp.inf, a[1], a[1] + jnp.exp(b[0] - both) * (b[1] - a[1]))

    if _is_wide(rows, t):
        return _row_by_row(terms, rows, t, join, (jnp.full_like(t, -jnp.inf), jnp.zeros_like(t)))
    logs, slopes = terms(*rows, t)
    whole = log_sum(logs)
    return whole, summed(jnp.exp(logs - jnp.where(whole == -jnp.inf, 0, whole)) * slopes)


def gap_of(rest: Terms, own: Terms) -> Terms:
    """The logarithm of the left side over the right, and its slope."""
    # Where a side is 0, the slope is the one that gives Newton's step for their plain difference.
    both = (rest[0] > 0) & (own[0] > 0)
    rest_size, own_size = (jnp.where(both, side[0], rest[0] + own[0]) for side in (rest, own))
    value = jnp.where(both, jnp.log(rest[0] / own[0]), jnp.sign(rest[0] - own[0]))
    return value, rest[1] / rest_size - own[1] / own_size


def log_gap_of(rest: Terms, own: Terms) -> Terms:
    """`gap_of` from logarithms, relative to their size, as their rounding is."""
    size = 1 - jnp.where(own[0] == -jnp.inf, 0, own[0])
    return jnp.where(rest[0] == own[0], 0, rest[0] - own[0]) / size, (rest[1] - own[1]) / size


class Balance(NamedTuple):
    """The two sides of the equation. Without a favourite all are rivals, and the right side is `total`."""

    laws: Laws
    rivals: Bool[Array, "n *batch"]
    leader: Marginal | None  # the favourite's law
    total: Row

    @classmethod
    def of(cls, laws: Laws, available: Array, favourite: Array | None, total: Array) -> "Balance":
        if favourite is None or isinstance(laws, Smoothed):
            return cls(laws, available, None, total)

        def pick(leaf: Array, trailing: int) -> Array:
            return summed(jnp.where(favourite.reshape(favourite.shape + (1,) * trailing), leaf, 0))

        return cls(laws, available & ~favourite, map_parameters(laws, pick), total)

    def own(self, t: Row) -> Row:
        return self.total + 0 * t if self.leader is None else view(self.leader).cdf(t)

    def log_own(self, t: Row) -> Row:
        assert self.leader is not None
        # One float further, so that the mirrored law counts an atom at t.
        held = jax.lax.stop_gradient(t)
        nudge = jnp.maximum(float_of_rank(float_rank(held) + 1) - held, jnp.finfo(t.dtype).tiny)
        # A GPU has subnormal numbers, from which that would step over an atom at 0.
        nudge = jnp.where(held < 0, jnp.minimum(nudge, -held), nudge)
        return view(-self.leader).log_sf(-(t + nudge))

    def sides(self, t: Row) -> tuple[Terms, Terms]:
        def masses(laws: Laws, rivals: Array, t: Row) -> Terms:
            return with_slope(lambda t: jnp.where(rivals, laws.sf(t), 0), t)

        return total(masses, (self.laws, self.rivals), t), with_slope(self.own, t)

    def log_gap(self, t: Row) -> Terms:
        def logs(laws: Marginal, rivals: Array, t: Row) -> Terms:
            return with_slope(lambda t: jnp.where(rivals, view(laws).log_sf(t), -jnp.inf), t)

        return log_gap_of(log_total(logs, (self.laws, self.rivals), t), with_slope(self.log_own, t))

    def jumps(
        self, low: Row, high: Row, favourite: Array | None, *, tails: bool = False
    ) -> tuple[Table, Row, Row]:
        """Each law's mass between the two points, the rivals' total, and the part of it above `high`."""
        ends = jnp.stack([low, high])
        most, least = jnp.where(self.rivals, jax.vmap(self.laws.sf)(ends), 0)
        below, own = jnp.exp(self.log_own(ends)) if tails else self.own(ends)
        jumps = most - least if favourite is None else jnp.where(favourite, own - below, most - least)
        return jnp.maximum(jumps, 0), own, summed(least)
