"""Sharing a total mass among marginals: the threshold t at which `sum_i P(c_i > t) = total`.

The marginals lie on the first axis. The batch lies behind it, where it vectorizes best.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.floats import just_below, sorted_floats
from ..._numerics.loops import varying_like, while_loop
from ..._numerics.reductions import summed
from ..._numerics.root import bracketed_newton
from ...marginals import Marginal
from ...marginals._contract import view

_HALLEY_STEPS = 10
_FEW_MARGINALS = 64
_WIDE_BATCH = 16384


class Split(NamedTuple):
    threshold: Float[Array, "*batch"]
    masses: Float[Array, "n *batch"]
    jumps: Float[Array, "n *batch"]  # the atom that each marginal has at the threshold
    steps: Array


class _Trial(NamedTuple):
    point: Array
    low: Array
    high: Array
    going: Array
    steps: Array


def survival(law: Marginal, available: Array, threshold: Array) -> tuple[Array, Array]:
    """`P(c_i > threshold)` and its slope."""
    return jax.jvp(lambda t: jnp.where(available, law.sf(t), 0), (threshold,), (jnp.ones_like(threshold),))


def _split_across(
    law: Marginal, available: Array, total: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Masses that sum to the total, mixed from those at the ends of a bracket, and their jumps across it."""
    most, least = (jnp.where(available, law.sf(end), 0) for end in (low, high))
    room = summed(most - least)
    share = jnp.clip((total - summed(least)) / jnp.where(room > 0, room, 1), 0, 1)
    return least + share * (most - least), most - least


def count_of(available: Bool[Array, "n *batch"]) -> Array:
    return available.sum(axis=0, dtype=jnp.int32)


def quantile(law: Marginal, p: Array, q: Array) -> Array:
    """The quantile at p = 1 - q of a marginal, or of the `Smoothed` that stands in for one."""
    return (view(law) if isinstance(law, Marginal) else law).quantile(p, q)


def _bracket(law: Marginal, available: Array, total: Array) -> tuple[Array, Array, Array]:
    """A first guess and two ends. The levels do not depend on the masks, so the compiler can fold them."""
    info = jnp.finfo(total.dtype)
    share = jnp.clip(total / len(available), info.eps, 1 - info.eps)
    # Above every threshold of an equal share the sum is too small. Below all the ample ones, too large.
    some = jnp.maximum(total, 1)
    even, ample = quantile(law, 1 - share, share), quantile(law, 1 / (some + 1), some / (some + 1))

    def merge(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        second = jnp.maximum(jnp.minimum(a[3], b[3]), jnp.maximum(a[4], b[4]))
        return a[0] + b[0], jnp.maximum(a[1], b[1]), jnp.minimum(a[2], b[2]), jnp.maximum(a[3], b[3]), second

    neutral = tuple(jnp.array(x, total.dtype) for x in (0, -jnp.inf, jnp.inf, -jnp.inf, -jnp.inf))
    given = (even, even, ample, ample, jnp.full_like(ample, -jnp.inf))
    parts = tuple(jnp.where(available, *pair) for pair in zip(given, neutral, strict=True))
    evens, high, low, best, second = jax.lax.reduce(parts, neutral, merge, (0,))
    guess = 0.45 * high + 0.55 * evens / jnp.maximum(count_of(available), 1).astype(total.dtype)
    # Where the laws lie far apart, a single choice falls between the best two.
    guess = jnp.where(total == 1, jnp.maximum(guess, 0.5 * best + 0.5 * second), guess)
    padding = 4 * info.eps * jnp.maximum(jnp.abs(low), jnp.abs(high)) + 8 * info.tiny
    return guess, low - padding, high + padding


def _sums(function: Callable[[Marginal, Array], Any], law: Marginal, available: Array) -> Any:
    """The sums over the marginals of the arrays `function(law, available)`."""
    if len(available) > _FEW_MARGINALS or available[0].size < _WIDE_BATCH:
        return jax.tree.map(summed, function(law, available))

    # A row of a wide batch stays in cache, where the whole table would not.
    def add(sums: Any, row: tuple[Marginal, Array]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, function(*row)), None

    rows = (law, available)
    shapes = jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[0], rows))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.scan(add, varying_like(zeros, rows), rows)[0]


def _halley(law: Marginal, available: Array, total: Array, first: _Trial, max_steps: Array) -> _Trial:
    """A few of Halley's steps, until the next would be lost in rounding. Nothing checks the last."""
    small = (4 * jnp.finfo(total.dtype).eps) ** (1 / 3)

    def step(trial: _Trial) -> _Trial:
        point, going = trial.point, trial.going & (trial.steps < max_steps)

        def derivatives(law: Marginal, available: Array) -> tuple[Array, Array, Array]:
            values, slopes = jax.jvp(lambda t: survival(law, available, t), (point,), (jnp.ones_like(point),))
            return *values, slopes[1]

        mass, slope, curvature = _sums(derivatives, law, available)
        excess = jnp.log(mass / total)
        bend = 0.5 * excess * (curvature * mass / slope**2 - 1)
        target = point - excess * mass / (slope * (1 - jnp.clip(bend, -0.5, 0.5)))
        low, high = jnp.where(excess > 0, point, trial.low), jnp.where(excess < 0, point, trial.high)
        # A step across most of the bracket could be undone by the next.
        inside = (target >= low) & (target <= high) & (jnp.abs(target - point) <= 0.8 * (high - low))
        target = jnp.where(inside, target, 0.5 * low + 0.5 * high)
        moves = going & (excess != 0)
        last = inside & (jnp.abs(excess) <= small)
        return _Trial(jnp.where(moves, target, point), low, high, moves & ~last, trial.steps + going)

    return while_loop(lambda trial: jnp.any(trial.going), step, first, (law, available))


def split_by_root(
    law: Marginal, available: Array, total: Array, max_steps: Array, start: Array | None, *, hopeful: bool
) -> Split:
    """Newton's method on the logarithm of the sum, which is nearly linear for most laws.

    If `hopeful`, Halley's steps come first. They cost less to run, and usually leave nothing to do.
    """
    guess, low, high = _bracket(law, available, total)
    searching, tolerance = (total > 0) & (total < count_of(available)), 8 * jnp.finfo(total.dtype).eps
    start = guess if start is None else jnp.where(jnp.isnan(start), guess, start)

    def excess(threshold: Array) -> tuple[Array, Array]:
        mass, slope = _sums(functools.partial(survival, threshold=threshold), law, available)
        return jnp.where(searching, jnp.log(mass / total), 0), slope / mass

    def guarded(start: Array, taken: Array) -> Split:
        root = bracketed_newton(excess, start, low, high, tolerance=tolerance, max_steps=max_steps - taken)
        ends = (jnp.where(root.solved, root.point, end) for end in (root.low, root.high))
        masses, jumps = _split_across(law, available, total, *ends)
        return Split(jnp.where(root.solved, root.point, root.high), masses, jumps, root.steps + taken)

    if not hopeful:
        return guarded(start, 0 * max_steps)
    first = _Trial(start, low, high, searching, jnp.zeros(start.shape, jnp.int32))
    point, *_, steps = _halley(law, available, total, first, jnp.minimum(max_steps, _HALLEY_STEPS))
    masses = jnp.where(available, law.sf(point), 0)
    solved = ~searching | (jnp.abs(summed(masses) - total) <= tolerance * total)
    return jax.lax.cond(
        jnp.all(solved), lambda: Split(point, masses, 0 * masses, steps), lambda: guarded(point, steps)
    )


def split_by_sorting(law: Marginal, available: Array, total: Array) -> Split:
    """For atoms and whole totals, shaped (totals, batch): one sort of the pooled atoms serves them all."""

    def pooled(table: Array) -> Array:
        return jnp.moveaxis(table[:, 0], 0, 1).reshape(table.shape[2], -1)

    samples = view(law).samples()
    if samples is None:
        values, masses = map(pooled, view(law).atoms())
        values, masses = jax.lax.sort((-values, masses), num_keys=1, is_stable=False)
        place = jax.vmap(jnp.searchsorted, (0, 1))(jnp.cumsum(masses, axis=1), total)
    else:
        values = sorted_floats(-pooled(samples))
        place = total.T.astype(jnp.int32) * samples.shape[-1] - 1
    atom = -jnp.take_along_axis(values, place, axis=1, mode="clip").T
    masses, jumps = _split_across(law, available, total, just_below(atom), atom)
    return Split(atom, masses, jumps, jnp.ones(atom.shape, jnp.int32))
