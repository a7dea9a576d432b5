"""Random vertices of any encoding with a given mean. Each vertex comes from one linear program."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._jax import in_float64
from ..._jax.modes import standard_modes
from ..._numerics.decomposition import NO_VERTEX, draw_vertices
from ...marginals import as_marginal
from ...polytopes import Polytope
from ...polytopes.base import describe
from ...polytopes.encoding.program import Program, Variables
from ..scales import Scales
from ..tolerances import DEFAULTS, Tolerances
from .model import Exact
from .objective import Face, Objective, Start
from .search import descend, first_run

_MOST_STEPS, _PATIENCE = 100, 16
_LEAST_DRAWS = 1000  # a few could all miss a fractional vertex, and would then pass for the worst law's
_NEARLY_WHOLE = 1e-2


def _program(X: Polytope, dtype: DTypeLike) -> Program:
    encoding = describe(X, dtype).encoding
    assert encoding is not None
    return encoding()


@standard_modes
def _best_point(X: Polytope, reward: Variables) -> Variables:
    program, one = _program(X, jnp.float64), jnp.ones(1, jnp.float64)
    nothing, tolerances = (
        jnp.zeros((len(program.thresholds), 1)),
        Tolerances.of(one * DEFAULTS["float64"].gap, jnp.float64),
    )
    face, scales = (
        Face(jnp.broadcast_to(program.loose, reward.shape), program.centre),
        Scales(one, 100 * one, nothing, 0 * one, jnp.inf * one),
    )
    objective = Objective(
        as_marginal(nothing), nothing, reward.astype(jnp.float64), None, face, scales, one * len(reward)
    )
    model = Exact.of(objective)
    run = first_run(
        program, objective, model, Start(program.centre, jnp.zeros_like(program.targets), one < 0)
    )
    run = descend(program, objective, model, run, tolerances, jnp.full(1, _MOST_STEPS, jnp.int32), _PATIENCE)
    return run.point.variables(face).astype(reward.dtype)


def draw_from_program(
    key: PRNGKeyArray, X: Polytope, variables: Float[Array, " variables"], count: int, width: int
) -> Int[Array, "count width"]:
    """The vertices' level indices, or `NO_VERTEX` throughout if one of them is fractional."""
    program, negligible = _program(X, variables.dtype), DEFAULTS[variables.dtype.name].negligible
    encoded, steer = (jnp.arange(len(variables)) < len(program.sources))[:, None], 4 * len(variables)

    def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
        # Steer hard towards the face that the remainder lies on, and at random within it.
        tight = jnp.maximum(weight * 1e-3 / len(remainder), negligible)
        face = (weight - remainder <= tight).astype(weight.dtype) - (remainder <= tight)
        reward = (steer * face + jax.random.uniform(key, remainder.shape, weight.dtype, -1, 1))[:, None]
        found = in_float64(_best_point, X, reward)
        whole = encoded | (jnp.abs(found - jnp.round(found)) < _NEARLY_WHOLE / 10)
        vertex = jnp.where(whole, jnp.round(found), found)
        misses = jnp.maximum(jnp.abs(program.infeasibility(vertex)).max(), jnp.abs(vertex - found).max())
        reached = jnp.round(program.masses(vertex)).reshape(width, -1).sum(axis=1)
        return vertex[:, 0], reached, misses < _NEARLY_WHOLE

    ranks = draw_vertices(key, variables, oracle, max(count, _LEAST_DRAWS), width)
    return jnp.where(jnp.any(ranks == NO_VERTEX), NO_VERTEX, ranks[:count])
