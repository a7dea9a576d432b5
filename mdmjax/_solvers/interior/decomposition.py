"""Random vertices of a 0/1 polytope with a given mean (Caratheodory's theorem)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._numerics.loops import while_loop
from ...marginals import as_marginal
from ...polytopes.encoding.program import Program
from .masks import find_optimum
from .objective import Objective, infeasibility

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


def draw_from_program(key: PRNGKeyArray, program: Program, variables: Array, count: int, width: int) -> Array:
    """Level indices of random vertices of any program. Each vertex comes from one linear program."""
    program = program.astype(variables.dtype)
    rounding = jnp.finfo(variables.dtype).eps
    encoded = jnp.arange(len(variables)) < len(program.sources)
    nothing = jnp.zeros(len(program.thresholds), variables.dtype)

    def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Any]:
        # Steer hard towards the face that the remainder lies on, and at random within it.
        tight = jnp.maximum(weight * 1e-3 / len(remainder), rounding**0.75)
        face = (weight - remainder <= tight).astype(weight.dtype) - (remainder <= tight)
        reward = 4 * len(remainder) * face + jax.random.uniform(key, remainder.shape, weight.dtype, -1, 1)
        objective = Objective(as_marginal(nothing), nothing, reward, None, ~program.held, 0 * reward)
        found = find_optimum(program, objective, 0 * reward, None, rounding**0.6, jnp.int32(100))[0].variables
        vertex = jnp.where(encoded | (jnp.abs(found - jnp.round(found)) < 1e-3), jnp.round(found), found)
        integral = jnp.abs(infeasibility(program, vertex)).max() < 1e-2
        integral &= jnp.abs(vertex - found).max() < 1e-2
        reached = jnp.round(program.masses(vertex)).reshape(width, -1).sum(axis=1)
        return vertex, reached, integral

    return draw_vertices(key, variables, oracle, count, width)
