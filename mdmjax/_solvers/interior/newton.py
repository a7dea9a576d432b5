"""Continuous laws, where every variable is a mass or a slack: Newton's method with no barrier.

A step linearizes each law at its mass and solves for the duals. Those suggest two new masses: the linear
model's, and the law's own at the new threshold. Taking the nearer one keeps masses positive and stops them
overshooting, with no line search. Slacks follow a primal-dual active set. A step costs half as much as one of
the interior-point method, but nothing proves that the steps converge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.kernels import materialized
from ..._jax.loops import batched_while_loop
from ..._numerics.reductions import any_entry, total
from ...marginals._contract import view
from ...polytopes.encoding.program import Duals, Priced, Program, Row, Variables
from ..interface import Counts, Flags
from ..pieces import capped
from ..tolerances import ROUNDING, Tolerances
from .objective import Objective, PrimalDual, Start

_MOST_STEPS = 40
_SHRINK = 0.005  # a step leaves at least this share of a mass's distance to 0 or 1
_NEAREST = 1e-14
_FLAT, _RIGID = 1e-7, 1e12  # in units: the curvatures of a slack that has room, and of one that has none


class _Run(NamedTuple):
    point: Variables  # at which the next step linearizes
    tight: Bool[Array, "variables batch"] | None  # the slacks that are held at 0
    duals: Duals
    pushed: Variables  # `C.T @ duals`
    variables: Variables  # the laws' own masses at the duals, and the slacks that those leave
    error: Row  # the primal residual of those, or infinity if the duals do not suit the slacks
    steps: Counts


def _next_masses(now: Priced, linear: Priced, exact: Priced) -> Priced:
    nearer = jnp.where(jnp.abs(exact - now) < jnp.abs(linear - now), exact, linear)
    return jnp.clip(
        nearer, jnp.maximum(_SHRINK * now, _NEAREST), 1 - jnp.maximum(_SHRINK * (1 - now), _NEAREST)
    )


def accuracy(tolerances: Tolerances) -> Row:
    """The primal residual at which to stop."""
    return jnp.clip(tolerances.gap / 50, 16 * tolerances.precision, tolerances.residual / 2)


def search(
    program: Program,
    objective: Objective,
    start: Start,
    tolerances: Tolerances,
    max_steps: Counts,
    error: Row | float = jnp.inf,
) -> tuple[PrimalDual, Flags]:
    """Give the `error` of the start if its masses are the laws' own at its duals."""
    system, law, free, unit = program.system, objective.law, objective.face.free, objective.unit
    is_mass, has_slacks = (
        program.spread(jnp.ones((len(program.thresholds), 1), bool)),
        len(program.thresholds) < len(free),
    )
    scales = objective.scales
    # A point mass has no slope to follow.
    smooth = ~any_entry(free[program.priced] & (scales.spreads == 0))
    budget = jnp.where(smooth, jnp.minimum(max_steps, _MOST_STEPS), 0)

    def going(run: _Run) -> Flags:
        return (run.error > accuracy(tolerances)) & (run.steps < budget)

    def step(run: _Run) -> _Run:
        masses = jnp.clip(run.point[program.priced], _NEAREST, 1 - _NEAREST)
        values, falls = capped(*view(law).diffuse_quantile(1 - masses, masses), objective.caps)
        held = ~free if run.tight is None else ~free | run.tight
        gradient = materialized(jnp.where(held, 0, program.spread(values) - run.pushed))
        # A gain towards a bound stiffens a mass as a barrier's multiplier would.
        gains = gradient[program.priced]
        hessian = program.spread(falls + jnp.abs(gains) / jnp.where(gains > 0, 1 - masses, masses))
        hessian = jnp.where(held, _RIGID * unit, hessian + _FLAT * unit * ~is_mass + ROUNDING * unit)
        factors = system.factor(hessian, jnp.full_like(unit, 16 * ROUNDING), _RIGID * unit)
        moves, rises = system.solve(factors, gradient, program.targets - system.apply(run.point))
        duals = jnp.where(going(run), run.duals + rises, run.duals)

        pushed, linear = materialized((system.adjoint(duals), run.point + moves))
        variables = jnp.where(free, program.spread(law.sf(pushed[program.priced])), objective.face.point)
        tight, slacks, wrong = None, jnp.zeros(()), jnp.array(False)
        if run.tight is not None:
            tight = ~is_mass & jnp.where(run.tight, pushed > 0, linear < 0)
            slacks = jnp.where(is_mass | tight, 0, jnp.maximum(linear, 0))
            # A slack's column is a single 1.
            room = system.adjoint(program.targets - system.apply(variables))
            variables += jnp.where(is_mass | held, 0, jnp.maximum(room, 0))
            priced_out = jnp.abs(pushed) > tolerances.barrier * scales.narrowest
            wrong = any_entry(free & ~is_mass & jnp.where(run.tight, pushed < 0, priced_out))
        variables = materialized(jnp.where(going(run), variables, run.variables))
        exact = variables[program.priced]
        point = program.spread(_next_masses(masses, linear[program.priced], exact)) + slacks
        # This norm is just above the largest entry, and unlike that it vectorizes.
        error = total((program.targets - system.apply(variables)) ** 8) ** 0.125
        # A residual may hide in tiny masses. The linear model's are feasible, so they show it.
        misses = jnp.maximum(jnp.abs(linear[program.priced] - exact) - tolerances.precision * exact, 0)
        misses /= tolerances.stationarity * scales.mass_unit(exact, 1 - exact, scales.narrowest)
        error += accuracy(tolerances) * total(jnp.where(free[program.priced], misses, 0) ** 2)
        return _Run(
            jnp.where(free, point, objective.face.point),
            tight,
            duals,
            pushed,
            variables,
            jnp.where(going(run), jnp.where(wrong, jnp.inf, error), run.error),
            run.steps + going(run),
        )

    tight = ~is_mass & start.warm & (start.variables <= tolerances.negligible) if has_slacks else None
    point = jnp.where(free, start.variables, objective.face.point)
    pushed = system.adjoint(start.duals)
    first = _Run(point, tight, start.duals, pushed, point, error + jnp.zeros_like(unit), 0 * max_steps)
    last = batched_while_loop(going, step, first, (program, objective, budget))
    # What is at 0 or 1 stays there under small changes.
    bounds = jnp.where(free & (last.variables > 0) & (~is_mass | (last.variables < 1)), 0.0, jnp.inf)
    return PrimalDual(
        last.variables, last.duals, bounds, None, last.steps
    ), last.error <= tolerances.residual / 2
