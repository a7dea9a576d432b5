"""Solvers that lie: the answer is never converged, and `lower` and `upper` still hold."""

import jax
import numpy as np
import pytest

import mdmjax as mdm
from mdmjax._core import driver, pose
from mdmjax._jax.modes import standard_modes
from mdmjax._solvers.forest import OnForest
from mdmjax._solvers.interior.solver import Interior
from mdmjax._solvers.threshold.solver import Threshold

from .catalog import CASES
from .laws import random_laws
from .oracles import brute_force

# How far each lie moves the masses, the thresholds, and the masses towards another feasible point.
LIES = np.array(
    [
        [0, 0, 0],
        [0.05, 0, 0],
        [3, 0, 0],
        [0, 0.3, 0],
        [0, 1e9, 0],
        [0, 0, 0.1],
        [0.1, 0.3, 0.1],
        [np.nan, 0, 0],
        [0, np.nan, 0],
    ]
).T


def noise(like):
    return np.cos(1 + 3 * np.arange(len(like))).reshape(-1, *[1] * (like.ndim - 1))


def assert_lies_are_caught(kind, arguments, c, X, other, exact, eps=None, thresholds_by=noise):
    """One copy of the problem for each lie. `other` is a point of X."""

    class Liar(kind):
        def search(self, task):
            found = super().search(task)
            reached = (np.ravel(other)[:, None] >= task.X.levels[:, 1:])[..., None]
            moves = LIES[2] * (reached - found.masses) + LIES[0] * noise(found.masses)
            thresholds = found.thresholds + LIES[1] * thresholds_by(found.thresholds)
            return found._replace(masses=found.masses + found.free * moves, thresholds=thresholds)

    @jax.jit
    @standard_modes
    def answer(c):
        flat = pose.flattened(c + np.zeros((LIES.shape[1], *X.shape)), X)
        return driver.run(Liar(*arguments), pose.posed(X, *pose.screened(pose.batch_last(flat)), eps)[0])

    found = jax.device_get(answer(c))
    assert found.converged.tolist() == [True] + [False] * (LIES.shape[1] - 1)
    assert np.all(found.lower <= exact + 1e-9) and np.all(found.upper >= exact - 1e-9)


@pytest.mark.parametrize(
    ("name", "eps"), [("Birkhoff", None), pytest.param("LNatural", 0.1, marks=pytest.mark.slow)]
)
def test_a_lying_search_on_an_encoding_is_caught(name, eps):
    case, laws = CASES[name], random_laws(CASES[name].n, "discrete")
    c, worst = laws.marginal(case.X.shape, "discrete"), case.points[np.argmin(case.points @ laws.loc)]
    assert_lies_are_caught(Interior, (), c, case.X, worst, brute_force(case.points, laws), eps)


def test_a_lying_threshold_is_caught():
    c, exact = mdm.Normal([1, 0.5, 0], 1.0), 1.6795148009
    assert_lies_are_caught(Threshold, (None,), c, mdm.Simplex(3), [0, 0, 1], exact, thresholds_by=lambda _: 1)


def test_a_lying_forest_is_caught():
    c, X = mdm.Empirical([[0, 3], [-2, -1], [-1, 1]]), mdm.Closure(3, [(0, 1), (2, 1)])
    assert_lies_are_caught(OnForest, (), c, X, [0, 1, 0], 1.5, thresholds_by=lambda like: 10 * noise(like))
