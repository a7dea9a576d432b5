"""`simulate`, and the report and the plot."""

import json

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mdmjax as mdm
from mdmjax import risk

KEY, DRAWS = jax.random.key(0), 20_000
ERROR = 4 / DRAWS**0.5
PAIR = mdm.Simplex(2)


@pytest.mark.slow
def test_the_report_sets_the_bounds_beside_the_closed_forms_for_two_normals():
    """The larger of two standard normals has the mean `sqrt((1 - correlation) / pi)`."""
    found = risk.report(
        mdm.Normal(np.full(2, 10.0), 1), PAIR, level=0.9, correlations=[1, -1, 0.5], draws=DRAWS
    )
    assert found.correlations.tolist() == [-1, 0, 0.5, 1]
    assert_allclose(found.mean.simulated, 10 + np.sqrt((1 - found.correlations) / np.pi), atol=ERROR)
    assert_allclose(found.mean.standard_error[-1], DRAWS**-0.5, rtol=0.05)
    assert_allclose(found.deviation, np.sqrt(1 - 1 / np.pi), atol=ERROR)
    tails = 10 + stats.norm.pdf(stats.norm.isf([0.05, 0.1])) / [0.05, 0.1]
    assert_allclose([found.mean.worst, found.tail.worst], [10 + np.sqrt(2 / np.pi), tails[0]], rtol=1e-8)
    assert (np.abs(found.tail.simulated[[0, -1]] - tails) < 4 * found.tail.standard_error[[0, -1]]).all()

    lines = str(found).splitlines()
    assert lines[6].split() == ["worst", "case", "10.798", "exact", "12.063", "exact"]
    assert "The worst mean is 0.2" in lines[-2] and "0.3 sd) above independence" in lines[-2]
    assert json.loads(json.dumps(found.to_dict()))["tail"]["worst"] == found.tail.worst

    axes = risk.plot(found)
    axes[0].figure.canvas.draw()
    assert [ax.lines[0].get_ydata()[0] for ax in axes] == [found.mean.worst, found.tail.worst]
    assert_allclose(axes[1].lines[1].get_ydata().astype(float), found.tail.simulated)
    pyplot.close(axes[0].figure)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda m: [m], np.array, lambda m: m, lambda m: [0, np.array(m)]])
def test_a_matrix_is_one_row_of_the_report(wrap):
    costs, matrix = mdm.Normal(np.full(2, 10.0), 1), [[1, -0.5], [-0.5, 1]]
    found = risk.report(costs, PAIR, level=0.9, correlations=wrap(matrix), draws=DRAWS)
    assert_allclose(found.mean.simulated, 10 + np.sqrt(np.array([1, 1.5]) / np.pi), atol=ERROR)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["correlations"] == [0, None]
    assert str(found).splitlines()[3].startswith("matrix 1") and "above matrix 1." in str(found)
    axes = risk.plot(found)
    assert axes[0].lines[-1].get_ydata()[0] == found.mean.simulated[1]
    pyplot.close(axes[0].figure)


@pytest.mark.slow
def test_a_matrix_of_correlations_gives_a_sum_its_variance_in_a_batch():
    matrix = np.array([[1, 1, -0.5], [1, 1, -0.5], [-0.5, -0.5, 1]])
    scales = np.array([[1.0, 2, 3], [1, 0, 1]])
    draws = risk.simulate(KEY, mdm.Normal(1.0, scales), mdm.TopK(3, 3), DRAWS, correlation=matrix)
    assert draws.shape == (DRAWS, 2)
    assert_allclose(draws.std(axis=0), np.sqrt(np.diag(scales @ matrix @ scales.T)), rtol=ERROR)


@pytest.mark.slow
def test_minima_are_differentiable_in_float32_and_an_impossible_traced_correlation_gives_nan():
    @jax.jit
    @jax.value_and_grad
    def mean(scales, correlation):
        return risk.simulate(
            KEY, mdm.Exponential(scales), mdm.Simplex(3), DRAWS, correlation=correlation, sense="min"
        ).mean()

    value, slopes = mean(np.ones(3, np.float32), 0.0)
    assert value.dtype == np.float32
    assert_allclose([value, *slopes], [1 / 3, *[1 / 9] * 3], atol=ERROR / 3)
    assert np.isnan(mean(np.ones(3, np.float32), -0.6)[0])


@pytest.mark.slow
def test_a_projects_lags_count():
    net = mdm.projects.Network(2, [(0, 1, "FS", 2.5)])
    assert_allclose(risk.simulate(KEY, [1.0, 4.0], net, 3), 7.5, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.simulate(KEY, [1, 2, 3], mdm.Simplex(3), 5, correlation=-0.6), "between -0.5 and 1"),
        (lambda: risk.simulate(KEY, [1, 2], PAIR, 5, correlation=[0.1, 0.2]), "2 x 2 matrix"),
        (lambda: risk.simulate(KEY, [1, 2], PAIR, 5, correlation=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: risk.simulate(KEY, [1, 2], PAIR, 5, correlation=[[2, 0], [0, 2]]), "ones on its diagonal"),
        (lambda: risk.simulate(KEY, [1, 2], PAIR, 10**9), "draw them in parts"),
        (lambda: risk.simulate(KEY, [1, 2], PAIR, 5, sense="least"), "sense = 'least'"),
        (lambda: risk.report(np.ones((3, 2)), PAIR), "one problem"),
        (lambda: risk.report([1, 2], PAIR, level=0.999), "at least 10,000"),
        (lambda: risk.report([1, 2], PAIR, correlations=[np.eye(3)]), "2 x 2 matrix"),
        (lambda: risk.plot([1, 2]), "what risk.report returns"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
