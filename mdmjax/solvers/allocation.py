"""Sharing a total mass among marginals: the threshold t at which `sum_i P(c_i > t) = total`.

The marginals lie on the first axis. The batch lies behind it, where it vectorizes best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from ..marginals import Marginal
from .implicit import directional, implicit
from .loops import varying_like, while_loop
from .problem import KEPT
from .reductions import fold, repeated, summed
from .root import bracketed_newton, halley_move, just_below

_HOPEFUL_STEPS = 6


class Split(NamedTuple):
    threshold: Float[Array, "*batch"]
    masses: Float[Array, "n *batch"]
    jumps: Float[Array, "n *batch"]  # the atom that each marginal has at the threshold
    steps: Array


class _Hope(NamedTuple):
    point: Array
    move: Array
    slope: Array
    masses: Array
    steps: Array


class Allocation(NamedTuple):
    """The largest `sum_i tail_i(mass_i)`. `threshold` and `masses` are differentiable."""

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    threshold: Float[Array, "*batch"]
    masses: Float[Array, "n *batch"]
    steps: Array


def _survival(law: Marginal, available: Array, threshold: Array) -> tuple[Array, Array]:
    """`P(c_i > threshold)` and its slope."""
    return jax.jvp(lambda t: jnp.where(available, law.sf(t), 0), (threshold,), (1 + 0 * threshold,))


def _split_across(
    law: Marginal, available: Array, total: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Masses that sum to the total, mixed from those at the ends of a bracket, and their jumps across it."""
    most, least = jnp.where(available, law.sf(jnp.stack([low, high])[:, None]), 0)
    room = summed(most - least)
    share = jnp.clip((total - summed(least)) / jnp.where(room > 0, room, 1), 0, 1)
    return least + share * (most - least), most - least


def _bracket(law: Marginal, available: Array, total: Array, count: Array) -> tuple[Array, Array, Array]:
    """A first guess and two ends. The levels do not depend on the masks, so the compiler can fold them."""
    info = jnp.finfo(total.dtype)
    # Above all the thresholds of equal shares the sum is too small; below those of total + 1 shares, too large.
    share = jnp.clip(total / len(available), info.eps, 1 - info.eps)
    even = law._quantile(1 - share, share)
    high = fold(jnp.maximum, jnp.where(available, even, -jnp.inf))
    low = fold(
        jnp.minimum, jnp.where(available, law._quantile(1 / (total + 1), total / (total + 1)), jnp.inf)
    )
    guess = 0.45 * high + 0.55 * fold(jnp.add, jnp.where(available, even, 0)) / count
    padding = 4 * info.eps * jnp.maximum(jnp.abs(low), jnp.abs(high)) + 8 * info.tiny
    return guess, low - padding, high + padding


def split_by_root(
    law: Marginal, available: Array, total: Array, max_steps: Array, start: Array | None, *, hopeful: bool
) -> Split:
    """Newton's method on the logarithm of the sum, which is nearly linear for most laws.

    If `hopeful`, a few unguarded steps come first. They cost half as much, and usually leave nothing to do.
    """
    count = fold(jnp.add, available.astype(total.dtype))
    guess, low, high = _bracket(law, available, total, jnp.maximum(count, 1))
    searching, tolerance = (total > 0) & (total < count), 8 * jnp.finfo(total.dtype).eps
    start = guess if start is None else jnp.where(jnp.isnan(start), guess, start)

    def excess(threshold: Array) -> tuple[Array, Array, Array]:
        masses, slopes = _survival(law, available, threshold)
        mass = summed(masses)
        return jnp.where(searching, jnp.log(mass / total), 0), summed(slopes) / mass, masses

    def guarded(start: Array, taken: Array) -> Split:
        root = bracketed_newton(
            lambda t: excess(t)[:2], start, low, high, tolerance=tolerance, max_steps=max_steps - taken
        )
        ends = (jnp.where(root.solved, root.point, end) for end in (root.low, root.high))
        masses, jumps = _split_across(law, available, total, *ends)
        return Split(jnp.where(root.solved, root.point, root.high), masses, jumps, root.steps + taken)

    if not hopeful:
        return guarded(start, 0 * max_steps)

    def step(state: _Hope) -> _Hope:
        point = state.point + state.move
        value, slope, masses = excess(point)
        target = point + halley_move(value, slope, state.slope, state.move)
        target = jnp.where((target > low) & (target < high), target, point)
        # A solved member is marked by a move of 0, and a stuck one by the least positive move.
        move = jnp.where(target == point, jnp.finfo(point.dtype).tiny, target - point)
        move = jnp.where(jnp.abs(value) <= tolerance, 0, move)
        return _Hope(point, move, slope, masses, state.steps + (state.move != 0))

    def unfinished(state: _Hope) -> Array:
        return jnp.any((state.move != 0) & (state.steps < jnp.minimum(max_steps, _HOPEFUL_STEPS)))

    zeros, least = jnp.zeros((len(available), *start.shape), total.dtype), jnp.finfo(total.dtype).tiny
    first = _Hope(start, 0 * start + least, 0 * start, zeros, jnp.zeros(start.shape, jnp.int32))
    hope = while_loop(unfinished, step, first)
    plain = Split(hope.point, hope.masses, varying_like(zeros, hope), hope.steps)
    return jax.lax.cond(jnp.all(hope.move == 0), lambda: plain, lambda: guarded(hope.point, hope.steps))


def split_by_sorting(law: Marginal, available: Array, total: Array) -> Split:
    """For atoms and many totals, shaped (totals, batch): one sort of the pooled atoms serves them all."""
    values, masses = (jnp.moveaxis(part[:, 0], 0, 1).reshape(part.shape[2], -1) for part in law._atoms())
    values, masses = jax.lax.sort((-values, masses), num_keys=1, is_stable=False)
    place = jax.vmap(jnp.searchsorted, (0, 1))(jnp.cumsum(masses, axis=1), total)
    atom = -jnp.take_along_axis(values, place, axis=1, mode="clip").T
    masses, jumps = _split_across(law, available, total, just_below(atom), atom)
    return Split(atom, masses, jumps, jnp.ones(atom.shape, jnp.int32))


def _tangent(point: tuple[Array, Array], parameters: Any, tangents: Any) -> tuple[Array, Array]:
    threshold, (law, available, jumps, middle) = point[0], parameters
    drift = directional(lambda law: jnp.where(available, law.sf(threshold), 0), law, tangents[0])
    slopes = _survival(law, available, threshold)[1]
    slope, room = summed(slopes), summed(jumps)
    per_mass = jnp.where((slope < 0) & (room <= 0), -1 / jnp.where(slope < 0, slope, 1), 0)
    # A threshold on an atom moves with it, and that atom absorbs whatever mass the others give up.
    shares = jumps / jnp.where(room > 0, room, 1)
    atoms = directional(lambda law: law._quantile(1 - middle, middle), law, tangents[0])
    move = summed(per_mass * drift + shares * atoms)
    masses = drift + slopes * repeated(move, len(slopes))
    return move, masses - shares * repeated(summed(masses), len(slopes))


def allocate(law: Marginal, available: Bool[Array, "n *batch"], total: Array, split: Split) -> Allocation:
    """Certify a split of `total` and attach its derivatives."""
    fixed, split = jax.lax.stop_gradient((law, split))
    split = jax.tree.map(lambda part: checkpoint_name(part, KEPT), split)
    rounding = jnp.finfo(total.dtype).eps
    everything, nothing = total >= fold(jnp.add, available.astype(total.dtype)), total <= 0
    trivial = everything | nothing
    masses = jnp.where(trivial, available & everything, split.masses)
    above = jnp.where(available, fixed.sf(split.threshold), 0)
    middle = jnp.clip(jnp.where(split.jumps > 0, above + split.jumps / 2, 0.5), rounding**2, 1 - rounding)
    parameters = (law, available & ~trivial, jnp.where(trivial, 0, split.jumps), middle)
    threshold, moving = implicit(_tangent, (split.threshold, masses), parameters)

    payoffs = jnp.where(available, fixed.tail(masses), 0)
    lower = summed(payoffs)
    losses = summed(jnp.where(available, fixed.stop_loss(split.threshold), 0))
    # With all or none chosen, the dual's infimum is approached at an infinite threshold.
    upper = jnp.where(trivial, lower, total * split.threshold + losses)
    scale = (
        summed(jnp.abs(payoffs))
        + total * jnp.abs(split.threshold)
        + losses
        + jnp.finfo(total.dtype).tiny ** 0.5
    )
    return Allocation(lower, upper, scale, threshold, moving, split.steps)
