"""The choice layer, which goes where a softmax would, and its inverse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax._jax.loops import with_axis_moved
from mdmjax._jax.modes import standard_modes
from mdmjax._jax.sharding import keeps_batch_sharding
from mdmjax._numerics.arrays import Numbers, as_float
from mdmjax._numerics.reductions import highest
from mdmjax._solvers.threshold.shares import log_shares
from mdmjax.choice._labels import SHARE_ROUNDING
from mdmjax.choice._shards import on_host
from mdmjax.marginals import MASK, Marginal
from mdmjax.marginals._contract import astype, map_parameters, unmasked, view

_FAULTS = (
    "has an availability that is not 0 or 1",
    "has no available alternative: each is marked unavailable or has a utility of -inf",
    "has a utility that is NaN or +inf, or invalid noise, for an available alternative",
)
_SHARE_FAULTS = (
    "has a share that is negative or missing",
    "has shares that do not sum to 1; include the outside option's, as the last",
    "has a last share of 0, against which no utility is finite; put an option with a share last",
)


def probabilities(utilities: Numbers, noise: Marginal, available: Numbers = None) -> Float[Array, "*batch j"]:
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
            that case's results are NaN instead, and it adds nothing to any derivative.
    """
    return _checked(_FAULTS, *_choose(*_arguments(utilities, noise, available), logs=False))


def log_probabilities(
    utilities: Numbers, noise: Marginal, available: Numbers = None
) -> Float[Array, "*batch j"]:
    """The logarithm of `probabilities`, computed in log space.

    Values and derivatives stay accurate in float32 when utilities differ by hundreds. The result is `-inf`,
    with gradient 0, only for an alternative that is unavailable or that bounded noise rules out.
    """
    return _checked(_FAULTS, *_choose(*_arguments(utilities, noise, available), logs=True))


def invert(shares: Numbers, noise: Marginal) -> Float[Array, "*batch j"]:
    """The utilities at which `probabilities` gives these shares. The last option's is 0.

    It is a closed form in the noise's quantiles, and stays accurate in float32 for shares of 1e-8. A share
    of 0 gives `-inf`. Shares that miss a sum of 1 by rounding, up to 0.02, are rescaled.

    Raises:
        ValueError: for a negative share, another sum, or a last share of 0. Under `jit` that case is NaN.
    """
    shares, noise, _ = _arguments(shares, noise, None, name="shares")
    if view(noise).has_atoms:
        raise ValueError("noise has atoms, so many utilities give the same shares; use a continuous family.")
    return _checked(_SHARE_FAULTS, *_invert(shares, noise))


def checked_noise(noise: object) -> Marginal:
    if not isinstance(noise, Marginal):
        raise ValueError(f"noise is {noise!r}; expected a marginal, such as mdmjax.Normal(0.0, 1.0).")
    return noise


def _arguments(
    values: Numbers, noise: Marginal, available: Numbers, name: str = "utilities"
) -> tuple[Array, Marginal, Array]:
    noise, values = checked_noise(noise), as_float(values)
    flags = np.True_ if available is None else available
    flags = flags if isinstance(flags, jax.Array) else jax.device_put(np.asarray(flags))
    try:
        shape = np.broadcast_shapes(values.shape, noise.shape, flags.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, noise {noise.shape} and available {flags.shape}; they "
            "must broadcast, with the alternatives on the last axis."
        ) from None
    if values.ndim == 0 or shape[-1] == 0:
        raise ValueError(f"{name} has shape {values.shape}; its last axis must list the alternatives.")
    return values, noise, flags


def _checked(problems: tuple[str, ...], result: Array, faults: Bool[Array, "*batch 3"]) -> Array:
    if not isinstance(faults, jax.core.Tracer) and (found := on_host(faults)).any():
        fault, *index = np.argwhere(np.moveaxis(found, -1, 0))[0].tolist()
        case = f"Case {index[0] if len(index) == 1 else tuple(index)}" if index else "The case"
        raise ValueError(f"{case} {problems[fault]}.")
    return result


@functools.partial(jax.jit, static_argnames="logs")
@keeps_batch_sharding
@standard_modes
def _choose(utilities: Array, noise: Marginal, flags: Array, *, logs: bool) -> tuple[Array, Array]:
    shape = jnp.broadcast_shapes(utilities.shape, noise.shape, flags.shape)
    batch = shape[:-1]

    def by_case(array: Array, trailing: int = 0) -> Array:
        """Alternatives first, then one axis of cases; axes along which nothing varies stay short."""
        own, atoms = array.shape[: array.ndim - trailing], array.shape[array.ndim - trailing :]
        width = own[-1] if own else 1
        if any(size != 1 for size in own[:-1]):
            array = jnp.broadcast_to(array, (*batch, width, *atoms))
        return with_axis_moved(array.reshape(-1, width, *atoms), 1, 0)

    def anywhere(found: Array) -> Array:
        return highest(found.astype(utilities.dtype)) > 0

    noise = map_parameters(astype(noise, utilities.dtype), by_case)
    values, flags, fixed = (
        by_case(jnp.broadcast_to(utilities, shape)),
        by_case(flags),
        jax.lax.stop_gradient(noise),
    )
    offered, valid = (flags != 0) & ~(values <= MASK) & ~view(fixed).masked(), view(fixed).valid()
    finite = jnp.isfinite(values)
    odd, empty = anywhere((flags != 0) & (flags != 1)), ~anywhere(offered)
    invalid = anywhere(offered & ~(finite & valid))
    faulty = odd | empty | invalid

    def held_if_invalid(leaf: Array, trailing: int) -> Array:
        return jnp.where(valid.reshape(valid.shape + (1,) * trailing), leaf, jax.lax.stop_gradient(leaf))

    noise = unmasked(map_parameters(noise, held_if_invalid))
    log_p = log_shares(jnp.where(finite & offered & ~faulty, values, 0), noise, offered | faulty)
    result = jnp.where(faulty, jnp.nan, log_p if logs else jnp.exp(log_p))
    faults = jnp.stack(jnp.broadcast_arrays(odd, empty, invalid), axis=-1)
    return with_axis_moved(result, 0, 1).reshape(shape), faults.reshape(*batch, len(_FAULTS))


@jax.jit
@standard_modes
def _invert(shares: Array, noise: Marginal) -> tuple[Array, Array]:
    shares = jnp.broadcast_to(shares, jnp.broadcast_shapes(shares.shape, noise.shape))
    whole = shares.sum(axis=-1, keepdims=True)
    faults = [~(shares >= 0).all(axis=-1), jnp.abs(whole[..., 0] - 1) > SHARE_ROUNDING, shares[..., -1] == 0]
    faulty = (faults[0] | faults[1] | faults[2])[..., None]
    taken = (shares > 0) & ~faulty
    shares = jnp.where(taken, shares, 0) / jnp.where(faulty, 1, whole)
    # What a large share leaves is known from the others, long after it has rounded to 1 itself.
    large = shares > 0.75
    left = jnp.where(large, jnp.sum(jnp.where(large, 0, shares), axis=-1, keepdims=True), 1 - shares)
    inside = taken & (left > 0)
    points = view(astype(noise, shares.dtype)).quantile(
        jnp.where(inside, left, 0.5), jnp.where(inside, shares, 0.5)
    )
    utilities = jnp.where(taken, points[..., -1:] - points, -jnp.inf)
    return jnp.where(faulty, jnp.nan, utilities), jnp.stack(faults, axis=-1)
