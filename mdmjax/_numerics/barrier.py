"""Mehrotra's primal-dual interior-point method. A caller supplies its variables and its linear system."""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .loops import while_loop
from .reductions import rough_total

Point = TypeVar("Point")
Answer = TypeVar("Answer")

_STEP_SHARE = 0.99  # of the way to the nearest bound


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


def _total_weight(pairs: Sequence[Pair]) -> ArrayLike:
    weights = [(pair.weight, pair.slack) for pair in pairs]
    return sum(jnp.broadcast_to(w, x.shape).sum() if jnp.ndim(w) else w * x.size for w, x in weights)


def mean_product(pairs: Sequence[Pair]) -> Array:
    """The barrier to which these pairs are nearest."""
    counted = [pair for pair in pairs if jnp.ndim(pair.weight) or pair.weight]
    products = [pair.slack * pair.price * (pair.weight / pair.softness) for pair in counted]
    return jnp.asarray(sum(rough_total(*group) for group in _by_shape(products)) / _total_weight(counted))


def _shrinkage(pairs: Sequence[Pair], changes: Sequence[Pair]) -> Array:
    """The largest share of itself that a slack or a price loses in a full step."""
    shares = [
        jnp.where(p.price > 0, jnp.maximum(-d.slack / p.slack, -d.price / p.price) / p.overshoot, 0)
        for p, d in zip(pairs, changes, strict=True)
    ]
    largest = (functools.reduce(jnp.maximum, group).max(initial=0) for group in _by_shape(shares))
    return functools.reduce(jnp.maximum, largest)


def _moved(point: Point, change: Point, length: Array) -> Point:
    return jax.tree.map(lambda value, step: value + length * step, point, change)


def predictor_corrector(
    point: Point,
    pairs_of: Callable[[Point], list[Pair]],
    newton: Callable[[list[Array]], tuple[Point, Array | bool]],
    least_gap: ArrayLike = 0,
) -> tuple[Point, Array | bool]:
    """The next point, and whether the linear algebra held.

    Args:
        point: any tree of arrays.
        pairs_of: picks the complementary pairs out of a point, or out of a change of one.
        newton: given an aim for each pair's product, the change that meets them and the linear conditions
            to first order, and whether it is sound. An unsound change must still be finite.
        least_gap: the products' total falls no lower. A curved objective needs this: if the barrier
            outruns the true gap, the point sticks against a bound.
    """
    pairs = pairs_of(point)
    barrier = mean_product(pairs)
    guess, _ = newton([jnp.zeros_like(barrier)] * len(pairs))
    reach = 1 / jnp.maximum(_shrinkage(pairs, pairs_of(guess)), 1)
    aim = barrier * (mean_product(pairs_of(_moved(point, guess, reach))) / barrier) ** 3
    aim = jnp.maximum(aim, jnp.minimum(barrier, least_gap / _total_weight(pairs)))
    change, sound = newton([aim * d.softness - d.slack * d.price for d in pairs_of(guess)])
    length = 1 / jnp.maximum(_shrinkage(pairs, pairs_of(change)) / _STEP_SHARE, 1)
    return _moved(point, change, jnp.where(sound, length, 0)), sound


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
    `patience(gap)` steps: then rounding has the last word. `inputs` are what `step` closes over.
    """

    def unfinished(path: Path[Point, Answer]) -> Array:
        return ~(path.gap <= goal) & (path.idle < patience(path.gap)) & (path.steps < max_steps)

    def advance(path: Path[Point, Answer]) -> Path[Point, Answer]:
        point, answer, gap = step(path.point)
        better = (gap < path.gap) | (path.gap == jnp.inf)
        best, least = jax.tree.map(functools.partial(jnp.where, better), (answer, gap), (path.best, path.gap))
        return Path(
            point, best, least, jnp.where(gap < progress * path.gap, 0, path.idle + 1), path.steps + 1
        )

    zero = jnp.zeros((), jnp.int32)
    return while_loop(
        unfinished, advance, Path(point, blank, jnp.full_like(goal, jnp.inf), zero, zero), inputs
    )
