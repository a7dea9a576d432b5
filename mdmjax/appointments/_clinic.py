"""The patients and the weights of their delays, checked and broadcast."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.batches import detached_unless
from .._jax.loops import by_platform, in_chunks
from .._jax.modes import standard_modes
from .._numerics.arguments import FINITE, NON_NEGATIVE, PROBABILITY, checked
from .._numerics.arrays import concrete
from ..marginals import Marginal, as_marginal
from ..marginals._contract import broadcast_to, prepared, stretched, unmasked, view

Result = TypeVar("Result")

# A CPU takes a large batch in blocks of about this many parameters, which stay in its cache.
_CACHED_ENTRIES = 250_000
# Every other argument is at least 0.
_DOMAINS = {"slots": FINITE, "robustness": PROBABILITY}


class Clinic(eqx.Module):
    """One day. An absent patient takes no time and costs nothing, so a delay passes through them."""

    durations: Marginal
    weights: Float[Array, " n"]  # of the delay after each patient
    present: Bool[Array, " n"]
    valid: Bool[Array, ""]

    @property
    def later_weights(self) -> Float[Array, " n"]:
        """What a minute's overrun by each patient costs if it is never made up."""
        return jax.lax.cumsum(self.weights, reverse=True)

    def nan_unless_valid(self, result: Array) -> Array:
        """`result`, or NaN with no derivative if the inputs were not valid."""
        return jnp.where(self.valid, result, jnp.nan)


def is_false(flags: Array | np.ndarray) -> bool:
    """Whether some flag is known to be False. Nothing is known of traced ones."""
    return not isinstance(flags, jax.core.Tracer) and not np.all(flags)


def as_durations(durations: Marginal | ArrayLike) -> Marginal:
    law = as_marginal(durations)
    if law.ndim == 0 or law.shape[-1] == 0:
        raise ValueError(
            f"durations has shape {law.shape}, but its last axis must list at least one patient. "
            "For a table with one column per patient, pass Empirical(table.T)."
        )
    return law


def as_numbers(name: str, given: ArrayLike, dtype: np.dtype) -> Array:
    """`given` as an array, in NumPy if it is concrete: `jit` moves that to the device fastest."""
    numbers = checked(name, given, _DOMAINS.get(name, NON_NEGATIVE))
    return jnp.asarray(numbers, dtype) if concrete(numbers) is None else np.asarray(numbers, dtype)  # type: ignore[return-value]


@standard_modes
def map_days(
    function: Callable[..., Result],
    durations: Marginal,
    per_patient: dict[str, Array],
    per_day: dict[str, Array],
) -> Result:
    """Call `function(clinic, **others)` for each day of the batch that all the arguments broadcast to.

    `per_patient` must hold `wait`, and `per_day` must hold `overtime`; these go into the clinic.
    """
    n = durations.shape[-1]
    for name, array in per_patient.items():
        if array.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but there are {n} patients; "
                "give a scalar or one per patient."
            )
    batches = {"durations": durations.shape[:-1]}
    batches |= {name: array.shape[:-1] for name, array in per_patient.items()}
    batches |= {name: array.shape for name, array in per_day.items()}
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(f"The batch axes must broadcast together, but they are {batches}.") from None

    def one_day(law: Marginal, arguments: dict[str, Array]) -> Result:
        valid = _is_valid(law, arguments)
        law, others = detached_unless(valid, (law, arguments))
        return function(_clinic(law, others.pop("wait"), others.pop("overtime"), valid), **others)

    arguments = {name: jnp.broadcast_to(array, (*batch, n)) for name, array in per_patient.items()}
    arguments |= {name: jnp.broadcast_to(array, batch) for name, array in per_day.items()}
    days = (broadcast_to(durations, (*batch, n)), arguments)
    entries = sum(leaf.size for leaf in jax.tree.leaves(days[0]))
    together: Callable[..., Result] = one_day
    for _ in batch:
        together = jax.vmap(together)
    if not batch or entries <= _CACHED_ENTRIES:
        return together(*days)

    def in_blocks(*days: PyTree) -> Result:
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), days)
        count = math.prod(batch)
        results = in_chunks(jax.vmap(one_day), flat, count, max(_CACHED_ENTRIES * count // entries, 1))
        return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)

    return by_platform(in_blocks, together, *days)


def floors_fit(present: Array, min_slot: Array, horizon: Array) -> Bool[Array, ""]:
    return ~(jnp.where(present, min_slot, 0).sum() > horizon * (1 + 8 * jnp.finfo(horizon.dtype).eps))


def _is_valid(law: Marginal, arguments: dict[str, Array]) -> Bool[Array, ""]:
    present = ~view(law).masked()
    valid = (view(law).valid() & (~present | jnp.isfinite(law.mean()))).all() & present.any()
    for name, array in arguments.items():
        valid &= _DOMAINS.get(name, NON_NEGATIVE).holds(array).all()
    if "horizon" in arguments:
        valid &= floors_fit(present, arguments["min_slot"], arguments["horizon"])
    return valid


def _clinic(law: Marginal, wait: Array, overtime: Array, valid: Array) -> Clinic:
    present = ~view(law).masked()
    durations = prepared(stretched(unmasked(law), present.astype(law.dtype)))
    return Clinic(durations, jnp.append(jnp.where(present, wait, 0)[1:], overtime), present, valid)


def require_valid(valid: Array | np.ndarray) -> None:
    if is_false(valid):
        index = [int(i) for i in np.argwhere(~np.asarray(valid))[0]]
        raise ValueError(
            f"durations{index or ''} must have finite means and at least one patient who is not masked, "
            "and the other arguments must be finite and non-negative."
        )
