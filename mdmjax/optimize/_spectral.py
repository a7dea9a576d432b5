"""Gradient descent that needs no learning rate."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array

# A step may be worse than the last one, but must beat the worst of this many.
_MEMORY = 6
_FIRST_STEP = 0.1  # of the reach


class _Anchor(NamedTuple):
    """The last accepted point."""

    point: Array
    slope: Array
    recent_values: Array
    rate: Array


def spectral_descent() -> optax.GradientTransformationExtraArgs:
    """Barzilai-Borwein steps with non-monotone backtracking, to be followed by a projection.

    Each update is one trial. A rejected trial is answered by a shorter step from the last accepted point.
    An update needs the objective's `value`, and the feasible set's width as `reach`.
    """

    def init(params: Array) -> _Anchor:
        zeros = jnp.zeros_like(params)
        return _Anchor(params, zeros, jnp.zeros(_MEMORY, params.dtype), zeros.sum())

    def update(updates: Array, state: _Anchor, params: Array, **extra: Array) -> tuple[Array, _Anchor]:
        value, first = extra["value"], state.rate == 0
        step = params - state.point
        limits = jnp.finfo(step.dtype)
        ceiling = jnp.where(first, jnp.inf, state.recent_values.max())
        accepted = value <= ceiling + 1e-4 * state.slope @ step + 4 * limits.eps * jnp.abs(value)

        steepest = jnp.maximum(jnp.abs(updates).max(), jnp.sqrt(limits.tiny))
        curvature = step @ (updates - state.slope)
        secant = jnp.where(curvature > 0, step @ step / curvature, 4 * state.rate)
        rate = jnp.where(
            first, _FIRST_STEP * extra["reach"] / steepest, jnp.minimum(secant, 100 * state.rate)
        )
        recent = jnp.where(first, value, jnp.append(state.recent_values[1:], value))

        anchor = optax.tree.where(
            accepted, _Anchor(params, updates, recent, rate), state._replace(rate=state.rate / 4)
        )
        return anchor.point - params - anchor.rate * anchor.slope, anchor

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
