"""Random vertices of any encoding with a given mean. Each vertex comes from one linear program."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._numerics.decomposition import NO_VERTEX, draw_vertices
from ...marginals import as_marginal
from ...polytopes.encoding.program import Program
from ..problem import MASS_ROUNDING, REACH, Objective, Scales, Start, precision
from .search import search

_LEAST_DRAWS = 1000  # a few could all miss a fractional vertex, and would then pass for the worst law's
_NEARLY_WHOLE = 1e-2


def draw_from_program(
    key: PRNGKeyArray, program: Program, variables: Float[Array, " variables"], count: int, width: int
) -> Int[Array, "count width"]:
    """The vertices' level indices, or `NO_VERTEX` throughout if one of them is fractional."""
    rounding, one = precision(variables), jnp.ones(1, variables.dtype)
    encoded = (jnp.arange(len(variables)) < len(program.sources))[:, None]
    nothing = jnp.zeros((len(program.thresholds), 1), variables.dtype)
    start = Start(program.start[:, None], 0 * program.target[:, None], one < 0)
    steer = 4 * len(variables)
    scales = Scales(one * max(4 * steer / REACH, 1), one, nothing)

    def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
        # Steer hard towards the face that the remainder lies on, and at random within it.
        tight = jnp.maximum(weight * 1e-3 / len(remainder), rounding**MASS_ROUNDING)
        face = (weight - remainder <= tight).astype(weight.dtype) - (remainder <= tight)
        reward = (steer * face + jax.random.uniform(key, remainder.shape, weight.dtype, -1, 1))[:, None]
        objective = Objective(
            as_marginal(nothing), nothing, reward, None, reward == reward, 0 * reward, scales
        )
        found = search(program, objective, start, one * rounding**0.6, jnp.full(1, 100, jnp.int32)).variables
        whole = encoded | (jnp.abs(found - jnp.round(found)) < _NEARLY_WHOLE / 10)
        vertex = jnp.where(whole, jnp.round(found), found)
        misses = jnp.maximum(jnp.abs(program.infeasibility(vertex)).max(), jnp.abs(vertex - found).max())
        reached = jnp.round(program.masses(vertex)).reshape(width, -1).sum(axis=1)
        return vertex[:, 0], reached, misses < _NEARLY_WHOLE

    ranks = draw_vertices(key, variables, oracle, max(count, _LEAST_DRAWS), width)
    return jnp.where(jnp.any(ranks == NO_VERTEX), NO_VERTEX, ranks[:count])
