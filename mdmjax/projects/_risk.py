"""The worst tail of the makespan. Both measures are flows of less than one unit through the network."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import bound
from .._core import pose as _inputs
from .._numerics.frozen import thawed
from .._numerics.sharding import keeps_batch_sharding
from ..marginals import Marginal, as_float
from ..marginals._contract import broadcast_to, reshaped
from ._network import Network, with_deadline


def _tardiness(durations: Marginal, network: Network, deadline: Array, eps: Any) -> Array:
    late = bound(durations, with_deadline(network, deadline), eps=0.0 if eps is None else eps) - deadline
    return late - jax.lax.stop_gradient(jnp.minimum(late, 0))


def _cvar(durations: Marginal, network: Network, level: Array, eps: Any) -> Array:
    level = jnp.where((level >= 0) & (level < 1), level, jnp.nan)
    X = thawed(with_deadline(network, jnp.full_like(level, -1e9)), level.dtype)
    program = X._encoding.program
    target = program.target - level * program.system.apply(network._bypass[:, None].astype(level.dtype))[:, 0]
    X = eqx.tree_at(lambda X: X._encoding.program.target, X, target)
    return bound(durations, X, eps=0.0 if eps is None else eps) / (1 - level)


@functools.partial(jax.jit, static_argnums=0)
@keeps_batch_sharding
def _at_each(
    measure: Callable[..., Array], durations: Marginal, network: Network, points: Array, eps: Any
) -> Array:
    points = points.astype(durations.dtype)
    if not points.ndim:
        return measure(durations, network, points, eps)
    batch = jnp.broadcast_shapes(points.shape, durations.shape[:-1])
    members = reshaped(broadcast_to(durations, batch + network.shape), (math.prod(batch), *network.shape))
    each = jax.vmap(measure, (0, None, 0, None))
    return each(members, network, jnp.broadcast_to(points, batch).ravel(), eps).reshape(batch)


def _checked(durations: Any, network: Network, name: str, points: ArrayLike, low: float, high: float) -> Any:
    if not isinstance(network, Network):
        raise ValueError(f"net must be a projects.Network, but it is {type(network).__name__}.")
    if not isinstance(points, jax.core.Tracer):
        given = np.asarray(points, float)
        wrong = given[~(np.isfinite(given) & (given >= low) & (given < high))]
        if wrong.size:
            allowed = f"in [{low:g}, {high:g})" if np.isfinite(high) else "finite"
            raise ValueError(f"{name} = {wrong[0]:g}, but it must be {allowed}.")
    return _inputs.costs(durations, network), network, as_float(points)


def tardiness(
    durations: Marginal | ArrayLike, net: Network, deadline: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest `E max(makespan - deadline, 0)` over all joint laws. Deadlines broadcast with the batch."""
    return _at_each(
        _tardiness, *_checked(durations, net, "deadline", deadline, -np.inf, np.inf), _inputs.smoothing(eps)
    )


def cvar(
    durations: Marginal | ArrayLike, net: Network, level: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest mean of the worst `1 - level` of makespans over all joint laws.

    Under any dependence this date is met with probability at least `level`: 0.8 gives a safe P80.
    """
    return _at_each(_cvar, *_checked(durations, net, "level", level, 0, 1), _inputs.smoothing(eps))
