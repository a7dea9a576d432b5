"""The worst expected excess of the optimum over a threshold.

It is the largest `share * (cvar - threshold)`, which is concave in the share. Each solve gives a point on
that curve and, from its dual thresholds, a line above it. So the search ends with a certificate.
Atoms make the curve piecewise linear. There a root finder could only bisect the slope, at one solve for each
bit, while the lines meet at the best share after a few.
"""

import functools
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import pose
from .._core.solve import bound
from .._jax.batches import detached_unless
from .._jax.loops import while_loop
from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.arguments import FINITE, checked
from .._numerics.implicit import directional, implicit
from .._solvers.envelope import Payoff, with_envelope
from ..marginals import Marginal
from ..marginals._contract import reshaped, unmasked, view
from ..polytopes import Polytope
from ..polytopes.base import describe, parted_at_zero
from ._tail import broadcast_with, solve_tail

_MOST_SOLVES = 40
_MOST_FAILURES = 3  # after a solve that does not converge, the search goes half way back
_GOAL = 1 / 16  # of the tolerance, since the share is less accurate than the value
_FIRST_ODDS = -1.0


@runtime_checkable
class HasAlternative(Protocol):
    """A polytope that can take one more point, whose payoff is certain. Its excess is then one solve."""

    def _with_alternative(self, payoff: Float[Array, ""]) -> Polytope: ...


class _Problem(NamedTuple):
    c: Marginal
    X: Polytope
    threshold: Array
    eps: Array | None


class _Steps(NamedTuple):
    """Each coordinate as steps away from 0: first to its nearest level, then from level to level."""

    law: Marginal  # of the cost in that direction
    widths: Float[Array, "n steps"]
    signs: Float[Array, "n steps"]


class _Point(NamedTuple):
    """`gain` is reached at `share`, and no share s gains more than `intercept + s * slope`."""

    share: Array
    masses: Float[Array, "n steps"]  # the probability that the event happens and the step is taken
    thresholds: Float[Array, "n steps"]
    gain: Array
    intercept: Array
    slope: Array
    noise: Array  # in `gain`; NaN if the solve failed


def _steps(c: Marginal, X: Polytope) -> _Steps:
    structure, c = describe(parted_at_zero(X), c.dtype), reshaped(c, (-1, 1))
    if structure.lattice is not None:
        raise ValueError(f"excess needs the levels of X, but {X!r} has none. Use cvar.")
    levels = structure.levels
    widths = jnp.hstack([jnp.abs(jnp.clip(0, levels[:, :1], levels[:, -1:])), jnp.diff(levels)])
    signs = jnp.where(jnp.hstack([levels[:, :1], levels[:, :-1]]) < 0, -1, 1).astype(c.dtype)
    law = unmasked(c) * signs if structure.signed else unmasked(c)
    return _Steps(law, jnp.where(view(c).masked(), 0, widths), signs)


def _point(problem: _Problem, share: Array) -> _Point:
    found = solve_tail(problem.c, problem.X, share, eps=problem.eps)
    law, widths, signs = _steps(problem.c, problem.X)
    persistence, psi = (table.reshape(widths.shape) for table in (found.persistence, found.psi))
    above = jax.lax.cumsum(persistence, 1, reverse=True)
    taken = jnp.where(signs > 0, above, jnp.cumsum(persistence, 1) - persistence).at[:, 0].set(1)
    rates = signs[:, 1:] * jnp.diff(psi) / jnp.where(widths[:, 1:] > 0, widths[:, 1:], 1)
    edges = view(law).quantile(1 - share, share)
    rates = jnp.pad(rates, ((0, 0), (1, 0)), constant_values=-jnp.inf)
    thresholds = jnp.where(rates > edges, rates, edges)
    intercept = jnp.where(widths > 0, widths * law.stop_loss(thresholds), 0).sum()

    margin = found.value - problem.threshold
    # With smoothing, `upper` may belong to the exact problem, and then says nothing of the solver's error.
    allowed = pose.DEFAULT_TOLERANCES[share.dtype.name] * (jnp.abs(found.value) + intercept / share)
    noise = jnp.minimum(jnp.abs(found.upper - found.value), allowed)
    noise += 4 * jnp.finfo(share.dtype).eps * jnp.abs(found.value)
    noise = share * jnp.where(found.converged, noise, jnp.nan)
    return _Point(
        share, share * taken, thresholds, share * margin, intercept, margin - intercept / share, noise
    )


class _Search(NamedTuple):
    odds: Array  # the log-odds of the next share
    last: tuple[Array, Array]  # the log-odds and the slope of the last solve
    ends: _Point  # on a first axis: the nearest points whose slopes rise and fall
    seen: Array  # which ends exist
    around: Array  # a share on each side of the best one, and not on the kink that it may be
    spread: Array  # the first intercept
    gap: Array  # in tolerances
    solves: Array
    failures: Array


def _weights(search: _Search) -> Float[Array, " 2"]:
    """The mixture of the two lines that is level, or the one line that exists."""
    slopes = jnp.abs(search.ends.slope)
    return jnp.where(search.seen.all(), slopes[::-1] / slopes.sum(), search.seen)


def _best(search: _Search) -> _Point:
    gains = jnp.where(search.seen, search.ends.gain, -jnp.inf)
    return jax.tree.map(lambda leaf: jnp.where(gains[0] > gains[1], leaf[0], leaf[1]), search.ends)


def _next_odds(search: _Search, point: _Point) -> Array:
    """A secant in the log-odds. If that stops halving the slope, as on atoms, where the lines meet."""
    (low, high), (last_odds, last_slope) = jax.scipy.special.logit(search.ends.share), search.last
    entropy = jax.scipy.special.entr(jnp.stack([point.share, 1 - point.share])).sum()
    # The first step is exact if the worst law of the optimum is logistic.
    move, fall = search.odds - last_odds, last_slope - point.slope
    rate = jnp.where(search.solves > 1, fall / move, point.intercept / entropy)
    blind = 2 * jnp.abs(move) + 1
    step = jnp.where(rate > 0, point.slope / rate, jnp.sign(point.slope) * blind)
    secant = search.odds + jnp.where(point.intercept > 0, step, jnp.sign(point.slope) * jnp.inf)
    trusted = (secant > low) & (secant < high) & (jnp.abs(point.slope) < jnp.abs(last_slope) / 2)
    meeting = jax.scipy.special.logit(-jnp.diff(search.ends.intercept)[0] / jnp.diff(search.ends.slope)[0])
    meeting = jnp.where((meeting > low) & (meeting < high), meeting, (low + high) / 2)
    limit = -jnp.log(jnp.finfo(secant.dtype).eps)
    return jnp.clip(jnp.where(trusted | ~search.seen.all(), secant, meeting), -2 * limit, limit - 1)


def _search(problem: _Problem) -> _Search:
    dtype = problem.threshold.dtype
    tolerance, eps = pose.DEFAULT_TOLERANCES[dtype.name], jnp.finfo(dtype).eps

    def advance(search: _Search) -> _Search:
        point = _point(problem, jax.nn.sigmoid(search.odds))
        retreat = search._replace(odds=(search.odds + search.last[0]) / 2, failures=search.failures + 1)
        return optax.tree.where(jnp.isnan(point.noise), retreat, recorded(search, point))

    def unfinished(search: _Search) -> Array:
        return (search.gap > _GOAL) & (search.solves < _MOST_SOLVES) & (search.failures < _MOST_FAILURES)

    def recorded(search: _Search, point: _Point) -> _Search:
        side = jnp.stack([point.slope > 0, ~(point.slope > 0)])
        ends = jax.vmap(optax.tree.where, (0, None, 0))(side, point, search.ends)
        spread = jnp.where(search.solves == 0, point.intercept, search.spread)
        after = search._replace(ends=ends, seen=search.seen | side, spread=spread, solves=search.solves + 1)

        upper = (_weights(after) * ends.intercept).sum() + jnp.where(after.seen[1], 0, point.slope)
        lower = jnp.maximum(_best(after).gain, 0)
        noise = (_weights(after) * ends.noise).sum() + eps * spread + jnp.finfo(dtype).tiny
        allowed = tolerance * lower + noise / _GOAL
        # A point that reaches the meeting of the last two lines is the kink between them.
        met = search.seen.all() & (
            (_weights(search) * search.ends.intercept).sum() - point.gain <= _GOAL * allowed
        )
        around = jnp.where(met, search.ends.share, jnp.where(after.seen, ends.share, point.share))
        odds, last = _next_odds(after, point), (search.odds, point.slope)
        return after._replace(odds=odds, last=last, around=around, gap=(upper - lower) / allowed)

    zero, table = jnp.zeros((), dtype), jnp.zeros((2, *_steps(problem.c, problem.X).widths.shape), dtype)
    pair = jnp.zeros(2, dtype)
    blank = _Point(pair, table, table, pair, pair, pair, pair)
    none = jnp.zeros((), jnp.int32)
    first = _Search(
        zero + _FIRST_ODDS, (zero, zero), blank, pair > 0, pair + 0.5, zero, zero + jnp.inf, none, none
    )
    return while_loop(unfinished, advance, first, problem)


class _Optimum(NamedTuple):
    share: Array
    masses: Float[Array, "n steps"]
    thresholds: Float[Array, "n steps"]


def _optimum_tangent(optimum: _Optimum, inputs: tuple[_Problem, Array], tangents: PyTree) -> _Optimum:
    """The share moves so that the slope stays 0, or at a kink so that its two lines still meet."""
    (problem, offsets), share = inputs, optimum.share
    shares, eps = share + offsets, jnp.finfo(share.dtype).eps

    def sides(problem: _Problem, shares: Array) -> _Point:
        return jax.vmap(functools.partial(_point, problem))(shares)

    at, along = jax.jvp(functools.partial(sides, problem), [shares], [jnp.ones_like(shares)])
    drift = directional(lambda problem: sides(problem, shares), problem, tangents[0])

    # It is a kink if neither side's curvature could bring its slope to 0 between the two.
    width = offsets[1] - offsets[0]
    kink = (width > 0) & (jnp.abs(at.slope) > 2 * width * jnp.abs(along.slope)).all()
    fall = jnp.where(kink, at.slope[0] - at.slope[1], 1)
    nearer = jnp.arange(2) == jnp.argmin(jnp.abs(at.slope))
    weights = jnp.where(kink, jnp.abs(at.slope[::-1]) / fall, nearer)

    rises, curvature = drift.intercept + share * drift.slope, (weights * along.slope).sum()
    curved = view(problem.c).has_diffuse or problem.eps is not None
    free = curved & (curvature < 0) & (share > 2 * eps**2) & (share < 1 - 4 * eps)
    newton = jnp.where(free, -(weights * drift.slope).sum() / jnp.where(free, curvature, -1), 0)
    move = jnp.where(kink, (rises[1] - rises[0]) / fall, newton)

    def mixed(field: str) -> Array:
        return (weights * (getattr(drift, field) + move * getattr(along, field)).T).sum(-1).T

    # At a kink the weights change too, to keep the mixture of the lines level.
    reweighted = jnp.where(kink, mixed("slope") / fall, 0) * (at.thresholds[1] - at.thresholds[0])
    return _Optimum(move, mixed("masses"), mixed("thresholds") + reweighted)


def _value_tangent(value: Array, inputs: tuple[_Problem, _Optimum, Array], tangents: PyTree) -> Array:
    """The envelope theorem, which needs no further solve. Only a higher derivative moves the optimum."""
    (problem, optimum, offsets), moves = inputs, tangents[0]
    share, masses, thresholds = implicit(_optimum_tangent, optimum, (problem, offsets))

    def payoff(moved: _Problem) -> Array:
        law, widths, _ = _steps(moved.c, problem.X)
        total = with_envelope(value, Payoff(law, None, widths, masses, thresholds, None))
        if moves.eps is not None:
            total += share * solve_tail(problem.c, problem.X, share, eps=moved.eps).value
        return total - share * moved.threshold

    return directional(payoff, problem, moves)


def _one_excess(c: Marginal, threshold: Array, X: Polytope, eps: Array | None) -> Array:
    if isinstance(X, HasAlternative):
        finite = jnp.isfinite(threshold)
        threshold = jnp.where(finite, threshold, 0)
        late = bound(c, X._with_alternative(threshold), eps=0.0 if eps is None else eps) - threshold
        return jnp.where(
            finite & jnp.isfinite(late), late - jax.lax.stop_gradient(jnp.minimum(late, 0)), jnp.nan
        )

    problem = _Problem(c, X, threshold, None if eps is None else jnp.asarray(eps, c.dtype))
    search = _search(jax.lax.stop_gradient(problem))
    best, certified = _best(search), search.gap <= 1
    optimum = _Optimum(best.share, best.masses, (_weights(search) * search.ends.thresholds.T).sum(-1).T)
    # Where no share gains anything, the best one is 0, whichever the search stopped at.
    moving = detached_unless(certified & (best.gain > 0), problem)
    value = implicit(_value_tangent, jnp.maximum(best.gain, 0), (moving, optimum, search.around - best.share))
    return jnp.where(certified, value, jnp.nan)


@jax.jit
@keeps_batch_sharding
def _excess(c: Marginal, X: Polytope, threshold: Array, eps: Array | None) -> Array:
    each = functools.partial(_one_excess, X=X, eps=eps)
    members, threshold = broadcast_with(c, X, threshold=threshold)
    for _ in threshold.shape:
        each = jax.vmap(each)
    return each(members, threshold).astype(c.dtype)


@standard_modes
def excess(
    c: Marginal | ArrayLike, X: Polytope, threshold: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest `E max(Z - threshold, 0)`, where `Z = max c.x`, over all joint laws with the marginals `c`.

    It is differentiable in `c` and in `threshold`, and is NaN where it could not be certified. Minus its
    derivative in `threshold` is the probability of an excess under that worst law.

    Args:
        c: marginals whose shape ends in `X.shape`. Leading axes are a batch.
        X: the polytope.
        threshold: any finite number. An array broadcasts with the batch.
        eps: the smoothing of `bound`.
    """
    return _excess(pose.costs(c, X), X, checked("threshold", threshold, FINITE), pose.smoothing(eps))
