"""How far masses are from optimal at given thresholds: `P(c > t) <= u <= P(c >= t)` for each law."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jax.kernels import materialized
from .._numerics.floats import just_below
from ..marginals import Marginal
from ..marginals._contract import view
from .envelope import tail
from .tolerances import ROUNDING, Tolerances

_ULPS = 4  # allowed for the rounding of one term


class Optimality(NamedTuple):
    masses: Array  # as given, or snapped by a negligible move to where their thresholds put them
    gaps: Array  # at least the Fenchel-Young gap `stop_loss(t) + t u - tail(u)`
    errors: Array  # of the masses of the laws that are continuous
    unresolved: Array  # the mass of such a law that lies within the rounding of its threshold


def optimality(
    law: Marginal,
    masses: Array,
    free: Array,
    thresholds: Array,
    blur: Array | None,
    spreads: Array,
    tolerances: Tolerances,
) -> Optimality:
    """`blur` bounds the rounding of the thresholds, and `spreads` are 0 for the point masses."""
    laws = view(law)
    margin = 0 if blur is None else blur
    if laws.has_diffuse:
        margin += jnp.where(spreads > 0, _ULPS * ROUNDING * jnp.abs(thresholds), 0)
    least, most = materialized(law.sf(jnp.stack([thresholds + margin, just_below(thresholds - margin)])))
    wanted = jnp.clip(masses, least, most)

    # A move away from 0 or 1 must be small beside that distance, since a rare atom may be huge.
    allowed = tolerances.negligible * jnp.where(wanted > masses, wanted, 1 - wanted)
    snaps = jnp.abs(wanted - masses) <= allowed + 2 * tolerances.precision * wanted
    if not laws.has_atoms:
        snaps &= jnp.minimum(wanted, 1 - wanted) <= tolerances.precision
    masses = materialized(jnp.where(free & snaps, wanted, masses))
    moves = jnp.abs(wanted - masses)

    excess, linear = law.stop_loss(thresholds), thresholds * masses
    gaps = jnp.maximum(excess + linear - tail(law, masses), 0) + _ULPS * ROUNDING * (excess + jnp.abs(linear))
    if laws.has_atoms:
        # A far atom would swamp that difference. The rectangle around the same area has no cancellation.
        inside = jnp.clip(masses + jnp.sign(wanted - masses) * ROUNDING, 0, 1)
        gaps = jnp.fmin(gaps, moves * jnp.abs(laws.quantile(1 - inside, inside) - thresholds))
    gaps = jnp.where(moves == 0, 0, gaps) + margin * (most - least)

    continuous = (spreads > 0) & (laws.diffuse_mass() == 1)
    unresolved = jnp.where(continuous, most - least, 0)
    errors = jnp.where(continuous, moves, 0) + jnp.minimum(unresolved, jnp.minimum(masses, 1 - masses))
    return Optimality(masses, gaps, errors, unresolved)
