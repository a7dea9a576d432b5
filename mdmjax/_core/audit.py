"""What an encoding says of a proposal: the separation problem's part of the judge's evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._numerics.reductions import largest, total
from .._solvers.problem import MASS_ROUNDING, REACH, Counts, Objective, Proposal, precision, sway
from ..marginals._contract import view
from ..polytopes.encoding.program import Priced, Program, Row, Variables, conjugate, shortfall
from .condition import Frame
from .judge import Claim, Primal, Separation
from .problem import Witness


class Posed(NamedTuple):
    """A problem on a program's variables, but for its laws. Every array has the batch on its last axis."""

    weights: Priced
    below: Priced | None
    means: Priced  # 0 behind a mask
    violations: Variables  # 1 where a mask holds a variable at 0, and -1 where it holds one at 1
    eps: Row | None
    tolerance: Row
    max_steps: Counts
    constant: Row
    size: Row  # of the terms in `constant`
    warm: Witness

    def payoffs_at_means(self, masses: Priced) -> Priced:
        """Exact for masses of 0 or 1, and otherwise too low (Jensen)."""
        return (self.weights * masses - (0 if self.below is None else self.below)) * self.means


def plain_lower_bound(program: Program, posed: Posed) -> Row:
    """What the program's own start is sure to earn. It owes nothing to a solver, but masks may forbid it."""
    point = program.start if program.corner is None else program.corner
    terms = program.spread(posed.payoffs_at_means(point[program.priced, None]))
    terms += (program.reward * point)[:, None]
    rounding = 8 * precision(terms)
    lower = posed.constant - rounding * posed.size + total(terms - rounding * jnp.abs(terms))
    return jnp.where(largest(jnp.abs(posed.violations)) > 0, -jnp.inf, lower)


def audit(
    program: Program,
    posed: Posed,
    frame: Frame,
    objective: Objective,
    origins: Priced,
    bulk: Priced,
    proposal: Proposal,
) -> tuple[Claim, Separation]:
    """Any duals bound the separation problem from above, and imply the thresholds."""
    weights, free, rounding = objective.weights, objective.free, precision(posed.tolerance)
    variables, duals = jnp.where(free, proposal.variables, objective.pinned), proposal.duals
    masses, pushed = variables[program.priced], program.system.adjoint(duals)
    moving, divisors = weights > 0, jnp.where(weights > 0, weights, 1)
    prices, gains = program.implied(objective.reward - pushed, proposal.prices, objective.eps)
    gains = jnp.where(program.spread(~moving), objective.reward - pushed, gains)
    thresholds = jnp.where(moving, prices, 0) / divisors
    entropic = None if objective.eps is None else objective.eps * program.entropic[:, None]

    # As in the judge, a variable within rounding of its bound is priced as an ordinary cost.
    inside, price = jnp.clip(variables, 0, 1), objective.scales.unit
    distances = jnp.where(free & ((gains != 0) | ~program.spread(moving)), jnp.abs((gains > 0) - inside), 0)
    decided = distances <= rounding**MASS_ROUNDING
    most = price if entropic is None else price + REACH * entropic
    short = shortfall(jnp.where(decided, jnp.clip(gains, -most, most), gains), entropic, inside)
    # A sum of two duals is rounded once, at its own size. A longer one may be rounded at theirs.
    addends = jnp.minimum(jax.tree.map(abs, program.system).adjoint(jnp.abs(duals)), largest(jnp.abs(duals)))
    blur = rounding * (jnp.abs(pushed) + (program.span != 2) * addends) / 2 + frame.leak
    short += jnp.where(program.spread(moving), 0, jnp.where(jnp.abs(gains) <= blur, blur, blur * distances))

    unearned = 0 if posed.below is None else -posed.below * (origins + thresholds)
    earned = jnp.where(free, conjugate(gains, entropic), gains * variables)
    earned += program.spread(jnp.where(moving, unearned, posed.payoffs_at_means(masses)))
    terms = jnp.concatenate([program.targets * duals, earned])
    residuals = program.infeasibility(variables)
    separation = Separation(
        best=posed.constant + frame.offset + total(terms),
        size=posed.size + frame.size + total(jnp.abs(terms)) + total(blur * inside) / rounding,
        shortfall=total(jnp.where(free, short, 0)),
        misses=jnp.abs(jnp.concatenate([residuals, variables - inside])),
        doubtful=largest(distances),
        bonus=0.0 if objective.eps is None else objective.eps * program.entropy(inside),
        slip=total((jnp.abs(residuals) + rounding) * jnp.abs(duals)),
        forgiven=total(jnp.where(decided & (jnp.abs(gains) > most), distances, 0)),
    )
    if view(objective.law).has_diffuse:
        densities = jnp.where(objective.scales.spreads > 0, objective.law.pdf(thresholds) / divisors, 0)
        plain = distances if entropic is None else jnp.where(entropic == 0, distances, 0)
        separation = separation._replace(sway=sway(densities, jnp.abs(gains) - blur, plain))
    settled = jnp.where(decided & (distances > 0), gains > 0, variables)
    rest = program.reward[:, None] * settled + program.spread(
        jnp.where(moving, 0, posed.payoffs_at_means(masses))
    )
    primal = Primal(
        origins,
        posed.means,
        posed.constant + total(rest) + separation.bonus,
        posed.size + total(jnp.abs(rest)),
    )
    blur = blur[program.priced] / divisors
    return Claim(
        objective.law, weights, posed.below, masses, thresholds, blur, bulk, price, primal
    ), separation
