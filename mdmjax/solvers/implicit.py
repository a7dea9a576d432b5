"""Derivatives of optima, to any order, without going through the loops that found them."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..marginals import Marginal

Point = TypeVar("Point")


def implicit(tangent: Callable[[Point, Any, Any], Point], point: Point, parameters: Any) -> Point:
    """Return `point`, with the derivative `tangent(point, parameters, parameter_tangents)`.

    `tangent` must close over no traced value. It receives the differentiable point, so differentiating
    it again gives the next order. Parameters that do not move have the tangent None; see `directional`.
    """

    @eqx.filter_custom_jvp
    def attach(point: Point, parameters: Any) -> Point:
        return point

    @attach.def_jvp
    def rule(primals: Any, tangents: Any) -> tuple[Point, Point]:
        point = attach(*primals)
        return point, tangent(point, primals[1], tangents[1])

    return attach(jax.lax.stop_gradient(point), parameters)


def directional(function: Callable[[Any], Any], parameters: Any, tangents: Any) -> Any:
    """The derivative of `function(parameters)` along `tangents`, whose None leaves stay fixed."""
    leaves, structure = jax.tree.flatten(parameters)
    moves = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = [i for i, move in enumerate(moves) if move is not None and eqx.is_inexact_array(leaves[i])]

    def of_moving(*values: Array) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [moves[i] for i in moving])[1]


def payoff_tangent(law: Marginal, law_tangent: Any, mass: Array, thresholds: Array) -> Array:
    """The envelope theorem for one term `tail(mass)` of the primal, at the optimal mass and threshold."""
    change = directional(lambda law: law.tail(mass), law, law_tangent)
    if not law._has_atoms:
        return change
    # Between two atoms `tail` has a kink, and probability that moves is priced at the threshold.
    kink = law._quantile(1 - mass, mass) - thresholds
    # Where the law has density there is no kink, and the difference is only the solver's error.
    kink = jnp.where(jnp.isfinite(kink) & (jax.lax.stop_gradient(law.pdf(thresholds)) == 0), kink, 0)
    return change + kink * directional(lambda law: law.sf(thresholds), law, law_tangent)


def with_envelope(
    value: Array,
    law: Marginal,
    weights: Array,
    mass: Array,
    thresholds: Array,
    eps: Any = 0.0,
    entropy: Any = 0.0,
) -> Array:
    """Give `value` the derivative of `sum(weights * law.tail(mass)) + eps * entropy` at a fixed optimum.

    The sum runs over the leading axes that `value` lacks.
    """

    def tangent(value: Array, parameters: Any, tangents: Any) -> Array:
        law, _, weights, mass, thresholds, entropy = parameters
        terms = weights * payoff_tangent(law, tangents[0], mass, thresholds)
        change = jnp.sum(terms, axis=tuple(range(terms.ndim - value.ndim)))
        return change if tangents[1] is None else change + tangents[1] * entropy

    return implicit(tangent, value, (law, eps, weights, mass, thresholds, entropy))
