"""Derivatives of a minimum: the envelope theorem for the value, and the implicit one for the point.

At a kink no one gradient describes the minimum. The planes that proved it do: each stands for one smooth
piece of the objective, and the pieces stay level with each other as the problem moves. So the objective is
replaced by a sharp soft maximum of those pieces, which for a smooth minimum is the objective itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.batches import detached_unless, in_any_member
from .._numerics.dense import matmul
from .._numerics.implicit import directional, implicit
from .._numerics.loops import in_chunks, one_at_a_time, varying_like
from .._numerics.promotion import standard_promotion
from ._region import Region
from ._search import Search, State

_COLUMNS_AT_ONCE = 128  # of the Hessian
# The soft maximum is `tol ** -0.3` tolerances wide: far above the planes' errors, and far below the value.
_SOFTNESS_POWER = -0.1
_LEAST_EFFECT = 100  # tolerances, at a kink


class Problem(NamedTuple):
    """All that can move. The objective is a tree whose leaves are what it closed over."""

    objective: Callable[[Array], Array]
    region: Region


class Face(NamedTuple):
    """What holds the minimum in place. None of it has a derivative."""

    centre: Float[Array, " n"]
    prices: Float[Array, " m"]
    points: Float[Array, "cuts n"]
    shares: Float[Array, " cuts"]  # descending
    wanted: Bool[Array, " cuts"]  # by some member of the batch
    slope: Float[Array, " n"]
    softness: Float[Array, ""]
    at_lower: Bool[Array, " n"]
    at_upper: Bool[Array, " n"]
    binding: Bool[Array, " m"]
    least_curvature: Float[Array, " n"]  # below which a variable is scaled as if it had this much
    sound: Bool[Array, ""]


def optimal_face(search: Search, state: State, given: Region, sound: Array) -> Face:
    """A constraint binds if, in their natural units, its multiplier is larger than its slack."""
    x, cuts, (gap, shares, prices) = state.best, state.cuts, state.certificate
    width = search.region.around(x, jnp.maximum(state.radius, state.scales.extent)).width
    width = jnp.where(width > 0, width, jnp.where(width.max() > 0, width.max(), 1))
    least = jnp.where(shares.max() < 1, _LEAST_EFFECT * gap, state.scales.second_order())
    effect = (matmul(shares, jnp.abs(cuts.slopes)) * width).max() + least + jnp.finfo(x.dtype).tiny ** 0.25

    shares = jnp.where((shares * effect > cuts.depths) | (shares == shares.max()), shares, 0)
    shares /= shares.sum()
    slope = matmul(shares, cuts.slopes)
    order = jnp.argsort(-shares)
    points = jnp.where(shares[order, None] > 0, cuts.points[order], cuts.points[order[0]])

    grip = (slope + matmul(prices, given.rows)) * width**2 / effect
    at_lower = (grip > x - given.lower) | ((given.width == 0) & (grip == 0))
    row_grip = prices * matmul(jnp.abs(given.rows), width) ** 2 / effect
    return Face(
        centre=x,
        prices=prices,
        points=points,
        shares=shares[order],
        wanted=in_any_member(sound & (shares[order] > 0)),
        slope=slope,
        softness=gap + search.eps**0.75 * effect,
        at_lower=at_lower,
        at_upper=-grip > given.upper - x,
        binding=given.equal | ((prices > 0) & (row_grip > -given.excess(x))),
        least_curvature=effect / width**2,
        sound=sound,
    )


def _soft_maximum(objective: Callable[[Array], Array], face: Face, x: Array) -> tuple[Array, Array]:
    """The change in the pieces' soft maximum, which is 0 but for its derivatives, and their mean gradient."""

    def terms(point: Array, share: Array) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(objective)(point + (x - face.centre))
        height = value.astype(x.dtype) - matmul(slope, point - face.centre)
        weight = share * jnp.exp((height - jax.lax.stop_gradient(height)) / face.softness)
        return weight, weight * (slope - face.slope)

    @jax.checkpoint
    def piece(point: Array, share: Array, wanted: Array) -> tuple[Array, Array]:
        return jax.lax.cond(wanted, terms, lambda *_: nothing, point, share)

    def add(totals: tuple[Array, Array], cut: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(jnp.add, totals, piece(*cut)), None

    nothing = varying_like((jnp.zeros((), x.dtype), jnp.zeros(x.shape, x.dtype)), x)
    (weight, pull), _ = jax.lax.scan(add, nothing, (face.points, face.shares, face.wanted))
    return face.softness * jnp.log(weight), face.slope + pull / weight


def _conditions(problem: Problem, face: Face, unknowns: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """The residuals of optimality. Then the Lagrangian, its gradient, and the limits that hold a variable."""
    region, (x, prices) = problem.region, jnp.split(unknowns, [len(face.centre)])
    height, slope = _soft_maximum(problem.objective, face, x)
    force, excess = slope + matmul(prices, region.rows), region.excess(x)
    held = jnp.where(face.at_lower, region.lower, jnp.where(face.at_upper, region.upper, 0))
    pinned = face.at_lower | face.at_upper
    residuals = jnp.append(jnp.where(pinned, x - held, force), jnp.where(face.binding, excess, prices))
    return residuals, (height + matmul(prices, excess), jnp.where(pinned, force, 0), held)


@one_at_a_time
def _pseudo_inverse(matrix: Array) -> Array:
    finite = jnp.isfinite(matrix).all()
    inverse = jnp.linalg.pinv(jnp.where(finite, matrix, 0), rtol=jnp.finfo(matrix.dtype).eps ** 0.75)
    return jnp.where(finite, inverse, jnp.nan)


def _inverse(apply: Callable[[Array], Array], face: Face) -> Array:
    """Of the linearized conditions. Where the minimum is not unique, it gives the least move."""
    n, solved = len(face.centre), jnp.append(face.at_lower | face.at_upper, ~face.binding)
    identity = varying_like(jnp.eye(len(solved), dtype=face.centre.dtype), face.centre)
    if len(solved) <= _COLUMNS_AT_ONCE:
        matrix = jax.vmap(apply)(identity).T
    else:
        matrix = in_chunks(jax.vmap(apply), (identity,), len(solved), _COLUMNS_AT_ONCE).T
    inner = jnp.where(solved | solved[:, None], 0, matrix)
    units = jax.lax.rsqrt(jnp.abs(jnp.diag(inner)[:n]) + face.least_curvature)
    lengths = jnp.abs(inner[n:, :n] * units).max(axis=1)
    units = jnp.append(units, 1 / jnp.where(lengths > 0, lengths, 1))
    inverse = units[:, None] * _pseudo_inverse(units[:, None] * inner * units) * units
    inverse = jnp.where(solved | solved[:, None], 0, inverse)
    coupling = jnp.where(solved & ~solved[:, None], matrix, 0)
    return inverse + identity * solved - matmul(inverse, coupling)


@standard_promotion
def _tangent(
    point: tuple[Array, Array], inputs: tuple[Problem, Face], tangents: PyTree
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
    return rise + matmul(force, shift), move


def differentiable(problem: Problem, face: Face, value: Array) -> tuple[Array, Array]:
    """The best value and decision of a finished search, with their derivatives to any order."""
    unknowns = jnp.append(face.centre, jnp.where(face.binding, face.prices, 0))
    value, unknowns = implicit(_tangent, (value, unknowns), (problem, face))
    return value, unknowns[: len(face.centre)]
