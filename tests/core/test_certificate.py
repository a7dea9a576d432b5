"""Solvers that lie: the answer is never converged, and `lower` and `upper` still hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mdmjax._core.encoded import solve_encoded
from mdmjax._core.problem import Steps

import mdmjax as mdm
from mdmjax._core import direct, pose
from mdmjax._numerics.promotion import standard_promotion
from mdmjax._solvers.interior.search import search
from mdmjax.polytopes.base import describe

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


def judged(case, laws, route, eps=None):
    """One copy of the problem for each lie, through a route of the core."""

    @standard_promotion
    def answer(c):
        X = describe(case.X, c.dtype)
        flat = pose.flattened(c + np.zeros((LIES.shape[1], *case.X.shape)), case.X)
        return route(
            X, pose.posed(*pose.screened(pose.batch_last(flat)), Steps.of(X.levels, X.signed), eps)[0]
        )

    return jax.device_get(jax.jit(answer)(laws))


def assert_caught(answer, exact):
    assert answer.converged.tolist() == [True] + [False] * (LIES.shape[1] - 1)
    assert np.all(answer.lower <= exact + 1e-12) and np.all(answer.upper >= exact - 1e-12)


@pytest.mark.parametrize(
    ("name", "eps"), [("Birkhoff", None), pytest.param("LNatural", 0.1, marks=pytest.mark.slow)]
)
def test_a_lying_search_on_an_encoding_is_caught(name, eps):
    def lying(program, *arguments):
        found = search(program, *arguments)
        variables = found.variables + LIES[2] * (program.start[:, None] - found.variables)
        duals = found.duals + LIES[1] * noise(found.duals)
        return found._replace(variables=variables + LIES[0] * noise(variables), duals=duals)

    case, laws = CASES[name], random_laws(CASES[name].n, "discrete")
    c = laws.marginal(case.X.shape, "discrete")
    answer = judged(case, c, lambda X, problem: solve_encoded(problem, X.encoding(), lying), eps)
    assert_caught(answer, brute_force(case.points, laws))


def test_a_lying_threshold_is_caught(monkeypatch):
    def lying(*arguments, **options):
        found = honest(*arguments, **options)
        masses = found.masses + LIES[2] * (1 / 3 - found.masses) + LIES[0] * noise(found.masses)
        return found._replace(masses=masses, remainder=found.remainder + LIES[1])

    honest = direct.shares
    monkeypatch.setattr(direct, "shares", lying)
    case = type("Three", (), {"X": mdm.Simplex(3)})
    answer = judged(case, mdm.Normal([1, 0.5, 0], 1.0), lambda X, problem: direct.solve_top_k(problem, 1))
    assert_caught(answer, answer.value[0])
    assert abs(answer.value[0] - 1.6795148009) < 1e-9


def test_a_lying_forest_is_caught(monkeypatch):
    def lying(forest, atoms, held, ends):
        masses, thresholds, free = honest(forest, atoms, held, ends)
        lie = jnp.asarray(LIES)[:, jnp.round(atoms[0, 0] * 1e14).astype(int)]
        masses = masses + lie[2] * (0.25 - masses) + lie[0] * noise(masses)
        return masses, thresholds + lie[1] * 10 * noise(thresholds), free

    honest = direct.forest_solver.search
    monkeypatch.setattr(direct.forest_solver, "search", lying)
    case = type("Bundles", (), {"X": mdm.Closure(3, [(0, 1), (2, 1)])})
    # The search sees one problem at a time, so each carries its number in a negligible atom.
    c = mdm.Empirical([[[1e-14 * lie, 3], [-2, -1], [-1, 1]] for lie in range(LIES.shape[1])])
    assert_caught(judged(case, c, lambda X, problem: direct.solve_forest(problem, X.forest)), 1.5)
