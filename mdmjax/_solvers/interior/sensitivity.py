"""Derivatives of a `Program`'s optimum, by the implicit function theorem on its optimality conditions.

What is at a bound, or between two atoms, is held there by the barrier's last curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.implicit import directional, implicit
from ..._numerics.systems import System
from ...marginals import Marginal
from ...marginals._contract import view
from ...polytopes.encoding.program import Program
from ..envelope import payoff_tangent
from .interior_point import Outcome
from .objective import Objective, magnitudes, shannon

_REFINEMENTS = 4


class _Conditions(NamedTuple):
    program: Program
    law: Marginal
    eps: Array | None
    # The rest are constants.
    weights: Array
    thresholds: Array
    stiffness: Array
    kink: Array  # the stiffness that holds a mass between two atoms
    floor: Array  # the least curvature that is factored


def _interior(values: Array) -> tuple[Array, Array]:
    """`values` and their complement, kept far enough from 0 that two derivatives stay finite."""
    rounding = jnp.finfo(values.dtype).eps
    least = jnp.finfo(values.dtype).tiny ** 0.3
    return jnp.where(values > least, values, least), jnp.where(1 - values > rounding, 1 - values, rounding)


def _quantile_and_fall(law: Marginal, masses: Array) -> tuple[Array, Array]:
    above, below = _interior(masses)
    return jax.jvp(view(law).quantile, (below, above), (1 + 0 * below, 0 * above - 1))


def _entropy_slope(conditions: _Conditions, variables: Array) -> Any:
    if conditions.eps is None:
        return 0 * variables
    return -conditions.eps * conditions.program.entropic * (1 + jnp.log(_interior(variables)[0]))


def _solve_linearized(system: System, hessian: Array, floor: Array, rhs: tuple[Array, Array]) -> Any:
    def product(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        return hessian * unknowns[0] + system.adjoint(unknowns[1]), system.apply(unknowns[0])

    jitter = 64 * jnp.finfo(hessian.dtype).eps + 0 * floor
    factors = system.factor(
        jax.lax.stop_gradient(jnp.maximum(hessian, floor)), jitter, floor / jnp.finfo(floor.dtype).eps ** 1.2
    )

    def solve(product: Any, rhs: Any) -> Any:
        def refine(_: Any, known: Any) -> Any:
            correction = system.solve(factors, *jax.tree.map(jnp.subtract, rhs, product(known)))
            return jax.tree.map(jnp.add, known, correction)

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(lambda part: part * (0 * floor), rhs))

    # One vector, since transposition refuses a right-hand side of which a part is a constant zero.
    def joined(function: Any) -> Any:
        return lambda vector: jnp.concatenate(function(tuple(jnp.split(vector, [len(hessian)]))))

    found = jax.lax.custom_linear_solve(
        joined(product),
        jnp.concatenate(rhs),
        lambda _, rhs: joined(lambda b: solve(product, b))(rhs),
        symmetric=True,
    )
    return jnp.split(found, [len(hessian)])


def _point_tangent(point: Any, conditions: _Conditions, tangents: Any) -> Any:
    variables = point[0]
    program, masses = conditions.program, variables[conditions.program.priced]

    def forcing(moved: _Conditions) -> tuple[Array, Array, Array]:
        above, below = _interior(masses)
        prices = conditions.weights * view(moved.law).quantile(below, above)
        if view(moved.law).has_atoms:
            prices += conditions.kink * moved.law.sf(conditions.thresholds)
        direct = moved.program.reward + _entropy_slope(moved, variables)
        return direct + program.spread(prices), moved.program.target, direct

    gradient, target, direct = directional(forcing, conditions, tangents)
    smoothing = -jax.jvp(lambda x: _entropy_slope(conditions, x), (variables,), (1 + 0 * variables,))[1]
    fall = conditions.weights * _quantile_and_fall(conditions.law, masses)[1]
    hessian = conditions.stiffness + smoothing + program.spread(fall + conditions.kink)
    move, duals = _solve_linearized(program.system, hessian, conditions.floor, (gradient, target))
    prices = (program.system.adjoint(duals) - direct + smoothing * move)[program.priced]
    return move, duals, prices / jnp.where(conditions.weights > 0, conditions.weights, 1)


def _value_tangent(value: Array, parameters: Any, tangents: Any) -> Array:
    conditions, (variables, duals, thresholds) = parameters

    def lagrangian(moved: _Conditions) -> Array:
        linear = jnp.sum(moved.program.reward * variables) + jnp.sum(duals * moved.program.target)
        return linear if moved.eps is None else linear + moved.eps * shannon(conditions.program, variables)

    masses = variables[conditions.program.priced]
    payoffs = payoff_tangent(conditions.law, tangents[0].law, masses, thresholds)
    return jnp.sum(conditions.weights * payoffs) + directional(lagrangian, conditions, tangents[0])


def differentiable(program: Program, objective: Objective, outcome: Outcome) -> tuple[Array, Array, Array]:
    """The value, variables and thresholds of `outcome`, with their derivatives attached."""
    law, weights = jax.lax.stop_gradient((objective.law, objective.weights))
    certificate, masses = outcome.certificate, outcome.variables[program.priced]
    rounding = jnp.finfo(masses.dtype).eps
    # A common shift of the costs inflates the scale and not the curvature, so their spread comes first.
    unit = jnp.maximum(jnp.sum(weights * magnitudes(law)[1] * masses), rounding**0.3 * certificate.scale)
    floor, rigid = unit * rounding**0.7, unit / rounding**0.7

    def hardened(curvature: Array) -> Array:
        """What the barrier holds firmly is held exactly in the limit, so it should not yield at all."""
        return jnp.minimum(curvature * (1 + (curvature / unit) ** 2), rigid)

    kink = 0 * masses
    if view(law).has_atoms:
        kink = hardened(jnp.maximum(1 / outcome.compliance - weights * _quantile_and_fall(law, masses)[1], 0))
    stiffness = jnp.where(outcome.free, hardened(outcome.stiffness), rigid)
    conditions = _Conditions(
        program, objective.law, objective.eps, weights, certificate.thresholds, stiffness, kink, floor
    )
    point = implicit(_point_tangent, (outcome.variables, outcome.duals, certificate.thresholds), conditions)
    value = implicit(_value_tangent, certificate.upper, (conditions, point))
    variables = jnp.where(outcome.free, point[0], outcome.variables)
    return value, variables, point[2]
