"""Huge costs, offsets, far atoms and foreign warm starts leave the rest of the answer as it would be."""

import itertools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mdmjax as mdm
from benchmarks.sweep.sets import SETS

F = np.float32
GRID = [(3 * r + c, 3 * r + c + 1) for r in range(3) for c in range(2)] + [(k, k + 3) for k in range(6)]
HUGE = [1e3, 1e5, 1e7, 1e9, 1e20, 1e28]


def test_a_bundle_whose_add_on_costs_a_fortune():
    loc = np.array([[1, -size] for size in HUGE], F)
    solution = mdm.solve(mdm.Normal(loc, 1), mdm.Closure(2, [(1, 0)])).check()
    assert_allclose([solution.value, solution.lower, solution.upper], 1.08332, atol=1e-4)
    assert_allclose(solution.x, [[0.8413, 0]] * len(HUGE), atol=1e-3)


@pytest.mark.slow
def test_a_grid_with_an_arc_that_is_avoided_or_an_offset_on_every_arc():
    avoided = np.ones((len(HUGE), 12), F)
    avoided[:, 0] = -np.array(HUGE)
    X = mdm.Paths(GRID, 0, 8)
    solution = mdm.solve(mdm.Normal(avoided, 1), X).check()
    assert_allclose([solution.value, solution.lower, solution.upper], 6.59847, atol=1e-3)
    assert np.all(solution.x[:, 0] == 0)

    # Every path has four arcs. Sixteenths survive an offset of a million, and the rest are all equal.
    plain = np.random.default_rng(0).integers(-32, 32, 12) / 16 * (np.array(HUGE)[:, None] < 1e6)
    expected = mdm.solve(mdm.Normal(plain.astype(F), 1), X)
    for sign in (1, -1):
        shifted = mdm.solve(mdm.Normal((plain + sign * np.array(HUGE)[:, None]).astype(F), 1), X).check()
        assert_allclose(shifted.x, expected.x, atol=2e-3)
        assert_allclose(shifted.value, np.asarray(expected.value) + 4 * sign * np.array(HUGE), rtol=1e-6)


def test_an_assignment_with_a_pair_forbidden_by_its_cost():
    costs = np.array([[[8, size, 5], [3, 3, 1], [1, 1, 2]] for size in HUGE], F)
    solution = mdm.solve(costs, mdm.Birkhoff(3), sense="min").check()
    assert_allclose([solution.value, solution.lower, solution.upper], 9, atol=1e-3)


def test_a_warm_start_among_huge_costs_leaves_them_no_mass():
    rng = np.random.default_rng(0)
    sizes = rng.choice([-1, 1], (200, 1)) * 10 ** rng.uniform(5, 9, (200, 1))
    loc = F(rng.normal(size=(200, 6)) + sizes * (np.arange(6) < 3))
    solve = jax.jit(lambda loc, warm: mdm.solve(mdm.Logistic(loc, 1), mdm.TopK(6, 3), warm_start=warm))
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, loc, None))
    for earlier in (100 * loc, loc[:, [0, 1, 2, 0, 4, 5]]):
        x = np.asarray(solve(loc, solve(earlier, blank)).check().x)
        assert_allclose((x[:, :3] - (sizes > 0)) * sizes, 0, atol=1e-3)


def test_a_warm_start_from_a_problem_with_a_huge_cost():
    loc = np.array([[1, -0.7, -0.5], [0.1, 3, 0.5], [0, 0.2, 1]], F)
    solve = jax.jit(
        lambda loc, warm: mdm.solve(mdm.Normal(loc, 1), mdm.Birkhoff(3), eps=0.1, warm_start=warm)
    )
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, loc, None))
    foreign = solve(np.where(loc == F(-0.7), F(-1e9), loc), blank).check()
    assert_allclose(solve(loc, foreign).check().value, 6.2114, atol=2e-4)


@pytest.mark.parametrize("X", [mdm.Birkhoff(3), mdm.Paths(GRID, 0, 8)], ids=repr)
@pytest.mark.slow
def test_a_few_far_samples_count_as_merely_bad_ones(X):
    samples = np.random.default_rng(0).normal(size=(1 + len(HUGE), *X.shape, 100)).astype(F)
    samples[:] = samples[0]
    samples[..., 0] = -np.reshape([100, *HUGE], (-1,) + (1,) * len(X.shape))
    solution = mdm.solve(mdm.Empirical(samples), X).check()
    assert_allclose(solution.value, solution.value[0], atol=1e-4)
    assert_allclose(solution.x - solution.x[:1], 0, atol=1e-3)


@pytest.mark.slow
def test_huge_costs_that_tie_across_steps_of_uneven_width_leave_the_choice_to_the_rest():
    X, huge = mdm.Vertices([[0.5, 2, 1], [2, 0, -0.5]]), np.geomspace(1e3, 1e29, 30)
    solution = mdm.solve(mdm.Normal(np.c_[huge, np.full(30, -27.0), huge].astype(F), 1), X)
    converged = np.asarray(solution.converged)
    assert converged[huge < 1e14].all()  # beyond that, float64 cannot tell the rest apart
    assert_allclose(solution.x[converged], [[2, 0, -0.5]] * converged.sum(), atol=1e-3)


@pytest.mark.x64
def test_decimal_costs_that_tie_in_all_but_their_last_digit():
    X = mdm.Closure(4, [(0, 1), (1, 2), (2, 0), (3, 1)])
    costs = [[-0.5, 0.1, 0.4, -0.5], [-0.4, 0.3, 0.1, -0.4]]
    costs = np.vstack([costs, np.random.default_rng(0).integers(-5, 6, (1500, 4)) / 10])
    points = [x for x in itertools.product([0, 1], repeat=4) if x[0] == x[1] == x[2] and x[3] <= x[1]]
    assert_allclose(mdm.solve(costs, X).check().value, (costs @ np.transpose(points)).max(axis=1), atol=1e-15)


@pytest.mark.x64
def test_the_certificate_covers_the_rounding_of_atoms_that_cancel_in_their_mean():
    samples = np.random.default_rng(0).normal(size=(200, 1, 10)) + np.array([-1e7] * 9 + [9e7])
    solution = mdm.solve(mdm.Empirical(samples), mdm.Simplex(1)).check()
    means = np.array([math.fsum(row) / 10 for row in samples[:, 0]])
    assert (solution.lower <= means).all() and (means <= solution.upper).all()
    assert (solution.upper - solution.lower).max() < 1e-7


@pytest.mark.slow
def test_atoms_converge_with_an_eps_far_below_their_spread():
    samples = np.random.default_rng(0).normal(size=(300, 2, 10))
    X = mdm.TimeIndexed([[1, 0, 2], [0.5, 1.5, -1]], [(0, 1)], [0])
    exact = mdm.solve(mdm.Empirical(samples), X).check().value
    for unit in (1e10, 1e20):
        smoothed = mdm.solve(mdm.Empirical(unit * samples), X, eps=0.1).check()
        assert_allclose(smoothed.value / unit, exact, atol=1e-8)


@pytest.mark.slow
def test_a_steep_law_is_not_held_back_by_a_constraint_that_has_room():
    X = mdm.ZeroOne(6, [[1, 1, 1, 0, 0, 0]], [1], [[0, 0, 1, 1, 0, 0], [0, 0, 0, 1, 1, 1]], [1, 1])
    c = mdm.Normal(
        np.array([-1, -1, 0, -np.inf, 0, 0], F), np.array([0.758, 1.121, 1.046, 1, 0.002256, 0.576], F)
    )
    assert_allclose(mdm.solve(c, X).check().x[3:], [0, 0.5, 0.5], atol=2e-3)


@pytest.mark.slow
def test_a_vertex_earns_exactly_its_own_payoff_however_wide_the_avoided_laws_are():
    samples = np.array([[-np.inf] * 4, [-1.0001e25, -1e25, -1e25, -1e25], [-np.inf] * 4])
    X = mdm.LNatural([-1, -1, 0], [1, 2, 2], [(0, 1), (1, 2), (2, 0)], [0, 1, 2])
    assert mdm.bound(mdm.Discrete(samples, np.array([8, 36, 0, 20]) / 64), X) == 0


def test_a_favourite_just_clear_of_bounded_rivals_is_found_in_a_few_steps():
    low = np.array([0.33, 0.36, 1.4])
    solution = mdm.solve(mdm.Uniform(low, low + 1), mdm.Simplex(3)).check()
    assert_allclose(solution.x, [0, 0, 1])
    assert solution.steps < 10


@pytest.mark.slow
def test_huge_costs_given_as_equal_samples_have_no_range_of_their_own():
    ordinary = [-0.69, -0.63, -0.018, 0.77, 0.83, 1.0, 1.03, 1.98, 2.45, 2.78]
    samples = np.array([ordinary, [1.9048934e27] * 10, [1.9048934e27] * 10], F)
    X = mdm.Sublattice([*np.eye(3), *-np.eye(3), [2, -1, 0], [-1, 0, 1]], [1, 2, 1, 0, 0, 0, 1, 0.5])
    # The first coordinate is 1 when its cost is positive, and otherwise as low as the third allows.
    assert_allclose(mdm.solve(mdm.Empirical(samples), X).check().x, [0.85, 2, 1], atol=1e-3)


def test_tied_exponentials_that_are_all_chosen_do_not_move():
    """The last option's mass of 1e-9 to 1e-22 holds the threshold at the start of the others' support."""
    scales = np.array([[1, 1, 1, last] for last in (0.02, 0.03, 0.05)], F)
    c = mdm.Exponential(scales) + np.array([[0, 0, 0, -1]], F)
    gradient = jax.grad(lambda shift: mdm.solve(c + shift, mdm.TopK(4, 3)).x[:, 0].sum())(0 * scales)
    assert_allclose(gradient, 0, atol=1e-6)


@pytest.mark.parametrize(("family", "points"), [(mdm.Uniform, [0, 1]), (mdm.Triangular, [0, 0.5, 2])])
def test_no_bounded_law_holds_up_a_large_batch(family, points):
    """Near the end of a support, a mass has only the absolute accuracy of its law's width."""
    loc = np.random.default_rng(0).normal(size=(20_000, 10)).astype(F)
    solution = mdm.solve(family(*(loc + point for point in points)), mdm.Simplex(10)).check()
    law = stats.uniform() if family is mdm.Uniform else stats.triang(0.25, scale=2)
    low, high = loc.max(axis=1, keepdims=True) + np.array([[[0.0]], [[2.0]]])
    for _ in range(30):
        above = law.sf((middle := (low + high) / 2) - loc).sum(axis=1, keepdims=True) >= 1
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    assert_allclose(solution.x, law.sf(low - loc), atol=3e-6)
    assert solution.steps.max() <= 12


@pytest.mark.slow
def test_float64_costs_that_differ_only_in_their_last_digits_do_not_tie():
    units = np.random.default_rng(0).integers(0, 40, (200, 4, 4))
    solution = mdm.solve(2.0**52 + units, mdm.Birkhoff(4))
    best = [own[optimize.linear_sum_assignment(own, maximize=True)].sum() for own in units]
    assert_allclose(np.sum(units * np.asarray(solution.check().x), axis=(1, 2)), best, atol=1e-4)


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_far_atom_that_is_left_adds_nothing_to_a_value_of_zero():
    X, values = SETS["Encoded"].X, np.array([[0, 0], [-4.886e22, 0]], F)
    probs = [[[0.5, 0.5], [share, 1 - share]] for share in np.arange(1, 32) / 64]
    assert_allclose(mdm.solve(mdm.Discrete(values, np.array(probs, F)), X).check().value, 0, atol=1e-6)
