"""The prices of highest profit: Newton's method from several starts, and sweeps over each product's price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from mdmjax._numerics.implicit import directional
from mdmjax._solvers.threshold.balance import faint
from mdmjax.pricing._markets import Market, Products

_MAX_STEPS = 100
_MAX_ROUNDS = 20  # of Newton's method and a coordinate sweep, from one start
_HALVINGS = 40
_FIRST_DAMPING = 1e-3
_GRID_POINTS = 48  # the prices that a sweep tries for one product
_WORTHWHILE = 1e-3  # of the best profit: a common margin that earns less is past the end of the grid


class Problem(NamedTuple):
    market: Market
    costs: Products
    lower: Products
    upper: Products

    def within(self, prices: Array) -> Array:
        return jnp.clip(prices, self.lower, self.upper)

    def profit(self, prices: Products) -> Array:
        return jnp.vdot(self.market.at_prices(prices), prices - self.costs, precision="highest")

    def gradient(self, prices: Products) -> tuple[Products, Products]:
        """The profit's gradient, and the shares."""
        shares, pull_back = jax.vjp(self.market.at_prices, prices)
        return shares + pull_back(prices - self.costs)[0], shares


class _Local(NamedTuple):
    """The profit near some prices."""

    shares: Products
    gradient: Products
    hessian: Float[Array, "j j"]
    losses: Products  # of each share, as its own price rises
    free: Bool[Array, " j"]  # the product sells, and no bound holds its price

    @classmethod
    def at(cls, problem: Problem, prices: Products) -> "_Local":
        (gradient, shares), along = jax.linearize(problem.gradient, prices)
        hessian, slopes = jax.vmap(along)(jnp.eye(len(prices), dtype=prices.dtype))
        held = ((prices <= problem.lower) & (gradient <= 0)) | ((prices >= problem.upper) & (gradient >= 0))
        return cls(shares, gradient, hessian, -jnp.diag(slopes), ~held & (shares > faint(prices)))

    def scaled(self, curvature: Array, reach: Array) -> tuple[Array, Products]:
        """The free part of a matrix in units that make every product count, however little it sells."""
        units = jnp.where(self.free, jnp.maximum(self.losses, 1e-3 * self.shares / reach), 1) ** -0.5
        both = self.free[:, None] & self.free
        return jnp.where(
            both, curvature * units[:, None] * units, jnp.eye(len(units), dtype=units.dtype)
        ), units


class Candidate(NamedTuple):
    prices: Products
    profit: Array
    converged: Bool[Array, ""]


def _newton_step(local: _Local, reach: Array) -> tuple[Products, Array]:
    """The step, and the damping that it took to make the profit's model concave."""
    # This is the curvature of the gradient over the share, which unlike the profit has no inflection.
    bends = local.gradient * local.losses / jnp.where(local.free, local.shares, 1)
    matrix, units = local.scaled(-local.hessian - jnp.diag(bends), reach)

    def factored(damping: Array) -> tuple[Array, Array]:
        return jnp.linalg.cholesky(matrix + damping * jnp.eye(len(units), dtype=units.dtype)), damping

    factor, damping = jax.lax.while_loop(
        lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < 1 / _FIRST_DAMPING**4),
        lambda state: factored(jnp.where(state[1] < 0, 0, jnp.maximum(8 * state[1], _FIRST_DAMPING))),
        (jnp.full_like(matrix, jnp.nan), -jnp.ones((), units.dtype)),
    )
    return units * cho_solve((factor, True), jnp.where(local.free, local.gradient, 0) * units), damping


def _newton(problem: Problem, start: Candidate, unit: Array) -> Candidate:
    eps = jnp.finfo(unit.dtype).eps

    def step(state: tuple[Candidate, Array, Array]) -> tuple[Candidate, Array, Array]:
        (prices, profit, _), steps, _ = state
        reach = unit + jnp.abs(prices - problem.costs)
        move, damping = _newton_step(_Local.at(problem, prices), reach)
        settled = (damping == 0) & jnp.all(jnp.abs(move) <= eps**0.5 * reach + 4 * eps * jnp.abs(prices))
        move /= jnp.maximum(jnp.max(jnp.abs(move) / reach), 1)
        least = profit - 16 * eps * jnp.abs(profit)

        def shorter(trial: tuple[Products, Array, Array]) -> tuple[Products, Array, Array]:
            tried = problem.within(prices + 0.5 ** trial[2] * move)
            return tried, problem.profit(tried), trial[2] + 1

        tried, gained, _ = jax.lax.while_loop(
            lambda trial: ~(trial[1] >= least) & (trial[2] < _HALVINGS),
            shorter,
            (prices, least - jnp.inf, 0 * profit),
        )
        better = gained >= least
        candidate = Candidate(jnp.where(better, tried, prices), jnp.where(better, gained, profit), settled)
        return candidate, steps + 1, better & ~settled & jnp.any(tried != prices)

    return jax.lax.while_loop(
        lambda state: state[2] & (state[1] < _MAX_STEPS), step, (start, jnp.int32(0), jnp.array(True))
    )[0]


def _sweep(problem: Problem, candidate: Candidate, grid: Array, among: Bool[Array, " j"]) -> Candidate:
    """Move each of these products in turn to the margin on the grid that earns most, if that gains."""
    order, eps = jnp.argsort(~among), jnp.finfo(grid.dtype).eps

    def move(place: Array, candidate: Candidate) -> Candidate:
        one = jnp.arange(len(order)) == order[place]
        trials = jnp.where(one, problem.within(problem.costs + grid[:, None]), candidate.prices)
        profits = _profits(problem, trials)
        best = jnp.argmax(profits)
        gains = profits[best] > candidate.profit + 64 * eps * jnp.abs(candidate.profit)
        return jax.tree.map(
            lambda new, old: jnp.where(gains, new, old),
            Candidate(trials[best], profits[best], jnp.array(False)),
            candidate,
        )

    return jax.lax.fori_loop(0, among.sum(), move, candidate)


def _profits(problem: Problem, trials: Float[Array, "t j"]) -> Array:
    return jnp.nan_to_num(jax.lax.map(problem.profit, trials), nan=-jnp.inf)


def best_local_maximum(problem: Problem, starts: int) -> Candidate:
    """The first start gives every product the common margin that earns most. The others are spread out."""
    count, dtype = problem.market.count, problem.costs.dtype
    margins = problem.market.typical_margin() * 2 ** jnp.arange(-12, 16, 0.25, dtype=dtype)
    profits = _profits(problem, problem.within(problem.costs + margins[:, None]))
    unit = margins[jnp.argmax(profits)]
    # Past a bound, a larger margin changes nothing.
    moves = jnp.any(problem.costs + margins[:, None] / 2 < problem.upper, axis=1)
    reach = jnp.max(margins, where=moves & (profits >= _WORTHWHILE * profits.max()), initial=unit)
    grid = reach * (jnp.arange(1, _GRID_POINTS + 1, dtype=dtype) / _GRID_POINTS) ** 2
    spread = jax.random.uniform(jax.random.key(0), (starts, count), jnp.float32).astype(dtype)
    common = (jnp.arange(starts, dtype=dtype)[:, None] + 1) / (starts + 1)
    firsts = (reach * jnp.where(jnp.arange(starts)[:, None] % 2 == 1, common, spread) ** 2).at[0].set(unit)

    def from_start(prices: Products) -> Candidate:
        def newton_and_sweep(state: tuple[Candidate, Candidate, Array]) -> tuple[Candidate, Candidate, Array]:
            candidate = _newton(problem, state[1], unit)
            # With one maximum only a product that sells nothing can be stuck: its gradient is 0.
            among = (
                problem.market.at_prices(candidate.prices) <= faint(unit)
                if problem.market.is_unimodal
                else jnp.ones(count, bool)
            )
            return candidate, _sweep(problem, candidate, grid, among), state[2] + 1

        start = Candidate(prices, problem.profit(prices), jnp.array(False))
        return jax.lax.while_loop(
            lambda state: (state[2] == 0) | ((state[1].profit > state[0].profit) & (state[2] < _MAX_ROUNDS)),
            newton_and_sweep,
            (start, start, jnp.int32(0)),
        )[1]

    maxima = jax.lax.map(from_start, problem.within(problem.costs + firsts))
    # Of maxima that tie to rounding, one that is proven comes first.
    merit = maxima.profit + 64 * jnp.finfo(dtype).eps * jnp.abs(maxima.profit) * maxima.converged
    best = jax.tree.map(lambda part: part[jnp.argmax(jnp.nan_to_num(merit, nan=-jnp.inf))], maxima)
    return best._replace(converged=best.converged & jnp.isfinite(best.profit))


def price_tangent(prices: Products, problem: Problem, tangents: Problem) -> Products:
    """A price at a bound moves with it, and the others keep their gradient at 0."""
    local = _Local.at(problem, prices)

    def at_bounds(problem: Problem) -> Products:
        return jnp.where(
            prices <= problem.lower, problem.lower, jnp.where(prices >= problem.upper, problem.upper, 0)
        )

    pushed = jnp.where(local.free, 0, directional(at_bounds, problem, tangents))
    drift = directional(lambda problem: problem.gradient(prices)[0], problem, tangents)
    drift += jnp.matmul(local.hessian, pushed, precision="highest")
    matrix, units = local.scaled(
        -local.hessian, jnp.abs(prices - problem.costs) + problem.market.typical_margin()
    )
    return pushed + units * jnp.linalg.solve(matrix, jnp.where(local.free, drift, 0) * units)
