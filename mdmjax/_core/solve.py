"""The bound and its persistence (Theorem 1)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.loops import in_chunks, with_axis_moved
from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.arguments import whole_number
from .._solvers.interface import Witness
from ..marginals import Marginal
from ..marginals._contract import broadcast_to
from ..polytopes import Polytope
from ..polytopes.base import Structure, as_constant, describe, parted_at_zero
from . import pose
from .outcome import Outcome, level_probabilities, reported, solve_flat, voided
from .solution import SOLVER_NAMES, Solution, Status
from .solvers import check_solver

Result = TypeVar("Result")


class _Options(NamedTuple):
    """What selects a compiled program."""

    sign: int
    chunk_size: int | None
    solver: str | None
    law_per_step: bool = False
    outline: tuple[object, ...] = ()


def _solution(outcome: Outcome, X: Structure, sign: int) -> Solution:
    answer, status, sound = outcome.answer, outcome.status, outcome.fault == 0
    # An oracle that returns no 0/1 point leaves no result.
    sound &= ~(answer.bad_oracle & jnp.isnan(answer.x[0]))
    widths = jnp.diff(X.levels)[..., None]
    masses = voided(answer.masses, sound)
    rises = jnp.where(widths > 0, widths * answer.thresholds, 0)
    psi = voided(jnp.pad(jnp.cumsum(rises, axis=1), ((0, 0), (1, 0), (0, 0))), sound)
    ends = jax.lax.stop_gradient((answer.lower, answer.upper)[::sign])
    value, lower, upper = (
        sign * reported(part, outcome.fault, sound=sound) for part in (answer.value, *ends)
    )
    x = voided(answer.x, sound)
    fields = (
        value,
        lower,
        upper,
        x,
        level_probabilities(masses),
        sign * psi,
        status == Status.CONVERGED.value,
    )
    solver = jnp.full_like(status, SOLVER_NAMES.index(outcome.solver))
    return Solution(*fields, status, answer.iterations, answer.oracle_calls, solver, answer.witness, ())


def _value(outcome: Outcome, X: Structure, sign: int) -> Array:
    return sign * reported(
        outcome.answer.value, outcome.fault, sound=outcome.status == Status.CONVERGED.value
    )


class Summary(NamedTuple):
    """What a loss needs of a solve."""

    value: Array
    x: Array
    surplus: Array  # `value - mean @ x`, with no derivative
    status: Array


def _summary(outcome: Outcome, X: Structure, sign: int) -> Summary:
    return Summary(outcome.answer.value, outcome.answer.x, outcome.answer.surplus, outcome.status)


def _outline(X: Polytope) -> tuple[object, ...]:
    """Polytopes that agree in this have the same variables, so one's solution can start the other's."""
    return type(X).__name__, X.shape, *(jnp.shape(leaf) for leaf in jax.tree.leaves(X))


@functools.partial(jax.jit, static_argnames=("report", "options"))
@keeps_batch_sharding
def _run(
    c: Marginal,
    X: Polytope,
    eps: ArrayLike | None,
    limits: tuple[ArrayLike | None, ArrayLike | None],
    warm: Witness,
    *,
    report: Callable[[Outcome, Structure, int], Result],
    options: _Options,
) -> Result:
    axes = c.ndim - options.law_per_step
    batch, flat = c.shape[: axes - len(X.shape)], pose.flattened(c if options.sign > 0 else -c, X, axes)
    count, structure = math.prod(batch), describe(X, flat.dtype)
    warm = jax.tree.map(lambda leaf: leaf.reshape(count, leaf.shape[-1]).astype(flat.dtype), warm)

    def solve_chunk(flat: Marginal, warm: Witness) -> Result:
        outcome = solve_flat(flat, X, eps, *limits, jax.tree.map(jnp.transpose, warm), options.solver)
        return jax.tree.map(
            lambda leaf: with_axis_moved(leaf, -1, 0), report(outcome, structure, options.sign)
        )

    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.ones((1, *leaf.shape[1:]), leaf.dtype), (flat, warm))
        shapes = jax.eval_shape(solve_chunk, *one)
        result = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    elif options.chunk_size is not None and options.chunk_size < count:
        result = in_chunks(solve_chunk, (flat, warm), count, options.chunk_size)
    else:
        result = solve_chunk(flat, warm)

    def restored(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        by_coordinate = path and path[0].name in ("x", "persistence", "psi")
        shape = batch + (X.shape + leaf.shape[2:] if by_coordinate else leaf.shape[1:])
        return leaf.reshape(shape).astype(c.dtype if leaf.dtype == flat.dtype else leaf.dtype)

    result = jax.tree.map_with_path(restored, result)
    if isinstance(result, Solution):
        return dataclasses.replace(result, _outline=options.outline)  # type: ignore[return-value]
    return result


def _call(
    report: Callable[[Outcome, Structure, int], Result],
    c: Marginal,
    X: Polytope,
    eps: ArrayLike,
    limits: tuple[ArrayLike | None, ArrayLike | None],
    warm_start: Solution | None,
    options: _Options,
) -> Result:
    shape, outline = c.shape[: c.ndim - options.law_per_step], _outline(X)
    if warm_start is not None and not (
        isinstance(warm_start, Solution) and (warm_start.x.shape, warm_start._outline) == (shape, outline)
    ):
        raise ValueError(
            f"warm_start must be the Solution of a problem on the same X, with costs of shape {shape}."
        )
    warm = Witness() if warm_start is None else warm_start._witness
    scalars = jax.tree.map(_on_device, (pose.smoothing(eps), pose.limits(*limits)))
    return _run(c, as_constant(X), *scalars, warm, report=report, options=options._replace(outline=outline))


def _on_device(number: ArrayLike) -> ArrayLike:
    """A caller may have forbidden implicit transfers."""
    return number if isinstance(number, jax.Array) else jax.device_put(number)


def _options(sense: str, chunk_size: int | None, solver: str | None) -> _Options:
    size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    return _Options(pose.sign_of(sense), size, check_solver(solver))


def summary(c: Marginal, X: Polytope, eps: ArrayLike | None, tol: ArrayLike | None) -> Summary:
    """Maximize. The other fields of a problem that has not converged mean nothing."""
    return _run(c, X, eps, (tol, None), Witness(), report=_summary, options=_Options(1, None, None))


@standard_modes
def solve_signed(
    above: Marginal, below: Marginal, X: Polytope, *, eps: ArrayLike = 0.0, warm_start: Solution | None = None
) -> Solution:
    """`solve` for the payoff `above * max(x, 0) + below * min(x, 0)`, with `above` the higher law.

    The two must be alike in family and shape. `persistence` and `psi` follow `parted_at_zero(X).levels`.
    """
    X, c = parted_at_zero(X), pose.costs(above, X)
    structure = describe(X, pose.working_type(c.dtype))
    if not structure.signed:
        return _call(_solution, c, X, eps, (None, None), warm_start, _Options(1, None, None))
    if structure.lattice is not None:
        raise ValueError(f"{X!r} takes negative values, but tails on a Sublattice need x >= 0.")
    negative = (structure.levels[:, :-1] < 0).reshape(*X.shape, -1)
    shape = (*c.shape, negative.shape[-1])

    def by_side(first: Array, second: Array) -> Array:
        return jnp.where(negative.reshape(negative.shape + (1,) * (first.ndim - len(shape))), second, first)

    each = jax.tree.map(by_side, *(broadcast_to(law[..., None], shape) for law in (c, below)))
    return _call(
        _solution, each, X, eps, (None, None), warm_start, _Options(1, None, None, law_per_step=True)
    )


@standard_modes
def solve(
    c: Marginal | ArrayLike,
    X: Polytope,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    chunk_size: int | None = None,
    solver: str | None = None,
) -> Solution:
    """The largest `E max_{x in X} c.x` over all joint laws with the marginals `c`, with its persistence.

    Args:
        c: Marginals, or an array of constants, whose shape ends in `X.shape`. Leading axes are a batch.
        X: The polytope.
        eps: The weight of the smoothing entropy; 0 is exact.
        sense: "min" gives the least `E min c.x` instead.
        tol: The largest gap that counts as converged, relative to the spread of the undecided costs.
            The default is 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most iterations for one problem; 200 by default.
        warm_start: The solution of a similar batch on the same X, to start from.
        chunk_size: Solve this many problems at a time, to limit memory.
        solver: The name of a solver to use, in place of the quickest that applies.
    """
    return _call(
        _solution, pose.costs(c, X), X, eps, (tol, max_steps), warm_start, _options(sense, chunk_size, solver)
    )


@standard_modes
def bound(
    c: Marginal | ArrayLike,
    X: Polytope,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    chunk_size: int | None = None,
    solver: str | None = None,
) -> Float[Array, "*batch"]:
    """`solve(...).value` at the least cost, or NaN where the solve does not converge."""
    return _call(
        _value, pose.costs(c, X), X, eps, (tol, max_steps), warm_start, _options(sense, chunk_size, solver)
    )
