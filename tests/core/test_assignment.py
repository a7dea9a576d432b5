"""Rectangular assignments, against the general method on their stated constraints, and against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import mdmjax as mdm

slow = pytest.mark.slow
WIDE, TALL, FULL = (4, [1, 2, 0, 1, 1, 3], False), (7, [3, 1, 2], True), (6, [3, 1, 2], False)


def rows_and_columns(m, n):
    return np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))


@pytest.mark.parametrize(("m", "capacity", "optional"), [WIDE, TALL])
def test_argmax_matches_scipy_on_repeated_columns(m, capacity, optional):
    costs = np.random.default_rng(0).normal(size=(10, m, len(capacity)))
    found = mdm.argmax(costs, mdm.Assignment(m, len(capacity), capacity=capacity, optional=optional))
    for table, point in zip(costs, np.asarray(found), strict=True):
        seats = np.hstack([np.repeat(table, capacity, axis=1), np.zeros((m, m * optional))])
        assert np.sum(table * point) == pytest.approx(seats[linear_sum_assignment(-seats)].sum())
        assert np.all(point.sum(axis=0) <= np.array(capacity)) and point.sum(axis=1).max() <= 1


@slow
@pytest.mark.parametrize(("m", "capacity", "optional"), [WIDE, TALL, FULL])
def test_the_quick_method_matches_the_stated_constraints(m, capacity, optional):
    rng, n = np.random.default_rng(1), len(capacity)
    loc, push = rng.normal(size=(2, 6, m, n))
    rows, columns = rows_and_columns(m, n)
    equal = {} if optional else {"A_eq": rows, "b_eq": np.ones(m)}
    stated = mdm.ZeroOne(m * n, A_ub=np.vstack([rows, columns]), b_ub=[1] * m + capacity, **equal)
    expected, ahead, behind = np.reshape(
        mdm.solve(
            mdm.Normal((loc + np.reshape([0, 1e-3, -1e-3], (3, 1, 1, 1)) * push).reshape(3, 6, -1), 1), stated
        )
        .check()
        .x,
        (3, *loc.shape),
    )
    X = mdm.Assignment(m, n, capacity=capacity, optional=optional)
    solution, slopes = jax.jit(
        lambda: jax.jvp(lambda loc: mdm.solve(mdm.Normal(loc, 1), X), (loc,), (push,))
    )()
    assert solution.check().solver == "transport" and solution.steps.max() <= 14
    assert_allclose(solution.x, expected, atol=1e-5)
    assert_allclose(slopes.x, (ahead - behind) / 2e-3, atol=2e-3)


@slow
def test_optional_draws_keep_their_limits_and_their_means():
    X = mdm.Assignment(5, 3, capacity=[2, 1, 1], optional=True)
    c = mdm.Normal(np.random.default_rng(2).normal(size=(5, 3)) - np.array([0, 0, 3]), 1)
    costs, points = mdm.sample_worst_case(jax.random.key(0), c, X, 4000)
    assert points.sum(axis=2).max() == 1 and np.all(np.asarray(points).sum(axis=1) <= np.array([2, 1, 1]))
    assert_allclose(points.mean(axis=0), mdm.solve(c, X).x, atol=0.03)
    assert_allclose(
        (costs * points).sum(axis=(1, 2)), (costs * mdm.argmax(costs, X)).sum(axis=(1, 2)), atol=1e-3
    )


@slow
def test_known_values_and_sets_without_a_choice():
    atoms = np.reshape([[0, 2], [1, 3], [0, 4], [1, 2], [-1, 5], [2, 2]], (2, 3, 2))
    assert mdm.bound(mdm.Empirical(atoms), mdm.Assignment(2, 3)) == pytest.approx(7)
    c = mdm.Normal(np.array([[1.0, 2], [3, 4]]), 1)
    assert mdm.bound(c, mdm.Assignment(2, 2, capacity=[0, 2])) == pytest.approx(6)
    assert mdm.bound(c, mdm.Assignment(2, 2, capacity=0, optional=True)) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "room for 2 rows, but there are 3"),
        ({"capacity": [1, 2, 3]}, "there are 2 columns"),
        ({"capacity": [4, -1]}, r"capacity\[1\] = -1"),
        ({"capacity": 1.5}, "must be an integer"),
    ],
)
def test_bad_capacities_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mdm.Assignment(3, 2, **options)
