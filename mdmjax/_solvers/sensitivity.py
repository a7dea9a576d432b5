"""Derivatives of a `Program`'s optimum, by the implicit function theorem on its optimality conditions.

What is at a bound, or between two atoms, is held there by the barrier's last curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.implicit import directional, implicit
from .._numerics.loops import absorbing_vmap, varying_like
from .._numerics.reductions import largest
from .._numerics.systems import System
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes.encoding.program import Priced, Program, Row, Variables
from .problem import Objective, Proposal, precision

_REFINEMENTS = 4
_RANGE = 0.7  # curvatures may differ from the typical one by this power of the precision


class _Conditions(NamedTuple):
    law: Marginal
    eps: Row | None
    program: Program  # only its reward may move
    # The rest are constants.
    weights: Priced
    stiffness: Variables
    kink: Priced  # the stiffness that holds a mass between two atoms
    thresholds: Priced
    unit: Row  # a typical curvature


def _interior(values: Array) -> tuple[Array, Array]:
    """`values` and their complement, kept far enough from 0 that two derivatives stay finite."""
    rounding = jnp.finfo(values.dtype).eps
    least = jnp.finfo(values.dtype).tiny ** 0.3
    return jnp.where(values > least, values, least), jnp.where(1 - values > rounding, 1 - values, rounding)


def _quantile_and_fall(law: Marginal, masses: Array) -> tuple[Array, Array]:
    above, below = _interior(masses)
    return jax.jvp(view(law).quantile, (below, above), (1 + 0 * below, 0 * above - 1))


def _entropy_slope(conditions: _Conditions, variables: Array) -> Array:
    if conditions.eps is None:
        return jnp.zeros_like(variables)
    return -conditions.eps * conditions.program.entropic[:, None] * (1 + jnp.log(_interior(variables)[0]))


def _product(system: System, hessian: Variables, unknowns: Array) -> Array:
    moves, duals = jnp.split(unknowns, [len(hessian)])
    return jnp.concatenate([hessian * moves + system.adjoint(duals), system.apply(moves)])


@absorbing_vmap
def _refined(system: System, hessian: Variables, rhs: Array) -> Array:
    """The linearized conditions, solved by a milder system that is applied to its own error."""
    rounding, one = precision(hessian), jnp.ones_like(hessian[0])
    factors = system.factor(jnp.maximum(hessian, rounding**_RANGE), 64 * rounding * one, one / rounding**0.5)

    def refine(_: int, known: Array) -> Array:
        error = jnp.split(rhs - _product(system, hessian, known), [len(hessian)])
        return known + jnp.concatenate(system.solve(factors, *error))

    found = jax.lax.fori_loop(0, _REFINEMENTS, refine, rhs * (0 * hessian[0]))
    # A problem that the loss leaves out adds nothing, even if its system is broken.
    return jnp.where(largest(jnp.abs(rhs)) == 0, 0, found)


def _point_tangent(
    point: tuple[Variables, Priced], conditions: _Conditions, tangents: _Conditions
) -> tuple[Variables, Priced]:
    variables, program, unit = point[0], conditions.program, conditions.unit
    masses = variables[program.priced]

    def forcing(moved: _Conditions) -> tuple[Array, Array]:
        above, below = _interior(masses)
        prices = conditions.weights * view(moved.law).quantile(below, above)
        if view(moved.law).has_atoms:
            prices += conditions.kink * moved.law.sf(conditions.thresholds)
        direct = moved.program.reward[:, None] + _entropy_slope(moved, variables)
        return direct + program.spread(prices), direct

    gradient, direct = directional(forcing, conditions, tangents)
    smoothing = -jax.jvp(lambda x: _entropy_slope(conditions, x), (variables,), (1 + 0 * variables,))[1]
    fall = conditions.weights * _quantile_and_fall(conditions.law, masses)[1]
    hessian = (conditions.stiffness + smoothing + program.spread(fall + conditions.kink)) / unit
    system = varying_like(program.system, hessian)
    # One vector, since transposition refuses a right-hand side of which a part is a constant zero.
    found = jax.lax.custom_linear_solve(
        lambda unknowns: _product(system, hessian, unknowns),
        jnp.pad(gradient / unit, ((0, len(program.target)), (0, 0))),
        lambda _, rhs: _refined(system, jax.lax.stop_gradient(hessian), rhs),
        symmetric=True,
    )
    move, duals = jnp.split(found, [len(hessian)])
    prices = (unit * program.system.adjoint(duals) - direct + smoothing * move)[program.priced]
    return move, prices / jnp.where(conditions.weights > 0, conditions.weights, 1)


def differentiable(
    program: Program, objective: Objective, proposal: Proposal, thresholds: Priced
) -> tuple[Variables, Priced]:
    """The variables and thresholds of `proposal`, with derivatives in the objective's law and eps."""
    law, weights = jax.lax.stop_gradient((objective.law, objective.weights))
    masses = proposal.variables[program.priced]
    unit = objective.scales.doubt(masses)[0]
    rigid = unit / precision(unit) ** _RANGE

    def hardened(curvature: Array) -> Array:
        """What the barrier holds firmly is held exactly in the limit, so it should not yield at all."""
        return jnp.minimum(curvature * (1 + (curvature / unit) ** 2), rigid)

    kink = jnp.zeros_like(masses)
    if proposal.kinks is not None:
        kink = hardened(jnp.maximum(proposal.kinks - weights * _quantile_and_fall(law, masses)[1], 0))
    stiffness = jnp.where(objective.free, hardened(proposal.stiffness), rigid)
    conditions = _Conditions(
        objective.law, objective.eps, program, weights, stiffness, kink, thresholds, unit
    )
    variables, thresholds = implicit(_point_tangent, (proposal.variables, thresholds), conditions)
    return jnp.where(objective.free, variables, proposal.variables), thresholds
