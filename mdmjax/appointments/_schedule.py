"""The best slots for a day, with a certificate."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .. import Status
from .._numerics.sharding import keeps_batch_sharding
from ..marginals import Marginal
from ..marginals._contract import view
from ._clinic import Clinic, as_durations, as_numbers, is_false, map_days, require_valid
from ._closed_form import closed_form
from ._delays import MOST_PATIENTS, independent_days, worst_case_delays
from ._general import general_plan

# The most entries in one of the interior-point method's arrays; it holds about twenty at a time.
_MOST_ENTRIES = 30_000_000


class Schedule(eqx.Module):
    """What `schedule` found. Every field starts with the batch axes.

    Attributes:
        slots: the time given to each patient. They sum to the horizon.
        cost: the expected cost of those slots: in the worst case, or the blend if `robustness < 1`.
            If the solve did not converge, it is an upper bound on that.
        lower: no schedule costs less than this.
        converged: whether `cost - lower` is within the tolerance.
        status: why not, as a `Status`.
    """

    slots: Float[Array, "*batch n"]
    cost: Float[Array, "*batch"]
    lower: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    def starts(self) -> Float[Array, "*batch n"]:
        """The appointment times, counted from the first."""
        return jnp.cumsum(jnp.insert(self.slots[..., :-1], 0, 0, axis=-1), axis=-1)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def schedule(
    durations: Any,
    horizon: Any,
    *,
    wait: Any = 1.0,
    overtime: Any = 1.0,
    min_slot: Any = 0.0,
    robustness: Any = 1.0,
    draws: int = 2000,
    key: PRNGKeyArray | None = None,
) -> Schedule:
    """Divide `horizon` into slots so as to minimize the worst expected cost of waiting and overtime.

    Works under `jit` and `vmap`, and leading axes of the arguments are batch axes. The slots and the cost
    are differentiable in the marginals' parameters.

    Args:
        durations: one marginal per patient, in the order they are seen. A patient at `-inf` is absent and
            gets a slot of 0, so days of different lengths can share a batch.
        horizon: the length of the session.
        wait: the cost of a unit of waiting, a scalar or one per patient. The first patient never waits.
        overtime: the cost of a unit of time past the horizon.
        min_slot: the shortest slot allowed, a scalar or one per patient.
        robustness: in [0, 1]. The objective is this share of the worst-case cost, and the rest is the mean
            cost of simulated days on which durations are independent.
        draws: the number of simulated days, if `robustness < 1`.
        key: their random key. The default is fixed, so calls are repeatable.
    """
    law = as_durations(durations)
    per_patient = {"wait": wait, "min_slot": min_slot}
    per_patient = {name: as_numbers(name, given, law.dtype) for name, given in per_patient.items()}
    per_day = {
        "horizon": as_numbers("horizon", horizon, law.dtype),
        "overtime": as_numbers("overtime", overtime, law.dtype),
        "robustness": as_numbers("robustness", robustness, law.dtype, high=1),
    }
    if operator.index(draws) < 1:
        raise ValueError(f"draws = {draws}, but at least one simulated day is needed.")
    if isinstance(per_day["robustness"], np.ndarray) and np.all(per_day["robustness"] == 1):
        draws, key = 0, None

    n, atoms = law.shape[-1], jax.eval_shape(lambda c: view(c).atoms(), law)[0].shape[-1]
    entries = n * (n * (atoms + 1) + draws)
    too_large = ValueError(
        f"The closed form does not solve this problem, and {n} patients with {atoms} atoms each and {draws} "
        f"simulated days need {entries:,} entries in the general method; the limit is {_MOST_ENTRIES:,}. "
        "Use fewer atoms or draws, or keep to robustness=1, min_slot=0 and non-negative durations."
    )
    if draws and entries > _MOST_ENTRIES:
        raise too_large
    fallback = "interior point" if entries <= _MOST_ENTRIES else "exact cost" if n <= MOST_PATIENTS else None

    # The fallback is compiled only if it is needed, or if a trace hides whether it is.
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((law, per_patient, per_day)))
    solve = functools.partial(_schedule, law, per_patient, per_day, key, draws)
    result, settled, fits = solve(fallback if traced or draws else None)
    if not (traced or draws) and (isinstance(settled, jax.core.Tracer) or is_false(settled)):
        result, _, _ = solve(fallback)
    if entries > _MOST_ENTRIES and is_false(result.status != Status.NOT_CONVERGED):
        raise too_large

    if is_false(fits):
        raise ValueError(f"The {n} slots cannot each last min_slot = {min_slot} within horizon = {horizon}.")
    if not isinstance(result.status, jax.core.Tracer):
        require_valid(np.asarray(result.status) <= Status.NOT_CONVERGED)
    return result


@functools.partial(jax.jit, static_argnames=("draws", "fallback"))
@keeps_batch_sharding
def _schedule(
    law: Marginal,
    per_patient: dict,
    per_day: dict,
    key: PRNGKeyArray | None,
    draws: int,
    fallback: str | None,
) -> tuple[Schedule, Array, Array]:
    one_day = functools.partial(_schedule_day, key=key, draws=draws, fallback=fallback)
    return map_days(one_day, law, per_patient, per_day)


def _schedule_day(
    clinic: Clinic,
    min_slot: Array,
    horizon: Array,
    robustness: Array,
    *,
    key: PRNGKeyArray | None,
    draws: int,
    fallback: str | None,
) -> tuple[Schedule, Array, Array]:
    """The schedule, whether the closed form settled it, and whether the floors fit the horizon."""
    eps = float(jnp.finfo(horizon.dtype).eps)
    floors = jnp.where(clinic.present, min_slot, 0)
    fits = ~(floors.sum() > horizon * (1 + 8 * eps))
    horizon += jax.lax.stop_gradient(jnp.maximum(floors.sum() - horizon, 0))
    valid = clinic.valid & fits & (floors >= 0).all() & (robustness >= 0) & (robustness <= 1)
    clinic = eqx.tree_at(lambda c: c.valid, clinic, valid)

    plan = closed_form(clinic, floors, horizon)

    # The gap is judged against the cost plus what the durations' spread alone would cost. The goal is
    # tighter than the tolerance because slots are less accurate than their cost.
    law, later, frozen = jax.lax.stop_gradient((clinic.durations, clinic.later_weights, plan))
    spreads, means = law.stop_loss(law.mean()), law.mean()
    scale = jnp.abs(frozen.lower) + (later * spreads).sum()
    rounding = 8 * eps * (later * jnp.abs(means)).sum()
    tolerance = (1e-8 if eps < 1e-10 else 1e-4) * scale + rounding
    goal = (1e-11 if eps < 1e-10 else 2e-6) * scale + rounding / 4
    settled = ~valid | ((frozen.upper - frozen.lower <= goal) & ((robustness == 1) | (later[0] == 0)))

    if fallback == "exact cost":
        # A few negative durations loosen the closed form's upper bound, but seldom move its slots.
        upper = jax.lax.cond(
            settled,
            lambda: plan.upper,
            lambda: (clinic.weights * worst_case_delays(clinic.durations, plan.slots)).sum(),
        )
        plan = plan._replace(upper=upper)
    elif fallback == "interior point":
        days = jnp.zeros((0, len(floors)), floors.dtype)
        if draws:
            days = independent_days(jax.random.key(0) if key is None else key, clinic.durations, draws)
        spread = (spreads + jnp.abs(means - frozen.slots)).mean() + eps * horizon + eps**4
        solved = general_plan(
            clinic,
            floors,
            horizon,
            robustness,
            days,
            start=frozen.slots,
            spread=spread,
            goal=goal,
            needed=~settled,
        )
        plan = optax.tree.where(settled, plan, solved)

    converged = valid & (plan.upper - plan.lower <= tolerance)
    status = jnp.select(
        [converged, valid, clinic.present.any()],
        [Status.CONVERGED, Status.NOT_CONVERGED, Status.INVALID],
        Status.ALL_MASKED,
    ).astype(jnp.int32)
    lower = plan.upper - jax.lax.stop_gradient(jnp.maximum(plan.upper - plan.lower, 0))
    slots, cost, lower = map(
        clinic.poisoned, (_without_absent(plan.slots, clinic.present), plan.upper, lower)
    )
    return Schedule(slots, cost, lower, converged, status), settled, fits


def _without_absent(slots: Array, present: Array) -> Array:
    """Hand an absent patient's time to the one before, or else to the first; the cost does not rise."""
    owners = jax.lax.cummax(jnp.where(present, jnp.arange(len(slots)), jnp.argmax(present)))
    return jnp.zeros_like(slots).at[owners].add(slots)
