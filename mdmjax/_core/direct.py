"""The way of a solve where one search is enough: choosing k of n, rankings and forests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from .._numerics.loops import cond, in_chunks
from .._numerics.reductions import summed, total
from .._solvers import forest as forest_solver
from .._solvers.envelope import Payoff, with_envelope
from .._solvers.problem import Counts, Flags, precision
from .._solvers.threshold.shares import Shares, shares, shares_by_sorting
from .._solvers.threshold.smoothed import Smoothed
from ..marginals import Marginal
from ..marginals._contract import prepared, view
from ..polytopes.encoding.forest import Forest, best_steps, gathered_up, violations
from ..polytopes.encoding.program import Row, conjugate, shortfall
from .judge import Claim, Separation, Verdict, judge
from .problem import Answer, Problem, Witness, far_thresholds, with_derivative_of
from .scales import scales_of

_BLOCK = 2**17  # masses of a ranking that are sought together, which bounds the working memory


def _from_centre(law: Marginal, centre: Array, eps: Row | None = None) -> Marginal:
    # Exact atoms have no need of a centre, and their tables are costly to move.
    return prepared(law - centre) if view(law).has_diffuse or eps is not None else law


def _centred(found: Shares, chosen: Array | bool) -> Shares:
    """With as much of the threshold in the centre as a float can hold."""
    centre = found.centre + jnp.where(chosen, stop_gradient(found.remainder), 0)
    return found._replace(centre=centre, remainder=found.remainder - (centre - found.centre))


def _judge_shares(
    problem: Problem, law: Marginal, weights: Array, count: Array | int, found: Shares, thresholds: Array
) -> Verdict:
    """Masses that should sum to `count` along the first axis. `thresholds` are measured from the centre."""
    law, found, thresholds, eps = stop_gradient((law, found, thresholds, problem.eps))
    if view(law).has_diffuse:
        # At a large threshold the judge could not tell the laws from point masses.
        centred = _centred(found, ~found.jumped)
        found, thresholds = centred, thresholds - (centred.centre - found.centre)
    zero, masses = jnp.zeros_like(problem.tolerance), found.masses
    scales, bulk = scales_of(law, weights, eps)
    if masses.ndim > 2:
        bulk += total(bulk)  # the lowest rank puts every cost into the value
    earned = (count * (found.centre + found.remainder)).reshape(-1, len(zero))
    gains, inside = weights * (thresholds - found.remainder), jnp.clip(masses, 0, 1)
    extra = zero if eps is None else total(weights * conjugate(gains, eps))
    misses = jnp.abs(summed(weights * inside) - count) + summed(jnp.abs(masses - weights * inside))
    separation = Separation(
        best=total(earned) + extra,
        size=total(jnp.abs(earned)) + extra,
        shortfall=zero if eps is None else total(weights * shortfall(gains, eps, inside)),
        misses=jnp.maximum(misses / jnp.maximum(count, 1) - precision(zero), 0).reshape(earned.shape),
        bonus=0.0 if eps is None else eps * total(Smoothed.entropy(inside)),
    )
    claim = Claim(_from_centre(law, found.centre, eps), weights, None, masses, thresholds, None, bulk)
    return judge(claim, separation, scales, problem.tolerance)


def _nearest_zero(law: Marginal, eps: Row | None, available: Array, found: Shares) -> tuple[Shares, Flags]:
    """A threshold far below every chosen cost would cancel in the value. Any up to the lowest will do."""
    masses = found.masses - precision(found.masses)
    lowest = view(law).quantile(1 - masses, jnp.maximum(masses, 0))
    if eps is not None:
        lowest -= eps * (1 + jnp.log(jnp.maximum(masses, precision(masses))))
    lifted = jnp.minimum(jnp.min(jnp.where(available & (masses > 0), lowest, jnp.inf), axis=0), 0)
    lifted *= 1 + 8 * precision(lifted)  # past the rounding of that quantile
    far = found.centre + found.remainder < 2 * lifted - jnp.finfo(lifted.dtype).tiny
    centre, remainder = (lifted, 0) if view(law).has_diffuse or eps is not None else (0, lifted)
    return found._replace(
        centre=jnp.where(far, centre, found.centre), remainder=jnp.where(far, remainder, found.remainder)
    ), far


def _nothing_chosen(law: Marginal) -> Answer:
    zeros = jnp.zeros(law.shape, law.dtype)
    return Answer(
        value=zeros[0],
        lower=zeros[0],
        upper=zeros[0],
        masses=zeros[:, None],
        thresholds=(zeros + far_thresholds(law, jnp.zeros((1, 1), law.dtype)))[:, None],
        converged=zeros[0] == 0,
        empty=zeros[0] != 0,
        steps=zeros[0].astype(jnp.int32),
        witness=Witness(None, zeros[:1]),
    )


def solve_top_k(problem: Problem, k: int) -> Answer:
    if k == 0:
        return _nothing_chosen(problem.law[:, 0])  # the dual's infimum is at an infinite threshold
    law, available, eps = problem.law[:, 0], ~problem.masked, problem.eps
    weights, warm = available.astype(law.dtype), problem.warm.multipliers
    count = summed(weights)

    def search(weight: Row | None) -> tuple[Shares, Array]:
        laws = law if weight is None else Smoothed(prepared(law), weight)
        found = shares(
            laws, available, k, max_steps=problem.max_steps, start=None if warm is None else warm[0]
        )
        if weight is None:
            return found, jnp.broadcast_to(found.remainder, weights.shape)
        # Each law's own threshold differs from the common one by about eps, which must not be rounded away.
        found = _centred(found, True)
        return found, Smoothed(_from_centre(law, found.centre, weight), weight).threshold(found.remainder)

    if eps is None:
        found, thresholds = search(None)
    else:
        # Under vmap both branches run, so the smoothed one must be harmless at 0.
        smoothed = jnp.any(eps > 0)
        found, thresholds = cond(smoothed, lambda: search(jnp.where(eps > 0, eps, 1)), lambda: search(None))

    fixed, steady = stop_gradient(((law, eps, available, found), thresholds))
    nearer, far = _nearest_zero(*fixed)
    if eps is not None:
        steady = jnp.where(far, nearer.remainder + (steady - fixed[3].remainder), steady)
    else:
        steady = jnp.broadcast_to(nearer.remainder, weights.shape)
    verdict = _judge_shares(problem, law, weights, k, nearer, steady)
    # With all chosen, the dual's infimum is at an infinite threshold. The value is the means' sum.
    trivial = count == k
    means = stop_gradient(weights * law.mean())
    whole, noise = total(means), 4 * precision(means) * total(jnp.abs(means))
    entropy = None if eps is None else summed(Smoothed.entropy(found.masses))
    payoff = Payoff(_from_centre(law, found.centre, eps), eps, weights, found.masses, thresholds, entropy)
    far = far_thresholds(law, jnp.ones((1, 1), law.dtype))
    return Answer(
        value=with_envelope(jnp.where(trivial, whole, verdict.value), payoff),
        lower=jnp.where(trivial, whole - noise, verdict.lower),
        upper=jnp.where(trivial, whole + noise, verdict.upper),
        masses=found.masses[:, None],
        thresholds=jnp.where(trivial, far, found.centre + thresholds)[:, None],
        converged=trivial | verdict.converged,
        empty=count < k,
        steps=found.steps,
        witness=Witness(None, stop_gradient(found.centre + found.remainder)[None]),
    )


class _Ranks(NamedTuple):
    """One row for each rank. A block's verdict is shared out evenly among its ranks."""

    value: Array
    lower: Array
    upper: Array
    converged: Bool[Array, "ranks batch"]
    masses: Array
    thresholds: Array
    steps: Counts


def solve_ranking(problem: Problem) -> Answer:
    """Without smoothing the thresholds decouple: rank l or better goes to n - l + 1 coordinates."""
    law, (n, batch) = problem.law, problem.masked.shape
    one, warm = jnp.ones((n, 1, 1), law.dtype), problem.warm.multipliers

    def solve_ranks(totals: Array, start: Array | None) -> _Ranks:
        if view(law).has_diffuse:
            found = shares(law, one > 0, totals, max_steps=problem.max_steps, start=start)
        else:
            found = shares_by_sorting(law, totals)
        verdict = _judge_shares(
            problem, law, one, totals, found, jnp.broadcast_to(found.remainder, found.masses.shape)
        )
        payoff = Payoff(_from_centre(law, found.centre), None, one, found.masses, found.remainder, None)
        sums = (with_envelope(verdict.value, payoff), verdict.lower, verdict.upper)
        each = [jnp.broadcast_to(part, totals.shape) for part in (*sums, verdict.converged)]
        return _Ranks(*each, found.masses.swapaxes(0, 1), found.centre + found.remainder, found.steps)  # type: ignore[call-arg]

    totals = jnp.broadcast_to(jnp.arange(n - 1, 0, -1, dtype=law.dtype)[:, None], (n - 1, batch))
    start = warm if warm is not None and warm.shape == totals.shape else None
    size = max(_BLOCK // (n * batch), 1)
    if view(law).has_diffuse and n > 4 * size and n > batch:
        # Blocks that are not full repeat the last rank, so each rank is judged as a problem of its own.
        def each_rank(totals: Array, start: Array | None) -> _Ranks:
            single = jax.vmap(solve_ranks)(totals[:, None], None if start is None else start[:, None])
            return jax.tree.map(lambda leaf: leaf[:, 0], single)

        ranks = in_chunks(each_rank, (totals, start), n - 1, size)
        value, lower, upper = (total(part) for part in ranks[:3])
    else:
        ranks = solve_ranks(totals, start)
        value, lower, upper = (part[0] for part in ranks[:3])
    lowest, size_of_lowest = total(law.mean()), stop_gradient(total(jnp.abs(law.mean())))
    noise = 4 * precision(lower) * (size_of_lowest + jnp.abs(upper))
    masses = ranks.masses.swapaxes(0, 1)
    return Answer(
        value=value + lowest,
        lower=lower + stop_gradient(lowest) - noise,
        upper=upper + stop_gradient(lowest) + noise,
        masses=masses,
        thresholds=jnp.broadcast_to(ranks.thresholds, masses.shape),
        converged=ranks.converged.all(axis=0),
        empty=jnp.zeros(batch, bool),
        steps=ranks.steps.max(axis=0),
        witness=Witness(None, stop_gradient(ranks.thresholds)),
    )


def solve_forest(problem: Problem, forest: Forest) -> Answer:
    law, steps = prepared(problem.law), problem.steps
    held = problem.masked[:, None] | (steps.widths == 0)
    ends = jnp.where(steps.widths * steps.at_rest > 0, jnp.inf, -jnp.inf).astype(law.dtype)
    each = jax.vmap(forest_solver.search, (None, 1, 2, None), -1)
    samples = view(law).samples()
    assert samples is not None
    masses, thresholds, free = each(forest, samples[:, 0], held, ends[..., 0])
    thresholds = jnp.where(free, thresholds, far_thresholds(law, masses))

    weights, fixed, steady = (~held).astype(law.dtype), stop_gradient(law), stop_gradient(thresholds)
    below = None if steps.below is None else weights * steps.below
    # The separation problem needs gains that fall from step to step. Raising one can only add to the bound.
    gains = jnp.where(held, ends, jax.lax.cummax(jnp.where(held, -jnp.inf, steady), axis=1, reverse=True))
    best = best_steps(forest, gains)
    earned = weights * steady * (best - (0 if below is None else below))
    lost = weights * steady * (best - masses)
    constant, size = stop_gradient(problem.settled(masses, False))
    separation = Separation(
        best=constant + total(earned),
        size=size + total(jnp.abs(earned)) + total(jnp.abs(lost)),
        shortfall=jnp.maximum(total(lost) - 4 * precision(lost) * total(jnp.abs(lost)), 0),
        misses=violations(forest, masses) + jnp.where(held, jnp.abs(masses - (ends > 0)), 0),
    )
    scales, bulk = scales_of(fixed, weights[:, :1], None)
    verdict = judge(
        Claim(fixed, weights, below, masses, steady, None, bulk), separation, scales, problem.tolerance
    )
    value = with_envelope(verdict.value, Payoff(law, None, weights, masses, thresholds, None))
    return Answer(
        value=with_derivative_of(value, problem.settled(0 * masses, True)[0]),
        lower=verdict.lower,
        upper=verdict.upper,
        masses=masses,
        thresholds=thresholds,
        converged=verdict.converged,
        empty=jnp.isnan(gathered_up(forest, gains)).any(axis=(0, 1)),
        steps=jnp.minimum(problem.max_steps, 1),
        witness=Witness(),
    )
