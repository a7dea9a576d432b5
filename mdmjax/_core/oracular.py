"""The way of a solve through an oracle. Each problem keeps its own points, so they run one by one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.floats import power_of_two, sorted_floats
from .._numerics.loops import one_at_a_time
from .._numerics.promotion import standard_promotion
from .._numerics.reductions import total
from .._solvers import problem as encoded
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.oracle.hull import Pieces
from .._solvers.oracle.queries import Face, Flag, Scalar, Vector
from .._solvers.oracle.search import Ends, Found, Proposal, Tally, search
from .._solvers.oracle.span import Across, across_face
from .._solvers.oracle.tiers import Tiers, peeled
from .._solvers.problem import REACH, Objective, Scales, mass_tolerance, precision
from .._solvers.sensitivity import differentiable
from ..marginals import Marginal
from ..marginals._contract import prepared, view
from ..polytopes.encoding.program import Program, conjugate, shortfall
from ..polytopes.mixtures import packed
from .judge import Claim, Separation, Verdict, judge
from .members import Member, each, members_of
from .problem import Answer, Problem, Witness, detached, with_derivative_of
from .scales import scales_of, typical

_FINEST = 16  # roundings of a typical cost that count as a tie, at a tolerance near the root of the precision


class _Solved(NamedTuple):
    tiers: Tiers
    scales: Scales
    found: Found[Verdict]
    tally: Tally


def _quantiles(law: Marginal, *above: float) -> Array:
    """The thresholds that leave these masses above them."""
    below, masses = (jnp.array(part, law.dtype)[:, None] for part in ([1 - x for x in above], above))
    return view(law[:, 0]).quantile(below, masses)


def _shifted(law: Marginal, tiers: Tiers) -> Marginal:
    return prepared(law - tiers.shift[:, None] - tiers.fine[:, None])


def _size_of_ties(law: Marginal, counted: Array, medians: Vector, unit: Array) -> Array:
    """Costs tie if they differ by the rounding of this size. Atoms that crowd around an offset do not."""
    if not view(law).has_atoms:
        return unit

    def gaps(values: Array) -> Array:
        values = sorted_floats(values.ravel())
        return jnp.diff(values, append=values[-1:] + unit)[:, None]

    finest = typical(gaps(jnp.where(counted[:, None], view(law).atoms()[0][:, 0], 0)))
    spacing = typical(jnp.where(gaps(medians) > 0, gaps(medians), finest))
    return jnp.where(spacing > 0, jnp.minimum(unit, spacing / precision(unit) ** 0.5), unit)


def _assessed(
    greedy: bool,
    posed: Member,
    tiers: Tiers,
    scales: Scales,
    tie: Array,
    bulk: Array,
    medians: Vector,
    proposal: Proposal,
) -> tuple[Verdict, Scalar, Flag]:
    """`posed` has the laws that the tiers leave, and `medians` are theirs."""
    counted, masses, reply = ~posed.masked, proposal.masses, proposal.reply
    prices, gains = (jnp.where(counted, x, 0) for x in (reply.costs, proposal.entropy_costs))
    if greedy:
        # It adds nothing up, so only the prices that we ourselves weigh against each other are rounded.
        reply = reply._replace(blur=precision(masses) * jnp.abs(prices * proposal.moving).max() / 2)
    thresholds, means = prices + gains, posed.law.mean()[:, 0]
    # A coordinate that is always 1 counts down from its mean, or its far threshold would cancel.
    below = counted & ~proposal.moving & (masses == 1) & (jnp.abs(thresholds) > 4 * jnp.abs(means))
    terms = [
        tiers.shift * tiers.point,
        tiers.fine * tiers.point,
        prices * (reply.point - below) + jnp.where(below, means - gains, 0),
    ]
    short = prices * (reply.point - masses)
    # Thresholds this far from the medians could make up for leaving the face.
    escape = jnp.maximum(jnp.abs(jnp.where(counted, prices - medians, 0)).sum() - tiers.margin, 0)
    smoothing = bonus = jnp.zeros_like(escape)
    if posed.eps is not None:
        terms.append(jnp.where(counted, conjugate(gains, posed.eps), 0))
        smoothing = jnp.where(counted, shortfall(gains, posed.eps, masses), 0).sum()
        bonus = posed.eps * jax.scipy.special.entr(masses).sum()
    # The oracle's rounding acts as a small error in the costs, and counts only where that could move a mass.
    rounding, doubt = precision(masses), scales.doubt(masses[:, None])[0]
    accuracy, noise = mass_tolerance(posed.tolerance), rounding * jnp.abs(short).sum()
    harmless = jnp.maximum(REACH * rounding * jnp.minimum(tie, scales.unit), accuracy * scales.grain / 2)
    narrowest = jnp.where(counted, scales.spreads[:, 0] * (not view(posed.law).has_atoms), jnp.inf).min()
    # Among continuous laws, an error within the narrowest one counts only by the density, as below.
    harmless = jnp.maximum(harmless, narrowest / 2)
    lost = jnp.maximum(short.sum() - noise, 0) + jnp.maximum(reply.blur - harmless, 0)
    # What is lost moves a mass in proportion to its density, so beside a steep law it counts for more.
    density = jnp.where(
        proposal.moving[:, None] & (scales.spreads > 0), posed.law.pdf(thresholds[:, None]), 0
    )
    steep = (lost + reply.blur) * jnp.nan_to_num(density).max() / accuracy * posed.tolerance * doubt
    separation = Separation(
        best=total(jnp.stack(terms)[..., None]) + escape,
        size=total(jnp.abs(jnp.stack(terms))[..., None]) + (noise + reply.blur) / rounding,
        shortfall=jnp.fmax(lost, steep) + smoothing + escape,
        misses=jnp.zeros((1, 1), masses.dtype),
        bonus=bonus,
    )
    weights, parts = (flags.astype(masses.dtype)[:, None] for flags in (counted, below))
    claim = Claim(posed.law, weights, parts, masses[:, None], thresholds[:, None], None, bulk)
    verdict = judge(claim, separation, scales, posed.tolerance[None])
    merit = verdict.gap / doubt
    return jax.tree.map(lambda leaf: leaf[..., 0], verdict), merit[0], verdict.converged[0]


def _solve_one(greedy: bool, oracle: Callable[[Vector], Vector], posed: Member) -> _Solved:
    counted, rounding, n = ~posed.masked, precision(posed.tolerance), len(posed.masked)
    eps = 0 if posed.eps is None else posed.eps
    weights, smoothing = (
        counted.astype(posed.law.dtype)[:, None],
        None if posed.eps is None else posed.eps[None],
    )
    shares = (0, rounding, 0.25, 0.5, 0.75, 1 - rounding)
    top, highest, high, medians, low, lowest = jnp.where(counted, _quantiles(posed.law, *shares), 0)
    # Beside an offset the quartiles may round to one number.
    spreads = jnp.maximum(high - low, scales_of(posed.law, weights, None)[0].spreads[:, 0]) + 8 * eps
    # Shortest-path algorithms need lengths that are not negative. Where all are so, they see no other.
    ceiling = jnp.where(jnp.all(top <= 0) & (eps == 0), 0, jnp.inf).astype(top.dtype)
    whole = Face(oracle, jnp.zeros_like(top), jnp.zeros_like(ceiling), ceiling)
    tiers = peeled(whole, medians, spreads.sum(), highest - lowest, posed.masked)

    law = _shifted(posed.law, tiers)
    scales, bulk = scales_of(law, weights, smoothing)
    at_zero, medians, at_one = jnp.where(counted, _quantiles(law, rounding**2, 0.5, 1 - rounding / 2), 0)
    tie = _size_of_ties(law, counted, medians, scales.unit)
    scales = scales._replace(grain=jnp.maximum(scales.grain, _FINEST * rounding**0.5 * tie))
    # Half the margin is shared out, for dormant thresholds to stray from their medians.
    room = tiers.margin / 4 * (1 / n + spreads / jnp.maximum(spreads.sum(), jnp.finfo(spreads.dtype).tiny))
    scales = jax.tree.map(lambda size: jnp.minimum(size, tiers.margin / (8 * n)), scales)._replace(
        spreads=scales.spreads
    )
    if view(law).has_diffuse:
        # Beside a large cost, a far quantile may have rounded to the middle of its law.
        clear = _FINEST * rounding * jnp.abs(medians) * (scales.spreads[:, 0] > 0)
        at_zero, at_one = jnp.maximum(at_zero, medians + clear), jnp.minimum(at_one, medians - clear)
    caps, unit = scales.caps[:, 0], power_of_two(scales.unit[0])
    ends = Ends(
        jnp.maximum(jnp.minimum(at_zero, medians + room), -caps),
        jnp.minimum(jnp.maximum(at_one, medians - room), caps),
        jnp.clip(medians, -caps, caps),
    )
    bulk += jnp.abs(tiers.shift)[:, None]
    assess = functools.partial(_assessed, greedy, posed._replace(law=law), tiers, scales, tie, bulk, medians)
    hopeless = jnp.any(posed.masked & (tiers.point > 0)) | ~tiers.sound
    pieces = Pieces(law[:, 0], posed.eps, unit, caps / unit)
    limits = posed.tolerance, jnp.where(hopeless, 0, posed.max_steps)
    return _Solved(tiers, scales, *search(tiers.face, pieces, ends, tiers.point, assess, *limits))


def _span_of_one(solved: _Solved) -> Across:
    return across_face(solved.tiers.face, solved.found, solved.found.verdict.gap, solved.scales.grain[0])


def _attached(posed: Member, solved: _Solved, across: Across) -> tuple[Scalar, Vector, Vector]:
    """The value, the masses and the thresholds, with their derivatives."""
    (tiers, scales, found, tally), law = solved, _shifted(posed.law, solved.tiers)
    proposal, eps = found.proposal, None if posed.eps is None else posed.eps[None]
    free, masses, stiffness = (x[:, None] for x in (proposal.moving, proposal.masses, found.stiffness))
    thresholds, zeros = (proposal.reply.costs + proposal.entropy_costs)[:, None], jnp.zeros_like(masses)
    program = Program.of_masses(across, zeros[:, 0], zeros[:, 0], masses.dtype)
    objective = Objective(law, free.astype(masses.dtype), zeros, eps, free, masses, scales)
    bounds, kinks = (zeros, stiffness) if view(law).has_atoms else (stiffness, None)
    masses, moved = differentiable(
        program,
        objective,
        encoded.Proposal(masses, zeros, thresholds, bounds, kinks, tally.steps),
        thresholds,
    )
    thresholds = jnp.where(free, moved, thresholds)
    entropy = None if eps is None else program.entropy(masses)
    payoff = Payoff(law, eps, objective.weights, masses, thresholds, entropy)
    settled = jnp.where(~free & (masses > 0), law.mean(), 0).sum()
    value = with_derivative_of(with_envelope(found.verdict.value[None], payoff)[0], settled)
    return value, masses[:, 0], tiers.shift + (tiers.fine + thresholds[:, 0])


def solve_by_oracle(problem: Problem, oracle: Callable[[Vector], Vector], greedy: bool) -> Answer:
    oracle, posed = jax.lax.stop_gradient((oracle, members_of(problem)))
    solve_one = one_at_a_time(standard_promotion(functools.partial(_solve_one, greedy)))
    solved = each(functools.partial(solve_one, oracle), posed)
    # Only derivatives use this, so a plain solve drops it when it is compiled.
    across = each(one_at_a_time(standard_promotion(_span_of_one)), solved)

    verdict, tally = solved.found.verdict, solved.tally
    malformed = tally.malformed | ~solved.tiers.sound
    empty = jnp.any(posed.masked & (solved.tiers.point > 0), axis=1) & ~malformed
    sound = ~empty & ~malformed & jnp.isfinite(verdict.value)
    eps = None if problem.eps is None else jnp.where(sound, problem.eps, jax.lax.stop_gradient(problem.eps))
    posed = members_of(problem._replace(law=detached(problem.law, sound), eps=eps))
    value, masses, thresholds = each(_attached, posed, solved, across)

    def void(values: Array) -> Array:
        return jnp.where(malformed, jnp.nan, values)

    return Answer(
        value=void(value),
        lower=void(verdict.lower),
        upper=void(jnp.where(tally.beaten, jnp.inf, verdict.upper)),
        masses=void(masses.T[:, None]),
        thresholds=void(thresholds.T[:, None]),
        converged=verdict.converged & ~tally.beaten & ~malformed,
        empty=empty,
        steps=tally.steps,
        witness=Witness(jax.vmap(packed, out_axes=1)(solved.found.weights, solved.found.points)),
        calls=tally.calls + solved.tiers.calls,
        betrayed=tally.beaten | malformed,
    )
