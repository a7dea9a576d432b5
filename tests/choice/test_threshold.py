"""The one threshold solver, against bisection in extended precision on the same float32 numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdmjax as mdm
from mdmjax._jax.modes import standard_modes
from mdmjax._solvers.threshold.shares import differentiable_shares, find_shares
from mdmjax.marginals._contract import prepared

COUNT = 6


@functools.partial(jax.jit, static_argnums=3)
@standard_modes
def solved(loc, scale, direction, total):
    def masses(loc):
        laws, available = mdm.Normal(loc, scale), jnp.ones((COUNT, 1), bool)
        found = find_shares(jax.lax.stop_gradient(laws), available, total, 200, None)
        return differentiable_shares(prepared(laws), available, jnp.asarray(total, loc.dtype), found)[1]

    return jax.jvp(masses, (loc,), (direction,))


def exact(loc, scale, direction, total):
    loc, scale, direction = (np.asarray(part, float) for part in (loc, scale, direction))
    for _ in range(2):  # the second round starts from the first one's threshold
        low, high = (loc - 50 * scale).min(axis=0), (loc + 50 * scale).max(axis=0)
        for _ in range(250):
            middle = (low + high) / 2
            crowded = stats.norm.sf(middle, loc, scale).sum(axis=0) > total
            low, high = np.where(crowded, middle, low), np.where(crowded, high, middle)
        masses, densities = stats.norm.sf(high, loc, scale), stats.norm.pdf(high, loc, scale)
        loc = loc - high
    move = np.average(direction, axis=0, weights=densities + 1e-300)
    return masses, densities * (direction - move)


def hard(kind):
    rng = np.random.default_rng(0)
    loc, direction = rng.normal(size=(2, COUNT, 200))
    scale = rng.uniform(0.5, 2, size=loc.shape)
    if kind == "one scale":
        scale[:] = 0.7
    elif kind == "offset":
        loc += 10.0 ** rng.integers(3, 25, 200) * rng.choice([-1, 1], 200)
    elif kind == "masks":
        loc[0], loc[1] = -1e9, np.where(rng.random(200) < 0.5, 1e9, loc[1])
    elif kind == "tiny scales":
        scale = 10 ** rng.uniform(-7, 1, size=loc.shape)
        scale[:3] = 1 + scale[:3]
    return np.float32([loc, scale, direction])


@pytest.mark.parametrize("total", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["plain", "one scale", "offset", "masks", "tiny scales"])
def test_masses_and_tangents_are_right_in_float32(kind, total):
    (masses, tangents), (expected, slopes) = solved(*hard(kind), total), exact(*hard(kind), total)
    np.testing.assert_allclose(masses, expected, atol=3e-4 if kind == "offset" else 1e-5)
    assert np.all(np.abs(np.asarray(tangents) - slopes) <= 0.01 * np.abs(slopes).max(axis=0) + 1e-4)


def test_the_tangent_beside_a_tiny_scale_sums_to_zero():
    loc, scale, direction = np.zeros((3, COUNT, 200), np.float32)
    loc[:] = np.array([-0.34903648, 0.53298289, -0.2330595, -99, -99, -99])[:, None]
    scale[:] = np.array([10.588804, 1.1882685e-6, 6.4427708e-4, 1, 1, 1])[:, None]
    direction[:3] = np.array([0.99346, 1.82492, 1.84575])[:, None]
    np.testing.assert_allclose(solved(loc, scale, direction, 1)[1][:3, 0], [-0.0312, 0.0312, 0], atol=1e-4)


@pytest.mark.slow
def test_tangents_are_right_at_a_traced_eps_of_0_after_a_failed_warm_start():
    loc, direction = np.random.default_rng(0).normal(size=(2, 64, 12))

    @jax.jit
    def tangent(loc, spoiled, eps):
        failed = mdm.solve(mdm.Normal(spoiled, 1.0), mdm.TopK(12, 4))

        def x(loc):
            return mdm.solve(mdm.Normal(loc, 1.0), mdm.TopK(12, 4), eps=eps, warm_start=failed).x

        return jax.jvp(x, (loc,), (direction,))[1]

    expected = exact(loc.T, 1.0, direction.T, 4)[1].T
    np.testing.assert_allclose(tangent(loc, loc * np.nan, 0.0), expected, atol=1e-10)
