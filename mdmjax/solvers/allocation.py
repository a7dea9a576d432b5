"""Sharing a total mass among marginals: the threshold t at which `sum_i P(c_i > t) = total`.

The marginals lie on the first axis. The batch lies behind it, where it vectorizes best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..marginals import Marginal
from .implicit import directional, implicit
from .root import Root, bracketed_newton, just_below


class Split(NamedTuple):
    threshold: Float[Array, "*batch"]
    masses: Float[Array, "n *batch"]
    jumps: Float[Array, "n *batch"]  # the atom that each marginal has at the threshold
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


def _split_at(law: Marginal, available: Array, total: Array, root: Root) -> Split:
    """Masses that sum to the total. Off a plain root they mix the bracket's ends, which splits ties evenly."""
    high = jnp.where(root.solved, root.point, root.high)
    least = jnp.where(available, law.sf(high), 0)
    jumps = jnp.where(available & ~root.solved, law.sf(root.low) - least, 0)
    room = jumps.sum(axis=0)
    share = jnp.clip((total - least.sum(axis=0)) / jnp.where(room > 0, room, 1), 0, 1)
    return Split(high, least + share * jumps, jumps, root.steps)


def split_by_root(
    law: Marginal, available: Array, total: Array, max_steps: Array, start: Array | None
) -> Split:
    """Newton's method on the logarithm of the sum, which is nearly linear for most laws."""
    info = jnp.finfo(total.dtype)
    count = jnp.maximum(available.sum(axis=0), 1).astype(total.dtype)
    # If every marginal took an equal share, the root would lie between their thresholds.
    even = law._quantile(jnp.maximum(1 - total / count, info.eps), jnp.maximum(total / count, info.eps**2))
    low = jnp.min(jnp.where(available, even, jnp.inf), axis=0)
    high = jnp.max(jnp.where(available, even, -jnp.inf), axis=0)
    low, high = (
        low - 4 * info.eps * jnp.abs(low) - 8 * info.tiny,
        high + 4 * info.eps * jnp.abs(high) + 8 * info.tiny,
    )
    if start is None:
        start = 0.25 * high + 0.75 * jnp.where(available, even, 0).sum(axis=0) / count
    searching = (total > 0) & (total < count)

    def excess(threshold: Array) -> tuple[Array, Array]:
        masses, slopes = _survival(law, available, threshold)
        mass = masses.sum(axis=0)
        return jnp.where(searching, jnp.log(mass / total), 0), slopes.sum(axis=0) / mass

    start = jnp.where(searching, start, jnp.where(total > 0, low, high))
    root = bracketed_newton(excess, start, low, high, tolerance=6 * info.eps, max_steps=max_steps)
    return _split_at(law, available, total, root)


def split_by_sorting(law: Marginal, available: Array, total: Array) -> Split:
    """For atoms and many totals, shaped (totals, batch): one sort of the pooled atoms serves them all."""
    values, masses = (jnp.moveaxis(part[:, 0], 0, 1).reshape(part.shape[2], -1) for part in law._atoms())
    values, masses = jax.lax.sort((-values, masses), num_keys=1, is_stable=False)
    place = jax.vmap(jnp.searchsorted, (0, 1))(jnp.cumsum(masses, axis=1), total)
    atom = -jnp.take_along_axis(values, place, axis=1, mode="clip").T
    no = jnp.zeros(atom.shape, bool)
    return _split_at(
        law, available, total, Root(atom, just_below(atom), atom, no, ~no, jnp.ones(atom.shape, jnp.int32))
    )


def _tangent(point: tuple[Array, Array], parameters: Any, tangents: Any) -> tuple[Array, Array]:
    threshold, (law, available, jumps, middle) = point[0], parameters
    drift = directional(lambda law: jnp.where(available, law.sf(threshold), 0), law, tangents[0])
    slopes = _survival(law, available, threshold)[1]
    slope, room = slopes.sum(axis=0), jumps.sum(axis=0)
    move = -drift.sum(axis=0) * jnp.where(slope < 0, 1 / jnp.where(slope < 0, slope, 1), 0)
    # A threshold on an atom moves with it, and that atom absorbs whatever mass the others give up.
    shares = jumps / jnp.where(room > 0, room, 1)
    atoms = directional(lambda law: law._quantile(1 - middle, middle), law, tangents[0])
    move = jnp.where(room > 0, jnp.sum(shares * atoms, axis=0), move)
    masses = drift + slopes * move
    return move, masses - shares * masses.sum(axis=0)


def allocate(law: Marginal, available: Bool[Array, "n *batch"], total: Array, split: Split) -> Allocation:
    """Certify a split of `total` and attach its derivatives."""
    fixed, split = jax.lax.stop_gradient((law, split))
    rounding = jnp.finfo(total.dtype).eps
    everything, nothing = total >= available.sum(axis=0), total <= 0
    trivial = everything | nothing
    masses = jnp.where(trivial, available & everything, split.masses)
    above = jnp.where(available, fixed.sf(split.threshold), 0)
    middle = jnp.clip(jnp.where(split.jumps > 0, above + split.jumps / 2, 0.5), rounding**2, 1 - rounding)
    parameters = (law, available & ~trivial, jnp.where(trivial, 0, split.jumps), middle)
    threshold, moving = implicit(_tangent, (split.threshold, masses), parameters)

    payoffs = jnp.where(available, fixed.tail(masses), 0)
    lower = payoffs.sum(axis=0)
    losses = jnp.where(available, fixed.stop_loss(split.threshold), 0).sum(axis=0)
    # With all or none chosen, the dual's infimum is approached at an infinite threshold.
    upper = jnp.where(trivial, lower, total * split.threshold + losses)
    scale = jnp.abs(payoffs).sum(axis=0) + total * jnp.abs(split.threshold) + losses
    return Allocation(lower, upper, scale, threshold, moving, split.steps)
