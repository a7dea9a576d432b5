"""The way of a solve on an encoding: from the table of masses to the program's variables, and back."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arrays import Stored
from .._numerics.loops import absorbing_vmap
from .._numerics.reductions import total
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.problem import Counts, Scales, Search
from .._solvers.sensitivity import differentiable
from ..marginals import Marginal
from ..marginals._contract import map_parameters, reshaped
from ..polytopes.encoding.program import Priced, Program
from .audit import Posed, plain_lower_bound
from .condition import Face, conditioned
from .problem import Answer, Problem, Witness, detached, far_thresholds, with_derivative_of
from .rounds import Found, run_rounds


def _searched(
    quick: Search | None, sturdy: Search, program: Program, law: Marginal, posed: Posed
) -> tuple[Found, Face, Counts, Scales]:
    """The rounds, with any enclosing `vmap` merged into their batch."""

    @absorbing_vmap
    def search(
        program: Program, problems: tuple[Marginal, Posed, dict[str, Stored]]
    ) -> tuple[Found, Face, Counts, Scales]:
        law = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1), problems[0])
        last, scales = run_rounds(
            quick, sturdy, dataclasses.replace(program, **problems[2]), law, problems[1]
        )
        return last.best, last.face, last.steps, scales

    # The batch must lie behind any axis of atoms.
    law = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), law)
    own: dict[str, Stored] = {}
    if program.corner is not None:
        # What depends on a traced target travels with the problems, so that the rest stays shared.
        zero = jnp.zeros_like(posed.tolerance)
        own = {"target": zero + program.targets, "start": zero + program.centre, "corner": zero[None]}
    absent: dict[str, Stored] = dict.fromkeys(own)
    shared = dataclasses.replace(program, **absent)
    return search(*jax.lax.stop_gradient((shared, (law, posed, own))))


def solve_encoded(problem: Problem, program: Program, sturdy: Search, quick: Search | None = None) -> Answer:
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
    posed = Posed(
        priced(steps.widths),
        None if steps.below is None else priced(steps.below),
        priced(jnp.where(is_masked, 0, problem.law.mean())),
        program.spread(priced(jnp.where(is_masked, 1 - 2 * steps.at_rest, 0))),
        problem.eps,
        problem.tolerance,
        problem.max_steps,
        constant + program.constant,
        size + jnp.abs(program.constant),
        warm if sizes == [len(program.start), len(program.target)] else Witness(),
    )
    found, face, taken, scales = _searched(quick, sturdy, program, priced_law(problem.law), posed)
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
        lower=jnp.fmax(found.verdict.lower, plain_lower_bound(program, posed)),
        upper=found.verdict.upper,
        masses=masses,
        thresholds=jnp.where(moving, thresholds, far),
        converged=found.verdict.converged,
        empty=empty,
        steps=taken,
        witness=Witness(found.proposal.variables, found.frame.duals + found.proposal.duals),
    )
