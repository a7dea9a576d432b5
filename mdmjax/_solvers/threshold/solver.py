"""Choosing k of n, and rankings. The root is found in the caller's float type, measured from a centre."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax.loops import cond
from ..._numerics.floats import precision
from ..._numerics.reductions import highest, summarized, summed, total
from ...marginals import Marginal
from ...marginals._contract import prepared, view
from ...polytopes.base import Structure
from ...polytopes.encoding.program import Row, entropies, shortfall
from ..interface import Candidate, Optimum, Problem, Separation, Solver, Steps, Table, Task, Witness, is_exact
from ..tolerances import ROUNDING, sum_rounding
from .balance import Laws
from .shares import Shares, differentiable_shares, find_shares, shares_by_sorting
from .smoothed import Smoothed

Result = TypeVar("Result")

_FARTHEST_START = 1e3  # in spreads


class State(NamedTuple):
    shares: Shares
    dual: Array  # of each sum, from the candidate's origin


def _at_holders(law: Marginal, shares: Shares, masses: Table, dual: Array) -> Array:
    """A bracket that closed on a jump locates it to the caller's rounding. Its law's quantile is exact."""
    holders, spare = (
        part.reshape(-1, *masses.shape[1:]) for part in (shares.crossing.holders, shares.crossing.spare)
    )
    inside = jnp.clip(masses - jnp.minimum(holders * spare / 2, 4 * precision(spare)), ROUNDING, 1 - ROUNDING)
    exact = highest(
        jnp.where(
            (holders * spare > 0) & (holders == highest(holders)),
            view(law).quantile(1 - inside, inside),
            -jnp.inf,
        )
    )
    return jnp.where(exact > -jnp.inf, exact, dual)


def _nearest_zero(task: Task, available: Array, masses: Table) -> Array:
    """Any threshold up to the lowest chosen atom will do. One at a far atom would cancel in the value."""
    inside = masses - task.tolerances.negligible
    lowest = view(task.law).quantile(1 - inside, jnp.maximum(inside, 0))
    if task.eps is not None:
        lowest -= Smoothed.surplus(task.eps, inside)
    return jnp.minimum(-highest(jnp.where(available & (inside > 0), -lowest, -jnp.inf)), 0)


def _without_far_starts(task: Task) -> Problem:
    """A search that starts among huge costs may stop at their edge, and leave them a rounding of mass."""
    warm = task.given.warm
    if warm.multipliers is None:
        return task.given
    near = jnp.abs(warm.multipliers) <= _FARTHEST_START * task.scales.spread
    return task.given._replace(warm=warm._replace(multipliers=jnp.where(near, warm.multipliers, jnp.nan)))


class _FixedSums(Solver[State]):
    """Along the first axis, the masses of each step add up to a given total."""

    own_masses: ClassVar = True

    @abc.abstractmethod
    def _totals(self, problem: Problem) -> Array:
        """With one row for each step."""

    @abc.abstractmethod
    def _find(self, problem: Problem) -> Shares: ...

    def _is_slack(self, shares: Shares) -> Array | bool:
        """Whether a total is only a limit, which the masses do not reach."""
        return False

    def search(self, task: Task) -> Candidate[State]:
        shares, totals = self._find(_without_far_starts(task)), self._totals(task.given)
        available, laws = ~task.given.masked[:, None], view(task.law)
        masses = shares.masses.astype(jnp.float64).reshape(len(available), *totals.shape)
        centre, dual = (part.astype(jnp.float64).reshape(totals.shape) for part in shares.crossing[:2])
        if laws.has_diffuse:
            located = _at_holders(prepared(task.law - centre), shares, masses, dual)
            dual = located if task.eps is None else jnp.where(task.eps > 0, dual, located)
        if laws.has_atoms:
            nearest = _nearest_zero(task, available, masses)
            far = centre + dual < 2 * nearest - jnp.finfo(dual.dtype).tiny
            centre, dual = jnp.where(far, 0, centre), jnp.where(far, nearest * (1 + 8 * ROUNDING), dual)
        # The search does not see masses below its smallest float.
        seen = jnp.maximum(masses, jnp.finfo(totals.dtype).tiny)
        thresholds = dual + (0 if task.eps is None else Smoothed.surplus(task.eps, seen))
        count = jnp.where(self._is_slack(shares), jnp.inf, summed(available.astype(totals.dtype)))
        return Candidate(
            masses,
            thresholds.reshape(-1, *masses.shape[1:]),
            free=available & (totals > 0) & (totals < count),
            empty=jnp.any(count < totals, axis=0) & (not task.X.at_most),
            iterations=shares.crossing.steps.reshape(totals.shape).max(axis=0, initial=0),
            witness=Witness(None, centre + dual),
            state=State(shares, dual),
            origins=centre if laws.has_diffuse or task.eps is not None else None,
        )

    def separation(self, task: Task, proposed: Table, candidate: Candidate[State]) -> Separation:
        masses, dual, totals = candidate.masses, candidate.state.dual, self._totals(task.given)
        missing, undecided = totals - summed(masses), summed(jnp.minimum(masses, 1 - masses))
        missing = jnp.where(self._is_slack(candidate.state.shares), jnp.minimum(missing, 0), missing)
        hidden = sum_rounding(undecided, totals)
        price = dual + (0 if candidate.origins is None else candidate.origins)
        correction, missed, size, residual = summarized(
            [price * missing, jnp.abs(missing) + hidden, jnp.abs(price) * hidden],
            maxima=[jnp.abs(missing) / jnp.maximum(totals, 1)],
        )
        lost: Row = jnp.zeros_like(residual)
        entropy: Row | float = 0.0
        if task.eps is not None:
            terms = jnp.where(candidate.free, shortfall(candidate.thresholds - dual, task.eps, masses), 0)
            lost, entropy = summarized([terms, entropies(masses)])
        return Separation(lost, residual, missed, correction, size, task.scales.spread, entropy=entropy)


def _for_each_eps(problem: Problem, work: Callable[[Laws], Result]) -> Result:
    """`work` on the laws, smoothed if eps is positive. Under `vmap` both run, so an eps of 0 becomes 1."""
    law, eps = problem.law[:, 0], problem.eps
    if eps is None:
        return work(law)
    return cond(
        jnp.any(eps > 0), lambda: work(Smoothed(prepared(law), jnp.where(eps > 0, eps, 1))), lambda: work(law)
    )


class Threshold(_FixedSums):
    name: ClassVar = "threshold"
    needs: ClassVar = "a Simplex or a TopK"

    k: Int[Array, ""] | None  # None for a single choice, which has methods of its own
    at_most: bool = eqx.field(static=True, default=False)

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        k = X.cardinality
        return None if k is None else cls(None if isinstance(k, int) else k, X.at_most)

    def _totals(self, problem: Problem) -> Array:
        return jnp.full((1, len(problem.tol)), 1 if self.k is None else self.k, problem.law.dtype)

    def _is_slack(self, shares: Shares) -> Array | bool:
        """`_find` marks these by a step count of -1."""
        return self.at_most and shares.crossing.steps < 0

    def _find(self, problem: Problem) -> Shares:
        warm, available = problem.warm.multipliers, ~problem.masked
        start, k = None if warm is None else warm[0], self._totals(problem)[0]

        def find(laws: Laws) -> Shares:
            if not self.at_most:
                return find_shares(laws, available, 1 if self.k is None else k, problem.max_steps, start)
            # If those that gain are few enough, the threshold is 0.
            gaining = jnp.where(available & (k > 0), laws.sf(0 * k), 0)
            slack = (summed(gaining) <= k) & (k > 0)
            shares = find_shares(laws, available, jnp.where(slack, 0, k), problem.max_steps, start)
            crossing = jax.tree.map(lambda part: jnp.where(slack, 0, part), shares.crossing)
            crossing = crossing._replace(steps=jnp.where(slack, -1, crossing.steps))
            return Shares(crossing, jnp.where(slack, gaining, shares.masses))

        return _for_each_eps(problem, find)

    def differentiable(self, problem: Problem, candidate: Candidate[State]) -> Optimum:
        shares, k = candidate.state.shares._replace(masses=candidate.masses[:, 0]), self._totals(problem)[0]
        available, slack = ~problem.masked, self._is_slack(shares)
        free = candidate.free[:, 0] & jnp.logical_not(slack)

        def with_derivatives(laws: Laws) -> tuple[Array, Array]:
            dual, masses = differentiable_shares(laws, free, None if self.k is None else k, shares)
            if not self.at_most:
                return dual, masses
            return dual, _moving_with(masses, jnp.where(slack & available, laws.sf(0 * k), 0))

        dual, masses = _for_each_eps(problem, with_derivatives)
        if problem.eps is None:
            return Optimum(masses[:, None], _moving_with(candidate.thresholds, dual))
        moved = dual + Smoothed.surplus(problem.eps, masses)[:, None]
        return Optimum(masses[:, None], _moving_with(candidate.thresholds, moved), total(entropies(masses)))


def _moving_with(values: Array, other: Array) -> Array:
    return values + (other - jax.lax.stop_gradient(other))


class Ranking(_FixedSums):
    """Without smoothing the thresholds decouple: rank l or better goes to n - l + 1 coordinates."""

    name: ClassVar = "ranking"
    needs: ClassVar = "a Permutahedron, and an eps that is a concrete 0"

    block: Int[Array, " ranks"] | None = None  # the totals of some ranks, to solve for those alone

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        return cls() if X.ranked and is_exact(problem) else None

    def steps(self, X: Structure) -> Steps:
        n, dtype = len(X.levels), X.levels.dtype
        ranks = n - 1 if self.block is None else len(self.block)
        return Steps(jnp.ones((n, ranks, 1), dtype), None, jnp.full((n, 1), self.block is None, dtype))

    def _totals(self, problem: Problem) -> Array:
        n, batch = problem.masked.shape
        totals = jnp.arange(n - 1, 0, -1) if self.block is None else self.block
        return jnp.broadcast_to(totals.astype(problem.law.dtype)[:, None], (len(totals), batch))

    def _find(self, problem: Problem) -> Shares:
        law, totals, warm = problem.law, self._totals(problem), problem.warm.multipliers
        if not view(law).has_diffuse:
            return shares_by_sorting(law, totals)
        start = warm if warm is not None and warm.shape == totals.shape else None
        return find_shares(law, jnp.ones((law.shape[0], 1, 1), bool), totals, problem.max_steps, start)

    def differentiable(self, problem: Problem, candidate: Candidate[State]) -> Optimum:
        shares = candidate.state.shares._replace(masses=candidate.masses)
        dual, masses = differentiable_shares(problem.law, candidate.free, self._totals(problem), shares)
        return Optimum(masses, _moving_with(candidate.thresholds, dual))
