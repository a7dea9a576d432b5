"""Mehrotra's primal-dual interior-point method. A caller supplies its variables and its linear system.

Arrays may end in `batch_axes` axes of independent problems. Each then has its own barrier and step length.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.loops import varying_like, while_loop
from .reductions import summarized

Point = TypeVar("Point")
Answer = TypeVar("Answer")

# A step stops short of the nearest bound by Mehrotra's centring parameter, within these limits. With a fixed
# small margin, the iterates can lose their centre and cycle.
_MARGINS = 1e-4, 0.1


class Pair(NamedTuple):
    """Distances to bounds, and their multipliers. An entry whose price is 0 has no bound."""

    slack: Array
    price: Array
    weight: ArrayLike = 1  # in the mean product, which sets the barrier
    softness: ArrayLike = 1  # its own barrier, as a multiple of the common one
    overshoot: float = 1  # how many times its slack a step may take away


def _by_shape(arrays: Sequence[Array]) -> list[list[Array]]:
    """Arrays of one shape can be reduced in one pass."""
    return [[a for a in arrays if a.shape == shape] for shape in dict.fromkeys(a.shape for a in arrays)]


def _total_weight(pairs: Sequence[Pair], batch_axes: int) -> ArrayLike:
    def total(weight: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
        own = len(shape) - batch_axes
        if not jnp.ndim(weight):
            return weight * math.prod(shape[:own])
        return jnp.broadcast_to(weight, shape).sum(range(own))

    return sum(total(pair.weight, pair.slack.shape) for pair in pairs)


def mean_product(pairs: Sequence[Pair], batch_axes: int = 0) -> Array:
    """The barrier to which these pairs are nearest."""
    counted = [pair for pair in pairs if jnp.ndim(pair.weight) or pair.weight]
    products = [pair.slack * pair.price * (pair.weight / pair.softness) for pair in counted]
    total = sum(
        summarized([sum(group[1:], group[0])], batch_axes=batch_axes)[0] for group in _by_shape(products)
    )
    return jnp.asarray(total / _total_weight(counted, batch_axes))


def _shrinkage(
    pairs: Sequence[Pair], changes: Sequence[Pair], inverses: Sequence[tuple[Array, Array]], batch_axes: int
) -> Array:
    """The largest share of itself that a slack or a price loses in a full step."""
    shares = [
        jnp.where(p.price > 0, jnp.minimum(d.slack * slack, d.price * price) * (-1 / p.overshoot), 0)
        for p, d, (slack, price) in zip(pairs, changes, inverses, strict=True)
    ]
    merged = [functools.reduce(jnp.maximum, group) for group in _by_shape(shares)]
    peaks = (summarized(maxima=[x], batch_axes=batch_axes)[0] for x in merged)
    return functools.reduce(jnp.maximum, peaks)


def _moved(point: Point, change: Point, length: Array) -> Point:
    return jax.tree.map(lambda value, step: value + length * step, point, change)


def predictor_corrector(
    point: Point,
    pairs_of: Callable[[Point], list[Pair]],
    newton: Callable[[list[Array]], tuple[Point, Array | bool]],
    least_gap: ArrayLike = 0,
    batch_axes: int = 0,
    going: Array | bool = True,
) -> tuple[Point, Array]:
    """The next point, and whether the linear algebra held.

    Args:
        point: any tree of arrays.
        pairs_of: picks the complementary pairs out of a point, or out of a change of one.
        newton: given an aim for each pair's product, the change that meets them and the linear conditions
            to first order, and whether it is sound.
        least_gap: the products' total falls no lower. A curved objective needs this: if the barrier
            outruns the true gap, the point sticks against a bound.
        batch_axes: how many trailing axes are a batch.
        going: the problems that are to move.
    """
    pairs = pairs_of(point)
    barrier = mean_product(pairs, batch_axes)
    inverses = [(1 / pair.slack, 1 / pair.price) for pair in pairs]
    least = jnp.minimum(barrier, least_gap / _total_weight(pairs, batch_axes))

    def solve(turn: Array, last: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        """The predictor, which ignores `last`, and then the corrector. They share one program."""
        guess, _, left = last
        aim = jnp.maximum(barrier * left**3, least)
        aims = [jnp.where(turn == 0, 0, aim * d.softness - d.slack * d.price) for d in pairs_of(guess)]
        change, sound = newton(aims)
        shrinkage = jnp.where(sound, _shrinkage(pairs, pairs_of(change), inverses, batch_axes), jnp.nan)
        reached = mean_product(pairs_of(_moved(point, change, 1 / jnp.maximum(shrinkage, 1))), batch_axes)
        return change, shrinkage, jnp.where(turn == 0, reached / barrier, left)

    change, shrinkage, left = jax.lax.fori_loop(0, 2, solve, varying_like((point, least, least), ()))
    moved = _moved(point, change, 1 / jnp.maximum(shrinkage / (1 - jnp.clip(left**3, *_MARGINS)), 1))
    sound = jnp.isfinite(shrinkage)
    return jax.tree.map(functools.partial(jnp.where, going & sound), moved, point), sound


class Path(NamedTuple, Generic[Point, Answer]):
    """Where the method stands, and the best that it has seen."""

    point: Point
    best: Answer
    gap: Array  # of the best
    idle: Array  # steps since the gap last made progress
    steps: Array


def follow_path(
    step: Callable[[Point], tuple[Point, Answer, Array]],
    point: Point,
    blank: Answer,
    *,
    goal: Array,
    patience: Callable[[Array], ArrayLike],
    max_steps: ArrayLike,
    progress: float = 1.0,
    inputs: PyTree = (),
) -> Path[Point, Answer]:
    """Repeat `step(point) -> (next point, an answer, its gap)`, and keep the answer with the least gap.

    The run ends at a gap of `goal`, or once the gap has not fallen to `progress` times itself for
    `patience(gap)` steps: then rounding has the last word. `goal` has the shape of the batch, and
    `inputs` are what `step` closes over.
    """

    def unfinished(path: Path[Point, Answer]) -> Array:
        return ~(path.gap <= goal) & (path.idle < patience(path.gap)) & (path.steps < max_steps)

    def advance(path: Path[Point, Answer]) -> Path[Point, Answer]:
        point, answer, gap = step(path.point)
        going = unfinished(path)
        better = going & ((gap < path.gap) | (path.gap == jnp.inf))
        best, least = jax.tree.map(functools.partial(jnp.where, better), (answer, gap), (path.best, path.gap))
        idle = jnp.where(going & (gap < progress * path.gap), 0, path.idle + going)
        return Path(point, best, least, idle, path.steps + going)

    zero = jnp.zeros(goal.shape, jnp.int32)
    first = Path(point, blank, jnp.full_like(goal, jnp.inf), zero, zero)
    return while_loop(lambda path: unfinished(path).any(), advance, first, inputs)
