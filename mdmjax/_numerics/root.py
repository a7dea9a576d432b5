"""Newton's method inside a bracket, for many independent scalar equations at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.loops import while_loop
from .floats import just_below, middle_float

# After this many steps, halving counts floats rather than distance, so any bracket closes in 64 more.
_PLAIN_HALVINGS = 16
_CLOSED_ULPS = 4


class Root(NamedTuple):
    """Where the search stopped. `low <= point <= high` always encloses the sign change."""

    point: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    solved: Bool[Array, "*batch"]  # the residual at `point` is within tolerance
    converged: Bool[Array, "*batch"]  # solved, or the bracket has closed on a jump
    steps: Int[Array, "*batch"]


class _Search(NamedTuple):
    root: Root
    last_slope: Array
    last_move: Array
    earlier_move: Array
    sweep: Array


def _halley_move(value: Array, slope: Array, last_slope: Array, last_move: Array) -> Array:
    """Newton's move with Halley's correction, the curvature being taken from the last two slopes."""
    bend = 0.5 * value * (last_slope - slope) / (slope**2 * last_move)
    return -value / (slope * (1 + jnp.where(jnp.abs(bend) < 0.5, bend, 0)))


def bracketed_newton(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    *,
    tolerance: ArrayLike,
    resolution: ArrayLike = 0.0,
    max_steps: ArrayLike = 200,
    finish: bool = False,
    adjacent: bool = False,
    inputs: Any = (),
) -> Root:
    """Find where a decreasing `function(t) -> (value, slope)` crosses zero in the finite `[low, high]`.

    The search ends where `|value| <= tolerance`, or where the bracket is a few floats or `resolution` wide.
    Jumps, flat stretches and infinite values are fine; NaN ends that member's search, unconverged. Nothing
    here is differentiable: stop the gradients of whatever `function` closes over, and see `implicit`.
    With `finish`, a last Newton step follows the one that meets the tolerance, unchecked.
    With `adjacent`, the bracket closes only once no float lies inside it.
    Under `shard_map`, pass what it closes over as `inputs` unless the bracket derives from it.
    """
    start, low, high = jnp.broadcast_arrays(start, low, high)
    info = jnp.finfo(start.dtype)

    def active(root: Root) -> Array:
        return ~root.converged & ~jnp.isnan(root.point) & (root.steps < max_steps)

    def advance(search: _Search) -> _Search:
        root, going = search.root, active(search.root)
        point = root.point
        value, slope = function(point)
        slope = jnp.broadcast_to(slope, point.shape).astype(point.dtype)
        low = jnp.where(going & (value > 0), point, root.low)
        high = jnp.where(going & (value < 0), point, root.high)
        ulp = jnp.maximum(info.eps * jnp.abs(point), jnp.maximum(resolution, 4 * info.tiny))
        solved = jnp.abs(value) <= tolerance
        converged = solved | (just_below(high) <= low if adjacent else high - low <= _CLOSED_ULPS * ulp)

        move = jnp.abs(_halley_move(value, slope, search.last_slope, search.last_move))
        # A move below rounding is stretched, so that it lands across the root and closes the bracket.
        move = jnp.maximum(move, 2 * ulp)
        newton = point + jnp.sign(value) * move
        trusted = (
            (newton > low) & (newton < high) & (move <= jnp.maximum(0.75 * search.earlier_move, 2 * ulp))
        )
        middle = jnp.where(search.sweep < _PLAIN_HALVINGS, 0.5 * low + 0.5 * high, middle_float(low, high))
        following = jnp.where(jnp.isnan(value), jnp.nan, jnp.where(trusted, newton, middle))
        following = jnp.where(going & (~converged | (finish & solved & trusted)), following, point)
        root = Root(
            following,
            low,
            high,
            jnp.where(going, solved, root.solved),
            jnp.where(going, converged & ~jnp.isnan(value), root.converged),
            root.steps + going,
        )
        return _Search(root, slope, following - point, jnp.abs(search.last_move), search.sweep + 1)

    no = jnp.zeros(start.shape, bool)
    first = Root(jnp.clip(start, low, high), low, high, no, no, jnp.zeros(start.shape, jnp.int32))
    unlimited = jnp.full_like(start, jnp.inf)
    search = _Search(first, start * 0, unlimited, unlimited, jnp.zeros((), jnp.int32))
    return while_loop(lambda search: jnp.any(active(search.root)), advance, search, inputs).root
