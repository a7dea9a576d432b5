"""The way of a solve on an encoding: rounds of condition, search and judge, then derivatives.

An ordinary problem takes one round. After a rejected one, its duals are taken out of the costs, and the next
works at the scale of the gap that is left. Every round runs the same compiled search.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.loops import absorbing_vmap, while_loop
from .._numerics.reductions import largest, total
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.problem import (
    MASS_ROUNDING,
    REACH,
    Counts,
    Flags,
    Objective,
    Proposal,
    Scales,
    Search,
    Start,
    precision,
)
from .._solvers.sensitivity import differentiable
from ..marginals import Marginal
from ..marginals._contract import map_parameters, reshaped
from ..polytopes.encoding.program import Priced, Program, Row, Variables, conjugate, shortfall
from .condition import PROBE_TOLERANCE, Face, Frame, conditioned, probed
from .judge import Claim, Separation, Verdict, judge
from .problem import Answer, Problem, Witness, detached, far_thresholds, with_derivative_of
from .scales import scales_of

_QUICK, _PROBE, _STURDY = range(3)
_WARM_MISS = 1e-3  # by more than this, a warm start does not satisfy these constraints
_MOST_FAILURES = 3  # rounds in a row that neither narrow the gap nor widen the caps


class _Posed(NamedTuple):
    """A problem on the program's variables. Every array has the batch on its last axis."""

    weights: Priced
    below: Priced | None
    violations: Variables
    eps: Row | None
    tolerance: Row
    max_steps: Counts
    constant: Row
    size: Row  # of the terms in `constant`
    warm: Witness


class _Found(NamedTuple):
    frame: Frame
    proposal: Proposal
    thresholds: Priced
    verdict: Verdict


class _Rounds(NamedTuple):
    stage: Array
    face: Face
    best: _Found
    frame: Frame  # for the next round
    unit: Row  # likewise
    growth: Row  # how much that unit may exceed the last
    failures: Counts  # -1 before the first sturdy round
    steps: Counts


def _judged(
    program: Program,
    posed: _Posed,
    frame: Frame,
    objective: Objective,
    origins: Priced,
    bulk: Priced,
    means: Priced,
    proposal: Proposal,
) -> _Found:
    weights, free, rounding = objective.weights, objective.free, precision(posed.tolerance)
    variables, duals = jnp.where(free, proposal.variables, objective.pinned), proposal.duals
    pushed = program.system.adjoint(duals)
    prices, gains = program.implied(objective.reward - pushed, proposal.prices, objective.eps)
    moving = weights > 0
    gains = jnp.where(program.spread(~moving), objective.reward - pushed, gains)
    thresholds = jnp.where(moving, prices, 0) / jnp.where(moving, weights, 1)
    entropic = None if objective.eps is None else objective.eps * program.entropic[:, None]

    inside = jnp.clip(variables, 0, 1)
    undecided = jnp.minimum(inside, 1 - inside)
    caps = REACH * objective.scales.unit
    capped = jnp.where(
        jnp.abs((gains > 0) - inside) <= rounding**MASS_ROUNDING, jnp.clip(gains, -caps, caps), gains
    )
    blur = rounding * (jnp.abs(pushed) + (program.span != 2) * largest(jnp.abs(duals))) / 2 + frame.leak
    short = total(jnp.where(free, shortfall(capped, entropic, inside) + blur * undecided, 0))

    masses, below = variables[program.priced], 0 if posed.below is None else posed.below
    settled = jnp.where(moving, -below * (origins + thresholds), (posed.weights * masses - below) * means)
    terms = [
        program.target[:, None] * duals,
        jnp.where(free, conjugate(gains, entropic), gains * variables) + program.spread(settled),
    ]
    at_start = (posed.weights * program.start[program.priced, None] - below) * means
    at_start = program.spread(at_start) + (program.reward * program.start)[:, None]
    fallback = posed.constant + total(at_start) - 8 * rounding * (posed.size + total(jnp.abs(at_start)))
    outside = largest(jnp.where(jnp.isnan(variables), jnp.inf, jnp.abs(variables - inside)))
    separation = Separation(
        best=posed.constant + frame.offset + total(terms[0]) + total(terms[1]),
        size=posed.size + frame.size + total(jnp.abs(terms[0])) + total(jnp.abs(terms[1])),
        shortfall=short,
        misses=jnp.concatenate([jnp.abs(program.infeasibility(variables)), outside[None]]),
        fallback=jnp.where(jnp.all(free, axis=0), fallback, -jnp.inf),
        bonus=0.0 if objective.eps is None else objective.eps * program.entropy(inside),
    )
    blur = blur[program.priced] / jnp.where(moving, weights, 1)
    claim = Claim(objective.law, weights, posed.below, masses, thresholds, blur, bulk)
    verdict = judge(claim, separation, objective.scales, posed.tolerance)
    variables = jnp.where(program.spread(moving), program.spread(verdict.masses), variables)
    return _Found(frame, proposal._replace(variables=variables), thresholds, verdict._replace(masses=None))


def _warm_start(program: Program, warm: Witness, cold: Start, scales: Scales, allowed: Flags) -> Start:
    if warm.variables is None or warm.multipliers is None:
        return cold
    # The duals of a problem with huge costs would only mislead.
    sizes = largest(jnp.abs(program.system.adjoint(warm.multipliers))), largest(jnp.abs(warm.multipliers))
    usable = allowed & (sizes[0] <= REACH * scales.unit) & (sizes[1] <= REACH**2 * scales.unit)
    usable &= largest(jnp.abs(program.infeasibility(warm.variables))) <= _WARM_MISS
    near = Start(jnp.clip(warm.variables, 0, 1), warm.multipliers, usable)
    return jax.tree.map(functools.partial(jnp.where, usable), near, cold)


def _next_unit(rounds: _Rounds, verdict: Verdict, better: Flags, scales: Scales) -> tuple[Row, Row, Counts]:
    """The caps must exceed the error of the duals, which the gap estimates. They grow by degrees, since
    duals at a needlessly large scale would cancel in the value.
    """
    gap = jnp.where(better, verdict.gap, rounds.best.verdict.gap)
    failures = jnp.where(verdict.gap < rounds.best.verdict.gap / 4, 0, rounds.failures + 1)
    wanted = jnp.where(
        jnp.isfinite(gap), jnp.maximum(4 * gap, scales.grain), rounds.unit
    ) * 8 ** failures.astype(gap.dtype)
    most = jnp.minimum(rounds.unit * rounds.growth, jnp.finfo(gap.dtype).max / REACH**3)
    climbing = (wanted > most) & (rounds.unit < most)
    growth = jnp.where(
        climbing, jnp.minimum(rounds.growth**2, jnp.finfo(gap.dtype).max ** 0.4), rounds.growth
    )
    return jnp.minimum(wanted, most), growth, jnp.where(climbing, 0, failures)


def _rounds(
    quick: Search | None, sturdy: Search, program: Program, law: Marginal, posed: _Posed
) -> tuple[_Found, Face, Scales, Counts]:
    zero = jnp.zeros_like(posed.tolerance)
    law = _batch_axis_restored(law)
    masked = jnp.any(posed.violations != 0, axis=0)
    means = jnp.where(posed.violations[program.priced] != 0, 0, law.mean())
    weights = jnp.where(posed.violations[program.priced] != 0, 0, posed.weights)
    scales, bulk = scales_of(law, weights, posed.eps, zero + program.reward[:, None])
    plain, centre = Frame.plain(program, zero), zero + program.start[:, None]
    face = Face(
        posed.violations == 0, jnp.where(posed.violations == 0, centre, posed.violations < 0), zero > 0
    )
    cold = Start(centre, plain.duals, zero > 0)
    warm = _warm_start(program, posed.warm, cold, scales, ~masked)

    def pending(rounds: _Rounds) -> Flags:
        spent = (rounds.steps >= posed.max_steps) | (rounds.failures >= _MOST_FAILURES)
        return ~(rounds.best.verdict.converged | rounds.face.empty | spent)

    def one_round(rounds: _Rounds) -> _Rounds:
        stage, probing = rounds.stage, rounds.stage == _PROBE
        objective, origins = conditioned(
            program,
            law,
            posed.weights,
            posed.eps,
            rounds.frame,
            rounds.face,
            scales._replace(unit=rounds.unit),
        )
        active = pending(rounds) & jnp.where(stage == _QUICK, ~masked, masked | ~probing)
        is_first = ~masked & (rounds.steps == 0)
        start = Start(
            jnp.where(is_first, warm.variables, jnp.where(probing, centre, rounds.face.point)),
            jnp.where(is_first, warm.duals, 0),
            is_first & warm.warm,
        )
        one, nothing = zero + 1, jnp.zeros_like(objective.weights)
        least_masked = objective._replace(
            weights=nothing,
            reward=-posed.violations,
            eps=None if posed.eps is None else zero,
            free=jnp.ones_like(objective.free),
            scales=Scales(one, one, nothing),
        )
        sought = jax.tree.map(
            lambda new, old: old if new is old else jnp.where(probing, new, old), least_masked, objective
        )
        tolerance = jnp.where(probing, precision(zero) ** PROBE_TOLERANCE, posed.tolerance)
        arguments = (program, sought, start, tolerance, jnp.where(active, posed.max_steps - rounds.steps, 0))
        proposal = (
            sturdy(*arguments) if quick is None else jax.lax.cond(stage == _QUICK, quick, sturdy, *arguments)
        )

        # A probe proposes nothing, so the judge sees the start.
        proposed = proposal._replace(duals=jnp.where(probing, 0, proposal.duals))
        judged = objective._replace(
            scales=objective.scales._replace(unit=jnp.minimum(scales.unit, rounds.unit))
        )
        found = _judged(program, posed, rounds.frame, judged, origins, bulk, means, proposed)
        verdict, earlier = found.verdict, rounds.best.verdict
        ran, refining = active & ~probing, active & (stage == _STURDY) & ~start.warm
        better = ran & (verdict.converged | (verdict.gap < earlier.gap)) | jnp.isnan(earlier.value)
        # What a quick or warm search missed is no base to refine.
        better |= ran & ((rounds.failures < 0) | (earlier.gap == jnp.inf))
        best = jax.tree.map(functools.partial(jnp.where, better), found, rounds.best)
        ends = {
            "lower": jnp.fmax(verdict.lower, earlier.lower),
            "upper": jnp.fmin(verdict.upper, earlier.upper),
        }
        following = (
            best.frame.rebased(program, best.proposal.duals),
            *_next_unit(rounds, verdict, better, scales),
        )
        face = probed(program, rounds.face, posed.violations, proposal)
        return _Rounds(
            jnp.where((stage == _QUICK) & masked.any(), _PROBE, _STURDY),
            jax.tree.map(functools.partial(jnp.where, active & probing), face, rounds.face),
            best._replace(verdict=best.verdict._replace(**ends)),
            *jax.tree.map(functools.partial(jnp.where, refining), following, tuple(rounds[3:7])),
            rounds.steps + jnp.where(active, jnp.maximum(proposal.steps, stage == _STURDY), 0),
        )

    none, unknown, priced = 0 * posed.max_steps, zero + jnp.nan, 0 * bulk
    blank = Proposal(centre, plain.duals, priced, centre, priced, none)
    best = _Found(plain, blank, priced, Verdict(unknown, unknown, unknown, zero + jnp.inf, zero > 0, None))
    stage = jnp.where(masked.any(), _PROBE, _STURDY) if quick is None else jnp.asarray(_QUICK)
    first = _Rounds(stage, face, best, plain, scales.unit, zero + REACH**2, none - 1, none)
    last = while_loop(
        lambda rounds: pending(rounds).any() | jnp.isnan(rounds.best.verdict.upper).any(),
        one_round,
        first,
        (law, posed),
    )
    return last.best, last.face, scales, last.steps


def _batch_axis_last(law: Marginal) -> Marginal:
    """With the batch behind any axis of atoms, as `absorbing_vmap` needs. The result is no true marginal."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), law)


def _batch_axis_restored(law: Marginal) -> Marginal:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1), law)


def solve_encoded(problem: Problem, program: Program, sturdy: Search, quick: Search | None = None) -> Answer:
    """`quick` goes first, and `sturdy` takes the problems whose answers the judge rejects."""
    steps, shape = problem.steps, (*problem.steps.widths.shape[:2], len(problem.tolerance))

    def priced(table: Array) -> Priced:
        return program.from_table(jnp.broadcast_to(table, shape).reshape(-1, shape[-1]))

    def priced_law(law: Marginal) -> Marginal:
        stride = shape[1] // law.shape[1]
        return map_parameters(
            reshaped(law, (-1, shape[-1])), lambda leaf, _: program.from_table(leaf, stride)
        )

    is_masked = problem.masked[:, None] & (steps.widths > 0)
    fixed = program.fixed_masses.reshape(*shape[:2], 1)
    is_fixed = program.into_table(
        jnp.ones((fixed.size, 1), bool), jnp.zeros((len(program.thresholds), 1), bool)
    )
    constant, size = problem.settled(fixed, is_fixed.reshape(fixed.shape))
    warm, sizes = problem.warm, [None if part is None else len(part) for part in problem.warm]
    posed = _Posed(
        priced(steps.widths),
        None if steps.below is None else priced(steps.below),
        program.spread(priced(jnp.where(is_masked, 1 - 2 * steps.at_rest, 0))),
        problem.eps,
        problem.tolerance,
        problem.max_steps,
        constant + program.constant,
        size + jnp.abs(program.constant),
        warm if sizes == [len(program.start), len(program.target)] else Witness(),
    )
    arguments = jax.lax.stop_gradient((program, (_batch_axis_last(priced_law(problem.law)), posed)))
    found, face, scales, taken = absorbing_vmap(lambda program, each: _rounds(quick, sturdy, program, *each))(
        *arguments
    )
    empty = face.empty | jnp.any(
        is_masked & is_fixed.reshape(fixed.shape) & (fixed != steps.at_rest), axis=(0, 1)
    )

    sound = ~empty & jnp.isfinite(total(found.proposal.variables) + total(found.thresholds))
    problem = problem._replace(law=detached(problem.law, sound))
    eps = None if problem.eps is None else jnp.where(sound, problem.eps, jax.lax.stop_gradient(problem.eps))
    objective, origins = conditioned(
        program, priced_law(problem.law), posed.weights, eps, found.frame, face, scales
    )
    variables, thresholds = differentiable(program, objective, found.proposal, found.thresholds)
    entropy = None if eps is None else program.entropy(variables)
    payoff = Payoff(
        objective.law,
        eps,
        objective.weights,
        variables[program.priced],
        thresholds,
        entropy,
        program.reward,
        variables,
    )
    masses = program.masses(variables).reshape(shape)
    moving = program.into_table(jnp.zeros((fixed.size, 1), bool), objective.weights > 0).reshape(shape)
    settled = jax.lax.stop_gradient(jnp.where(moving, 0, masses))
    far = far_thresholds(problem.law, settled)
    thresholds = program.into_table(jnp.zeros_like(fixed).reshape(-1, 1), origins + thresholds).reshape(shape)
    return Answer(
        value=with_derivative_of(
            with_envelope(found.verdict.value, payoff), problem.settled(settled, True)[0]
        ),
        lower=found.verdict.lower,
        upper=found.verdict.upper,
        masses=masses,
        thresholds=jnp.where(moving, thresholds, far),
        converged=found.verdict.converged,
        empty=empty,
        steps=taken,
        witness=Witness(found.proposal.variables, found.frame.duals + found.proposal.duals),
    )
