"""Choosing one option among shifted exponentials of one scale, in closed form."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.implicit import directional, implicit
from ..._numerics.reductions import repeated, summed
from ..problem import Optimum, Problem


def has_one_scale(scale: Array) -> Bool[Array, ""]:
    """Whether all the scales are one positive number. In this form the compiler settles it for a constant."""
    return (scale.min() == scale.max()) & (scale.min() > 0)


def _tangent(point: tuple[Array, Array], parameters: Any, tangents: Any) -> tuple[Array, Array]:
    """The scales are equal at this point, but each may move by itself."""
    threshold, masses = point
    drift = directional(lambda moved: (moved[0] - threshold[:, None]) / moved[1], parameters, tangents)
    densities = masses / parameters[1]
    move = summed(masses * drift, 1) / summed(densities, 1)
    return move, masses * drift - densities * repeated(move, masses.shape[1], 1)


def softmax_optimum(
    problem: Problem, loc: Float[Array, "batch n"], scale: Float[Array, "batch n"]
) -> Optimum:
    # Under vmap this also runs where it does not apply, and must stay finite there.
    scale = jnp.where(scale > 0, scale, 1)
    fixed_loc, unit = jax.lax.stop_gradient((jnp.where(problem.masked, -jnp.inf, loc), scale[:, 0]))
    best = fixed_loc.max(axis=1)
    empty = best == -jnp.inf
    best = jnp.where(empty, 0, best)
    weights = jnp.exp((fixed_loc - best[:, None]) / unit[:, None])
    total = jnp.where(empty, 1, summed(weights, 1))
    point = (unit * jnp.log(total), weights * (1 / total[:, None]))
    lead, masses = implicit(_tangent, point, (loc - best[:, None], scale))

    value = best + lead + jnp.sum(scale * masses, axis=1)
    upper, chosen = jax.lax.stop_gradient((value, masses))
    lower = jax.lax.stop_gradient(
        jnp.sum(chosen * (loc + scale) + scale * jax.scipy.special.entr(chosen), axis=1)
    )
    return Optimum(
        value=value,
        lower=lower,
        upper=upper,
        masses=masses[..., None],
        thresholds=jnp.broadcast_to((best + lead)[:, None], masses.shape)[..., None],
        converged=jnp.isfinite(upper),
        empty=empty,
        steps=0 * problem.max_steps,
        state=jax.lax.stop_gradient(best + lead),
    )
