"""Rounds that take Newton steps over the known points, then ask the oracle for better ones.

A coordinate on which all the known points agree is dormant. It takes no part in the steps, and the oracle
sees it at the far end of its law, so that any point that could gain from it is found.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._numerics.boxes import Box
from ..._numerics.dense import cholesky_solve, matmul
from ..._numerics.floats import power_of_two
from ..._numerics.loops import while_loop
from ...marginals._contract import view
from ..problem import REACH, aim_for, precision
from .hull import Marks, Metric, Mixture, Pieces, Points, Weights, advance, masses_of, with_fresh_fills
from .queries import Face, Flag, Reply, Scalar, Vector

Verdict = TypeVar("Verdict")

_NEWTON_STEPS = 2  # in each round
_OVERSHOOT = 2  # prices move this many times as far as would just disarm a new point
_PROGRESS = 0.9  # a round makes progress if it leaves less than this share of the gap
_ROUNDS_TO_POLISH, _ROUNDS_TO_GIVE_UP = 3, 25
_PRESSING = 0.95  # of its cap: a price this large shows that the cap distorts the problem
_CHANCES = 3  # fruitless points in a row that end a round
_SLIGHT = 0.05  # a share of a rare event that its other points can take over
_SUSPICION = 8  # roundings of the costs by which an earlier point must beat the oracle's


def new_per_round(n: int) -> int:
    return max(n // 8, min(n, 8))


def slots_for(n: int) -> int:
    """n + 1 points are enough for any optimum. More let the steps find it sooner."""
    return 2 * (n + new_per_round(n))


class Proposal(NamedTuple):
    """A mixture, and the oracle's reply at its prices. Costs are in the laws' own units."""

    masses: Vector
    moving: Marks
    entropy_costs: Vector  # thresholds less prices
    reply: Reply


class Found(NamedTuple, Generic[Verdict]):
    verdict: Verdict
    proposal: Proposal
    points: Bool[Array, "slots n"]
    weights: Weights
    tight: Bool[Array, " slots"]  # the points that are optimal at the prices
    stiffness: Vector  # of each mass against a bound, or between two atoms


class Tally(NamedTuple):
    steps: Array
    calls: Array
    malformed: Flag  # the oracle returned a point that is not 0/1
    beaten: Flag  # or one that an earlier point beats


class Ends(NamedTuple):
    """What the oracle sees of a dormant coordinate, and where its price starts on waking."""

    at_zero: Vector
    at_one: Vector
    middle: Vector


class _State(NamedTuple, Generic[Verdict]):
    points: Points
    mixture: Mixture
    moving: Marks
    outside: Scalar
    jitter: Scalar
    unit: Scalar
    growth: Scalar  # the most by which the unit may grow next
    best: Found[Verdict]
    merit: Scalar  # of the best
    mark: Scalar  # the merit at the last progress
    idle: Array
    tally: Tally


class _Harvest(NamedTuple):
    points: Array
    costs: Array
    count: Array  # type: ignore[assignment]
    first: Reply
    prices: Vector
    level: Scalar
    awake: Marks
    chances: Array  # fruitless points that may yet follow


def _harvest(
    face: Face, pieces: Pieces, state: _State, metric: Metric, dormant: Vector, anchor: Vector
) -> _Harvest:
    """Several new points for one factorization: after each, the prices give way as a step would make them."""
    fills, moving, unit = state.mixture.fills, state.moving, pieces.unit
    relieved = pieces.relieved(fills, state.mixture.prices, state.mixture.barrier(pieces, moving))
    prices = pieces.snapped(fills, jnp.where(moving, relieved, state.mixture.prices))
    size, centre = new_per_round(len(prices)), metric.centre
    earnings = matmul(jnp.where(moving, state.points - centre, 0), prices)
    level = jnp.max(jnp.where(state.mixture.slacks > 0, earnings, -jnp.inf))

    def pick(crop: _Harvest) -> _Harvest:
        reply = face.best(jnp.where(crop.awake, crop.prices * unit, dormant))
        offset = jnp.where(moving, reply.point - centre, 0)
        excess, woken = jnp.sum(offset * crop.prices) - crop.level, ~crop.awake & (reply.point != anchor)
        response = cholesky_solve(metric.factor, offset)
        weight = _OVERSHOOT * jnp.maximum(excess, 0) / (jnp.sum(offset * response) + metric.give)
        first = jax.tree.map(functools.partial(jnp.where, crop.count == 0), reply, crop.first)
        usable = reply.sound & reply.on_face
        fruitful = woken.any() | (excess > precision(unit) * jnp.abs(offset * prices).sum())
        chances = jnp.where(fruitful, _CHANCES, crop.chances - 1)
        # Prices that have given way too far go halfway back.
        return _Harvest(
            crop.points.at[crop.count].set(reply.point),
            crop.costs.at[crop.count].set(reply.costs),
            crop.count + usable,
            first._replace(calls=crop.first.calls + reply.calls, sound=reply.sound),
            jnp.where(fruitful, crop.prices - weight * response, (crop.prices + prices) / 2),
            jnp.where(fruitful, crop.level + weight * metric.give, (crop.level + level) / 2),
            crop.awake | woken,
            jnp.where(usable & jnp.isfinite(weight), chances, 0),
        )

    rows, yes = jnp.zeros((size, len(prices)), prices.dtype), jnp.array(True)
    blank = Reply(prices, prices, level, jnp.int32(0), yes, yes)
    first = _Harvest(rows, rows, jnp.int32(0), blank, prices, level, moving, jnp.int32(1))
    return while_loop(lambda crop: (crop.chances > 0) & (crop.count < size), pick, first, (face, state))


def _leads(crop: _Harvest, points: Points, used: Array, anchor: Vector) -> Array:
    """By how much each new point beats all earlier ones, at the costs that it was asked for."""
    size = len(crop.points)
    earlier = jnp.concatenate([jnp.broadcast_to(used, (size, len(used))), jnp.tri(size, k=-1, dtype=bool)], 1)
    earnings = matmul(crop.costs, (jnp.concatenate([points, crop.points]) - anchor).T)
    return jnp.diagonal(earnings, len(used)) - jnp.max(jnp.where(earlier, earnings, -jnp.inf), axis=1)


def _admit(state: _State, new: Array, wanted: Array, anchor: Vector, barrier: Scalar) -> _State:
    """Put the `wanted` new points in the slots of the least useful, and wake the coordinates they move."""
    points, (weights, slacks, _, prices), moving = state.points, state.mixture, state.moving
    used = slacks > 0
    low, high = masses_of(points, weights)
    shares = jnp.where(low < high, points / low, (1 - points) / high) * weights[:, None]
    shares = jnp.where(moving & (shares > 0), shares, 0)
    # A point is worth the largest share that it carries of any rare event, and each keeps its main carrier.
    carriers = jnp.where(moving, jnp.argmax(shares, axis=0), len(points))
    worth = jnp.where(used, shares.max(axis=1), -1).at[carriers].set(jnp.inf, mode="drop")
    # Each point that is pushed out of the mixture disturbs it, so few may be.
    spare = ~used | (weights < slacks) & (worth < _SLIGHT)
    wanted &= jnp.cumsum(wanted) <= spare.sum() + max(len(new) // 8, 2)
    slots = jax.lax.top_k(spare - worth, len(new))[1][jnp.maximum(jnp.cumsum(wanted) - 1, 0)]
    slots = jnp.where(wanted, slots, len(points))

    level = jnp.max(jnp.where(used, matmul(points - anchor, prices), -jnp.inf))
    count = (used.sum() + wanted.sum()).astype(level.dtype)
    slack = jnp.maximum(jnp.abs(matmul(new - anchor, prices) - level), barrier * count)
    points = points.at[slots].set(new, mode="drop")
    weights = weights.at[slots].set(barrier / slack, mode="drop")
    mixture = state.mixture._replace(
        weights=weights / weights.sum(), slacks=slacks.at[slots].set(slack, mode="drop")
    )
    return state._replace(
        points=points, mixture=mixture, moving=moving | jnp.any(wanted[:, None] & (new != anchor), axis=0)
    )


def _growth(pieces: Pieces, state: _State) -> Scalar:
    """By how much the unit must grow for the caps to admit a value that a price presses against, or 1."""
    values, prices, fills = pieces.uncapped(state.mixture.fills)[0], state.mixture.prices, state.mixture.fills
    pressed = state.moving & (pieces.sizes() > 0) & (jnp.abs(values) > pieces.caps)
    pressed &= prices * jnp.sign(values) > _PRESSING * pieces.caps
    # The barrier alone can push a price there, but then it is not yet small.
    pressed &= fills.slackness < (1 - _PRESSING) ** 2 * pieces.softness()
    needed = jnp.min(jnp.where(pressed, 4 * jnp.abs(values) / pieces.caps, jnp.inf))
    return jnp.where(pressed.any(), power_of_two(jnp.minimum(needed, state.growth)), 1)


def _reheated(state: _State, growth: Scalar) -> _State:
    """The same points, in a larger unit and far from their bounds. The fills must start afresh."""
    used, prices = state.mixture.slacks > 0, state.mixture.prices / growth
    weights = (state.mixture.weights + used.astype(prices.dtype) / used.sum().astype(prices.dtype)) / 2
    earnings = jnp.where(used, matmul(state.points, prices), -jnp.inf)
    slacks = jnp.where(used, earnings.max() - earnings + 1, 0)
    return state._replace(
        mixture=state.mixture._replace(weights=weights, slacks=slacks, prices=prices),
        unit=state.unit * growth,
        growth=jnp.minimum(state.growth * growth, jnp.finfo(prices.dtype).max ** 0.25),
        idle=0 * state.idle,
    )


def _prepared(pieces: Pieces, state: _State, new: Array, wanted: Array, anchor: Vector) -> _State:
    """The state for the next round."""
    growth, barrier, moving = (
        _growth(pieces, state),
        state.mixture.barrier(pieces, state.moving),
        state.moving,
    )
    before = jnp.minimum(*masses_of(state.points, state.mixture.weights))
    state = _admit(state, new, wanted, anchor, barrier)
    state = jax.lax.cond(growth > 1, _reheated, lambda state, _: state, state, growth)
    barrier = jnp.where(growth > 1, 1 / jnp.sum(state.mixture.slacks > 0).astype(barrier.dtype), barrier)
    after = jnp.minimum(*masses_of(state.points, state.mixture.weights))
    fresh, thinned = state.moving & (~moving | (growth > 1)), moving & (after < before / 2)
    return state._replace(
        mixture=with_fresh_fills(
            pieces._replace(unit=state.unit), state.points, state.mixture, fresh, thinned, barrier
        )
    )


def _stiffness(pieces: Pieces, fills: Box) -> Vector:
    if not view(pieces.law).has_atoms:
        return pieces.unit * fills.stiffness[0]
    return pieces.unit / jnp.sum(pieces.sizes() / (fills.stiffness + pieces.read(fills)[1]), axis=0)


def search(
    face: Face,
    laws: Pieces,
    ends: Ends,
    anchor: Vector,
    assess: Callable[[Proposal], tuple[Verdict, Scalar, Flag]],
    tolerance: Scalar,
    max_steps: Array,
) -> tuple[Found[Verdict], Tally]:
    """From `anchor`, a point of the face. `assess` gives a verdict, its relative gap, and whether it will do.

    The first round only asks, so that even `max_steps = 0` leaves a certificate.
    """
    n, dtype, unit, rounding = len(anchor), anchor.dtype, laws.unit, precision(anchor)
    dormant, aim = jnp.where(anchor > 0, ends.at_one, ends.at_zero), aim_for(tolerance)
    # The entropy's slope is 1 at a mass of 1, and this steep where a mass is negligible.
    steepest = jnp.where(anchor > 0, 1, 2 * jnp.log(rounding)) * (0 if laws.eps is None else laws.eps)
    if laws.eps is not None:
        # The threshold is the price plus that slope, which must not round back into the law.
        dormant -= steepest + jnp.where(anchor > 0, 4, -4) * rounding * jnp.abs(dormant) * (laws.eps > 0)

    def newton_step(_: int, carried: tuple[_State, Metric]) -> tuple[_State, Metric]:
        state, pieces = carried[0], laws._replace(unit=carried[0].unit)
        mixture, metric, sound = advance(
            pieces, state.points, state.mixture, state.moving, state.outside, state.jitter
        )
        return state._replace(mixture=mixture, jitter=state.jitter * jnp.where(sound, 1, 10)), metric

    def one_round(state: _State) -> _State:
        unit, pieces = state.unit, laws._replace(unit=state.unit)
        idle_metric = Metric(jnp.eye(n, dtype=dtype), jnp.zeros_like(anchor), jnp.ones_like(unit))
        steps = jnp.where(state.moving.any(), _NEWTON_STEPS, 0)
        state, metric = jax.lax.fori_loop(0, steps, newton_step, (state, idle_metric))
        points, mixture, moving, tally = state.points, state.mixture, state.moving, state.tally
        used, crop = mixture.slacks > 0, _harvest(face, pieces, state, metric, dormant, anchor)

        low, high = masses_of(points, mixture.weights)
        asked, leads = jnp.arange(len(crop.points)) < crop.count, _leads(crop, points, used, jnp.round(low))
        noise = rounding * jnp.sum(jnp.abs(crop.costs * (crop.points - low)), axis=1)
        leeway = (
            _SUSPICION * (rounding * jnp.abs(crop.costs).sum(axis=1) + n * crop.first.blur) + tolerance * unit
        )
        tally = Tally(
            tally.steps + 1,
            tally.calls + crop.first.calls,
            ~crop.first.sound,
            tally.beaten | ~crop.first.on_face | jnp.any(asked & (leads < -leeway)),
        )
        # If a known point is better than the oracle's, the certificate rests on that one.
        known = points[
            jnp.argmax(jnp.where(used, matmul(points - jnp.round(low), crop.first.costs), -jnp.inf))
        ]
        proposal = Proposal(
            jnp.where(low < high, low, 1 - high),
            moving,
            jnp.where(moving, unit * pieces.entropy_costs(mixture.fills), steepest),
            crop.first._replace(point=jnp.where(asked[0] & (leads[0] > 0), crop.first.point, known)),
        )
        verdict, merit, enough = assess(proposal)
        merit = jnp.where(enough, jnp.minimum(merit, tolerance), jnp.maximum(merit, 2 * tolerance))
        tight = used & (mixture.weights > mixture.slacks)
        found = Found(
            verdict, proposal, points > 0, mixture.weights, tight, _stiffness(pieces, mixture.fills)
        )
        better, progress = (merit < state.merit) | (tally.steps == 0), merit < _PROGRESS * state.mark
        # A point that only ties is not taken in, and must not hold the barrier up.
        wanted = asked & (leads > noise)
        woke = jnp.any(wanted[:, None] & (crop.points != anchor) & ~moving)
        state = state._replace(
            outside=jnp.where(woke, jnp.inf, jnp.maximum(leads[0], 0) / unit),
            best=jax.tree.map(functools.partial(jnp.where, better), found, state.best),
            merit=jnp.where(better, merit, state.merit),
            mark=jnp.where(progress, merit, state.mark),
            idle=jnp.where(progress, 0, state.idle + 1),
            tally=tally,
        )
        return _prepared(pieces, state, crop.points, wanted, anchor)

    def unfinished(state: _State) -> Flag:
        patience = jnp.where(state.merit <= tolerance, _ROUNDS_TO_POLISH, _ROUNDS_TO_GIVE_UP)
        going = ~(state.merit <= aim) & (state.idle < patience) & ~state.tally.malformed
        return going & (state.tally.steps < max_steps)

    no, infinity = jnp.array(False), jnp.full((), jnp.inf, dtype)
    alone, half = (jnp.arange(slots_for(n)) == 0).astype(dtype), jnp.full(laws.sizes().shape, 0.5, dtype)
    points, asleep = jnp.broadcast_to(anchor, (len(alone), n)), jnp.zeros(n, bool)
    mixture = Mixture(alone, alone / 4, Box(half, half, half, half), ends.middle / unit)
    proposal = Proposal(anchor, asleep, anchor, Reply(anchor, anchor, unit, jnp.int32(0), no, no))
    verdict = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(assess, proposal)[0]
    )
    blank = Found(verdict, proposal, points > 0, alone, alone > 0, anchor)
    tally = Tally(jnp.int32(-1), jnp.int32(0), no, no)
    jitter, growth = jnp.full((), rounding, dtype), jnp.full((), REACH, dtype)
    first = _State(
        points,
        mixture,
        asleep,
        infinity,
        jitter,
        unit,
        growth,
        blank,
        infinity,
        infinity,
        jnp.int32(0),
        tally,
    )
    last = while_loop(unfinished, one_round, first, (face, laws, tolerance, max_steps))
    return last.best, last.tally
