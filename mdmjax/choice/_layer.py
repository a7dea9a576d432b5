"""The choice layer, which goes where a softmax would."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax import Simplex, solve
from mdmjax._numerics.sharding import keeps_batch_sharding
from mdmjax.choice._kernel import log_choice_probabilities
from mdmjax.choice._shards import on_host
from mdmjax.marginals import MASK, Marginal, as_float
from mdmjax.marginals._contract import astype, map_parameters, unmasked, view


def probabilities(utilities: Any, noise: Marginal, available: Any = None) -> Float[Array, "*batch j"]:
    """The probability that each alternative is chosen, in the marginal distribution model.

    Alternative j is worth `utilities[..., j]` plus noise, and is chosen with probability
    `P(utilities[..., j] + noise_j > threshold)`, where one threshold makes these sum to 1. With
    `Exponential(1.0)` noise this is softmax.

    Args:
        utilities: alternatives on the last axis. `-inf` makes one unavailable.
        noise: any marginal that broadcasts against `utilities`: one law, one for each alternative, or
            one for each case and alternative.
        available: booleans that broadcast against `utilities`. An unavailable alternative has probability
            0 and gradient 0, and its utility may be NaN.

    Raises:
        ValueError: if a case has no available alternative, or a NaN or `+inf` utility for one. Under `jit`
            that case's results are NaN instead.
    """
    return _probabilities(*_checked(utilities, noise, available))


def log_probabilities(utilities: Any, noise: Marginal, available: Any = None) -> Float[Array, "*batch j"]:
    """The logarithm of `probabilities`, computed in log space.

    Values and derivatives stay accurate in float32 when utilities differ by hundreds. The result is `-inf`,
    with gradient 0, only for an alternative that is unavailable or that bounded noise rules out.
    """
    return _log_probabilities(*_checked(utilities, noise, available))


def _checked(utilities: Any, noise: Marginal, available: Any) -> tuple[Array, Marginal, Array]:
    if not isinstance(noise, Marginal):
        raise ValueError(f"noise is {noise!r}; expected a marginal, such as mdmjax.Normal(0.0, 1.0).")
    utilities = as_float(utilities)
    flags = np.True_ if available is None else available
    flags = flags if isinstance(flags, jax.Array) else jnp.asarray(np.asarray(flags))
    try:
        shape = np.broadcast_shapes(utilities.shape, noise.shape, flags.shape)
    except ValueError:
        raise ValueError(
            f"utilities has shape {utilities.shape}, noise {noise.shape} and available {flags.shape}; they "
            "must broadcast, with the alternatives on the last axis."
        ) from None
    if utilities.ndim == 0 or shape[-1] == 0:
        raise ValueError(f"utilities has shape {utilities.shape}; its last axis must list the alternatives.")
    # Inside a trace even operations on constants are traced, so look at the result and not the inputs.
    faults = _faults(jax.lax.stop_gradient((utilities, noise)), flags)
    if not isinstance(faults, jax.core.Tracer) and faults.any():
        fault, *index = np.argwhere(on_host(faults))[0].tolist()
        case = f"Case {index[0] if len(index) == 1 else tuple(index)}" if index else "The case"
        raise ValueError(f"{case} {_FAULTS[fault]}.")
    return utilities, noise, flags


_FAULTS = (
    "has an availability that is not 0 or 1",
    "has no available alternative: each is marked unavailable or has a utility of -inf",
    "has a utility that is NaN or +inf, or invalid noise, for an available alternative",
)


def _offered(utilities: Array, noise: Marginal, flags: Array) -> Bool[Array, "*batch j"]:
    return (flags != 0) & ~(utilities <= MASK) & ~view(noise).masked()


@jax.jit
def _faults(values: tuple[Array, Marginal], flags: Array) -> Bool[Array, "3 *batch"]:
    utilities, noise = values
    offered = _offered(utilities, noise, flags)
    odd = jnp.zeros_like(offered) | ((flags != 0) & (flags != 1))
    invalid = offered & ~(jnp.isfinite(utilities) & view(noise).valid())
    return jnp.stack([odd.any(axis=-1), ~offered.any(axis=-1), invalid.any(axis=-1)])


@jax.jit
def _probabilities(utilities: Array, noise: Marginal, flags: Array) -> Array:
    offered = _offered(utilities, noise, flags)
    values = astype(noise, utilities.dtype) + jnp.where(offered, utilities, -jnp.inf)
    return solve(values, Simplex(offered.shape[-1])).x


@jax.jit
@keeps_batch_sharding
def _log_probabilities(utilities: Array, noise: Marginal, flags: Array) -> Array:
    offered = _offered(utilities, noise, flags)
    *batch, j = offered.shape
    faulty = _faults((utilities, noise), flags).any(axis=0)[..., None]

    def by_case(array: Array, trailing: int = 0) -> Array:
        """Alternatives first, then one axis of cases; axes along which nothing varies stay short."""
        own, atoms = array.shape[: array.ndim - trailing], array.shape[array.ndim - trailing :]
        width = own[-1] if own else 1
        if any(size != 1 for size in own[:-1]):
            array = jnp.broadcast_to(array, (*batch, width, *atoms))
        return array.reshape(-1, width, *atoms).swapaxes(0, 1)

    def every_case(array: Array) -> Array:
        return jnp.broadcast_to(array, offered.shape).reshape(-1, j).T

    # A product, unlike a selection, puts a faulty case's NaN into its gradient too.
    spoil = jnp.where(faulty, jnp.nan, 1).astype(utilities.dtype)
    values = jnp.where(offered & jnp.isfinite(utilities), utilities, 0) * spoil
    log_p = log_choice_probabilities(
        every_case(values), map_parameters(unmasked(noise), by_case), every_case(offered | faulty)
    )
    return log_p.T.reshape(offered.shape) * spoil
