"""`blend`, against sample means and the linear program over all joint scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdmjax as mdm
from mdmjax import risk

from .test_tails import SETS, exact_cvar

SHARES = np.array([0, 0.3, 1])
PAIR = mdm.Simplex(2)


def exact(samples, points, share):
    worst = exact_cvar(samples.T, np.full(samples.T.shape, 1 / len(samples)), points, 0)
    return (1 - share) * (samples @ np.transpose(points)).max(axis=1).mean() + share * worst


@pytest.mark.parametrize("name", ["top k", pytest.param("levels astride 0", marks=pytest.mark.slow)])
def test_it_runs_from_the_sample_mean_to_the_worst_joint_law(name):
    X, points = SETS[name][0](), SETS[name][1]
    for seed in range(3):
        samples = np.random.default_rng(seed).normal(size=(4, len(points[0])))
        samples = samples.round() if seed == 0 else samples
        assert_allclose(risk.blend(samples, X, SHARES), exact(samples, points, SHARES), atol=1e-7)


@pytest.mark.slow
def test_float32_gradients_match_the_linear_program_and_a_bad_member_of_a_batch_adds_nothing():
    rng, (X, points) = np.random.default_rng(0), (SETS["top k"][0](), SETS["top k"][1])
    samples, move = rng.normal(size=(2, 3, 4))
    batch = np.float32([samples, np.where(np.eye(3, 4), np.nan, samples), np.full((3, 4), -np.inf)])

    @jax.jit
    def total(step, share):
        values = jax.vmap(lambda rows: risk.blend(rows + step * np.float32(move), X, share))(batch)
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    (by_step, by_share), values = jax.grad(total, (0, 1), has_aux=True)(np.float32(0), np.float32(0.3))
    assert values.dtype == np.float32
    assert_allclose(values, [exact(samples, points, 0.3), np.nan, -np.inf], rtol=1e-5)
    ahead, behind = (exact(samples + step * move, points, 0.3) for step in (1e-5, -1e-5))
    assert_allclose(by_step, (ahead - behind) / 2e-5, rtol=1e-4)
    assert_allclose(by_share, exact(samples, points, 1) - exact(samples, points, 0), atol=1e-5)


@pytest.mark.slow
def test_frames_masks_minima_lags_and_smoothing():
    together = pd.DataFrame({"a": [0, 2], "b": [0, 2]})
    assert_allclose(risk.blend(together, PAIR, SHARES), 1 + SHARES)
    assert_allclose(risk.blend(together, PAIR, SHARES, sense="min"), 1 - SHARES)
    assert_allclose(risk.blend([[0, -np.inf], [2, -np.inf]], PAIR, SHARES), 1)
    assert_allclose(risk.blend(together, PAIR, SHARES, eps=0.5), 1 + SHARES + 0.5 * np.log(2))
    assert_allclose(risk.blend(together, mdm.projects.Network(2, [(0, 1, "FS", 2.5)]), SHARES), 4.5)


@pytest.mark.parametrize(
    ("samples", "share", "message"),
    [
        ([[1, 2], [3, np.nan]], 0.5, r"samples\[1, 1\] = nan"),
        ([[1, 2], [3, -np.inf]], 0.5, r"samples\[1, 1\] = -inf, but it must be finite, or -inf in every row"),
        ([1, 2], 0.5, r"shape \(2,\), but Simplex\(2\) needs the shape \(N, 2\)"),
        (np.ones((2, 5)), 0.5, r"shape \(2, 5\)"),
        (np.ones((0, 2)), 0.5, "N >= 1"),
        ([[1, 2], [3]], 0.5, "rectangular"),
        ([[1, 2]], 1.5, "robustness = 1.5"),
    ],
)
def test_bad_samples_are_named(samples, share, message):
    with pytest.raises(ValueError, match=message):
        risk.blend(samples, PAIR, share)
