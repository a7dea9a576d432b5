"""Derivatives of the best value and decision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdmjax as mdm
from mdmjax.optimize import minimize

# Three locations, a budget, and a limit on the first entry.
POINT = np.array([4.0, 2.0, 2.4, -3.0, 2.0, 0.7])


def levelled(point, bound=jax.nn.logsumexp, max_steps=1000):
    upper = jnp.full(4, jnp.inf, point.dtype).at[0].set(point[5])
    found = minimize(
        lambda x: bound(point[:4] - x),
        0 * point[:4],
        lower=0,
        upper=upper,
        budget=point[4],
        max_steps=max_steps,
    )
    return jnp.append(found.decision, found.value)


def closed_form(point):
    """The first entry is at its limit and the last at 0. The other two share what is left, and end level."""
    level = (point[1] + point[2] - point[4] + point[5]) / 2
    x = jnp.stack([point[5], point[1] - level, point[2] - level, 0 * level])
    return jnp.append(x, jax.nn.logsumexp(point[:4] - x))


@pytest.mark.slow
def test_reverse_derivatives_match_the_closed_form_and_a_failed_or_unfinished_run_adds_nothing():
    def loss(point, shifts):
        found = jax.vmap(lambda shift, most: levelled(point + shift, max_steps=most))(
            shifts, np.array([1000] * 3 + [2])
        )
        return jnp.where(jnp.isnan(found), 0, found).sum(axis=0)

    shifts = np.zeros((4, 6))
    shifts[1, 0], shifts[2, 4] = np.nan, -5
    assert_allclose(jax.jit(jax.jacrev(loss))(POINT, shifts), jax.jacobian(closed_form)(POINT), atol=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_the_value_are_those_of_the_closed_form():
    found = jax.jit(jax.hessian(lambda point: levelled(point)[-1]))(POINT)
    assert_allclose(found, jax.hessian(lambda point: closed_form(point)[-1])(POINT), atol=1e-6)


@pytest.mark.slow
def test_higher_derivatives_hold_inside_scan_map_checkpoint_and_vmap():
    """The minimum of exp(x) - t x is at log t, where it is t - t log t."""

    def found(t):
        best = minimize(lambda x: jnp.exp(x) - t * x, 0.0)
        return best.decision + best.value

    def nested(t, function):
        def step(t, _):
            rows = t + np.array([[0.0, 0.5], [1.0, 0.2]])
            return jax.lax.map(jax.checkpoint(jax.vmap(function)), rows).mean() ** 2, None

        return jax.lax.scan(step, t, length=2)[0]

    def third(function):
        return jax.jit(jax.jacfwd(jax.grad(jax.grad(lambda t: nested(t, function)))))(1.5)

    assert_allclose(third(found), third(lambda t: jnp.log(t) + t - t * jnp.log(t)), rtol=1e-5)


@pytest.mark.slow
def test_a_bound_is_differentiated_in_float32_outside_jit():
    def bound(locations):
        return mdm.bound(mdm.Exponential(np.float32(1)) + locations, mdm.Simplex(4))

    found = jax.jacrev(lambda point: levelled(point, bound))(POINT.astype(np.float32))
    assert found.dtype == jnp.float32
    assert_allclose(found, jax.jacobian(closed_form)(POINT), atol=2e-3)


@pytest.mark.slow
def test_a_decision_that_is_not_unique_moves_as_little_as_it_can():
    def decision(total):
        return minimize(lambda x: 1 + (x.sum() - total) ** 2, jnp.zeros(200), lower=-1, upper=1).decision

    assert_allclose(jax.jacfwd(decision)(3.0), 1 / 200, rtol=1e-6)


@pytest.mark.slow
def test_a_sharded_batch_has_the_same_derivatives():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "days"), jax.sharding.PartitionSpec("days")

    def best(point):
        found = minimize(lambda x: jax.nn.logsumexp(point - x), jnp.zeros(3), lower=0, budget=1)
        return found.decision[0]

    slopes = jax.shard_map(jax.vmap(jax.grad(best)), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(jax.jit(slopes)(np.array([[1, 0.8, -2]] * 2)), [[0.5, -0.5, 0]] * 2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("atoms", [False, True])
def test_the_derivatives_are_those_of_the_conic_layer(atoms):
    cp = pytest.importorskip("cvxpy")
    pytest.importorskip("cvxpylayers")
    rng, X = np.random.default_rng(1), mdm.TopK(5, 2)
    noise, rows = rng.normal(size=(5, 3)), rng.random((2, 5))
    weights, point = rng.normal(size=5), np.r_[rng.normal(size=5), rng.uniform(1, 2, 5), 1.0, 1.2]

    def costs(point):
        if atoms:
            return mdm.Empirical(point[:5, None] + point[5:10, None] * noise)
        return mdm.Uniform(point[:5], point[:5] + 2 * point[5:10])

    def ours(point):
        found = minimize(
            lambda x: mdm.bound(costs(point) - x, X) + 0.1 * (x**2).sum(),
            jnp.zeros(5),
            lower=0,
            A_ub=rows,
            b_ub=point[10:],
            tol=1e-9,
        )
        return jnp.stack([found.value, weights @ found.decision])

    x, limits = cp.Variable(5), cp.Parameter(2)
    layer = mdm.conic.DecisionLayer(
        costs(point),
        X,
        x,
        shift=-x,
        cost=0.1 * cp.sum_squares(x),
        constraints=[x >= 0, rows @ x <= limits],
        parameters=[limits],
    )

    def theirs(point):
        found = layer(costs(point), point[10:])
        return jnp.stack([found.value, weights @ found.decision])

    expected = np.stack([jax.grad(lambda point, k=k: theirs(point)[k])(point) for k in range(2)])
    assert_allclose(jax.jit(jax.jacrev(ours))(point), expected, atol=5e-3)
