"""Finding the threshold, as a coarse centre plus a fine remainder. Nothing here is differentiable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax.loops import cond, while_loop
from ..._numerics.reductions import highest, summed
from ..._numerics.root import Root, bracketed_newton
from .balance import Balance, Laws, Row, Table, count_of, gap_of, recentred, viewed
from .smoothed import Smoothed

_SOLVED_ULPS = 8  # of the ratio of the two sides
_COARSE_ULPS = 8  # how many times that may be put down to the spacing of the floats at the threshold
_JUMP = 0.1
_ROUNDS = 3  # each gains the digits of one more float


class Bracket(NamedTuple):
    """What the quantiles say of the threshold, before any search."""

    guess: Row
    low: Row
    high: Row
    floor: Row  # where the favourite's support starts
    resolution: Row
    favourite: Bool[Array, "n *batch"] | None


class Crossing(NamedTuple):
    """The masses pass the total at `centre + remainder`, smoothly or in a jump just below it."""

    centre: Row
    remainder: Row
    holders: Table  # each law's share of the jump; all 0 if there is none
    jumped: Row  # their sum
    spare: Row  # the part of the jump that the total needs
    steps: Int[Array, "*batch"]


def bracket(laws: Laws, shifts: Array | float, available: Array, total: Array, *, single: bool) -> Bracket:
    """The bracket of `laws + shifts`. Its levels ignore the masks, so that the compiler can fold them."""
    info, count = jnp.finfo(total.dtype), len(available)
    # Above every threshold of an equal share the sum is too small. Below all the ample ones, too large.
    share, some = jnp.clip(total / count, info.eps, 1 - info.eps), jnp.maximum(total, 1)
    even = viewed(laws).quantile(1 - share, share) + shifts
    ample = viewed(laws).quantile(1 / (some + 1), some / (some + 1)) + shifts
    even, ample, available = jnp.broadcast_arrays(even, ample, available)
    places = jax.lax.broadcasted_iota(jnp.int32, ample.shape, 0)

    def merge(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        second = jnp.maximum(jnp.minimum(a[3], b[3]), jnp.maximum(a[4], b[4]))
        place = jax.lax.select((a[3] > b[3]) | ((a[3] == b[3]) & (a[5] < b[5])), a[5], b[5])
        ends = jnp.maximum(a[1], b[1]), jnp.minimum(a[2], b[2]), jnp.maximum(a[3], b[3])
        return a[0] + b[0], *ends, second, place

    neutral = (
        *(jnp.array(x, total.dtype) for x in (0, -jnp.inf, jnp.inf, -jnp.inf, -jnp.inf)),
        jnp.int32(count),
    )
    given = (even, even, ample, ample, jnp.full_like(ample, -jnp.inf), places)
    parts = tuple(jnp.where(available, *pair) for pair in zip(given, neutral, strict=True))
    evens, high, low, best, second, place = jax.lax.reduce(parts, neutral, merge, (0,))
    offered = count_of(available, total)
    guess = 0.45 * high + 0.55 * evens / jnp.maximum(offered, 1)
    # Where the laws lie far apart, a single choice falls between the best two.
    guess = jnp.where(total == 1, jnp.maximum(guess, 0.5 * best + 0.5 * second), guess)
    low = jnp.where(total == 1, jnp.maximum(low, second), low)

    floor, favourite = jnp.full_like(low, -jnp.inf), None
    if single:
        favourite = places == place
        floors = viewed(laws).quantile(0 * share, 1 + 0 * share) + shifts
        floor = summed(jnp.where(favourite, floors, 0))
        low = jnp.maximum(low, floor)
    # A threshold may be far closer to a floor at 0 than matters.
    reach = 0 * low if viewed(laws).has_atoms else jnp.where(floor > -jnp.inf, best - floor, 0)
    low, high = (
        end + side * (4 * info.eps * jnp.abs(end) + 8 * info.tiny) for end, side in ((low, -1), (high, 1))
    )
    # With all or none to be chosen there is nothing to find, and any finite point will do.
    idle, rest = (total <= 0) | (total >= offered), jnp.where(offered > 0, best, 0)
    guess, low, high = (jnp.where(idle, rest, point) for point in (guess, low, high))
    return Bracket(guess, low, high, floor, jnp.where(idle, 0, info.eps * reach), favourite)


class _Round(NamedTuple):
    crossing: Crossing
    low: Row
    high: Row
    resolution: Row
    again: Bool[Array, "*batch"]
    number: Int[Array, ""]


def _unresolved(root: Root, smoothing: Row, allowed: Array) -> Root:
    """A threshold so large that it rounds the smoothing away may seem to solve the equation of tied laws."""
    eps = jnp.finfo(root.point.dtype).eps
    margin = 2 * eps * jnp.abs(root.point)
    coarse = root.solved & allowed & (margin > eps**0.5 * smoothing)
    return root._replace(
        low=jnp.where(coarse, root.point - margin, root.low),
        high=jnp.where(coarse, root.point + margin, root.high),
        solved=root.solved & ~coarse,
    )


def _residual(balance: Balance, first: Bracket, floor: Row, t: Row, *, tails: bool) -> tuple[Row, Row]:
    """The equation's error, less what is only rounding, and the slope that gives the best step."""
    eps, rounded = jnp.finfo(t.dtype).eps, jnp.array(False)
    if tails:
        value, slope = balance.log_gap(t)
    else:
        rest, own = balance.sides(t)
        value, slope = gap_of(rest, own)
        # Near the end of a support, a mass is only as accurate as its law's width is.
        noise = jnp.where(first.resolution > 0, first.resolution + eps * jnp.abs(t), 0)
        rounded = (jnp.abs(rest[0] - own[0]) <= _SOLVED_ULPS * eps) & (jnp.abs(value) <= -2 * slope * noise)
    size = 1 if first.favourite is None else jnp.fmax(1, jnp.minimum(jnp.abs(slope * t) / 4, _COARSE_ULPS))

    # Near a floor the gap is linear in log(t - floor). Steps toward it, and long ones away, use that.
    shrink = value / (slope * (t - floor))
    bent = jnp.where((shrink > 1e-3) | (shrink < -2), slope * shrink / -jnp.expm1(-shrink), slope)
    # With no rival left, the root may be the floor itself, which such steps never reach.
    bent = jnp.where(value == -1, 1 / (floor - t), bent)
    slope = jnp.where((t > floor) & (floor > -jnp.inf), bent, slope)
    return jnp.where(rounded, 0, value / size), slope / size


def search(
    laws: Laws,
    available: Array,
    total: Array,
    first: Bracket,
    max_steps: Array | int,
    *,
    tails: bool = False,
    edges: bool = True,
) -> Crossing:
    """Newton's method on the logarithm of the ratio of the two sides, which is nearly linear for most laws.

    Where the floats at the threshold are too far apart for the laws, the bracket closes with the equation
    unsolved. The search then goes on with that point as the centre. What still jumps is an atom.
    Without `edges` the caller vouches that nothing jumps, and none of this is compiled.
    """
    eps = jnp.finfo(total.dtype).eps
    searching = (total > 0) & (total < count_of(available, total))
    refines = edges and viewed(laws).has_diffuse

    def run(state: _Round) -> _Round:
        centre, floor = state.crossing.centre, first.floor - state.crossing.centre
        balance = Balance.of(recentred(laws, centre) if refines else laws, available, first.favourite, total)

        def residual(t: Row) -> tuple[Row, Row]:
            value, slope = _residual(balance, first, floor, t, tails=tails)
            return jnp.where(searching & state.again, value, 0), slope

        root = bracketed_newton(
            residual,
            state.crossing.remainder,
            state.low,
            state.high,
            tolerance=_SOLVED_ULPS * eps,
            resolution=state.resolution,
            adjacent=edges and not refines,
            max_steps=max_steps - state.crossing.steps,
            inputs=(balance, searching, state.again, floor),
        )
        if isinstance(laws, Smoothed):
            root = _unresolved(root, laws.eps, state.number + 1 < _ROUNDS)
        steps = state.crossing.steps + jnp.where(state.again & searching, root.steps, 0)
        smooth = state._replace(
            crossing=state.crossing._replace(remainder=root.point, steps=steps),
            again=state.again & False,
            number=state.number + 1,
        )
        if not edges:
            return smooth
        unsolved = state.again & searching & ~root.solved

        def across() -> _Round:
            jumps, side, above = balance.jumps(root.low, root.high, first.favourite, tails=tails)
            room, others = summed(jumps), summed(jumps) - highest(jumps)
            # One law that jumps alone takes what the others leave, whether or not it has an atom there.
            alone = (others <= eps**0.4 * room) & (others <= eps**0.85)
            # A small jump is only rounding, and the law's density must count in the derivatives.
            alone &= (room == 0) | (room > _JUMP * (side if tails else 1))
            alone &= not isinstance(laws, Smoothed)  # which needs the threshold itself to be exact
            again = unsolved & root.converged & ~alone & (state.number + 1 < _ROUNDS) & refines
            # What is left at the end may be the rounding of a distribution function, which no law holds.
            rounding = jnp.minimum(
                _SOLVED_ULPS * eps * jnp.maximum(side, 1), _JUMP * jnp.minimum(side, above)
            )
            held = unsolved & ~again & ~((room + jnp.abs(side - above) < rounding) & refines)
            # Past the reach of floats, it is the favourite's support that starts here.
            faded = 0 if first.favourite is None else first.favourite
            holders = jnp.where(held, jnp.where(room > 0, jumps / room, faded), 0)
            spare = jnp.where(held, jnp.clip(side - above, 0, room), 0)
            moved = jnp.where(again, centre + root.high, centre)
            point, width = jnp.where(unsolved, root.high, root.point) - (moved - centre), root.high - root.low
            kept = state.crossing
            found = Crossing(
                moved,
                point,
                jnp.where(state.again, holders, kept.holders),
                jnp.where(state.again, summed(holders), kept.jumped),
                jnp.where(state.again, spare, kept.spare),
                steps,
            )
            return _Round(found, point - 2 * width, point + width, 0 * width, again, state.number + 1)

        return cond(unsolved.any(), across, lambda: smooth)

    zero = 0 * first.low
    holders = jnp.zeros((len(available), *zero.shape), zero.dtype)
    crossing = Crossing(zero, first.guess, holders, zero, zero, jnp.zeros(zero.shape, jnp.int32))
    state = _Round(crossing, first.low, first.high, first.resolution, zero == 0, jnp.zeros((), jnp.int32))
    if not refines:
        return run(state).crossing
    return while_loop(
        lambda state: state.again.any(), run, state, (laws, available, total, max_steps)
    ).crossing
