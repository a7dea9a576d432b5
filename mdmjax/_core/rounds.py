"""Rounds of condition, search and judge on an encoding, until the judge is satisfied.

An ordinary problem takes one round. After a rejected one its duals are taken out of the costs, and the next
works at the scale of the gap that is left. Every round runs the same compiled search, and so does the probe
that finds the face which masks leave.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.loops import cond, while_loop
from .._numerics.reductions import largest
from .._solvers.problem import REACH, Counts, Flags, Objective, Proposal, Scales, Search, Start, precision
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Priced, Program, Row, Variables
from .audit import Posed, audit
from .condition import PROBE_TOLERANCE, Face, Frame, conditioned, probed
from .judge import Verdict, judge
from .problem import Witness
from .scales import scales_of

_QUICK, _PROBE, _STURDY = range(3)
_WARM_MISS = 1e-3  # by more than this, a warm start does not satisfy these constraints
_MOST_FAILURES = 4  # rounds in a row that neither narrow the gap nor widen the caps


class Found(NamedTuple):
    frame: Frame
    proposal: Proposal
    thresholds: Priced
    verdict: Verdict


class _Reach(NamedTuple):
    """The scale of the next round."""

    unit: Row
    growth: Row  # how much the unit after it may exceed it
    failures: Counts  # -1 until a sturdy round has had caps wide enough to refine

    def after(self, gap: Row, earlier: Row, grain: Row) -> "_Reach":
        """The caps must exceed the error of the duals, which the gap estimates. They grow by degrees, since
        duals at a needlessly large scale would cancel in the value.
        """
        top = jnp.finfo(gap.dtype).max
        failures = jnp.where(gap < earlier / 4, 0, self.failures + 1)
        wanted = jnp.where(jnp.isfinite(gap), jnp.maximum(4 * gap, grain), self.unit)
        wanted *= 8 ** failures.astype(gap.dtype)
        most = jnp.minimum(self.unit * self.growth, top / REACH**3)
        climbing = (wanted > most) & (self.unit < most)
        growth = jnp.where(climbing, jnp.minimum(self.growth**2, top**0.4), self.growth)
        unit, failures = jnp.minimum(wanted, most), jnp.where(climbing, 0, failures)
        # A few floats hold the duals exactly only if the coarse ones come first.
        return _Reach(unit, growth, jnp.where((self.failures < 0) & (unit > self.unit), -1, failures))


class Rounds(NamedTuple):
    stage: Array
    judged: Array  # whether any round has been
    face: Face
    best: Found
    reach: _Reach
    steps: Counts


def _where(chosen: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(chosen, a, b), new, old)


def _warmed(program: Program, warm: Witness, cold: Start, scales: Scales, allowed: Flags) -> Start:
    if warm.variables is None or warm.multipliers is None:
        return cold
    # The duals of a problem with huge costs would only mislead.
    usable = allowed & (largest(jnp.abs(program.system.adjoint(warm.multipliers))) <= REACH * scales.unit)
    usable &= largest(jnp.abs(warm.multipliers)) <= REACH**2 * scales.unit
    usable &= largest(jnp.abs(program.infeasibility(warm.variables))) <= _WARM_MISS
    return _where(usable, Start(jnp.clip(warm.variables, 0, 1), warm.multipliers, usable), cold)


def _least_masked(program: Program, objective: Objective, violations: Variables) -> Objective:
    one, nothing = jnp.ones_like(violations[0]), jnp.zeros_like(objective.weights)
    eps = None if objective.eps is None else 0 * one
    free, scales = jnp.broadcast_to(program.loose, objective.free.shape), Scales(one, one, nothing)
    return objective._replace(weights=nothing, reward=-violations, eps=eps, free=free, scales=scales)


def run_rounds(
    quick: Search | None, sturdy: Search, program: Program, law: Marginal, posed: Posed
) -> tuple[Rounds, Scales]:
    """`quick` goes first, and `sturdy` takes the problems whose answers the judge rejects."""
    zero, unmasked = jnp.zeros_like(posed.tolerance), posed.violations == 0
    masked, centre = largest(jnp.abs(posed.violations)) > 0, zero + program.centre
    weights = jnp.where(unmasked[program.priced], posed.weights, 0)
    scales, bulk = scales_of(law, weights, posed.eps, zero + program.reward[:, None])
    opening = jnp.where(masked.any(), _PROBE, _STURDY)

    def pending(rounds: Rounds) -> Flags:
        spent = (rounds.steps >= posed.max_steps) | (rounds.reach.failures >= _MOST_FAILURES)
        return ~(rounds.best.verdict.converged | rounds.face.empty | spent)

    def one_round(rounds: Rounds) -> Rounds:
        stage, face, best, reach = rounds.stage, rounds.face, rounds.best, rounds.reach
        probing, refining = stage == _PROBE, reach.failures >= 0
        active = pending(rounds) & jnp.where(stage == _QUICK, ~masked, masked | ~probing)
        duals = jnp.where(refining, best.proposal.duals, 0)
        frame = cond(refining.any(), lambda: best.frame.rebased(program, duals), lambda: best.frame)
        sized = scales._replace(unit=reach.unit)
        objective, origins = conditioned(program, law, posed.weights, posed.eps, frame, face, sized)

        cold = Start(jnp.where(probing, centre, face.point), jnp.zeros_like(frame.duals), zero > 0)
        start = _warmed(program, posed.warm, cold, scales, ~masked & (rounds.steps == 0))
        sought = _where(probing, _least_masked(program, objective, posed.violations), objective)
        tolerance = jnp.where(probing, precision(zero) ** PROBE_TOLERANCE, posed.tolerance)
        arguments = (program, sought, start, tolerance, jnp.where(active, posed.max_steps - rounds.steps, 0))
        proposal = sturdy(*arguments) if quick is None else cond(stage == _QUICK, quick, sturdy, *arguments)

        # However wide this round's caps were, the judge forgives no more than at the problem's own scale.
        objective = objective._replace(
            scales=objective.scales._replace(unit=jnp.minimum(scales.unit, reach.unit))
        )
        claim, separation = audit(program, posed, frame, objective, origins, bulk, proposal)
        verdict = judge(claim, separation, objective.scales._replace(unit=scales.unit), posed.tolerance)
        variables = (
            jnp.where(face.free, proposal.variables, face.point).at[program.priced].set(verdict.masses)
        )
        found = Found(
            frame, proposal._replace(variables=variables), claim.thresholds, verdict._replace(masses=zero)
        )
        # What a quick or a warm search missed is no base to refine, so the next round replaces it.
        better = (
            verdict.converged | ~refining | ~(verdict.gap >= best.verdict.gap) | (best.verdict.gap == jnp.inf)
        )
        probe = functools.partial(probed, program, face, posed.violations, proposal)
        # Atoms may tie in all but their last digit, as 0.1 + 0.4 and 0.5 do, which a coarse round cannot see.
        smooth = view(law).has_diffuse or posed.eps is not None
        finest = scales.grain if smooth else jnp.fmin(scales.grain, REACH * verdict.gap)
        following = reach.after(verdict.gap, best.verdict.gap, finest)
        return Rounds(
            jnp.where(stage == _QUICK, opening, _STURDY),
            jnp.ones((), bool),
            cond(probing, lambda: _where(active, probe(), face), lambda: face),
            _where((active & ~probing & better) | ~rounds.judged, found, best),
            _where(active & (stage == _STURDY) & ~start.warm, following, reach),
            rounds.steps + jnp.where(active, jnp.maximum(proposal.steps, stage == _STURDY), 0),
        )

    plain, none, priced = Frame.plain(program, zero), jnp.zeros_like(posed.max_steps), jnp.zeros_like(bulk)
    blank = Proposal(centre, plain.duals, priced, centre, priced if view(law).has_atoms else None, none)
    first = Rounds(
        opening if quick is None else jnp.asarray(_QUICK),
        jnp.zeros((), bool),
        Face(
            unmasked & program.loose,
            jnp.where(~unmasked & program.loose, posed.violations < 0, centre),
            zero > 0,
        ),
        Found(plain, blank, priced, Verdict(zero, zero, zero, zero + jnp.inf, zero > 0, zero)),
        _Reach(scales.unit, zero + REACH**2, none - 1),
        none,
    )
    last = while_loop(lambda rounds: pending(rounds).any() | ~rounds.judged, one_round, first, (law, posed))
    return last, scales
