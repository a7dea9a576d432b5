"""First-stage decisions against `conic.DecisionLayer`, and the tails beside one solve."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize as scipy_optimize
from scipy import stats

import mdmjax as mdm
from benchmarks.harness import Row, Timing, at_its_best, timed
from mdmjax import optimize, risk

OPTIONS, BUDGET = 10, 2.0
MOREAU = {"interior point": {"solver": "ipm"}, "active set": {"solver": "active_set"}}


def _levelled(locations):
    """The best cuts for exponential noise: the budget lowers the highest locations to one level."""
    sums = np.cumsum(-np.sort(-locations), axis=1)
    return np.maximum(locations - ((sums - BUDGET) / np.arange(1, OPTIONS + 1)).max(axis=1, keepdims=True), 0)


def best_decision_with_gradient():
    import cvxpy as cp

    locations, cotangent = np.random.default_rng(0).normal(size=(2, 256, OPTIONS))
    X, exact = mdm.Simplex(OPTIONS), _levelled(locations)
    slopes = np.where(exact > 0, cotangent - np.average(cotangent, 1, exact > 0, keepdims=True), 0)

    def with_gradient(decide):
        @jax.jit
        def run(locations):
            decision, pull_back = jax.vjp(decide, locations)
            return decision, pull_back(cotangent)[0]

        return timed(lambda: run(locations))

    def error(timing):
        return float(np.abs(timing.result[0] - exact).max())

    def ours(locations):
        def bound(cuts):
            return mdm.bound(mdm.Exponential(1.0) + (locations - cuts), X)

        return optimize.minimize(bound, jnp.zeros(OPTIONS), lower=0, budget=BUDGET).decision

    def attempt(settings, _, checked=True):
        cuts = cp.Variable(OPTIONS, nonneg=True)
        problem = {"shift": -cuts, "constraints": [cp.sum(cuts) <= BUDGET]}
        template = mdm.Exponential(1.0) + locations[0]
        layer = mdm.conic.DecisionLayer(template, X, cuts, **problem, solver="MOREAU", solver_args=settings)
        if not checked:
            layer._solvable = lambda values: jnp.ones(len(locations), bool)
        return with_gradient(lambda locations: layer(mdm.Exponential(1.0) + locations).decision)

    found = with_gradient(jax.vmap(ours))
    assert np.abs(found.result[1] - slopes).mean() < 1e-5, "the gradient is wrong"
    peers = {
        "`DecisionLayer` on Moreau": (at_its_best(attempt, MOREAU, "interior point"), 10),
        "the same without its feasibility check": (attempt(MOREAU["interior point"], 0, checked=False), None),
    }
    work = "256 best decisions on `Simplex(10)` under a budget, with their gradient"
    return [
        Row(work, name, found, peer, target, error(found), error(peer))
        for name, (peer, target) in peers.items()
    ]


def thousand_variables():
    """The error is the gap that an independent linear program leaves at the decision."""
    rng, n, k = np.random.default_rng(0), 1000, 100
    inside, means, deviations = rng.random(n), rng.normal(10, 2, n), rng.uniform(0.5, 2, n)
    A_eq, A_ub = rng.normal(size=(50, n)), rng.random((150, n)) * (rng.random((150, n)) < 0.2)
    rows = {"A_eq": A_eq, "b_eq": A_eq @ inside, "A_ub": A_ub, "b_ub": 0.6 * A_ub @ inside}

    @jax.jit
    def run(costs):
        return optimize.minimize(
            lambda x: mdm.bound(costs - x, mdm.TopK(n, k)), np.zeros(n), lower=0, upper=2, **rows
        )

    found = timed(lambda: run(mdm.Normal(means, deviations)))
    x = np.asarray(found.result.decision)
    laws = stats.norm(means - x, deviations)
    chosen = laws.sf(scipy_optimize.brentq(lambda t: laws.sf(t).sum() - k, 0, 30, xtol=1e-14))
    gap = -(chosen @ x + scipy_optimize.linprog(-chosen, bounds=(0, 2), **rows).fun) / found.result.value
    work = f"`minimize`, 1,000 variables and 200 constraints, {found.result.steps} steps"
    return Row(work, "none", found, Timing.once(np.nan), None, float(gap), np.nan)


def tails():
    """A speed-up of 0.5 is the cost of two solves. The error is how far the measures are from conjugate.

    `excess` misses its target except on a project, since elsewhere it searches over several solves.
    """
    rng, rows = np.random.default_rng(0), []
    links = [(i, int(j)) for i in range(59) for j in rng.integers(i + 1, min(i + 9, 60), 2)]
    for name, X, count in (
        ("`TopK(100, 10)`", mdm.TopK(100, 10), 256),
        ("`Birkhoff(8)`", mdm.Birkhoff(8), 64),
        ("a project of 60 activities", mdm.projects.Network(60, links), 64),
    ):
        c = mdm.Normal(rng.uniform(4, 8, (count, *X.shape)), rng.uniform(0.5, 1.5, (count, *X.shape)))
        solve, tail = timed(lambda c=c, X=X: mdm.bound(c, X)), timed(lambda c=c, X=X: risk.cvar(c, X, 0.9))
        nearby = (risk.cvar(c, X, level) * (1 - level) for level in (0.8999, 0.9001))
        threshold = (next(nearby) - next(nearby)) / 2e-4
        over = timed(lambda c=c, X=X, threshold=threshold: risk.excess(c, X, threshold))
        error = float(np.abs((threshold + over.result / 0.1) / tail.result - 1).max())
        for measure, found in (("cvar", tail), ("excess", over)):
            rows.append(Row(f"`risk.{measure}`, {count} of {name}", "`bound`", found, solve, 0.5, error, 0))
    return rows


CASES = [best_decision_with_gradient, thousand_variables, tails]
