"""The certificate and the three tests of convergence, from the marginals and the polytope alone.

The lower bound is what the masses earn. The upper bound is that plus the duality gap, which is added up from
terms that are each at least 0: one for each law, and one for the separation problem. So the bounds cannot
cross, and a huge cost that is never or always chosen cannot hide an error in the rest.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.reductions import summarized, total
from .._solvers.envelope import last_taken, tail
from .._solvers.interface import Candidate, Flags, Solver, Steps, Table, Task
from .._solvers.optimality import optimality
from .._solvers.tolerances import ROUNDING
from ..marginals import Marginal
from ..marginals._contract import prepared, view
from ..polytopes.encoding.program import Row

_ULPS = 4  # allowed for the rounding of one term
_TIE = 16  # roundings of a typical cost, within which float64 cannot tell a gap from 0
_CANCELLATION = 64  # roundings of its terms that the value may lose


class Certificate(NamedTuple):
    value: Row  # an upper bound, unless converged
    lower: Row
    upper: Row
    converged: Flags
    surplus: Row  # what the value exceeds `mean @ x` by, added up with no term for a decided cost


def _payoffs(law: Marginal, steps: Steps, masses: Table) -> Table:
    """What each step earns. A part below the level 0 pays for the costs at which the step is not taken."""
    if steps.below is None:
        return steps.widths * tail(law, masses)
    above = (steps.widths - steps.below) * tail(law, masses)
    return above + steps.below * tail(prepared(-law), 1 - masses)


def _cancelled(law: Marginal, steps: Steps, masses: Table, kept: Array) -> Row | float:
    """A bound on what atoms of opposite signs cancel within the payoffs, which their rounding outlasts."""
    if not view(law).has_atoms:
        return 0.0
    gains = law.stop_loss(jnp.zeros((), law.dtype))
    both = 2 * jnp.minimum(gains, gains - law.mean())
    weights = steps.widths * (masses > 0) + jnp.abs(steps.anchor)[:, None]
    weights += 0 if steps.below is None else steps.below
    return total(jnp.where(kept & (both > 0) & (weights > 0), weights * both, 0))


def _tied(task: Task, undecided: Row) -> Row:
    """The gap that is put down to costs too close for float64 to tell apart."""
    scales, stationarity = task.scales, task.tolerances.stationarity
    tie = _TIE * ROUNDING * scales.magnitude * (1 + undecided)
    if task.eps is None:
        return tie
    # Smoothing leaves no ties. A gap moves the masses by about itself over the least curvature.
    most = jnp.where(task.eps > 0, scales.narrowest, jnp.inf)
    return jnp.minimum(tie, jnp.where(undecided > stationarity, stationarity, 0.5) * most)


def certify(task: Task, solver: Solver, candidate: Candidate) -> tuple[Candidate, Certificate]:
    """The candidate with its masses snapped, and its certificate."""
    law, scales, tolerances = task.law, task.scales, task.tolerances
    steps, kept = candidate.steps or task.steps, ~task.given.masked[:, None]
    free, proposed = candidate.free & (steps.widths > 0), jnp.clip(candidate.masses, 0, 1)
    reduced = law if candidate.origins is None else prepared(law - candidate.origins)
    found = optimality(
        reduced, proposed, free, candidate.thresholds, candidate.blur, scales.spreads, tolerances
    )
    masses = found.masses
    candidate = candidate._replace(masses=masses)
    separation = solver.separation(task, proposed, candidate)

    errors = found.errors
    if candidate.blur is not None:
        # Laws that are narrower than their own rounding may tie, even where their masses look decided.
        lost = _CANCELLATION * ROUNDING * jnp.abs(law.mean()) > scales.spreads
        errors = jnp.where(lost, jnp.maximum(errors, found.unresolved), errors)

    payoffs, fractions = jnp.where(kept, _payoffs(law, steps, masses), 0), jnp.minimum(masses, 1 - masses)
    marginal = last_taken(law, masses) if view(law).has_atoms else law.mean()  # a far atom may be left
    payoff, size, gap, scale, undecided, noise, taken, surplus, error = summarized(
        [
            payoffs,
            jnp.abs(payoffs),
            jnp.where(free, steps.widths * found.gaps, 0),
            jnp.where(free, scales.undecided(steps.widths, masses), 0),
            jnp.where(free, fractions, 0),
            # Special functions may run in the caller's type. This bounds a tail integral about its mean.
            jnp.where(free, steps.widths * scales.spreads * jnp.sqrt(fractions), 0),
            jnp.where(free & (fractions > 0), steps.widths * (jnp.abs(marginal) + scales.spreads), 0),
            jnp.where(fractions > 0, payoffs - steps.taken(masses) * law.mean(), 0),
        ],
        maxima=[jnp.where(free, errors, 0)],
    )
    anchors = jnp.where(kept[:, 0], steps.anchor * law.mean()[:, 0], 0)
    anchored, anchored_size = summarized([anchors, jnp.abs(anchors)])
    bonus = 0 if task.eps is None else task.eps * separation.entropy
    size += anchored_size + jnp.abs(separation.reward) + bonus
    # Duals may be far larger than any cost that is taken. Then those costs price the residuals better.
    direct = _ULPS * separation.infeasible * (size + taken)
    correction = jnp.where(direct < separation.rounding, 0, separation.correction)
    blur = jnp.minimum(direct, separation.rounding)
    extra = separation.reward + bonus + correction
    value = payoff + anchored + extra
    gap += separation.shortfall

    allowed = tolerances.gap * (scales.spread + scale) + separation.resolution + _tied(task, undecided)
    negligible = _CANCELLATION * tolerances.precision * size + tolerances.gap * jnp.minimum(
        size, scales.magnitude
    )
    # Costs that all but tie may leave small masses, and so a value whose terms are far below those costs.
    negligible += _CANCELLATION * ROUNDING * jnp.minimum(taken, _ULPS * scales.magnitude)
    small_gap = gap + jnp.maximum(blur - negligible, 0) <= allowed
    feasible = separation.residual <= tolerances.residual
    stationary = jnp.maximum(error, separation.complementarity) <= tolerances.stationarity
    converged = small_gap & feasible & stationary & jnp.isfinite(value)

    terms = size + _cancelled(law, steps, masses, kept) + view(law).has_atoms * taken
    rounding = blur + (_ULPS + math.sqrt(math.prod(masses.shape[:2]))) * ROUNDING * terms
    rounding += tolerances.precision * (_ULPS * noise + jnp.abs(value))
    upper = value + gap * (1 + _ULPS * tolerances.precision) + rounding
    # Away from the optimum, only the duals can price the residuals.
    upper += jnp.where(converged, 0, jnp.abs(separation.correction - correction) + separation.rounding - blur)
    upper = jnp.where(jnp.isfinite(upper), upper, jnp.inf)
    # A little mass earns up to a few spreads in the tail of the widest law.
    # The duals also hold the entropy's slope, which is no part of the lower bound.
    slope = 0 if task.eps is None else -math.log(ROUNDING) * task.eps
    penalty = separation.infeasible * (separation.dual_error + 4 * scales.widest + slope)
    lower = value - (bonus + penalty) * (1 + _ULPS * tolerances.precision) - rounding
    lower = jnp.where(feasible & jnp.isfinite(lower), lower, -jnp.inf)
    if solver.own_masses and not view(law).has_atoms:
        # Snapping moved them by a rounding at most. A caller who reads only `x` then pays for none of this.
        candidate = candidate._replace(masses=proposed)
    return candidate, Certificate(
        jnp.where(converged, value, upper), lower, upper, converged, surplus + extra
    )
