"""Derivatives as users take them: in float32 with x64 off, under jit, beside masks, and inside loops."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import mdmjax as mdm

pytestmark = pytest.mark.x64_off
F = np.float32
slow = pytest.mark.slow


def grid(side):
    across = [(k, k + 1) for k in range(side**2) if k % side < side - 1]
    return across + [(k, k + side) for k in range(side**2 - side)]


def assert_within_one_percent(found, expected):
    """Of each problem's largest entry."""
    found, expected = (np.reshape(part, (len(part), -1)) for part in (found, expected))
    assert np.all(np.abs(found - expected).max(axis=1) <= 0.01 * np.abs(expected).max(axis=1))


def test_a_hessian_through_lax_map_is_that_of_the_closed_form():
    def total(shift):
        return jax.lax.map(
            lambda m: mdm.bound(mdm.Normal(m + shift, 1), mdm.Simplex(2)), jnp.zeros((1, 2))
        ).sum()

    assert_allclose(jax.jit(jax.hessian(total))(jnp.zeros(2)), 0.199471 * (2 * np.eye(2) - 1), rtol=1e-5)


LOOPS = {
    "scan": lambda layer, u: jax.lax.scan(lambda u, _: (layer(u), None), u, length=2)[0],
    "checkpoint": lambda layer, u: jax.lax.scan(jax.checkpoint(lambda u, _: (layer(u), None)), u, length=2)[
        0
    ],
    "vmap in map": lambda layer, u: jax.lax.map(jax.vmap(layer), jnp.stack([u, 2 * u])[None]),
}
# Each of these sets is one choice among three.
CHOICES = {
    "threshold": mdm.Simplex(3),
    "interior": mdm.Vertices(np.eye(3)),
    "oracle": mdm.Oracle(lambda c: jnp.arange(3) == c.argmax(), 3),
}


@pytest.mark.parametrize(
    ("solver", "loop"),
    [
        ("threshold", "scan"),
        pytest.param("threshold", "vmap in map", marks=slow),
        pytest.param("interior", "checkpoint", marks=slow),
        pytest.param("oracle", "scan", marks=slow),
    ],
)
def test_second_derivatives_inside_a_loop_are_those_of_softmax(solver, loop):
    def product(layer):
        gradient = jax.grad(lambda u: jnp.sum(LOOPS[loop](layer, u) ** 2))
        return jax.jit(lambda u: jax.jvp(gradient, (u,), (jnp.array([1, -1, 0.3]),))[1])(
            jnp.array([1, 0.5, 0])
        )

    found = product(lambda u: mdm.solve(mdm.Exponential(1) + u, CHOICES[solver]).x)
    assert_within_one_percent([found], [product(jax.nn.softmax)])


@slow
def test_a_third_derivative_inside_a_scan_is_that_of_softmax():
    def third(layer):
        def total(weight):
            return jnp.sum(LOOPS["scan"](layer, weight * jnp.array([1, 0.5, 0])) ** 2)

        return jax.jit(jax.grad(jax.grad(jax.grad(total))))(2.0)

    found = third(lambda u: mdm.solve(mdm.Exponential(1) + u, mdm.Simplex(3)).x)
    assert_allclose(found, third(jax.nn.softmax), rtol=1e-3)


def logistic_mean_point(points, loc):
    """By SLSQP over the laws on the points. The tail integral of a logistic law is the binary entropy."""

    def objective(weights):
        x = np.clip(weights @ points, 1e-12, 1 - 1e-12)
        return -loc @ x + x @ np.log(x) + (1 - x) @ np.log1p(-x), points @ (np.log(x / (1 - x)) - loc)

    count = len(points)
    total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(count)}
    options = {"ftol": 1e-16, "maxiter": 500}
    found = minimize(
        objective,
        np.full(count, 1 / count),
        jac=True,
        bounds=[(0, 1)] * count,
        constraints=total,
        options=options,
    )
    return found.x @ points


def test_the_derivative_of_a_packing_matches_differences_of_another_solver():
    weights, loc = np.array([3, 4, 5, 2, 6, 7, 4]), np.array([0.3, -0.1, -0.3, 1.1, -2.3, -0.1, 0])
    points = np.array([x for x in itertools.product((0, 1), repeat=7) if weights @ x <= 12], float)
    step = 0.01 * np.eye(7)[0]
    expected = (logistic_mean_point(points, loc + step) - logistic_mean_point(points, loc - step)) / 0.02
    assert expected[0] < 0.98 * expit(0.3) * expit(-0.3)  # the capacity binds by more than the error allowed
    X = mdm.Knapsack(weights, 12)
    found = jax.jit(jax.grad(lambda m: mdm.solve(mdm.Logistic(m, 1), X).x[0]))(loc.astype(F))
    assert_within_one_percent([found], [expected])


@slow
def test_the_regret_on_twenty_items_has_the_gradient_of_float64_differences():
    rng = np.random.default_rng(0)
    X, (loc, truth, step) = mdm.Knapsack(rng.integers(3, 9, 20), 30), rng.normal(2, 1, (3, 16, 20)).astype(F)

    def losses(loc):
        return mdm.regret_loss(mdm.Normal(loc, 1), X, truth.astype(loc.dtype))

    gradient = np.asarray(jax.jit(jax.grad(lambda loc: losses(loc).sum()))(loc))
    step = np.sign(gradient) * np.abs(step).astype(float)
    with jax.enable_x64(True):
        up, down = np.asarray(jax.jit(losses)(np.stack([loc + 1e-4 * step, loc - 1e-4 * step])))
    assert_allclose((gradient * step).sum(axis=1), (up - down) / 2e-4, rtol=0.01)


@pytest.mark.parametrize("X", [mdm.Paths(grid(3), 0, 8), pytest.param(mdm.Birkhoff(4), marks=slow)], ids=repr)
def test_a_huge_cost_that_is_avoided_has_the_derivatives_of_a_mask(X):
    rng = np.random.default_rng(0)
    loc, truth = rng.normal(size=(2, 16, *X.shape)).astype(F)
    forbidden = (np.arange(loc[0].size) == rng.integers(loc[0].size, size=(16, 1))).reshape(loc.shape)

    @jax.jit
    def gradients(mask):
        def losses(loc, temperature):
            c, costs = (
                mdm.Normal(jnp.where(forbidden, mask, loc), temperature) / temperature,
                jnp.where(forbidden, mask, truth),
            )
            return mdm.regret_loss(c, X, costs).sum()

        return jax.grad(losses, (0, 1))(loc, jnp.full((16,) + (1,) * len(X.shape), 0.7))

    expected = gradients(F(-np.inf))
    for mask in (-1e4, -1e9, -1e12, -1e25):
        by_loc, by_temperature = gradients(F(mask))
        assert_within_one_percent(by_loc, expected[0])
        assert_within_one_percent([by_temperature], [expected[1]])


@pytest.mark.parametrize("family", [mdm.Exponential, pytest.param(mdm.Normal, marks=slow)])
def test_a_nan_that_the_loss_leaves_out_does_not_reach_a_shared_temperature(family):
    loc = np.array([[1, 0.5, 0], [0, np.nan, 1]], F)

    @jax.jit
    @jax.grad
    def gradient(temperature, loc):
        c = mdm.Normal(loc, 1) if family is mdm.Normal else family(1) + loc
        values = mdm.bound(c / temperature, mdm.Simplex(3))
        return jnp.where(jnp.isfinite(values), values, 0).sum()

    # The bound is inversely proportional to the temperature.
    first = 1.6795148 if family is mdm.Normal else 1 + np.log(np.exp(loc[0]).sum())
    assert_allclose(gradient(2.0, loc), -first / 4, rtol=1e-5)


@slow
def test_a_knapsack_of_32_items_converges():
    rng = np.random.default_rng(0)
    X = mdm.Knapsack(rng.integers(3, 9, 32), 96)
    assert mdm.solve(mdm.Normal(rng.normal(2, 1, (16, 32)).astype(F), 1), X).converged.all()


@slow
@pytest.mark.parametrize("X", [mdm.SpanningTrees(grid(5)), mdm.Paths(grid(5), 0, 24)], ids=repr)
def test_scales_of_one_and_of_a_ten_thousandth_converge_together(X):
    rng = np.random.default_rng(0)
    scales = np.where(rng.random((8, 40)) < 0.5, 1, 1e-4).astype(F)
    assert mdm.solve(mdm.Normal(rng.normal(size=(8, 40)).astype(F), scales), X).converged.all()


def test_an_oracle_is_traced_in_the_mode_of_its_caller():
    def best(costs):
        # With x64 on, the state of this loop would change type.
        index = jax.lax.fori_loop(0, 1, lambda *_: costs.argmax(), jnp.int32(0))
        return jnp.arange(3) == index

    assert jax.eval_shape(mdm.bound, mdm.Normal(jnp.zeros(3), 1), mdm.Oracle(best, 3)).dtype == F


@slow
def test_the_derivative_near_the_end_of_a_support_is_that_of_the_closed_form():
    """There the masses are small differences, whose rounding can look like a jump."""
    leads = np.linspace(3.5, 3.99, 200, dtype=F)

    def won(leads):
        c = mdm.Uniform(0, 4) + jnp.stack([0.3 + 0 * leads, 0.3 - leads], 1)
        return mdm.solve(c, mdm.Simplex(2)).x[:, 0].sum()

    assert_allclose(jax.jit(jax.grad(won))(leads), 1 / 8, rtol=1e-3)
