"""A best point of X for plain costs, and its value."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.batches import in_any_member
from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.arguments import Domain, checked
from .._numerics.arrays import Numbers
from .._numerics.reductions import largest, total
from ..marginals import MASK, Marginal, as_float, as_marginal
from ..polytopes import Polytope
from ..polytopes.base import Argmax, Structure, as_constant, describe
from . import pose
from .outcome import reported, solve_flat, unbounded
from .sampling import draw_ranks
from .solution import Status

Costs = Float[Array, "n batch"]

_HUGE = 1024  # a chosen cost this many times the size of others rounds away their differences
_SAMPLED = 32  # costs are looked at to see whether it does
_DRAWS = 8  # a solve leaves a little mass on points that are not the best


def plain_costs(name: str, costs: Numbers, X: Polytope, sign: int) -> Array:
    """An array whose shape ends in that of X. An infinite cost must be a mask."""
    pose.check_polytope(X)
    if isinstance(costs, Marginal):
        raise ValueError(
            f"{name} must be plain numbers, but it is a marginal. Use its mean, or mdmjax.solve."
        )
    domain = Domain(lambda x: sign * x < math.inf, f"finite, or {-sign * math.inf} as a mask")
    costs = as_float(checked(name, costs, domain))
    pose.batch_shape(name, costs.shape, X)
    return costs


def _lead(costs: Costs, point: Costs, other: Costs) -> Array:
    """How much more `point` earns. What the two share is left out, and huge terms cancel before the rest."""
    terms = jnp.where(point == other, 0, costs * (point - other))
    huge = jnp.abs(terms) * _HUGE > largest(jnp.abs(terms))
    return total(jnp.where(huge, terms, 0)) + total(jnp.where(huge, 0, terms))


def _refined(argmax: Argmax, costs: Costs, point: Costs, top: Array, span: Array) -> Costs:
    """Where `point` takes a huge cost, of size `top`, ask again with the huge ones made merely large."""
    sample = jnp.abs(costs[:: -(-len(costs) // _SAMPLED)])
    swamped = total(((sample * _HUGE < top) & (sample > 0)).astype(costs.dtype))
    needed = (swamped >= max(len(sample) / 4, 2)) & (top < jnp.inf)

    def again() -> Costs:
        sizes = jnp.abs(costs)
        cap = 2 * total(jnp.where(sizes * _HUGE < top, sizes * span, 0)) + jnp.finfo(costs.dtype).tiny
        tamed = jnp.where(sizes > cap, jnp.sign(costs) * cap * (1 + jnp.log(sizes / cap) / 8), costs)
        second = argmax(jnp.where(needed, tamed, costs))
        return jnp.where(needed & (_lead(costs, second, point) > 0), second, point)

    return jax.lax.cond(in_any_member(needed.any()), again, lambda: point)


def _by_solving(costs: Costs, X: Polytope) -> Costs:
    outcome = solve_flat(as_marginal(costs.T[..., None]), X, None)
    draw = functools.partial(draw_ranks, jax.random.key(0), X, count=_DRAWS)
    ranks = jax.vmap(draw, -1, -1)(outcome.answer.masses, outcome.answer.witness.variables)
    sound = jnp.all(ranks >= 0, axis=(0, 1)) & (outcome.status == Status.CONVERGED.value)
    points = describe(X, costs.dtype).levels[jnp.arange(len(costs))[:, None], ranks]
    best = jnp.argmax(jax.vmap(_lead, (None, 0, None))(costs, points, points[0]), axis=0)
    return jnp.where(sound, jnp.take_along_axis(points, best[None, None], axis=0)[0], jnp.nan)


def best_points(costs: Costs, polytope: Polytope) -> Costs:
    """Maximize. A problem that has no best point gets NaN."""
    given, X = jax.lax.stop_gradient(costs), describe(polytope, costs.dtype)
    costs = jnp.where(given <= MASK, -jnp.inf, jnp.where(given < jnp.inf, given, 0))
    points = _by_solving(costs, polytope) if X.argmax is None else X.argmax(costs)
    # One pass finds the largest cost that is taken. It is infinite for a mask, and beside a NaN.
    top = largest(jnp.where(given < jnp.inf, jnp.where(points != 0, jnp.abs(costs), 0), jnp.inf))
    # Sorting rounds nothing, and rewards would not be tamed with the costs.
    if X.argmax is not None and X.cardinality is None and not X.ranked and X.longest is None:
        points = _refined(X.argmax, costs, points, top, X.levels[:, -1:] - X.levels[:, :1])
    return jnp.where((top < jnp.inf) & X.valid & ~_is_unbounded(costs, X), points, jnp.nan)


def _is_unbounded(costs: Costs, X: Structure) -> Array:
    if X.rays is None:
        return jnp.array(False)
    return jnp.asarray(unbounded(X, as_marginal(jnp.where(costs <= MASK, 0, costs)[:, None]), costs <= MASK))


def _flat(costs: Array, X: Polytope, sign: int) -> Costs:
    return sign * costs.reshape(-1, math.prod(X.shape)).T.astype(pose.working_type(costs.dtype))


@functools.partial(jax.jit, static_argnums=2)
@keeps_batch_sharding
def _argmax(costs: Array, X: Polytope, sign: int) -> Array:
    if not costs.size:
        return jnp.zeros_like(costs)
    flat = _flat(costs, X, sign)
    return best_points(flat, X).T.reshape(costs.shape)


@standard_modes
def argmax(costs: ArrayLike, X: Polytope, *, sense: Literal["max", "min"] = "max") -> Float[Array, "*costs"]:
    """A best point of X for plain costs, whose leading axes are a batch. At a tie it is one of the best.

    It is NaN for a problem that has no best point: where masks leave no solution, the problem is unbounded,
    a traced cost is NaN, or an oracle fails. Its derivative is 0.
    """
    sign = pose.sign_of(sense)
    return _argmax(plain_costs("costs", costs, X, sign), as_constant(X), sign)


@functools.partial(jax.jit, static_argnums=2)
@keeps_batch_sharding
def _best_value(costs: Array, X: Polytope, sign: int) -> Array:
    batch = pose.batch_shape("costs", costs.shape, X)
    if not costs.size:
        return jnp.zeros(batch, costs.dtype)
    flat = _flat(costs, X, sign)
    structure = describe(X, flat.dtype)
    if structure.argmax is None:
        outcome = solve_flat(as_marginal(flat.T[..., None]), X, None)
        value = reported(outcome.answer.value, outcome.fault, sound=outcome.status == Status.CONVERGED.value)
        return sign * value.reshape(batch)
    if structure.longest is not None:
        value = structure.longest(jnp.where(flat <= MASK, -jnp.inf, flat))
    else:
        points = best_points(flat, X)
        found = ~jnp.isnan(points)
        value = total(jnp.where(found & (points != 0), flat, 0) * jnp.where(found, points, 0))
        failed = jnp.where(jnp.any(flat <= MASK, axis=0), -jnp.inf, jnp.nan)
        value = jnp.where(
            found.all(axis=0), value, jnp.where(_is_unbounded(flat, structure), jnp.inf, failed)
        )
    return sign * jnp.where(jnp.all(flat < jnp.inf, axis=0) & structure.valid, value, jnp.nan).reshape(batch)


@standard_modes
def best_value(costs: ArrayLike, X: Polytope, sense: Literal["max", "min"] = "max") -> Float[Array, "*batch"]:
    """`bound` for plain costs, by the structure's own algorithm. It includes the lags of a `Network`."""
    sign = pose.sign_of(sense)
    return _best_value(plain_costs("costs", costs, X, sign), as_constant(X), sign)
