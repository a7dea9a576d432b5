"""Knapsacks whose dynamic program is too wide to factor quickly."""

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import mdmjax as mdm

pytestmark = pytest.mark.slow


def test_the_bound_on_120_items_is_enclosed_by_its_dual_and_by_its_draws():
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 20, 120)
    X, c = mdm.Knapsack(weights, 360), mdm.Normal(weights / 5 + rng.normal(size=120), 1)
    solution = mdm.solve(c, X).check()
    assert solution.solver == "oracle"

    thresholds = np.diff(solution.psi)[:, 0]
    fits = LinearConstraint(weights, ub=360)
    best = milp(-thresholds, constraints=fits, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0})
    assert solution.value == pytest.approx(float(c.stop_loss(thresholds).sum()) - best.fun, rel=1e-6)
    costs, points = mdm.sample_worst_case(jax.random.key(0), c, X, 4000)
    payoffs = np.sum(costs * points, axis=1)
    assert np.max(np.asarray(points) @ weights) <= 360
    assert abs(payoffs.mean() - solution.value) < 4 * payoffs.std() / 4000**0.5


def test_too_many_states_are_refused_with_the_limit():
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        mdm.Knapsack(np.random.default_rng(0).integers(1, 10**6, 60), 10**7)
