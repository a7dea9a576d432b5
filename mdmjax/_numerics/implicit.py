"""Derivatives of optima, to any order, without going through the loops that found them."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._jax import custom_jvp
from .._jax.modes import standard_modes

Point = TypeVar("Point")
Parameters = TypeVar("Parameters")


def implicit(
    tangent: Callable[[Point, Parameters, Parameters], Point], point: Point, parameters: Parameters
) -> Point:
    """Return `point`, with the derivative `tangent(point, parameters, parameter_tangents)`.

    `tangent` must close over no traced value. It receives the differentiable point, so differentiating
    it again gives the next order. Parameters that do not move have the tangent None; see `directional`.
    """

    arrays, static = eqx.partition(parameters, eqx.is_array)

    @custom_jvp
    def attach(point: Point, arrays: PyTree) -> Point:
        return point

    @standard_modes
    def rule(primals: PyTree, tangents: PyTree) -> tuple[Point, Point]:
        point = attach(*primals)
        moves = jax.tree.map(lambda move: None if isinstance(move, SymbolicZero) else move, tangents[1])
        return point, tangent(point, eqx.combine(primals[1], static), moves)

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(point), arrays)


def directional(function: Callable[[PyTree], PyTree], parameters: PyTree, tangents: PyTree) -> PyTree:
    """The derivative of `function(parameters)` along `tangents`, whose None leaves stay fixed."""
    leaves, structure = jax.tree.flatten(parameters)
    moves = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = [i for i, move in enumerate(moves) if move is not None and eqx.is_inexact_array(leaves[i])]

    def of_moving(*values: Array) -> PyTree:
        changed = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [moves[i] for i in moving])[1]
