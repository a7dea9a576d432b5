"""The thresholds of many whole totals among laws that are all atoms, from one sort of the pooled atoms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.floats import just_below, sorted_floats
from ..._numerics.reductions import summed
from ...marginals import Marginal
from ...marginals._contract import view
from .balance import Balance
from .search import Crossing


def crossing_by_sorting(laws: Marginal, available: Array, totals: Array) -> Crossing:
    def pooled(table: Array) -> Array:
        return jnp.moveaxis(table[:, 0], 0, 1).reshape(table.shape[2], -1)

    samples = view(laws).samples()
    if samples is None:
        values, masses = map(pooled, view(laws).atoms())
        values, masses = jax.lax.sort((-values, masses), num_keys=1, is_stable=False)
        place = jax.vmap(jnp.searchsorted, (0, 1))(jnp.cumsum(masses, axis=1), totals)
    else:
        values = sorted_floats(-pooled(samples))
        place = totals.T.astype(jnp.int32) * samples.shape[-1] - 1
    atom = -jnp.take_along_axis(values, place, axis=1, mode="clip").T
    jumps, side, above = Balance.of(laws, available, None, totals).jumps(just_below(atom), atom, None)
    room = summed(jumps)
    spare = jnp.clip(side - above, 0, room)
    holders, steps = jumps / jnp.where(room > 0, room, 1), jnp.ones(atom.shape, jnp.int32)
    return Crossing(0 * atom, atom, holders, summed(holders), spare, steps)
