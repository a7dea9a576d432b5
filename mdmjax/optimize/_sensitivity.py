"""Derivatives of a minimum: the envelope theorem for the value, the implicit function theorem for x.

At a kink no one gradient describes the minimum, but the planes of its certificate do. Each stands for a
smooth piece of the objective. The optimality conditions say that the pieces stay equal, and that a convex
combination of their gradients balances the constraints. A smooth minimum is the case of one piece.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.batches import detached_unless, in_any_member, replaced_if
from .._jax.loops import in_chunks, one_at_a_time, varying_like
from .._jax.modes import standard_modes
from .._numerics.dense import matmul
from .._numerics.implicit import directional, implicit
from ._region import Region
from ._search import Search, State

_COLUMNS_AT_ONCE = 128  # of the Hessian
_LEAST_EFFECT = 100  # gaps, at a kink


class Problem(NamedTuple):
    """All that can move. The objective is a tree whose leaves are what it closed over."""

    objective: Callable[[Array], Array]
    region: Region


class ActiveSet(NamedTuple):
    """The pieces and the constraints that are active at the minimum. None of it has a derivative."""

    centre: Float[Array, " n"]
    prices: Float[Array, " m"]
    points: Float[Array, "cuts n"]  # one in each piece
    shares: Float[Array, " cuts"]  # descending
    exchanges: Float[Array, "cuts r"]  # a basis of the changes of `shares` that change the mean gradient
    wanted: Bool[Array, " cuts"]  # by some member of the batch
    regularization: Float[Array, ""]  # of the exchanges, since several planes may stand for one piece
    at_lower: Bool[Array, " n"]
    at_upper: Bool[Array, " n"]
    binding: Bool[Array, " m"]
    least_curvature: Float[Array, " n"]  # below which a variable is scaled as if it had this much
    sound: Bool[Array, ""]


@one_at_a_time
def _exchanges(shares: Array, slopes: Array) -> Array:
    roots = jnp.sqrt(shares)[:, None]
    basis = roots * jnp.linalg.qr(roots * (slopes - matmul(shares, slopes)))[0]
    return basis - shares[:, None] * basis.sum(axis=0)


def optimal_face(search: Search, state: State, given: Region, sound: Array) -> ActiveSet:
    """A piece or a constraint is active if, in their natural units, its multiplier exceeds its slack."""
    x, cuts, (gap, shares, prices) = state.best, state.cuts, state.certificate
    kinked = shares.max() < 1
    least = jnp.where(kinked, _LEAST_EFFECT * gap, state.scales.second_order())
    width = search.region.around(x, state.radius).width
    width = jnp.where(width > 0, width, jnp.where(width.max() > 0, width.max(), 1))
    effect = (matmul(shares, jnp.abs(cuts.slopes)) * width).max() + least + jnp.finfo(x.dtype).tiny ** 0.25

    shares = jnp.where(
        (shares * effect > jnp.maximum(cuts.depths, gap)) | (shares == shares.max()), shares, 0
    )
    order = jnp.argsort(-shares)
    shares, slopes, points = shares[order] / shares.sum(), cuts.slopes[order], cuts.points[order]
    no_exchanges = jnp.zeros_like(slopes[:, : len(shares)])

    grip = (matmul(shares, slopes) + matmul(prices, given.rows)) * width * (width / effect)
    row_grip = prices * matmul(jnp.abs(given.rows), width) ** 2 / effect
    binding = given.equal | ((prices > 0) & (row_grip > -given.excess(x)))
    return ActiveSet(
        centre=x,
        prices=jnp.where(binding, prices, 0),
        points=jnp.where(shares[:, None] > 0, points, points[0]),
        shares=shares,
        exchanges=replaced_if(sound & kinked, lambda: _exchanges(shares, slopes * width), no_exchanges),
        wanted=in_any_member(sound & (shares > 0)),
        regularization=gap + search.eps * effect,
        at_lower=(grip > x - given.lower) | ((given.width == 0) & (grip == 0)),
        at_upper=-grip > given.upper - x,
        binding=binding,
        least_curvature=effect / width**2,
        sound=sound,
    )


def _pieces(
    objective: Callable[[Array], Array], face: ActiveSet, x: Array, shares: Array
) -> tuple[Array, ...]:
    """At `x`: the pieces' mean height, their mean gradient, and what each exchange adds to that height."""

    def terms(point: Array, share: Array, exchanges: Array) -> tuple[Array, ...]:
        value, slope = jax.value_and_grad(objective)(point + (x - face.centre))
        height = value.astype(x.dtype) - matmul(slope, point - face.centre)
        return share * height, share * slope, exchanges * height

    @jax.checkpoint
    def piece(wanted: Array, *cut: Array) -> tuple[Array, ...]:
        return jax.lax.cond(wanted, terms, lambda *_: nothing, *cut)

    def add(totals: tuple[Array, ...], cut: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        return jax.tree.map(jnp.add, totals, piece(*cut)), None

    nothing = varying_like(
        tuple(jnp.zeros(shape, x.dtype) for shape in ((), x.shape, face.exchanges.shape[1])), x
    )
    return jax.lax.scan(add, nothing, (face.wanted, face.points, shares, face.exchanges))[0]


def _conditions(
    problem: Problem, face: ActiveSet, unknowns: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The residuals of optimality. Then the Lagrangian, its gradient, and the limits that hold a variable."""
    region, n = problem.region, len(face.centre)
    x, prices, exchanged = jnp.split(unknowns, [n, n + len(face.prices)])
    height, slope, uneven = _pieces(
        problem.objective, face, x, face.shares + matmul(face.exchanges, exchanged)
    )
    force, excess = slope + matmul(prices, region.rows), region.excess(x)
    held = jnp.where(face.at_lower, region.lower, jnp.where(face.at_upper, region.upper, 0))
    pinned = face.at_lower | face.at_upper
    residuals = [
        jnp.where(pinned, x - held, force),
        jnp.where(face.binding, excess, prices),
        uneven - face.regularization * exchanged,
    ]
    return jnp.concatenate(residuals), (height + matmul(prices, excess), jnp.where(pinned, force, 0), held)


@one_at_a_time
def _pseudo_inverse(matrix: Array) -> Array:
    finite = jnp.isfinite(matrix).all()
    inverse = jnp.linalg.pinv(jnp.where(finite, matrix, 0), rtol=jnp.finfo(matrix.dtype).eps ** 0.75)
    return jnp.where(finite, inverse, jnp.nan)


def _inverse(apply: Callable[[Array], Array], face: ActiveSet) -> Array:
    """Of the linearized conditions. Where the minimum is not unique, it gives the least move."""
    n, solved = len(face.centre), jnp.append(face.at_lower | face.at_upper, ~face.binding)
    solved = jnp.pad(solved, (0, face.exchanges.shape[1]))
    identity = varying_like(jnp.eye(len(solved), dtype=face.centre.dtype), face.centre)
    if len(solved) <= _COLUMNS_AT_ONCE:
        matrix = jax.vmap(apply)(identity).T
    else:
        matrix = in_chunks(jax.vmap(apply), (identity,), len(solved), _COLUMNS_AT_ONCE).T
    inner = jnp.where(solved | solved[:, None], 0, matrix)
    diagonal = jnp.abs(jnp.diag(inner))
    units = jax.lax.rsqrt(diagonal[:n] + face.least_curvature)
    lengths = jnp.abs(inner[n:, :n] * units).max(axis=1) + jnp.sqrt(diagonal[n:])
    units = jnp.append(units, 1 / jnp.where(lengths > 0, lengths, 1))
    inverse = units[:, None] * _pseudo_inverse(units[:, None] * inner * units) * units
    inverse = jnp.where(solved | solved[:, None], 0, inverse)
    coupling = jnp.where(solved & ~solved[:, None], matrix, 0)
    return inverse + identity * solved - matmul(inverse, coupling)


@standard_modes
def _tangent(
    point: tuple[Array, Array], inputs: tuple[Problem, ActiveSet], tangents: PyTree
) -> tuple[Array, Array]:
    (problem, face), unknowns = inputs, point[1]
    moving = jax.tree.map(lambda move: move is not None, tangents[0], is_leaf=lambda move: move is None)
    moved, still = eqx.partition(problem, moving)
    moved, unknowns = detached_unless(face.sound, (moved, unknowns))
    moves = jax.tree.map(lambda move: jnp.where(face.sound, move, 0), tangents[0])
    problem = eqx.combine(moved, still)

    _, apply, (_, force, _) = jax.linearize(lambda z: _conditions(problem, face, z), unknowns, has_aux=True)
    drift, (rise, _, shift) = directional(lambda p: _conditions(p, face, unknowns), problem, moves)
    # The Hessian is formed inside the solves, so that a derivative of the value alone never pays for it.
    move = jax.lax.custom_linear_solve(
        apply,
        -drift,
        solve=lambda _, b: matmul(_inverse(apply, face), b),
        transpose_solve=lambda _, b: matmul(b, _inverse(apply, face)),
    )
    return jax.tree.map(lambda part: jnp.where(face.sound, part, 0), (rise + matmul(force, shift), move))


def differentiable(problem: Problem, face: ActiveSet, value: Array) -> tuple[Array, Array]:
    """The minimum's value and decision, with their derivatives to any order. All are 0 unless it is sound."""
    unknowns = jnp.concatenate([face.centre, face.prices, jnp.zeros_like(face.exchanges[0])])
    arrays, static = eqx.partition((problem, face), eqx.is_array)
    attach = jax.jit(lambda point, arrays: implicit(_tangent, point, eqx.combine(arrays, static)))
    value, unknowns = attach((value, unknowns), arrays)
    return value, unknowns[: len(face.centre)]
