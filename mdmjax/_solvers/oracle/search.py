"""Rounds that take Newton steps over the known points, then ask the oracle for better ones.

A coordinate on which all the known points agree is inactive. It takes no part in the steps, and the oracle
sees it at the far end of its law, so that any point that could gain from it is found.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.kernels import materialized
from ..._jax.loops import while_loop
from ..._numerics.boxes import Box
from ..._numerics.dense import matmul
from ..._numerics.floats import power_of_two
from ..._numerics.gram import dense_factor, dense_solve
from ..._numerics.reductions import summed
from ...marginals._contract import view
from ..interface import Separation
from ..tolerances import ROUNDING, Tolerances
from .hull import (
    Laws,
    Marks,
    Metric,
    Mixture,
    Points,
    Weights,
    advance,
    main_carriers,
    masses_of,
    rare_shares,
    with_fresh_fills,
)
from .queries import FaceOracle, Flag, Reply, Scalar, Vector
from .warm import resumed

REACH = 64  # in units: a cost further than this from 0 is capped, which keeps the oracle's sums accurate
_NEWTON_STEPS = 2  # in each round
_OVERSHOOT = 2  # prices move this many times as far as would just disarm a new point
_PROGRESS = 0.9  # a round makes progress if it leaves less than this share of the gap
_ROUNDS_TO_POLISH, _ROUNDS_TO_GIVE_UP = 3, 25
_PRESSING = 0.95  # of its cap: a price this large shows that the cap distorts the problem
_CHANCES = 3  # fruitless points in a row that end a round
_SLIGHT = 0.05  # a share of a rare event that its other points can take over
_FAINT = 1e-60  # far below any share that counts
_USUAL_GAP = 1e-4  # relative: the default at which HiGHS, Gurobi and CPLEX stop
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
    barrier: Scalar
    reply: Reply


Assess = Callable[[Proposal], tuple[Separation, Scalar, Flag]]


class Incumbent(NamedTuple):
    separation: Separation
    proposal: Proposal
    points: Bool[Array, "slots n"]
    weights: Weights
    slacks: Weights  # how much less each point earns than the best; infinite for an empty slot
    stiffness: Vector  # of each mass against a bound, or between two atoms


class Tally(NamedTuple):
    steps: Array
    calls: Array
    malformed: Flag  # the oracle returned a point that is not 0/1
    beaten: Flag  # or one that an earlier point beats
    miss: Scalar  # the most by which one on the host was beaten within its tolerance


class Ends(NamedTuple):
    """What the oracle sees of a inactive coordinate, and where its price starts on waking."""

    at_zero: Vector
    at_one: Vector
    middle: Vector


class _State(NamedTuple):
    points: Points
    mixture: Mixture
    moving: Marks
    outside: Scalar
    jitter: Scalar
    unit: Scalar
    growth: Scalar  # the most by which the unit may grow next
    best: Incumbent
    merit: Scalar  # of the best
    mark: Scalar  # the merit at the last progress
    idle: Array
    tally: Tally


class _Pricing(NamedTuple):
    points: Array
    costs: Array
    count: Array  # type: ignore[assignment]
    first: Reply
    prices: Vector
    level: Scalar
    awake: Marks
    chances: Array  # fruitless points that may yet follow


def _price(
    face: FaceOracle, laws: Laws, state: _State, metric: Metric, inactive: Vector, anchor: Vector
) -> _Pricing:
    """Several new points for one factorization: after each, the prices give way as a step would make them."""
    fills, moving, unit = state.mixture.fills, state.moving, laws.unit
    relieved = laws.relieved(fills, state.mixture.prices, state.mixture.barrier(laws, moving))
    prices = laws.snapped(fills, jnp.where(moving, relieved, state.mixture.prices))
    size, centre = new_per_round(len(prices)), metric.centre
    earnings = matmul(jnp.where(moving, state.points - centre, 0), prices)
    level = jnp.max(jnp.where(state.mixture.slacks > 0, earnings, -jnp.inf))

    def pick(priced: _Pricing) -> _Pricing:
        reply = face.best(jnp.where(priced.awake, priced.prices * unit, inactive))
        offset = jnp.where(moving, reply.point - centre, 0)
        excess, woken = (
            jnp.sum(offset * priced.prices) - priced.level,
            ~priced.awake & (reply.point != anchor),
        )
        response = dense_solve(metric.factor, offset)
        weight = _OVERSHOOT * jnp.maximum(excess, 0) / (jnp.sum(offset * response) + metric.give)
        first = jax.tree.map(functools.partial(jnp.where, priced.count == 0), reply, priced.first)
        usable = reply.sound & reply.on_face
        fruitful = woken.any() | (excess > face.query.precision * jnp.abs(offset * prices).sum())
        chances = jnp.where(fruitful, _CHANCES, priced.chances - 1)
        # Prices that have given way too far go halfway back.
        return _Pricing(
            priced.points.at[priced.count].set(reply.point),
            priced.costs.at[priced.count].set(reply.costs),
            priced.count + usable,
            first._replace(calls=priced.first.calls + reply.calls, sound=reply.sound),
            jnp.where(fruitful, priced.prices - weight * response, (priced.prices + prices) / 2),
            jnp.where(fruitful, priced.level + weight * metric.give, (priced.level + level) / 2),
            priced.awake | woken,
            jnp.where(usable & jnp.isfinite(weight), chances, 0),
        )

    rows, yes = jnp.zeros((size, len(prices)), prices.dtype), jnp.array(True)
    blank = Reply(prices, prices, level, jnp.int32(0), yes, yes)
    first = _Pricing(rows, rows, jnp.int32(0), blank, prices, level, moving, jnp.int32(1))
    return while_loop(lambda priced: (priced.chances > 0) & (priced.count < size), pick, first, (face, state))


def _leads(priced: _Pricing, points: Points, used: Array, anchor: Vector) -> Array:
    """By how much each new point beats all earlier ones, at the costs that it was asked for."""
    size = len(priced.points)
    earlier = jnp.concatenate([jnp.broadcast_to(used, (size, len(used))), jnp.tri(size, k=-1, dtype=bool)], 1)
    earnings = matmul(priced.costs, materialized((jnp.concatenate([points, priced.points]) - anchor).T))
    return jnp.diagonal(earnings, len(used)) - jnp.max(jnp.where(earlier, earnings, -jnp.inf), axis=1)


def leeway(face: FaceOracle, costs: Array, reply: Reply, tolerances: Tolerances, unit: Scalar) -> Array:
    """By how much a known point may beat a sound oracle's, at each row of `costs`."""
    sizes = summed(jnp.abs(costs), costs.ndim - 1)
    rounding = _SUSPICION * (face.query.precision * sizes + costs.shape[-1] * reply.blur)
    return rounding + tolerances.gap * unit + face.query.on_host * _USUAL_GAP * (sizes + unit)


def _admit(state: _State, new: Array, wanted: Array, anchor: Vector, barrier: Scalar) -> _State:
    """Put the `wanted` new points in the slots of the least useful, and wake the coordinates they move."""
    points, (weights, slacks, _, prices), moving = state.points, state.mixture, state.moving
    used = slacks > 0
    shares = rare_shares(points, weights, moving)
    # A point is worth the largest share that it carries of any rare event, and each keeps its main carrier.
    worth = jnp.where(main_carriers(shares), jnp.inf, shares.max(axis=1))
    # Each point that is pushed out of the mixture disturbs it, so few may be.
    spare = ~used | (weights < slacks) & (worth < _SLIGHT)
    wanted &= jnp.cumsum(wanted) <= spare.sum() + max(len(new) // 8, 2)
    # Empty slots go first, and then spare ones. The order is in float32, for which XLA has a quick selection.
    rank = jnp.log(jnp.where(spare, _FAINT, 1) * (worth + _FAINT))
    slots = jax.lax.top_k(jnp.where(used, -rank, jnp.inf).astype(jnp.float32), len(new))[1][
        jnp.maximum(jnp.cumsum(wanted) - 1, 0)
    ]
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


def _growth(laws: Laws, state: _State) -> Scalar:
    """By how much the unit must grow for the caps to admit a value that a price presses against, or 1."""
    values, prices, fills = laws.uncapped(state.mixture.fills)[0], state.mixture.prices, state.mixture.fills
    pressed = state.moving & (laws.sizes > 0) & (jnp.abs(values) > laws.caps)
    pressed &= prices * jnp.sign(values) > _PRESSING * laws.caps
    # The barrier alone can push a price there, but then it is not yet small.
    pressed &= fills.slackness < (1 - _PRESSING) ** 2 * laws.piecewise.softness
    needed = jnp.min(jnp.where(pressed, 4 * jnp.abs(values) / laws.caps, jnp.inf))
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


def _prepared(laws: Laws, state: _State, new: Array, wanted: Array, anchor: Vector) -> _State:
    """The state for the next round."""
    growth, barrier, moving = (
        _growth(laws, state),
        state.mixture.barrier(laws, state.moving),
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
            laws._replace(unit=state.unit), state.points, state.mixture, fresh, thinned, barrier
        )
    )


def _stiffness(laws: Laws, fills: Box) -> Vector:
    if not view(laws.piecewise.law).has_atoms:
        return laws.unit * fills.stiffness[0]
    return laws.unit / jnp.sum(laws.sizes / (fills.stiffness + laws.read(fills)[1]), axis=0)


def search(
    face: FaceOracle,
    laws: Laws,
    ends: Ends,
    anchor: Vector,
    assess: Assess,
    tolerances: Tolerances,
    max_steps: Array,
    earlier: tuple[Weights, Array] | None = None,
) -> tuple[Incumbent, Tally]:
    """From `anchor`, a point of the face. `assess` also gives the relative gap, and whether it will do.

    The first round only asks, so that even `max_steps = 0` leaves a certificate. `earlier` is the
    mixture that solved a similar problem.
    """
    first_laws = laws
    n, dtype, unit, rounding = len(anchor), anchor.dtype, laws.unit, face.query.precision
    inactive, aim = jnp.where(anchor > 0, ends.at_one, ends.at_zero), tolerances.aim / 4
    # The entropy's slope is 1 at a mass of 1, and this steep where a mass is negligible.
    steepest = jnp.where(anchor > 0, 1, 2 * jnp.log(tolerances.precision)) * (
        0 if laws.eps is None else laws.eps
    )
    if laws.eps is not None:
        # The threshold is the price plus that slope, which must not round back into the law.
        inactive -= steepest + jnp.where(anchor > 0, 4, -4) * rounding * jnp.abs(inactive) * (laws.eps > 0)

    identity = dense_factor(jnp.eye(n, dtype=dtype), jnp.zeros((), dtype))
    idle_metric = Metric(identity, jnp.zeros_like(anchor), jnp.ones_like(unit))

    def newton_step(_: int, carried: tuple[_State, Metric]) -> tuple[_State, Metric]:
        state = carried[0]
        mixture, metric, sound = advance(
            first_laws._replace(unit=state.unit),
            state.points,
            state.mixture,
            state.moving,
            state.outside,
            state.jitter,
        )
        return state._replace(mixture=mixture, jitter=state.jitter * jnp.where(sound, 1, 10)), metric

    def one_round(state: _State) -> _State:
        unit, laws = state.unit, first_laws._replace(unit=state.unit)
        steps = jnp.where(state.moving.any(), _NEWTON_STEPS, 0)
        state, metric = jax.lax.fori_loop(0, steps, newton_step, (state, idle_metric))
        points, mixture, moving, tally = state.points, state.mixture, state.moving, state.tally
        used, priced = mixture.slacks > 0, _price(face, laws, state, metric, inactive, anchor)

        low, high = masses_of(points, mixture.weights)
        asked, leads = (
            jnp.arange(len(priced.points)) < priced.count,
            _leads(priced, points, used, jnp.round(low)),
        )
        noise = ROUNDING * summed(jnp.abs(priced.costs * (priced.points - low)), axis=1)
        allowed, miss = leeway(face, priced.costs, priced.first, tolerances, unit), tally.miss
        if face.query.on_host:
            miss = jnp.maximum(miss, jnp.where(asked, -leads, 0).max())
        tally = Tally(
            tally.steps + 1,
            tally.calls + priced.first.calls,
            ~priced.first.sound,
            tally.beaten | ~priced.first.on_face | jnp.any(asked & (leads < -allowed)),
            miss,
        )
        # If a known point is better than the oracle's, the certificate rests on that one.
        known = points[
            jnp.argmax(jnp.where(used, matmul(points - jnp.round(low), priced.first.costs), -jnp.inf))
        ]
        proposal = Proposal(
            jnp.where(low < high, low, 1 - high),
            moving,
            jnp.where(moving, unit * laws.entropy_costs(mixture.fills), steepest),
            jnp.where(moving.any(), unit * mixture.barrier(laws, moving), 0),
            priced.first._replace(point=jnp.where(asked[0] & (leads[0] > 0), priced.first.point, known)),
        )
        separation, merit, enough = assess(proposal)
        merit = jnp.where(enough, merit, jnp.maximum(merit, 2))
        slacks = jnp.where(used, unit * mixture.slacks, jnp.inf)
        found = Incumbent(
            separation, proposal, points > 0, mixture.weights, slacks, _stiffness(laws, mixture.fills)
        )
        better, progress = (merit < state.merit) | (tally.steps == 0), merit < _PROGRESS * state.mark
        # A point that only ties is not taken in, and must not hold the barrier up.
        wanted = asked & (leads > noise)
        woke = jnp.any(wanted[:, None] & (priced.points != anchor) & ~moving)
        state = state._replace(
            outside=jnp.where(woke, jnp.inf, jnp.maximum(leads[0], 0) / unit),
            best=jax.tree.map(functools.partial(jnp.where, better), found, state.best),
            merit=jnp.where(better, merit, state.merit),
            mark=jnp.where(progress, merit, state.mark),
            idle=jnp.where(progress, 0, state.idle + 1),
            tally=tally,
        )
        return _prepared(laws, state, priced.points, wanted, anchor)

    def unfinished(state: _State) -> Flag:
        patience = jnp.where(state.merit <= 1, _ROUNDS_TO_POLISH, _ROUNDS_TO_GIVE_UP)
        going = ~(state.merit <= aim) & (state.idle < patience) & ~state.tally.malformed
        return going & (state.tally.steps < max_steps)

    no, infinity = jnp.array(False), jnp.full((), jnp.inf, dtype)
    alone, half = (jnp.arange(slots_for(n)) == 0).astype(dtype), jnp.full(laws.sizes.shape, 0.5, dtype)
    points, asleep = jnp.broadcast_to(anchor, (len(alone), n)), jnp.zeros(n, bool)
    mixture = Mixture(alone, alone / 4, Box.centred(half, 0.25), ends.middle / unit)
    proposal = Proposal(anchor, asleep, anchor, unit, Reply(anchor, anchor, unit, jnp.int32(0), no, no))
    separation = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(assess, proposal)[0]
    )
    blank = Incumbent(separation, proposal, points > 0, alone, alone, anchor)
    tally = Tally(jnp.int32(-1), jnp.int32(0), no, no, jnp.zeros((), dtype))
    jitter, growth = jnp.full((), ROUNDING, dtype), jnp.full((), REACH, dtype)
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
    if earlier is not None:
        points, mixture, moving, calls = resumed(face, laws, anchor, mixture, *earlier)
        first = first._replace(
            points=points, mixture=mixture, moving=moving, tally=tally._replace(calls=calls)
        )
    last = while_loop(unfinished, one_round, first, (face, laws, tolerances, max_steps))
    return last.best, last.tally
