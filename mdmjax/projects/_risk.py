"""The worst tail of the makespan. Both measures are flows of less than one unit through the network."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import bound
from .._core import inputs as _inputs
from .._numerics.sharding import keeps_batch_sharding
from ..marginals import Marginal, as_float
from ..marginals._contract import broadcast_to, reshaped
from ..polytopes.base import Prebuilt
from ._network import Network


def _bound_with(durations: Marginal, network: Network, eps: Any, **changes: Any) -> Array:
    """The bound when flow may go round the project, on a program with these fields changed."""
    program = dataclasses.replace(network._optional, **changes)
    return bound(
        durations, Prebuilt(network.levels, program, network.max_entropy), eps=0.0 if eps is None else eps
    )


def _tardiness(durations: Marginal, network: Network, deadline: Array, eps: Any) -> Array:
    reward = network._optional.reward + deadline * network._bypass
    late = _bound_with(durations, network, eps, reward=reward) - deadline
    return late - jax.lax.stop_gradient(jnp.minimum(late, 0))


def _cvar(durations: Marginal, network: Network, level: Array, eps: Any) -> Array:
    program, bypass = network._optional, network._bypass
    level = jnp.where((level >= 0) & (level < 1), level, jnp.nan)
    # A share `level` goes round, so the rest is a scaled flow. `idle` is the point at which all goes round.
    at_rest = (network.levels[:, 1:] <= 0).astype(bypass.dtype)
    idle = jnp.asarray(bypass).at[program.priced].set(program.from_table(at_rest.ravel()))
    share = jnp.sum(bypass * program.start)
    start = idle + (program.start - idle) * jax.lax.stop_gradient(1 - level) / (1 - share)
    changes = {
        "start": jnp.where(bypass > 0, 0.5, start),
        "held": bypass > 0,
        "target": program.target - level * program.system.apply(jnp.asarray(bypass)),
    }
    return _bound_with(durations, network, eps, **changes) / (1 - level)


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
