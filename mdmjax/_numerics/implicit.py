"""Derivatives of optima, to any order, without going through the loops that found them."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .promotion import standard_promotion

Point = TypeVar("Point")
Parameters = TypeVar("Parameters")


def implicit(
    tangent: Callable[[Point, Parameters, Parameters], Point], point: Point, parameters: Parameters
) -> Point:
    """Return `point`, with the derivative `tangent(point, parameters, parameter_tangents)`.

    `tangent` must close over no traced value. It receives the differentiable point, so differentiating
    it again gives the next order. Parameters that do not move have the tangent None; see `directional`.
    """

    @eqx.filter_custom_jvp
    def attach(point: Point, parameters: PyTree) -> Point:
        return point

    @attach.def_jvp
    @standard_promotion
    def rule(primals: PyTree, tangents: PyTree) -> tuple[Point, Point]:
        point = attach(*primals)
        return point, tangent(point, primals[1], tangents[1])

    return attach(jax.lax.stop_gradient(point), parameters)


def directional(function: Callable[[PyTree], PyTree], parameters: PyTree, tangents: PyTree) -> PyTree:
    """The derivative of `function(parameters)` along `tangents`, whose None leaves stay fixed."""
    return _pushed(function, parameters, tangents)[1]


def _pushed(
    function: Callable[[PyTree], PyTree], parameters: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    leaves, structure = jax.tree.flatten(parameters)
    moves = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moving = [i for i, move in enumerate(moves) if move is not None and eqx.is_inexact_array(leaves[i])]

    def of_moving(*values: Array) -> PyTree:
        changed = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [moves[i] for i in moving])


def with_every_derivative(loop: Callable[[PyTree], Point], argument: PyTree) -> Point:
    """`loop(argument)`, for a `scan` with `implicit` inside.

    Reverse mode strips the rules from a scan's own result, so a second derivative would miss terms in
    silence. Here that result is given a rule again.
    """
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(argument)

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[: len(traced.consts)], *inputs[len(traced.consts) :])

    def tangent(_: list[Array], inputs: list[Array], tangents: list[Array]) -> list[Array]:
        return directional(run, inputs, tangents)

    guarded = eqx.filter_custom_jvp(run)

    @guarded.def_jvp
    @standard_promotion
    def rule(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
        results, changes = _pushed(run, *primals, *tangents)
        return implicit(tangent, results, *primals), changes

    return jax.tree.unflatten(
        jax.tree.structure(shapes), guarded([*traced.consts, *jax.tree.leaves(argument)])
    )
