"""Closed forms and published values, through the plain calls that a user makes."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import mdmjax as mdm

pytestmark = pytest.mark.slow

HALF_NORMAL = math.sqrt(2 / math.pi)
UTILITIES = np.array([0.3, -1.0, 2.0, 0.0, 0.7])
STAIRS = mdm.LNatural([0, 0], [2, 2], [(0, 1)], [1])


def normals(*shape):
    return mdm.Normal(np.zeros(shape), 1.0)


def stairs_costs():
    return mdm.Discrete([[-1, 0, 2], [-2, -0.5, 1]], [[0.2, 0.3, 0.5], [0.3, 0.4, 0.3]])


def four_families():
    return mdm.concat([mdm.LogNormal(0, 0.5), mdm.Gamma(2, 0.5), mdm.Uniform(0, 2), mdm.Gumbel(0.5, 0.7)])


# Each row builds X, the marginals, the value and, where it is known, x.
MAXIMA = {
    "two uniforms": lambda: (mdm.Simplex(2), mdm.Uniform([0, 0], 1), 3 / 4, None),
    "two normals": lambda: (mdm.Simplex(2), normals(2), HALF_NORMAL, None),
    "a normal and a constant": lambda: (mdm.Simplex(2), mdm.concat([normals(), 0]), HALF_NORMAL / 2, None),
    "two sets of atoms": lambda: (
        mdm.Simplex(2),
        mdm.concat([mdm.Discrete([1, 2, 3], [0.25, 0.25, 0.5]), mdm.Discrete([1.5, 2.5], [0.2, 0.8])]),
        2.75,
        [0.5, 0.5],
    ),
    "three normals": lambda: (
        mdm.Simplex(3),
        mdm.Normal([1, 0.5, 0], 1),
        1.6795148009,
        [0.51308954, 0.32018430, 0.16672616],
    ),
    "softmax": lambda: (
        mdm.Simplex(5),
        mdm.Exponential(1) + UTILITIES,
        logsumexp(UTILITIES) + 1,
        softmax(UTILITIES),
    ),
    "moments": lambda: (mdm.Simplex(7), mdm.Scarf(np.full(7, 2.0), 3.0), 2 + 3 * math.sqrt(6), None),
    "top exponentials": lambda: (
        mdm.TopK(7, 3),
        mdm.Exponential(np.ones(7)),
        3 * (1 + math.log(7 / 3)),
        None,
    ),
    "four families": lambda: (
        mdm.TopK(4, 2),
        four_families(),
        3.0998705727,
        [0.57350795, 0.45602451, 0.54424656, 0.42622098],
    ),
    "assignment": lambda: (mdm.Birkhoff(2), normals(2, 2), 2 * HALF_NORMAL, None),
    "stairs": lambda: (STAIRS, stairs_costs(), 2.5, None),
    "cube": lambda: (mdm.LNatural([0, 0, 0], [1, 1, 1]), normals(3), 1.5 * HALF_NORMAL, None),
    "corner": lambda: (mdm.Vertices([(0, 0), (0, 1), (1, 0)]), mdm.Bernoulli([1 / 3] * 2), 2 / 3, None),
    "negative corner": lambda: (mdm.Vertices([(-1, 0), (0, -1)]), mdm.Bernoulli([1 / 3] * 2), 0, None),
    "square": lambda: (mdm.Vertices([(-1, -1), (-1, 1), (1, -1), (1, 1)]), mdm.Uniform([-1, -1], 1), 1, None),
    "three points": lambda: (
        mdm.Vertices([(0, 0, 0), (0, 1, 1), (1, 2, 1)]),
        mdm.Empirical([[-1, 1], [-2, 1], [-1, 2]]),
        2.5,
        None,
    ),
    "ranked uniforms": lambda: (mdm.Permutahedron(3), mdm.Uniform([0, 0, 0], 1), 11 / 3, None),
    "ranked atoms": lambda: (mdm.Permutahedron(3), mdm.Empirical([[1, 2], [0, 5], [3, 3]]), 17.5, None),
    "bundle": lambda: (
        mdm.Closure(3, [(0, 1), (2, 1)]),
        mdm.Empirical([[0, 3], [-2, -1], [-1, 1]]),
        1.5,
        None,
    ),
    "knapsack": lambda: (mdm.Knapsack([2, 3, 4], 5), mdm.Empirical([[1, 4], [2, 3], [0, 6]]), 6.5, None),
    "paths": lambda: (
        mdm.Paths([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], 0, 3),
        mdm.Empirical([[1, 3]] * 5),
        6.5,
        None,
    ),
}


@pytest.mark.parametrize("row", MAXIMA.values(), ids=MAXIMA)
def test_the_maximum_is_the_known_value(row):
    X, c, value, x = row()
    solution = mdm.solve(c, X).check()
    assert_allclose([solution.lower, solution.value, solution.upper], value, atol=2e-8)
    if x is not None:
        assert_allclose(solution.x, x, atol=2e-8)


def test_the_minimum_on_the_stairs():
    assert_allclose(mdm.bound(stairs_costs(), STAIRS, sense="min"), -2, atol=2e-8)


def test_the_minimum_of_start_time_costs_beats_the_comonotone_law():
    X = mdm.TimeIndexed([[1, 2**-0.5, 3**-0.5], [1, 2 ** (1 / 3), np.inf]], [(0, 1)], [0])
    assert_allclose(mdm.bound(mdm.Bernoulli([0.5, 0.5]), X, sense="min"), 0.853553, atol=5e-7)


def test_the_hessian_of_two_normals():
    hessian = jax.jit(jax.hessian(lambda loc: mdm.bound(mdm.Normal(loc, 1.0), mdm.Simplex(2))))(np.zeros(2))
    assert_allclose(hessian, HALF_NORMAL / 4 * np.array([[1, -1], [-1, 1]]), atol=1e-12)


@pytest.mark.parametrize("eps", [1e-3, 0.1, 5.0])
def test_smoothed_constants_give_log_sum_exp(eps):
    solution = mdm.solve(UTILITIES, mdm.Simplex(5), eps=eps).check()
    assert_allclose(solution.value, eps * logsumexp(UTILITIES / eps), atol=1e-11)
    assert_allclose(solution.x, softmax(UTILITIES / eps), atol=1e-11)


def test_exponential_marginals_on_assignments_are_entropic_transport():
    utilities = np.random.default_rng(0).normal(size=(4, 4))
    plan = np.exp(utilities)
    for _ in range(500):
        plan = (plan / plan.sum(axis=0)).T
    solution = mdm.solve(mdm.Exponential(1.0) + utilities, mdm.Birkhoff(4)).check()
    assert_allclose(solution.x, plan, atol=1e-7)
    assert_allclose(solution.value, np.sum(plan * (utilities + 1 - np.log(plan))), atol=1e-7)
