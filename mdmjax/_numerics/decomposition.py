"""Random vertices of a 0/1 polytope with a given mean (Caratheodory's theorem)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.loops import while_loop

NO_VERTEX = -1  # the label of a draw for which no 0/1 vertex was found
_ATTEMPTS = 8

# From a key, what is left of the point and of its weight: a vertex, its labels, and whether it is 0/1.
Oracle = Callable[[PRNGKeyArray, Array, Array], tuple[Array, Array, Bool[Array, ""]]]


class _Peeling(NamedTuple):
    remainder: Array
    weight: Array
    labels: Array
    failures: Array
    key: Array


def steep_cost(remainder: Array, weight: Array, size: int) -> Array:
    """At these costs, the least entry that a cheapest vertex uses is nearly as large as it can be."""
    return weight / jnp.maximum(remainder, weight * 1e-3 / size**1.5)


def draw_vertices(
    key: PRNGKeyArray, point: Float[Array, " m"], oracle: Oracle, count: int, width: int
) -> Int[Array, "count width"]:
    """Peel vertices off `point`, each with the most weight it can take, and label its share of the draws."""
    key, draw_key = jax.random.split(key)
    # What the solver's error leaves over belongs to no vertex, so the draws stay out of it.
    dust = jnp.finfo(point.dtype).eps ** 0.45
    draws = jax.random.uniform(draw_key, (count,), point.dtype, minval=dust)

    def peel(state: _Peeling) -> _Peeling:
        key, attempt = jax.random.split(state.key)
        vertex, labels, integral = oracle(attempt, state.remainder, state.weight)
        # Slacks of a 0/1 vertex may be fractions.
        above = jnp.where(vertex > 0, state.remainder / vertex, jnp.inf)
        below = jnp.where(vertex < 1, (state.weight - state.remainder) / (1 - vertex), jnp.inf)
        share = jnp.where(integral, jnp.maximum(jnp.minimum(above, below).min(), 0), 0)
        taken = (draws <= state.weight) & (draws > state.weight - share)
        return _Peeling(
            state.remainder - share * vertex,
            state.weight - share,
            jnp.where(taken[:, None], labels.astype(jnp.int32), state.labels),
            jnp.where(share > dust**2, 0, state.failures + 1),
            key,
        )

    def unfinished(state: _Peeling) -> Array:
        return (state.weight >= draws.min(initial=2)) & (state.failures < _ATTEMPTS)

    labels = jnp.full((count, width), NO_VERTEX, jnp.int32)
    first = _Peeling(point, jnp.ones((), point.dtype), labels, jnp.zeros((), jnp.int32), key)
    return while_loop(unfinished, peel, first).labels
