"""General polyhedra: their vertices, and when their bound is finite (Theorem 2 and EC.1)."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mdmjax as mdm
from mdmjax.polytopes.enumeration import vertices_and_rays

from .laws import random_laws
from .oracles import brute_force


def basic_points(rows, bounds):
    """Solve every square system of the rows, and keep what is feasible."""
    found = []
    for chosen in map(list, itertools.combinations(range(len(rows)), rows.shape[1])):
        if abs(np.linalg.det(rows[chosen])) > 1e-9:
            found.append(np.linalg.solve(rows[chosen], bounds[chosen]))
    found = np.reshape(found, (-1, rows.shape[1]))
    return np.unique(found[np.all(found @ rows.T <= bounds + 1e-9, axis=1)].round(9) + 0.0, axis=0)


def random_system(seed):
    """Small integers, so that degenerate vertices, repeated rows, rays and lines are all common."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 5)
    rows = rng.integers(-2, 3, (rng.integers(1, 3 * n + 2), n)).astype(float)
    return rows, rng.integers(-1, 4, len(rows)).astype(float)


def test_the_vertices_are_the_basic_feasible_points():
    pointed = [system for system in map(random_system, range(150)) if len(basic_points(*system))]
    assert len(pointed) > 50
    for rows, bounds in pointed:
        points = vertices_and_rays(rows, bounds)[0]
        assert_allclose(np.unique(points.round(9) + 0.0, axis=0), basic_points(rows, bounds), atol=1e-8)
        assert len(points) == len(basic_points(rows, bounds))


def test_the_vertices_and_rays_answer_linear_programs_as_highs_does():
    rng, seen = np.random.default_rng(0), set()
    for rows, bounds in map(random_system, range(150)):
        points, rays = vertices_and_rays(rows, bounds)
        feasible = linprog(np.zeros(rows.shape[1]), rows, bounds, bounds=(None, None)).success
        assert feasible == bool(len(points))
        for costs in (rng.normal(size=rows.shape[1]), rng.random(len(rows)) @ rows) if feasible else ():
            result = linprog(-costs, rows, bounds, bounds=(None, None))
            seen.add(result.success)
            assert result.success == np.all(rays @ costs <= 1e-9)
            assert not result.success or np.isclose((points @ costs).max(), -result.fun)
    assert seen == {True, False}


SIGNS = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
BOX = np.vstack([np.eye(3), -np.eye(3)])


@pytest.mark.parametrize(
    ("low", "high"),
    [([0, 0, 0], [1e-6, 1, 1e6]), ([1e6] * 3, [1e6 + 1] * 3), ([-1e-9, 1e-3, 2], [1e3, 1e3, 2])],
    ids=["units", "far from the origin", "flat and nearly through the origin"],
)
def test_a_box_keeps_its_corners_at_any_scale(low, high):
    X = mdm.Polyhedron(BOX, np.append(high, np.negative(low)))
    assert_allclose(X.levels, np.transpose([low, high]), rtol=1e-10, atol=1e-8)
    assert_allclose(X.max_entropy, np.log(2) * np.less(low, high).sum())


def _pointed_systems(count):
    systems = ((*system, basic_points(*system)) for system in map(random_system, itertools.count()))
    return itertools.islice((system for system in systems if len(system[2])), count)


def _assert_same_points(found, expected, atol):
    assert len(found) == len(expected)
    assert np.abs(found[:, None] - expected).max(axis=2).min(axis=0).max() <= atol


@pytest.mark.slow
def test_the_vertices_follow_any_units_of_the_rows_and_the_coordinates():
    rng = np.random.default_rng(0)
    for rows, bounds, expected in _pointed_systems(150):
        per_row, units = (10 ** rng.uniform(-15, 15, size) for size in rows.shape)
        points, rays = vertices_and_rays(per_row[:, None] * rows / units, per_row * bounds)
        _assert_same_points(points / units, expected, 1e-8)
        assert len(rays) == len(vertices_and_rays(rows, bounds)[1])


@pytest.mark.parametrize(("size", "decimals"), [(3e4, 0), (1e13, 0), (1, 1), (1e6, 12)])
def test_the_vertices_follow_any_offset(size, decimals):
    rng = np.random.default_rng(0)
    for rows, bounds, expected in _pointed_systems(100):
        offset = np.round(size * rng.uniform(0.5, 1, rows.shape[1]), decimals)
        # Summed exactly, since the rounding of a sum that cancels cannot be read from its result.
        moved = [
            float(Fraction(b) + sum(Fraction(a) * Fraction(x) for a, x in zip(row, offset, strict=True)))
            for row, b in zip(rows, bounds, strict=True)
        ]
        points = vertices_and_rays(rows, np.array(moved))[0]
        _assert_same_points(points - offset, expected, 1e-8 + (1e-13 if decimals else 2e-16) * size)


@pytest.mark.parametrize("far", [1e12, 1e30, 1e300, np.inf])
def test_a_bound_that_is_never_reached_changes_nothing(far):
    for rows, bounds, expected in _pointed_systems(120):
        rays, axes = vertices_and_rays(rows, bounds)[1], np.eye(rows.shape[1])
        if far == np.inf or not len(rays):
            found = vertices_and_rays(
                np.vstack([axes, -axes, rows]), np.append([far] * 2 * len(axes), bounds)
            )
            _assert_same_points(found[0], expected, 1e-8)
            assert len(found[1]) == len(rays)


def test_a_far_bound_that_is_reached_leaves_the_near_vertices_exact():
    X = mdm.Polyhedron([*CORNER[0], [1, 0], [0, 1]], [*CORNER[1], 1e12, np.inf])
    assert X.levels.tolist() == [[0, 1, 1e12], [0, 1, 1]]


_SQUARE, _DUST = [[1, 0], [0, 1], [-1, 0], [0, -1]], 0.1 + 0.2 - 0.3


@pytest.mark.parametrize(
    ("rows", "bounds", "costs", "value"),
    [
        ([[0, 2], [-1, 2], *_SQUARE], [3, 1, 3, 3, _DUST, _DUST], [1, 1], 4.5),
        ([[-2, 1], [1, -1], *_SQUARE], [-29996, 2, 30003, 30003, -30000, -30000], [-1, 1], 3),
    ],
    ids=["dust for a zero", "an offset"],
)
def test_the_best_vertex_is_feasible(rows, bounds, costs, value):
    assert_allclose((vertices_and_rays(np.array(rows), np.array(bounds))[0] @ costs).max(), value, rtol=1e-15)


def test_equations_that_agree_only_up_to_rounding_are_consistent():
    """Couplings of two laws on two points: a segment, whose four equations are one too many."""
    sums = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1.0]])
    for p, q in np.random.default_rng(0).uniform(0.1, 0.9, (30, 2)) / 3:
        margins = np.array([p, 1 / 3 - p, q, 1 / 3 - q])
        points, _ = vertices_and_rays(np.vstack([sums, -sums, -np.eye(4)]), np.r_[margins, -margins, [0] * 4])
        assert_allclose(points[:, 0], [max(0, p + q - 1 / 3), min(p, q)], atol=1e-15)


def test_a_skewed_simplex_of_many_coordinates_ignores_units_and_far_bounds():
    rng, axes = np.random.default_rng(0), np.eye(40)
    skew, units = axes + rng.normal(size=(40, 40)) / 20, 10 ** rng.uniform(-6, 6, 40)
    rows = np.vstack([axes, -axes, np.vstack([-axes, np.ones(40)]) @ skew / units])
    points, rays = vertices_and_rays(rows, np.r_[[1e12] * 80, [0] * 40, 1])
    _assert_same_points(points / units @ skew.T, np.vstack([axes, np.zeros(40)]), 1e-10)
    assert not len(rays)


def test_a_rotated_octahedron_keeps_six_vertices():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    _assert_same_points(vertices_and_rays(SIGNS @ rotation, np.ones(8))[0], BOX @ rotation, 1e-14)


def test_vertices_that_rounding_leaves_in_doubt_are_refused():
    with pytest.raises(ValueError, match="leaves the vertices in doubt"):
        mdm.Polyhedron([[0.1], [-0.1]], [1e11 + 0.01, -1e11 + 0.01])


def test_many_redundant_rows_are_harmless():
    angles = np.linspace(0, 2 * np.pi, 20_000)
    rows = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), np.eye(2), -np.eye(2)])
    assert_allclose(mdm.Polyhedron(rows, np.append(2 + 0 * angles, [1] * 4)).levels, [[-1, 1], [-1, 1]])


def test_too_many_vertices_are_refused_with_the_tractable_constructors():
    with pytest.raises(ValueError, match=r"NP-hard.*Birkhoff.*ZeroOne"):
        mdm.Polyhedron(np.vstack([np.eye(12), -np.eye(12)]), np.ones(24))


@jax.jit
def _solved(c, X):
    return mdm.solve(c, X)


@pytest.mark.slow
def test_the_degenerate_octahedron_equals_brute_force():
    laws = random_laws(3, "discrete")
    solution = _solved(laws.marginal((3,), "discrete"), mdm.Polyhedron(SIGNS, np.ones(8))).check()
    assert_allclose(solution.value, brute_force(BOX, laws), atol=1e-7)


# x, y >= 0 with x + y >= 1: the vertices (1, 0) and (0, 1), and every direction up or right.
CORNER = ([[-1, 0], [0, -1], [-1, -1]], [0, 0, -1])


def test_the_bound_is_finite_exactly_when_no_possible_cost_gains_along_a_ray():
    c = mdm.Uniform(-np.ones((3, 2)), np.array([[0, 0], [0, 1e-6], [-0.5, -0.5]]))
    solution = _solved(c, mdm.Polyhedron(*CORNER))
    assert solution.status.tolist() == [0, mdm.Status.UNBOUNDED, 0]
    assert_allclose(solution.value, [-1 / 4, np.inf, -5 / 8], atol=1e-7)
    assert solution.lower[1] == solution.upper[1] == np.inf
    with pytest.raises(RuntimeError, match="UNBOUNDED at batch index 1"):
        solution.check()


@pytest.mark.slow
def test_an_unbounded_minimum_is_minus_infinity():
    X, c = mdm.Polyhedron(*CORNER), mdm.Exponential(np.ones((2, 2))) - np.array([[0], [1e-3]])
    values = jax.jit(lambda c: mdm.bound(c, X, sense="min"))(c)
    assert_allclose(values, [1 - np.log(2), -np.inf], atol=1e-7)


@pytest.mark.slow
def test_an_atom_of_probability_zero_or_a_mask_does_not_open_a_ray():
    values = np.array([[[-2, 5], [-1, -1]], [[-2, 5], [-1, -1]], [[-np.inf, -np.inf], [-1, -1]]])
    c = mdm.Discrete(values, np.array([[1, 0], [0.5, 0.5], [0.5, 0.5]])[:, None])
    assert_allclose(_solved(c, mdm.Polyhedron(*CORNER)).value, [-1, np.inf, -1], atol=1e-7)


@pytest.mark.slow
def test_a_line_allows_only_constant_costs_across_it():
    """A slab, 1 <= x + 2y <= 3, with a third coordinate in [0, 1]."""
    X = mdm.Polyhedron([[1, 2, 0], [-1, -2, 0], [0, 0, 1], [0, 0, -1]], [3, -1, 1, 0])
    loc = np.array([[0.1, 0.2, 0], [-1, -2, 0], [1, 2.001, 0], [1, 2, 0]])
    solution = _solved(mdm.Normal(loc, np.array([[0, 0, 1]] * 3 + [[1e-3, 0, 1]])), X)
    bonus = 1 / np.sqrt(2 * np.pi)
    assert_allclose(solution.value, [0.3 + bonus, -1 + bonus, np.inf, np.inf], atol=1e-7)


@pytest.mark.slow
def test_no_constraints_allow_only_zero_costs():
    solution = _solved(np.array([[0.0, 0.0], [0.0, -1.0]]), mdm.Polyhedron(np.zeros((0, 2)), []))
    assert_allclose(solution.value, [0, np.inf], atol=1e-7)


@pytest.mark.slow
def test_the_dual_objective_and_the_sampler_see_an_unbounded_problem():
    X, c = mdm.Polyhedron(*CORNER), mdm.Normal(np.zeros(2), 1.0)
    assert jax.jit(mdm.dual_objective)(np.zeros((2, 2)), c, X) == np.inf
    with pytest.raises(RuntimeError, match="UNBOUNDED"):
        mdm.sample_worst_case(jax.random.key(0), c, X, 3)
