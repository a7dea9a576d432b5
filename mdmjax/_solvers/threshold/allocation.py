"""The certificate and the derivatives of a `Split`, whose layout of axes they keep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from ..._numerics.implicit import directional, implicit
from ..._numerics.loops import KEPT
from ..._numerics.reductions import repeated, summed
from ...marginals import Marginal
from .splitting import Split, count_of, quantile, survival


class Allocation(NamedTuple):
    """The largest `sum_i tail_i(mass_i)`. `threshold` and `masses` are differentiable."""

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    threshold: Float[Array, "*batch"]
    masses: Float[Array, "n *batch"]
    steps: Array


def _tangent(point: tuple[Array, Array], parameters: Any, tangents: Any) -> tuple[Array, Array]:
    threshold, (law, available, jumps, middle) = point[0], parameters
    drift = directional(lambda law: jnp.where(available, law.sf(threshold), 0), law, tangents[0])
    slopes = survival(law, available, threshold)[1]
    slope, room, surplus = summed(slopes), summed(jumps), summed(drift)
    per_mass = jnp.where((slope < 0) & (room <= 0), -1 / jnp.where(slope < 0, slope, 1), 0)
    # A threshold on an atom moves with it, and that atom absorbs whatever mass the others give up.
    per_jump = 1 / jnp.where(room > 0, room, 1)
    atoms = directional(lambda law: quantile(law, 1 - middle, middle), law, tangents[0])
    move = per_mass * surplus + per_jump * summed(jumps * atoms)
    absorbed = per_jump * (surplus + slope * move)
    return move, drift + slopes * repeated(move, len(slopes)) - jumps * repeated(absorbed, len(slopes))


def allocate(law: Marginal, available: Bool[Array, "n *batch"], total: Array, split: Split) -> Allocation:
    """Certify a split of `total` and attach its derivatives."""
    fixed, split = jax.lax.stop_gradient((law, split))
    split = jax.tree.map(lambda part: checkpoint_name(part, KEPT), split)
    rounding = jnp.finfo(total.dtype).eps
    everything, nothing = total >= count_of(available), total <= 0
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
    least = jnp.finfo(total.dtype).tiny ** 0.5
    scale = summed(jnp.abs(payoffs)) + total * jnp.abs(split.threshold) + losses + least
    return Allocation(lower, upper, scale, threshold, moving, split.steps)
