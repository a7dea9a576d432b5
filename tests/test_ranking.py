import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mdmjax as mdm
from mdmjax import ranking


def papers_program(samples, budget, reductions=None):
    """The linear program (EC.2), for equally likely atoms; with `reductions`, their cost."""
    n = len(samples)
    t, alpha, beta, d = cp.Variable(n, nonneg=True), cp.Variable(n), cp.Variable(n), cp.Variable((n, n))
    constraints = [cp.sum(t) <= budget if reductions is None else t == reductions]
    constraints += [alpha + beta[i] >= d[i] for i in range(n)]
    expectations = [
        cp.mean(cp.maximum(*(cp.pos(samples[i] - t[i]) * (j + 1) - d[i, j] for j in range(n))))
        for i in range(n)
    ]
    return cp.Problem(cp.Minimize(cp.sum(alpha + beta) + sum(expectations)), constraints).solve(cp.HIGHS)


@pytest.mark.slow
def test_allocations_match_the_papers_program_and_hard_members_get_their_own_answers():
    rng = np.random.default_rng(0)
    samples = rng.gamma(3, size=(11, 5, 6)) * rng.uniform(0.3, 2, (11, 5, 1))
    budgets = np.array([4, 9, 25, 0, 1000, 6, 4e8, 4e-8, 5, 4, -1.0])
    samples[5] = np.round(samples[5, 0])  # identical jobs, with repeated atoms
    samples[6], samples[7] = 1e8 * samples[0], 1e-8 * samples[0]
    samples[8, 2] = -np.inf
    samples[9, 0, 0] = np.nan
    found = jax.jit(lambda x, budget: ranking.allocate(mdm.Empirical(x), budget))(samples, budgets)
    found = jax.tree.map(np.asarray, found)

    assert found.converged.tolist() == [True] * 9 + [False] * 2
    for k in range(6):
        best = papers_program(samples[k], budgets[k])
        assert found.lower[k] - 1e-9 <= best <= found.cost[k] + 1e-9 <= best * (1 + 2e-7) + 1e-8
        assert_allclose(found.cost[k], papers_program(samples[k], None, found.reductions[k]), atol=1e-8)
        assert found.reductions[k].min() >= 0 and found.reductions[k].sum() <= budgets[k] * (1 + 1e-14)
    assert_allclose(found.cost[6:8], found.cost[0] * np.array([1e8, 1e-8]), rtol=2e-7)
    assert found.reductions[8, 2] == 0
    assert_allclose(found.cost[8], papers_program(np.delete(samples[8], 2, 0), 5), rtol=2e-7)
    assert np.isnan(found.cost[9:]).all()


@pytest.mark.slow
def test_identical_uniform_jobs_share_the_budget_in_float32():
    """No job is cut to zero, so the cost is that of three Uniform(0, 1), 11/3, plus (1 + 2 + 3) * 1.5."""
    durations = mdm.Uniform(np.full(3, 2, np.float32), 3)
    found = ranking.allocate(durations, 1.5)
    assert found.converged and found.cost.dtype == jnp.float32
    assert_allclose(found.reductions, 0.5, atol=1e-3)
    assert_allclose(found.cost, 11 / 3 + 9, rtol=1e-5)

    ax = ranking.plot(found, durations)
    assert_allclose([bars.datavalues for bars in ax.containers], [[2.5] * 3, [2.0] * 3], atol=1e-3)
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("durations", "budget", "message"),
    [
        ([1, 2], -1, "budget = -1"),
        ([1, 2], np.inf, "finite"),
        (3, 1, "at least one job"),
        (np.ones((2, 3)), np.ones(4), "batch axes"),
    ],
)
def test_bad_arguments_are_named(durations, budget, message):
    with pytest.raises(ValueError, match=message):
        ranking.allocate(durations, budget)


@pytest.mark.slow
def test_the_allocation_has_the_derivatives_of_finite_differences():
    def outputs(point):
        found = ranking.allocate(mdm.Normal(point[:3], point[3:6]), point[6], tol=1e-10)
        return jnp.append(found.reductions, found.cost)

    point, move = np.array([4, 5, 1, 1, 2, 0.5, 3]), np.random.default_rng(0).normal(size=7)
    both = jax.jit(lambda point: jax.jvp(outputs, [point], [move]))
    expected = (both(point + 1e-4 * move)[0] - both(point - 1e-4 * move)[0]) / 2e-4
    assert np.abs(expected[:2]).min() > 0.1
    assert_allclose(both(point)[1], expected, atol=1e-4)
