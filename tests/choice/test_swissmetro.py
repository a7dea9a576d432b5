"""The logit and the nested logit are published fits; the others were computed in SciPy."""

import numpy as np
import pytest

import mdmjax as mdm
from benchmarks.choice_data import swissmetro
from mdmjax import choice

pytestmark = pytest.mark.slow

# Log-likelihood, coefficients, and a floor for the log-likelihood with learned scales.
FITS = {
    "Exponential": ((1.0,), -5331.252, [-0.701187, -0.154632, -1.277860, -1.083791], -5228.341),
    "Normal": ((0.0, 1.0), -5355.086, [-1.185950, -0.526898, -0.612466, -0.966181], -5272.883),
    "Logistic": ((0.0, 1.0), -5258.023, [-1.353895, -0.448892, -1.940353, -1.879095], -5208.153),
    "Gumbel": ((0.0, 1.0), -5296.698, [-1.016455, -0.292721, -1.537034, -1.404649], -5225.629),
}


@pytest.fixture(scope="module")
def data(public_data):
    return swissmetro(public_data)


def test_the_logit_has_the_published_errors(data):
    model = choice.fit(data, noise=mdm.Exponential(1.0))
    assert model.names == ("constant[TRAIN]", "constant[CAR]", "time", "cost")
    assert round(model.log_likelihood, 3) == -5331.252
    expected = {
        "standard_errors": [0.054874, 0.043235, 0.056883, 0.051830],
        "robust_standard_errors": [0.082562, 0.058163, 0.104254, 0.068225],
        "clustered_standard_errors": [0.183470, 0.128908, 0.237727, 0.161169],
    }
    for field, errors in expected.items():
        np.testing.assert_allclose(getattr(model, field), errors, atol=1e-6)


@pytest.mark.parametrize("family", FITS)
def test_each_family_matches_its_reference_fit(data, family):
    parameters, log_likelihood, coefficients, floor = FITS[family]
    noise = getattr(mdm, family)(*parameters)
    # Holding the scales at 1 is the plain model, and shares its compilation with the next fit.
    model = choice.fit(data, noise, learn_scales=True, fixed={"scale[SM]": 1.0, "scale[CAR]": 1.0})
    assert round(model.log_likelihood, 3) == log_likelihood
    np.testing.assert_allclose(model.coefficients, coefficients, atol=2e-6)
    assert round(choice.fit(data, noise, learn_scales=True).log_likelihood, 3) >= floor


def test_the_nested_logit_is_biogemes(data):
    model = choice.fit(data, nests={"existing": ["TRAIN", "CAR"]})
    found = [model.parameters[name] for name in ("nest[existing]", "time", "cost")]
    assert round(model.log_likelihood, 3) == -5236.900
    np.testing.assert_allclose(found, [0.48684, -0.89866, -0.85667], atol=1e-5)


def test_two_classes_match_their_reference_fit(data):
    model = choice.fit(data, classes=2, starts=3)
    found = [model.parameters[f"{name}[class 1]"] for name in ("time", "cost")]
    assert round(model.log_likelihood, 3) == -4318.840
    np.testing.assert_allclose(
        [*found, model.posterior(data)["class 1"].mean()], [-2.4775, -2.1409, 0.7860], atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "log_likelihood", "estimates", "slack"),
    [
        ({}, -4359.1, [-3.2, 3.7], (1.0, 0.1)),
        ({"by_panel": False}, -5214.89, [-2.260, 1.658], (0.5, 0.02)),
    ],
)
def test_a_normal_time_coefficient_matches_quadrature(data, options, log_likelihood, estimates, slack):
    model = choice.fit(data, random={"time": "normal"}, **options)
    assert model.log_likelihood == pytest.approx(log_likelihood, abs=slack[0])
    np.testing.assert_allclose(
        [model.parameters["time"], model.parameters["sd[time]"]], estimates, atol=slack[1]
    )
