"""The worst expected cost of given slots."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import mdmjax as mdm

from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from ..marginals import Marginal
from ..marginals._contract import astype
from ._clinic import Clinic, as_durations, as_numbers, map_days, require_valid
from ._delays import MOST_PATIENTS, worst_case_delays

_MOST_PATIENTS_SMOOTHED = 100


@standard_modes
def worst_case_cost(
    slots: ArrayLike,
    durations: Marginal | ArrayLike,
    *,
    wait: ArrayLike = 1.0,
    overtime: ArrayLike = 1.0,
    eps: ArrayLike = 0.0,
) -> Float[Array, "*batch"]:
    """The largest expected cost of waiting and overtime over all joint laws with the given marginals.

    It is convex in `slots`, and differentiable in every argument. Leading axes are batch axes.

    Args:
        slots: the time given to each patient.
        durations: one marginal per patient, in the order they are seen. A patient at `-inf` is absent, and
            their slot is ignored.
        wait: the cost of a unit of waiting, a scalar or one per patient. The first patient never waits.
        overtime: the cost of a unit of time past the end of the last slot.
        eps: the entropic smoothing of `bound`, which makes the cost smooth even for atoms. The default of 0
            is exact and far faster.
    """
    law = as_durations(durations)
    law, per_patient, per_day = checked_arguments(slots, law, wait, overtime)
    eps = as_numbers("eps", eps, law.dtype)
    if eps.shape:
        raise ValueError(f"eps has shape {eps.shape}, but must be a scalar; use jax.vmap for several.")
    if isinstance(eps, np.ndarray) and eps == 0:
        cost, valid = _exact(law, per_patient, per_day)
    else:
        cost, valid = _smoothed(law, per_patient, per_day, _busy_runs(law.shape[-1]), eps)
    require_valid(valid)
    return cost


def checked_arguments(
    slots: ArrayLike, law: Marginal, wait: ArrayLike, overtime: ArrayLike
) -> tuple[Marginal, dict, dict]:
    """The arguments of `map_days` for given slots."""
    if law.shape[-1] > MOST_PATIENTS:
        raise ValueError(
            f"There are {law.shape[-1]} patients, but given slots can be costed for {MOST_PATIENTS}."
        )
    if isinstance(slots, jax.Array) and jnp.result_type(slots, law.dtype) != law.dtype:
        law = astype(law, jnp.result_type(slots, law.dtype))
    per_patient = {
        "slots": as_numbers("slots", slots, law.dtype),
        "wait": as_numbers("wait", wait, law.dtype),
    }
    return law, per_patient, {"overtime": as_numbers("overtime", overtime, law.dtype)}


@jax.jit
@keeps_batch_sharding
def _exact(law: Marginal, per_patient: dict, per_day: dict) -> tuple[Array, Array]:
    def one_day(clinic: Clinic, slots: Array) -> tuple[Array, Array]:
        delays = worst_case_delays(clinic.durations, jnp.where(clinic.present, slots, 0))
        return clinic.nan_unless_valid((clinic.weights * delays).sum()), clinic.valid

    return map_days(one_day, law, per_patient, per_day)


@functools.cache
def _busy_runs(n: int) -> mdm.Closure:
    """One 0/1 coordinate for each pair i <= j, which says that the delays after i to j are all positive.

    A run needs the two runs that are one patient shorter. The weights stay out of the polytope, so they may
    be any reals, and traced.
    """
    if n > _MOST_PATIENTS_SMOOTHED:
        raise ValueError(f"There are {n} patients, but eps > 0 allows {_MOST_PATIENTS_SMOOTHED}; use eps=0.")
    position = {pair: k for k, pair in enumerate(zip(*np.triu_indices(n), strict=True))}
    needs = [
        (k, position[run]) for (i, j), k in position.items() if i < j for run in ((i + 1, j), (i, j - 1))
    ]
    with jax.ensure_compile_time_eval():
        return mdm.Closure(len(position), needs)


@jax.jit
@keeps_batch_sharding
def _smoothed(
    law: Marginal, per_patient: dict, per_day: dict, runs: mdm.Closure, eps: Array
) -> tuple[Array, Array]:
    def one_day(clinic: Clinic, slots: Array) -> tuple[Array, Array]:
        first, last = np.triu_indices(len(slots))
        overruns = clinic.durations - jnp.where(clinic.present, slots, 0)
        return clinic.nan_unless_valid(
            mdm.bound(overruns[first] * clinic.weights[last], runs, eps=eps)
        ), clinic.valid

    return map_days(one_day, law, per_patient, per_day)
