"""The best schedule where the closed form does not hold: awkward floors, or a blend with simulated days."""

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, PyTree

from .._jax.modes import standard_modes
from .._numerics.implicit import directional, implicit
from ..marginals import Marginal
from ..marginals._contract import view
from ._clinic import Clinic
from ._closed_form import Plan
from ._interior import Optimum, feasible_slots, first_point, interior_point, upper_bound
from ._program import Point, Rows, newton_solver, residuals


# A batch runs one day at a time. So days that the closed form settles cost nothing here, and the
# n x n x atoms arrays exist only once.
@sequential_vmap
@standard_modes
def _optimum_if(
    needed: Array, durations: Marginal, rows: Rows, slots: Array, spread: Array, goal: Array
) -> Optimum:
    def placeholder() -> Optimum:
        ones = jnp.ones_like(rows.prices[: len(slots)])
        point = first_point(rows, ones * durations.mean(), slots, spread)
        return Optimum(point, ones, jnp.zeros_like(goal))

    return jax.lax.cond(needed, lambda: interior_point(durations, rows, slots, spread, goal), placeholder)


@standard_modes
def _tangent(point: Point, inputs: tuple[Marginal, Rows, Array], tangents: PyTree) -> Point:
    """Move along the central path, whose barrier has all but vanished."""
    durations, rows, quantile_slope = inputs
    n = len(quantile_slope)
    limits = jnp.finfo(quantile_slope.dtype)
    probability = jnp.clip(jnp.where(rows.live[:n], point.dual[:n], 0.5), limits.eps**2, 1 - limits.eps)

    # A threshold follows its quantile if it lies on an atom or in the diffuse part. In a gap of the
    # support it is all but free, and there the dual follows the probability above the gap.
    density = durations.pdf(point.thresholds)
    diffuse = quantile_slope * density > 0.5
    density = jnp.where(diffuse, density, 1)
    quantile_slope = quantile_slope * jax.lax.stop_gradient(density) / density

    def thresholds(law: Marginal) -> Array:
        in_gap = jnp.where(diffuse, 0, quantile_slope) * law.sf(point.thresholds)
        return view(law).quantile(1 - probability, probability) + in_gap

    shift = directional(thresholds, durations, tangents[0])
    drift = directional(lambda rows: residuals(rows, point), rows, tangents[1])
    direction = newton_solver(rows, point, quantile_slope)
    move = direction(drift, shift, (0, 0, 0))

    # The system is as ill-conditioned as the barrier is small, so what rounding left over is solved again.
    left = jax.tree.map(jnp.add, drift, jax.jvp(lambda point: residuals(rows, point), (point,), (move,))[1])
    return jax.tree.map(jnp.add, move, direction(left, 0 * shift, (0, 0, 0)))


def general_plan(
    clinic: Clinic,
    floors: Array,
    horizon: Array,
    robustness: Array,
    days: Float[Array, "draws n"],
    *,
    start: Array,
    spread: Array,
    goal: Array,
    needed: Array,
) -> Plan:
    """Differentiable. Where it is not `needed`, the result is finite and meaningless."""
    n, draws = len(floors), len(days)
    total = jnp.where(clinic.weights.sum() > 0, clinic.weights.sum(), 1)
    weights = clinic.weights / total
    rows = Rows(
        jnp.concatenate([robustness * weights, jnp.broadcast_to((1 - robustness) / max(draws, 1), draws)]),
        jnp.concatenate([jnp.eye(n, dtype=weights.dtype), jnp.broadcast_to(weights, days.shape)]),
        days,
        floors,
        horizon - floors.sum(),
    )
    optimum = _optimum_if(
        *jax.lax.stop_gradient((needed, clinic.durations, rows, start, spread, goal / total))
    )
    point = implicit(_tangent, optimum.point, (clinic.durations, rows, optimum.quantile_slope))
    slots = feasible_slots(rows, point.extra)
    upper = total * upper_bound(clinic.durations, rows, slots, point.thresholds)
    return Plan(slots, upper, jax.lax.stop_gradient(total) * optimum.lower)
