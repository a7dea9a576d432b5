"""The one judge: a certificate and a verdict from the marginals and the polytope, whatever the solver did.

The upper bound is the dual objective. The lower bound is that less the gap, which is a sum of terms that
are each at least 0: one for each law, and one for the separation problem. So the bounds cannot cross, and a
huge cost that is never or always chosen cannot hide an error in the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.floats import just_below
from .._numerics.reductions import largest, total
from .._solvers.problem import FEASIBILITY, MASS_ROUNDING, Flags, Scales, mass_tolerance, precision
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Row

_ULPS = 4  # allowed for the rounding of one term
_CANCELLING = 64  # the terms of a value may be this many times its own size


class Separation(NamedTuple):
    """What the polytope says of proposed masses and thresholds."""

    best: Row  # at least what any point of X earns at the thresholds, with every constant of the problem
    size: Row  # of the terms that `best` adds up
    shortfall: Row  # at least how much less the masses earn
    misses: Array  # by how much they break each constraint
    doubtful: Row | float = 0.0  # the most that a variable is from the bound that its gain points to
    bonus: Row | float = 0.0  # eps times the entropy
    slip: Row | float = 0.0  # what the misses, and those that rounding hides, are worth at the duals
    forgiven: Row | float = 0.0  # the distance from their bounds that `shortfall` puts down to rounding
    sway: Row | float = 0.0  # how far a steep law's mass may move if `shortfall` is made good


class Primal(NamedTuple):
    """What it takes to add up the value from the masses, where the duals are so large that they cancel."""

    origins: Array  # of the laws
    means: Array  # from the true origin
    rest: Row  # all that the laws do not earn
    size: Row  # of the terms in `rest`


class Claim(NamedTuple):
    """Any entries, then the batch. The laws and their thresholds may be measured from any origin."""

    law: Marginal
    weights: Array
    below: Array | None  # the part of each weight that lies below the level 0
    masses: Array
    thresholds: Array
    blur: Array | None  # how far rounding may have moved the thresholds, if it has
    bulk: Array  # the size of each cost, from the true origin
    price: Row | None = None  # of a move within rounding, if less than a typical cost
    primal: Primal | None = None


class Verdict(NamedTuple):
    value: Row
    lower: Row
    upper: Row
    gap: Row  # of the smoothed problem; infinite for masses that are not feasible
    converged: Flags
    masses: Array  # as proposed, but moved by rounding to where their thresholds put them


def _misfits(claim: Claim, masses: Array, moves: Array, excess: Array) -> Array:
    """At least `stop_loss(t) + t u - tail(u)` for each law, where `moves` lead to masses that make it 0."""
    law, thresholds = view(claim.law), claim.thresholds
    linear = thresholds * masses
    misfits = excess + linear - law.tail(masses)
    misfits = jnp.maximum(misfits, 0) + _ULPS * precision(masses) * (excess + jnp.abs(linear))
    if law.has_atoms:
        # A far atom would swamp that difference. The rectangle around the same area has no cancellation.
        inside = jnp.clip(masses + jnp.sign(moves) * precision(masses), 0, 1)
        misfits = jnp.fmin(misfits, jnp.abs(moves * (law.quantile(1 - inside, inside) - thresholds)))
    return jnp.where(jnp.abs(moves) <= precision(masses) * masses, 0, misfits)


def _losses(claim: Claim, excess: Array) -> Array:
    """Each law's term of the dual. Below the level 0 it is the mirrored stop-loss, which drops the mean."""
    if claim.below is None:
        return claim.weights * excess
    above = jnp.where(claim.weights > claim.below, (claim.weights - claim.below) * excess, 0)
    return above + jnp.where(claim.below > 0, claim.below * (-claim.law).stop_loss(-claim.thresholds), 0)


def _primal_terms(claim: Claim, primal: Primal, masses: Array, certain: Array, losses: Array) -> Array:
    taken = claim.weights * masses - (0 if claim.below is None else claim.below)
    return jnp.where(certain, taken * primal.means, taken * (primal.origins + claim.thresholds) + losses)


def judge(claim: Claim, separation: Separation, scales: Scales, tolerance: Row) -> Verdict:
    law, weights, thresholds = claim.law, claim.weights, claim.thresholds
    rounding, counted = precision(tolerance), weights > 0

    def summed(terms: Array) -> Row:
        return total(jnp.where(counted, terms, 0))

    # The thresholds are known only so well. Whatever mass lies that near one is in doubt.
    blur = 0 if claim.blur is None else claim.blur
    margin = blur + (_ULPS * rounding * jnp.abs(thresholds) if view(law).has_diffuse else 0)
    least, most = law.sf(thresholds + margin), law.sf(just_below(thresholds - margin))
    wanted = jnp.where(counted, jnp.clip(claim.masses, least, most), claim.masses)
    moves, excess = wanted - claim.masses, law.stop_loss(thresholds)

    # A move within rounding is priced as an ordinary cost, or one of -1e30 could never be left out.
    slight = jnp.abs(moves) <= rounding**MASS_ROUNDING * jnp.where(moves > 0, wanted, 1)
    masses, price = (
        jnp.where(slight, wanted, claim.masses),
        scales.unit if claim.price is None else claim.price,
    )
    misfits = weights * _misfits(claim, jnp.clip(claim.masses, 0, 1), moves, excess)
    ordinary = jnp.abs(moves) * (price + scales.spreads)
    forgiven = slight & ~(misfits <= ordinary)
    misfits = jnp.where(forgiven, ordinary, misfits)
    doubt, undecided = scales.doubt(masses)
    missed = total(separation.misses)
    stray = missed + summed(forgiven * jnp.abs(moves)) + separation.forgiven
    gap = (
        summed(misfits + weights * blur * (most - least)) + separation.shortfall + missed * doubt / undecided
    )
    gap = jnp.where((largest(separation.misses) <= rounding**FEASIBILITY) & (gap >= 0), gap, jnp.inf)

    losses = _losses(claim, excess)
    value, noise = separation.best + summed(losses), rounding * (separation.size + summed(losses))
    taken = weights * masses if claim.below is None else jnp.abs(weights * masses - claim.below)
    own_size = summed(claim.bulk * taken)
    if claim.primal is not None:
        # A threshold may lie a hair beyond an atom that holds much of the mass.
        certain = ((most == 0) | (least == 1)) & (jnp.abs(moves) <= mass_tolerance(tolerance))
        terms = _primal_terms(claim, claim.primal, jnp.where(certain, wanted, claim.masses), certain, losses)
        size = claim.primal.size + summed(jnp.abs(terms))
        rival = (_ULPS * rounding + missed + summed(certain * jnp.abs(moves))) * size + gap
        rival += (rounding + stray) * largest(
            counted * ~certain * weights * jnp.abs(claim.primal.origins + thresholds)
        )
        payoff = claim.primal.rest + summed(terms)
        value = jnp.where(_ULPS * rival < noise, payoff, value)
        noise, own_size = jnp.where(_ULPS * rival < noise, rival, noise), own_size + claim.primal.size

    # A small gap bounds a mass only by its root, so continuous laws must also agree with their thresholds.
    smooth = counted & (scales.spreads > 0) & (view(law).diffuse_mass() == 1)
    jumps = jnp.where(smooth, most - least, 0)
    # Beside one exact threshold, a single steep law is settled by what the others leave.
    unresolved = jumps.sum(0) - jumps.max(0) if claim.blur is None else jumps / _ULPS
    accuracy = mass_tolerance(tolerance)
    converged = largest(jnp.where(smooth, jnp.abs(moves), 0) + unresolved) <= accuracy
    converged &= separation.sway <= accuracy
    # If every cost is huge and avoided, the typical one is no measure of the value.
    typical = scales.unit if claim.primal is None else jnp.minimum(scales.unit, own_size)
    # Where no tie is claimed, what is left of the gap may be the rounding of a typical cost.
    ties = largest(jnp.where(counted, jnp.abs(moves) + most - least, 0))
    decided = jnp.maximum(ties, separation.doubtful) <= accuracy
    allowed = _ULPS**2 * rounding * (decided * typical + summed((moves != 0) * scales.spreads))
    converged &= gap <= tolerance * doubt + allowed
    # Terms that cancel must not have rounded away the value.
    own_size += jnp.abs(value) + _ULPS**2 * typical
    converged &= (
        noise <= _ULPS * (tolerance * doubt + allowed) + _CANCELLING * rounding * own_size
    ) & jnp.isfinite(value)

    upper = jnp.where(jnp.isfinite(value + noise), value + _ULPS * noise, jnp.inf)
    slip = separation.slip + stray * scales.stray_price
    lower = value - _ULPS * noise - gap * (1 + _ULPS * rounding) - slip - separation.bonus
    lower = jnp.where(jnp.isfinite(lower), lower, -jnp.inf)
    if claim.primal is not None:
        # A vertex's own payoff owes nothing to the duals, however wide the laws are.
        at_vertex = converged & (summed(~certain * weights) == 0)
        value = jnp.where(at_vertex, jnp.clip(payoff, lower + separation.bonus, upper), value)
    return Verdict(value, lower, upper, gap, converged, masses)
