"""The best slots for a day, with a certificate."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .. import Status
from .._jax.batches import replaced_if
from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.results import Result
from ..marginals import Marginal
from ..marginals._contract import view
from ._clinic import Clinic, as_durations, as_numbers, floors_fit, is_false, map_days, require_valid
from ._closed_form import Plan, closed_form, recosted
from ._delays import MOST_PATIENTS, independent_days
from ._general import general_plan

# The most entries in one of the interior-point method's arrays; it holds about twenty at a time.
_MOST_ENTRIES = 30_000_000
_FEW_PATIENTS = 32  # for whom the interior-point method is too quick for an exact cost to save anything


class _Methods(NamedTuple):
    """What is compiled to stand behind the closed form."""

    exact_cost: bool = False
    interior_point: bool = False


class Schedule(Result):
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


@standard_modes
def schedule(
    durations: Marginal | ArrayLike,
    horizon: ArrayLike,
    *,
    wait: ArrayLike = 1.0,
    overtime: ArrayLike = 1.0,
    min_slot: ArrayLike = 0.0,
    robustness: ArrayLike = 1.0,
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
        "robustness": as_numbers("robustness", robustness, law.dtype),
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
    too_many = entries > _MOST_ENTRIES
    exact_cost = not draws and n <= MOST_PATIENTS and (n > _FEW_PATIENTS or too_many)
    stages = list(dict.fromkeys([_Methods(), _Methods(exact_cost), _Methods(exact_cost, not too_many)]))

    # A method is compiled only if it is needed, or if a trace hides whether it is.
    hidden = draws or any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((law, per_patient, per_day))
    )
    for methods in stages:
        if not hidden or methods == stages[-1]:
            result, optimal, fits = _schedule(law, per_patient, per_day, key, draws, methods)
            hidden = isinstance(optimal, jax.core.Tracer)
            if not hidden and not is_false(optimal):
                break
    if too_many and is_false(result.status != Status.NOT_CONVERGED):
        raise too_large

    if is_false(fits):
        raise ValueError(f"The {n} slots cannot each last min_slot = {min_slot} within horizon = {horizon}.")
    if not isinstance(result.status, jax.core.Tracer):
        require_valid(np.asarray(result.status) <= Status.NOT_CONVERGED)
    return result


@functools.partial(jax.jit, static_argnames=("draws", "methods"))
@keeps_batch_sharding
def _schedule(
    law: Marginal,
    per_patient: dict,
    per_day: dict,
    key: PRNGKeyArray | None,
    draws: int,
    methods: _Methods,
) -> tuple[Schedule, Array, Array]:
    one_day = functools.partial(_schedule_day, key=key, draws=draws, methods=methods)
    return map_days(one_day, law, per_patient, per_day)


def _schedule_day(
    clinic: Clinic,
    min_slot: Array,
    horizon: Array,
    robustness: Array,
    *,
    key: PRNGKeyArray | None,
    draws: int,
    methods: _Methods,
) -> tuple[Schedule, Array, Array]:
    """The schedule, whether it needs no interior-point method, and whether the floors fit the horizon."""
    eps = float(jnp.finfo(horizon.dtype).eps)
    floors = jnp.where(clinic.present, min_slot, 0)
    valid, fits = clinic.valid, floors_fit(clinic.present, min_slot, horizon)
    horizon += jax.lax.stop_gradient(jnp.maximum(floors.sum() - horizon, 0))
    plan = closed_form(clinic, floors, horizon)

    # The gap is measured against the cost plus what the durations' spread alone would cost. The goal is
    # tighter than the tolerance because slots are less accurate than their cost.
    law, later, frozen = jax.lax.stop_gradient((clinic.durations, clinic.later_weights, plan))
    spreads, means = law.stop_loss(law.mean()), law.mean()
    scale = jnp.abs(frozen.lower) + (later * spreads).sum()
    rounding = 8 * eps * (later * jnp.abs(means)).sum()
    tolerance = (1e-8 if eps < 1e-10 else 1e-4) * scale + rounding
    goal = (1e-11 if eps < 1e-10 else 2e-6) * scale + rounding / 4

    def is_optimal(plan: Plan) -> Array:
        return ~valid | ((plan.upper - plan.lower <= goal) & ((robustness == 1) | (later[0] == 0)))

    def solved() -> Plan:
        days = jnp.zeros((0, len(floors)), floors.dtype)
        if draws:
            days = independent_days(jax.random.key(0) if key is None else key, clinic.durations, draws)
        spread = (spreads + jnp.abs(means - frozen.slots)).mean() + eps * horizon + eps**4
        search = {"start": frozen.slots, "spread": spread, "goal": goal, "needed": ~optimal}
        return general_plan(clinic, floors, horizon, robustness, days, **search)

    if methods.exact_cost:
        plan = replaced_if(~is_optimal(plan), functools.partial(recosted, clinic, floors, plan), plan)
    optimal = is_optimal(plan)
    if methods.interior_point:
        plan = replaced_if(~optimal, solved, plan)

    converged = valid & (plan.upper - plan.lower <= tolerance)
    status = jnp.select(
        [converged, valid, clinic.present.any()],
        [Status.CONVERGED, Status.NOT_CONVERGED, Status.INVALID],
        Status.ALL_MASKED,
    ).astype(jnp.int32)
    lower = plan.upper - jax.lax.stop_gradient(jnp.maximum(plan.upper - plan.lower, 0))
    slots, cost, lower = map(
        clinic.nan_unless_valid, (_without_absent(plan.slots, clinic.present), plan.upper, lower)
    )
    return Schedule(slots, cost, lower, converged, status), optimal, fits


def _without_absent(slots: Array, present: Array) -> Array:
    """Hand an absent patient's time to the one before, or else to the first; the cost does not rise."""
    owners = jax.lax.cummax(jnp.where(present, jnp.arange(len(slots)), jnp.argmax(present)))
    return jnp.zeros_like(slots).at[owners].add(slots)
