"""The tail probability at which a sum of quantiles meets a target.

Both the worst-case cost and the best schedule come down to this equation. Its unknown is the log-odds of
the probability, which resolves both tails. Atoms, and gaps in a support, make the sum jump over the target.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.modes import standard_modes
from .._numerics.floats import is_positive
from .._numerics.implicit import directional, implicit
from .._numerics.root import bracketed_newton

# (parameters, log-odds) -> (terms on the last axis, each falling in the log-odds; the target of their sum)
Equation = Callable[[PyTree, Array], tuple[Array, Array]]


class Crossing(NamedTuple):
    """The sum is above the target at `low`, and below it at `high`; they differ only by rounding."""

    low: Float[Array, "*roots"]
    high: Float[Array, "*roots"]
    solved: Array


def log_odds_limit(dtype: np.dtype) -> float:
    """Log-odds beyond this count as a probability of exactly 0 or 1. Its square does not underflow."""
    return float(np.floor(-0.4 * np.log(jnp.finfo(dtype).tiny)))


def _with_slopes(equation: Equation, parameters: PyTree, odds: Array) -> tuple[Array, Array, Array]:
    (terms, target), (slopes, _) = jax.jvp(lambda z: equation(parameters, z), [odds], [jnp.ones_like(odds)])
    return terms, target, slopes


def _rounding(terms: Array) -> Array:
    limits = jnp.finfo(terms.dtype)
    return 2 * limits.eps * jnp.abs(terms).sum(axis=-1) + limits.tiny**0.75


def find_crossing(equation: Equation, parameters: PyTree, start: Array, low: Array, high: Array) -> Crossing:
    """Solve the equation between the log-odds `low` and `high`. Not differentiable."""
    parameters = jax.lax.stop_gradient(parameters)
    eps = jnp.finfo(start.dtype).eps

    def excess(odds: Array) -> tuple[Array, Array]:
        """In units of its rounding error."""
        terms, target, slopes = _with_slopes(equation, parameters, odds)
        value, slope = (x / _rounding(terms) for x in (terms.sum(axis=-1) - target, slopes.sum(axis=-1)))
        # On a plateau at the target, go on to its edge, where a derivative exists.
        return jnp.where((jnp.abs(value) <= 1) & (slope == 0), -2, value), slope

    root = bracketed_newton(excess, start, low, high, tolerance=1.0, resolution=eps, inputs=parameters)
    # The margin takes in jumps that coincide but for rounding, so that ties are shared.
    margin = jnp.where(root.solved, 0, 8 * eps * jnp.maximum(jnp.abs(root.point), 1))
    low, high = (jnp.where(root.solved, root.point, end) for end in (root.low, root.high))
    return Crossing(low - margin, high + margin, root.solved)


def differentiable(
    equation: Equation, level_of: Callable[[PyTree, Array], Array], parameters: PyTree, crossing: Crossing
) -> tuple[Array, Float[Array, "*roots n"], Float[Array, "*roots n"]]:
    """The log-odds, the terms just past the crossing, and each term's share of what they fall short by.

    All three are differentiable to any order. `level_of(parameters, terms)` inverts each term: it is the
    probability at which the term passes that value. Neither function may close over a traced value.
    """
    frozen = jax.lax.stop_gradient(parameters)
    ends = jnp.stack([crossing.low, crossing.high])
    (above, below), _, (_, slopes) = jax.vmap(lambda z: _with_slopes(equation, frozen, z))(ends)
    slope = slopes.sum(axis=-1)
    smooth_fall = -4 * slope * (crossing.high - crossing.low) + 4 * _rounding(below)
    jumps = ~crossing.solved & ((above - below).sum(axis=-1) > smooth_fall)
    largest = jax.nn.one_hot(jnp.argmax(above - below, axis=-1), above.shape[-1], dtype=above.dtype)
    inside = jnp.abs(ends).max(axis=0) < log_odds_limit(ends.dtype)

    def tangent(odds: Array, inputs: PyTree, tangents: PyTree) -> Array:
        parameters, jumps, inside, largest, within_jump = inputs

        def excess(parameters: PyTree) -> Array:
            terms, target = equation(parameters, odds)
            return terms.sum(axis=-1) - target

        slope = _with_slopes(equation, parameters, odds)[2].sum(axis=-1)
        smooth = inside & ~jumps & is_positive(-slope)
        rate = jnp.where(smooth, -1 / jnp.where(smooth, slope, -1), 0)
        # At a jump, the root moves only if the probability at which the jump happens does.
        level = directional(lambda p: (largest * level_of(p, within_jump)).sum(-1), parameters, tangents[0])
        level_rate = jnp.where(inside & jumps, 1 / (jax.nn.sigmoid(odds) * jax.nn.sigmoid(-odds)), 0)
        return rate * directional(excess, parameters, tangents[0]) + level_rate * level

    odds = implicit(
        standard_modes(tangent), crossing.high, (parameters, jumps, inside, largest, (above + below) / 2)
    )

    def terms_tangent(terms: Array, inputs: PyTree, tangents: PyTree) -> Array:
        def at_ends(moving: PyTree) -> Array:
            return jax.vmap(lambda z: equation(moving[0], z)[0])(moving[1])

        return directional(at_ends, inputs, tangents)

    # The terms are known already, so only a derivative evaluates the equation again.
    moved = ends + (odds - jax.lax.stop_gradient(odds))
    above, below = implicit(standard_modes(terms_tangent), jnp.stack([above, below]), (parameters, moved))
    shares = jnp.where(jumps[..., None], above - below, -slopes)
    shares = jnp.where(shares.sum(axis=-1, keepdims=True) > 0, shares, 1)
    return odds, below, shares / shares.sum(axis=-1, keepdims=True)
