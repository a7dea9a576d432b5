"""A solve on an encoding: from the table of masses to the program's variables, and back."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from ..._jax.loops import absorbing_vmap, per_problem_parts, with_per_problem
from ..._jax.pending import on_pending
from ..._numerics.arrays import Stored
from ..._numerics.reductions import any_entry, largest, summarized
from ..._numerics.systems import ColumnSpace, RowSpace, System
from ...marginals import Marginal
from ...marginals._contract import map_parameters, prepared, reshaped, view
from ...polytopes import Polytope
from ...polytopes.base import Structure, describe
from ...polytopes.encoding.program import Duals, Priced, Program, Row, Variables, shortfall
from .. import kkt
from ..interface import Candidate, Counts, Flags, Optimum, Problem, Separation, Solver, Table, Task, Witness
from ..tolerances import Tolerances, sum_rounding
from . import newton, restarts
from .nearby import Nearby
from .objective import REACH, Objective, PrimalDual, QuickSearch, Start
from .reduction import (
    Costs,
    fine_enough,
    first_face,
    is_inside,
    reduced,
    reduced_costs,
    rounding_of,
    usual_rounding,
)
from .restarts import Found, where
from .search import ACCEPTED, descend, first_run, result_of

_FEW_ATOMS = 8
_FEW_ROWS = 256  # with more, the factorizations cost the most, and Newton's method needs more of them
_NEARBY_PATIENCE = 8
# The general method takes part of a batch at a time, so that a few hard problems cost little.
# It is wider only where so few small problems would leave the kernels idle.
_TURNS, _LEAST_WIDTH, _LEAST_NUMBERS = 8, 32, 2**14
_WARM_RESIDUAL = 1e-3  # by more than this, a warm start does not satisfy these constraints


class State(NamedTuple):
    variables: Variables
    free: Bool[Array, "variables batch"]
    duals: Duals  # of the costs reduced by `shift`
    shift: Duals
    unit: Row
    curvatures: kkt.Curvatures


def _in_type(system: System, dtype: DTypeLike) -> System:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, system)


def _encoded_system(X: Polytope, dtype: DTypeLike) -> System:
    encoding = describe(X, dtype).encoding
    assert encoding is not None
    return encoding().system


def _system_of(X: Polytope, system: System) -> kkt.SystemOf:
    """A system that is data holds only powers of two. Without X around it, `vmap` can join its problems."""
    if isinstance(system, RowSpace | ColumnSpace):
        return jax.tree_util.Partial(_encoded_system, X)
    return jax.tree_util.Partial(_in_type, system)


def _priced(program: Program, table: Array, shape: tuple[int, ...]) -> Priced:
    return program.from_table(jnp.broadcast_to(table, shape).reshape(-1, shape[-1]))


def _priced_law(program: Program, law: Marginal, shape: tuple[int, ...]) -> Marginal:
    stride = shape[1] // law.shape[1]
    return map_parameters(reshaped(law, (-1, shape[-1])), lambda leaf, _: program.from_table(leaf, stride))


def _with_masses(program: Program, candidate: Candidate[State]) -> Variables:
    masses = program.spread(_priced(program, candidate.masses, candidate.masses.shape))
    return jnp.where(
        program.spread(jnp.ones((len(program.thresholds), 1), bool)), masses, candidate.state.variables
    )


def _blur(program: Program, duals: Duals, shift: Duals) -> Row:
    """A bound on the rounding of a reduced cost. That of `shift` is none if C is whole."""
    inexact = (program.span == 0) | jnp.any(program.reward != 0) | (not program.unit_steps)
    return rounding_of(program, jnp.abs(duals) + inexact * jnp.abs(shift))


def _start(program: Program, warm: Witness, magnitude: Row) -> Start:
    zero = jnp.zeros_like(magnitude)
    # A GPU's compiler would spend seconds on folding products with these zeros.
    duals = jax.lax.optimization_barrier(zero + jnp.zeros_like(program.targets))
    cold = Start(zero + program.centre, duals, zero > 0)
    if [None if part is None else len(part) for part in warm] != [len(program.start), len(program.target)]:
        return cold
    variables, duals = jax.tree.map(lambda part: part.astype(jnp.float64), warm)
    # The duals of a problem with huge costs would only mislead.
    usable = largest(jnp.abs(program.system.adjoint(duals))) <= REACH / 16 * magnitude
    usable &= largest(jnp.abs(duals)) <= REACH * magnitude
    usable &= largest(jnp.abs(program.infeasibility(variables))) <= _WARM_RESIDUAL
    return where(usable, Start(jnp.clip(variables, 0, 1), duals, usable), cold)


def _search_nearby(
    program: Program, objective: Objective, start: Start, tolerances: Tolerances, max_steps: Counts
) -> tuple[PrimalDual, Flags]:
    model = Nearby.of(objective)
    run = first_run(program, objective, model, start)
    run = descend(program, objective, model, run, tolerances, max_steps, _NEARBY_PATIENCE)
    return result_of(program, objective, model, run), run.error <= ACCEPTED


class _Problems(NamedTuple):
    """All that differs from problem to problem, with the batch behind any axis of atoms."""

    costs: Costs
    start: Start
    tolerances: Tolerances
    max_steps: Counts
    instance: dict[str, Stored]  # the fields of the program that depend on a traced instance

    @staticmethod
    def of(
        program: Program, costs: Costs, start: Start, tolerances: Tolerances, max_steps: Counts
    ) -> tuple[Program, "_Problems"]:
        """Also what is left of the program, which the problems share."""
        instance, zero = {}, jnp.zeros_like(tolerances.gap)
        if program.corner is not None:
            own = {"target": program.targets, "start": program.centre, "span": program.span, "corner": 0}
            instance = {name: zero + part for name, part in own.items()}
        costs = costs._replace(law=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), costs.law))
        absent: dict[str, Stored] = dict.fromkeys(instance)
        shared = dataclasses.replace(program, **absent)
        return shared, _Problems(costs, start, tolerances, max_steps, instance)

    def on(self, shared: Program) -> tuple[Program, Costs, Start, Tolerances, Counts]:
        costs = self.costs._replace(law=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1), self.costs.law))
        return dataclasses.replace(shared, **self.instance), costs, *self[1:4]  # type: ignore[return-value]


def _search_again(shared: Program, some: tuple[_Problems, list[Array], Counts]) -> Found:
    problems, parts, steps = some
    found = restarts.search(*problems.on(with_per_problem(shared, parts)))
    return found._replace(result=found.result._replace(steps=steps + found.result.steps))


def _search(quick: QuickSearch | None, shared: Program, problems: _Problems) -> Found:
    """`quick` goes first. The problems on which it fails go on to the general method, by themselves."""
    program, costs, start, tolerances, max_steps = problems.on(shared)
    if quick is None:
        return restarts.search(program, costs, start, tolerances, max_steps)
    face, shift = first_face(program, costs.violations), jnp.zeros_like(start.duals)
    unit, no = costs.scales.magnitude, jnp.zeros_like(costs.masked)
    objective, reward = reduced(program, costs, face, shift, unit)
    # Only Newton's method can start from a point that the masks make infeasible.
    allowed = jnp.where(costs.masked & view(costs.law).has_atoms, 0, max_steps)
    result, solved = quick(program, objective._replace(reward=reward), start, tolerances, allowed)
    solved &= fine_enough(program, result.duals, result.variables, costs.scales, tolerances)
    solved &= ~costs.masked | is_inside(program, face, result.variables)
    left = jnp.where(solved, 0, jnp.maximum(max_steps - result.steps, 0))

    again = problems._replace(start=start._replace(warm=no), max_steps=left)
    size = sum(leaf.size for leaf in jax.tree.leaves(costs.law)) // len(left)
    width = max(min(_LEAST_NUMBERS // max(size, 1), _LEAST_WIDTH), len(left) // _TURNS, 1)
    some, first = (again, per_problem_parts(shared), result.steps), Found(result, face, shift, unit, no)
    return on_pending(_search_again, shared, some, left > 0, first, width)


class Interior(Solver[State]):
    name: ClassVar = "interior"
    needs: ClassVar = "a polytope with an encoding"

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        return None if X.encoding is None else cls()

    def preferred(self, X: Structure, problem: Problem) -> bool:
        """Where there is an oracle too, smoothing means the entropy of the encoding."""
        return X.oracle is None or problem.eps is not None

    def _quick(self, program: Program, task: Task) -> QuickSearch | None:
        law = view(task.law)
        if not law.has_diffuse:
            return _search_nearby if law.atoms()[0].shape[-1] > _FEW_ATOMS else None
        only_masses = len(program.thresholds) == len(program.start) and program.unit_steps
        suits = only_masses and not task.X.margins and len(program.target) <= _FEW_ROWS
        return newton.search if suits and not law.has_atoms and task.eps is None else None

    def search(self, task: Task) -> Candidate[State]:
        program, steps, problem = task.X.program(task.given.masked), task.steps, task.given
        shape = (*steps.widths.shape[:2], len(problem.tol))
        masked = problem.masked[:, None] & (steps.widths > 0)
        violations = program.spread(_priced(program, jnp.where(masked, 1 - 2 * steps.at_rest, 0), shape))
        scales = task.scales._replace(spreads=_priced(program, task.scales.spreads, shape))
        costs = Costs(
            _priced_law(program, task.law, shape),
            _priced(program, steps.widths, shape),
            violations,
            any_entry((violations != 0) & program.loose),
            task.eps,
            scales,
        )
        quick = self._quick(program, task)
        start = _start(program, problem.warm, scales.magnitude)
        result, face, shift, unit, empty = absorbing_vmap(functools.partial(_search, quick))(
            *_Problems.of(program, costs, start, task.tolerances, problem.max_steps)
        )

        weights = jnp.where(face.free[program.priced], costs.weights, 0)
        origins, reward = reduced_costs(program, weights, shift)
        prices, gains = program.implied(
            reward - program.system.adjoint(result.duals), result.variables, task.eps
        )
        # Snap what only the barrier keeps off its bound, as the certificate will snap the masses.
        own = 0 if task.eps is None else task.eps * program.entropic[:, None] / result.variables
        near = jnp.abs((gains > 0) - result.variables) <= task.tolerances.negligible
        near &= face.free & ~program.spread(weights > 0) & (result.bounds > unit + own)
        variables = jnp.where(near, gains > 0, result.variables)
        if quick is not None or program.corner is not None:
            # Not every iterate is feasible, so a search that was cut short may have no point to show.
            lost = largest(jnp.abs(program.infeasibility(variables))) > task.tolerances.residual
            feasible = program.start if program.corner is None else program.corner
            variables = jnp.where(lost & face.free, feasible.reshape(len(variables), -1), variables)

        def table(values: Priced, others: Array | float = 0.0) -> Table:
            others = jnp.broadcast_to(others, (shape[0] * shape[1], 1)).astype(values.dtype)
            return program.into_table(others, values).reshape(shape)

        masses = table(variables[program.priced], program.fixed_masses[:, None])
        curvatures = kkt.Curvatures.of(
            scales, unit, jnp.where(face.free, result.bounds, jnp.inf), result.pieces
        )
        return Candidate(
            masses,
            table(jnp.where(weights > 0, prices, 0) / costs.weights),
            free=table(weights > 0),
            empty=empty | any_entry(masked & (masses != steps.at_rest)),
            iterations=result.steps,
            witness=Witness(variables, shift + result.duals),
            state=State(variables, face.free, result.duals, shift, unit, curvatures),
            origins=table(origins),
            blur=_blur(program, result.duals, shift) / jnp.where(steps.widths > 0, steps.widths, 1),
        )

    def separation(self, task: Task, proposed: Table, candidate: Candidate[State]) -> Separation:
        """The Lagrangian separates over the variables, so any duals bound it."""
        program, (_, free, duals, shift, unit, curvatures), shape = (
            task.X.program(task.given.masked),
            candidate.state,
            proposed.shape,
        )
        variables, blur = jnp.clip(_with_masses(program, candidate), 0, 1), _blur(program, duals, shift)
        weights = jnp.where(free[program.priced], _priced(program, task.steps.widths, shape), 0)
        gains = reduced_costs(program, weights, shift)[1] - program.system.adjoint(duals)
        gains += program.spread(weights * _priced(program, candidate.thresholds, shape))
        # The certificate has allowed for the rounding of a threshold, but not for that of another gain.
        unclear, distances = jnp.abs(gains) <= blur, jnp.abs((gains > 0) - variables)
        gains = jnp.where(unclear, 0, gains)
        entropic = None if task.eps is None else task.eps * program.entropic[:, None]
        lost = shortfall(gains, entropic, variables)
        lost += jnp.where(program.spread(weights > 0), 0, blur * jnp.where(unclear, 2, distances))
        moves = jnp.minimum(distances, jnp.abs(gains) / task.scales.narrowest)
        # Derivatives rest on the barrier's multipliers, so those must be complementary too.
        fractions = jnp.minimum(variables, 1 - variables)
        held = fractions * jnp.minimum(curvatures.bounds * curvatures.unit / task.scales.narrowest, 1)
        blurred = 0 if entropic is None else fractions * jnp.minimum(blur / task.scales.narrowest, 1)
        plain = free if entropic is None else free & (entropic == 0)
        lost, reward, undecided, ties, complementarity = summarized(
            [
                jnp.where(free, lost, 0),
                program.reward[:, None] * variables,
                fractions,
                (free & unclear & (fractions > 0)).astype(blur.dtype),
            ],
            maxima=[jnp.maximum(jnp.where(plain, moves, blurred), held)],
        )
        residuals = program.targets - program.system.apply(variables)
        correction, missed, residual, size = summarized(
            [(shift + duals) * residuals, jnp.abs(residuals)],
            maxima=[jnp.abs(residuals), jnp.abs(shift + duals)],
        )
        hidden = sum_rounding(undecided + missed, program.span)
        return Separation(
            lost,
            residual,
            missed + hidden,
            correction,
            rounding=size * hidden,
            dual_error=jnp.minimum(unit, task.scales.magnitude),
            reward=reward + program.constant,
            entropy=0.0 if task.eps is None else program.entropy(variables),
            complementarity=complementarity,
            resolution=4 * ties * jnp.minimum(blur, usual_rounding(task.scales)),
        )

    def differentiable(self, problem: Problem, candidate: Candidate[State]) -> Optimum:
        X, shape = problem.structure(), candidate.masses.shape
        program = X.program(problem.masked)
        weights = _priced(program, jnp.where(candidate.free, self.steps(X).widths, 0), shape)
        variables, thresholds = kkt.differentiable(
            program,
            _system_of(problem.X, program.system),
            prepared(_priced_law(program, problem.law, shape)),
            weights,
            problem.eps,
            (_with_masses(program, candidate), _priced(program, candidate.thresholds, shape)),
            candidate.state.curvatures,
        )
        return Optimum(
            program.masses(variables).reshape(shape),
            program.into_table(jnp.zeros((shape[0] * shape[1], 1), thresholds.dtype), thresholds).reshape(
                shape
            ),
            None if problem.eps is None else program.entropy(variables),
            program.reward,
            variables,
        )
