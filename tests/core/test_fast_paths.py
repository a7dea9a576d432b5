"""Methods that only some inputs select: equal-scale exponentials, wide batches, samples and long rankings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mdmjax as mdm
from mdmjax._numerics.dense import cholesky, cholesky_solve

pytestmark = pytest.mark.slow

X = mdm.Simplex(4)
LOC = np.array([0.3, -1.0, 2.0, 0.5])


def exponential_outputs(parameters):
    solution = mdm.solve(mdm.Exponential(parameters[1]) + parameters[0], X)
    return jnp.append(solution.x, solution.value)


def exponential_reference(parameters):
    loc, scale = parameters
    t = optimize.brentq(lambda t: stats.expon.sf(t, loc, scale).sum() - 1, -50, 50, xtol=1e-15)
    x = stats.expon.sf(t, loc, scale)
    return np.append(x, t + scale @ x)


def test_equal_scales_have_the_derivatives_of_scales_that_move_apart():
    point, direction = np.stack([LOC, np.full(4, 0.7)]), np.random.default_rng(0).normal(size=(2, 4))

    def along(step):
        return exponential_outputs(point + step * direction)

    found = jax.jit(lambda step: (along(step), jax.jacrev(along)(step), jax.hessian(along)(step)))
    for step in (0.0, 0.1):  # the closed form, then the root
        down, at, up = (exponential_reference(point + (step + h) * direction) for h in (-1e-4, 0, 1e-4))
        expected = (at, (up - down) / 2e-4, (up - 2 * at + down) / 1e-8)
        for part, exact, atol in zip(found(step), expected, (1e-12, 1e-6, 1e-5), strict=True):
            assert_allclose(part, exact, atol=atol)


@pytest.mark.parametrize("batching", [lambda function: function, jax.vmap], ids=["batch", "vmap"])
def test_the_closed_form_handles_masks_and_bad_members(batching):
    loc = np.tile(LOC, (6, 1))
    loc[1, 2], loc[2, 1:], loc[3], loc[4, 0], loc[5] = -np.inf, -1e30, -np.inf, np.nan, 500 * LOC

    def total(loc):
        solution = batching(lambda loc: mdm.solve(mdm.Exponential(2.0) + loc, X))(loc)
        return solution.value.sum(), solution

    gradient, solution = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(loc))
    assert solution.status.tolist() == [0, 0, 0, mdm.Status.ALL_MASKED, mdm.Status.INVALID, 0]
    good = solution.converged
    exact = 2 * special.logsumexp(loc[good] / 2, axis=1) + 2
    assert_allclose(
        [solution.value[good], solution.lower[good], solution.upper[good]], [exact] * 3, rtol=1e-13
    )
    assert_allclose(
        [solution.x[good], gradient[good]], [special.softmax(loc[good] / 2, axis=1)] * 2, atol=1e-14
    )
    dual = mdm.dual_objective(solution.psi[good], mdm.Exponential(2.0) + loc[good], X)
    assert_allclose(dual, exact, rtol=1e-13)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 2e-5), (np.float64, 1e-12)])
def test_a_wide_batch_agrees_with_scipy_whether_or_not_one_member_is_hard(dtype, atol):
    rng = np.random.default_rng(0)
    loc = (rng.normal(size=(20_000, 4)) * rng.choice([0.1, 1, 4], (20_000, 1))).astype(dtype)
    loc[7, 1] = -np.inf
    solve, scale = jax.jit(lambda loc, scale: mdm.solve(mdm.Normal(loc, scale), X)), np.ones_like(loc)
    for first_scale in (1, 0):
        loc[0], scale[0] = 0, first_scale
        solution = jax.device_get(solve(loc, scale)).check()
        assert_allclose(solution.x.sum(axis=1), 1, atol=atol)
        assert_allclose(solution.x[0], 0.25, atol=atol)
        assert_allclose(solution.x[1:], stats.norm.sf(solution.psi[1:, :, 1], loc[1:]), atol=atol)


@pytest.mark.parametrize("k", [0, 3])
def test_choosing_none_or_all_is_trivial_alone_and_in_a_batch(k):
    for loc in (LOC[:3], np.tile(LOC[:3], (2, 1))):
        solution = mdm.solve(mdm.Normal(loc, 1.0), mdm.TopK(3, k)).check()
        assert_allclose(solution.value, k * loc.mean(axis=-1))
        assert np.all(solution.x == k / 3) and np.isfinite(solution.psi).all()


def test_ranking_samples_takes_the_best_atoms_of_the_pool_for_each_rank():
    samples = np.random.default_rng(0).integers(-4, 5, (3, 6, 7)).astype(float)
    best_first = np.cumsum(-np.sort(-samples.reshape(3, -1)), axis=1)
    solution = mdm.solve(mdm.Empirical(samples), mdm.Permutahedron(6)).check()
    assert_allclose([solution.value, solution.lower], [best_first[:, 6::7].sum(axis=1) / 7] * 2)
    assert_allclose([solution.persistence.sum(axis=1), solution.persistence.sum(axis=2)], 1)


@pytest.mark.parametrize("sharpness", [1, 1000])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-6), (np.float64, 1e-13)])
def test_sinkhorn_sweeps_are_certified_without_the_general_method(dtype, rtol, sharpness):
    left, right = np.random.default_rng(0).random((2, 256, 2))
    loc = (-sharpness * np.sum((left[:, None] - right) ** 2, axis=-1)).astype(dtype)
    solution = jax.device_get(mdm.solve(mdm.Exponential(dtype(1)) + loc, mdm.Birkhoff(256))).check()

    def dual(rows):
        columns = special.logsumexp(loc - rows[:, None], axis=0)
        plan = np.exp(loc - rows[:, None] - columns)
        return rows.sum() + columns.sum() + 256, 1 - plan.sum(axis=1)

    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 64}
    exact = optimize.minimize(dual, np.zeros(256), jac=True, method="L-BFGS-B", options=options).fun
    assert solution.lower - rtol * abs(exact) <= exact <= solution.upper + rtol * abs(exact)
    assert solution.steps <= 30  # the general method would add about 20


def test_a_long_ranking_is_solved_in_blocks_with_the_same_answers_and_little_memory():
    n, rng = 600, np.random.default_rng(0)
    loc, direction = rng.normal(size=(2, 2, n))

    def reference(loc):
        def excess(t, total):
            return special.expit(loc - t).sum() - total

        totals = np.arange(1, n)
        roots = np.array([optimize.brentq(excess, -30, 30, (total,), xtol=1e-14) for total in totals])
        value = loc.sum() + totals @ roots + np.logaddexp(0, loc - roots[:, None]).sum()
        return value, 1 + special.expit(loc - roots[:, None]).sum(axis=0)

    def total(loc):
        return mdm.bound(mdm.Logistic(loc, 1.0), mdm.Permutahedron(loc.shape[-1])).sum()

    @jax.jit
    def derivatives(loc):
        solution = mdm.solve(mdm.Logistic(loc, 1.0), mdm.Permutahedron(n))
        return solution, *jax.jvp(jax.grad(total), (loc,), (direction,))

    solution, gradient, product = jax.device_get(derivatives(loc))
    for k in range(2):
        (value, x), (_, up), (_, down) = (reference(loc[k] + h * direction[k]) for h in (0, 1e-4, -1e-4))
        assert_allclose([solution.check().value[k], solution.lower[k]], value, rtol=1e-12)
        assert_allclose([solution.x[k], gradient[k]], [x, x], atol=1e-8)
        assert_allclose(product[k], (up - down) / 2e-4, atol=1e-4)
    memory = jax.jit(jax.grad(total)).lower(np.zeros(5000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2 * 8 * 5000**2


@pytest.mark.parametrize("shared_rhs", [False, True])
def test_a_wide_batch_of_small_dense_systems_is_solved_as_numpy_solves_each(shared_rhs):
    rng = np.random.default_rng(0)
    roots, rhs = rng.normal(size=(2, 20, 7, 9)), rng.normal(size=(2, 20, 7))
    matrices, rhs = roots @ roots.swapaxes(2, 3), rhs[0, 0] if shared_rhs else rhs
    axes = 0, None if shared_rhs else 0
    solve = jax.vmap(jax.vmap(lambda matrix, rhs: cholesky_solve(cholesky(matrix), rhs), axes), axes)
    expected = np.linalg.solve(matrices, np.broadcast_to(rhs, (2, 20, 7))[..., None])[..., 0]
    assert_allclose(jax.jit(solve)(matrices, rhs), expected, rtol=1e-9)
