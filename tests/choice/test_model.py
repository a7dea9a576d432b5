import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from mdmjax import choice

from . import reference
from .reference import NAMES


def chances(model, features, available):
    return reference.probabilities(features @ model.coefficients, stats.norm(0, model.scales), available)


def like(data, features, available=None):
    available = data.available if available is None else available
    return choice.Data(features, None, available, names=NAMES, alternatives=data.alternatives)


@pytest.mark.slow
def test_predictions_and_scores_match_scipy(scaled, scaled_data):
    expected = chances(scaled, scaled_data.features, scaled_data.available)
    np.testing.assert_allclose(scaled.predict(scaled_data), expected, atol=1e-12)
    np.testing.assert_allclose(scaled.utilities(scaled_data), scaled_data.features @ scaled.coefficients)
    assert scaled.score(scaled_data) == pytest.approx(np.log(expected[range(2000), scaled_data.chosen]).sum())


@pytest.mark.slow
def test_reordered_features_and_alternatives_are_matched_by_name(scaled, scaled_data):
    flipped = choice.Data(
        scaled_data.features[:, ::-1, ::-1],
        available=scaled_data.available[:, ::-1],
        names=NAMES[::-1],
        alternatives=["c", "b", "a"],
    )
    np.testing.assert_allclose(scaled.predict(flipped)[:, ::-1], scaled.predict(scaled_data), atol=1e-13)
    with pytest.raises(ValueError, match="Alternative 'd' is new"):
        scaled.predict(choice.Data(scaled_data.features, names=NAMES, alternatives=["a", "b", "d"]))
    with pytest.raises(ValueError, match="needs the feature 'quality'"):
        scaled.predict(choice.Data(scaled_data.features, alternatives=["a", "b", "c"]))


def test_a_new_choice_set_may_drop_the_base_and_add_an_alternative():
    def read(brands, **options):
        frame = pd.DataFrame({"brand": brands, "price": [1.0, 2.0, 3.0], "shelf": 0, "bought": [1, 0, 0]})
        return choice.Data.from_long(frame, case="shelf", alternative="brand", constants=True, **options)

    values = {"constant[b]": 0.5, "constant[c]": 2.0, "price": -1.0}
    model = choice.fit(read(["a", "b", "c"], choice="bought", features=["price"]), fixed=values)
    with pytest.warns(UserWarning, match="'new'"):
        result = model.predict(read(["b", "c", "new"], features=["price"]))
    np.testing.assert_allclose(result[0], special.softmax([0.5 - 1, 2.0 - 2, -3]))

    values = {"constant[b]": 0.0, "constant[c]": 0.0, "price[a]": -1.0, "price[b]": -2.0, "price[c]": -0.5}
    data = read(["a", "b", "c"], choice="bought", specific=["price"])
    model, terms = choice.fit(data, fixed=values), np.array([-1.0, -4.0, -1.5])
    np.testing.assert_allclose(
        model.elasticities(data, "price"), (np.eye(3) - special.softmax(terms)) * terms
    )
    with pytest.raises(ValueError, match=r"no coefficient 'price\[new\]'"):
        model.predict(read(["b", "c", "new"], specific=["price"]))
    with pytest.raises(ValueError, match=r"each of \['price'\]"):
        model.with_alternative("new", constant=1.0)
    wider = model.with_alternative("new", constant=1.0, specific={"price": -0.2})
    np.testing.assert_allclose(
        wider.predict(read(["b", "c", "new"], specific=["price"]))[0], special.softmax([-2, -1, 1 - 0.6])
    )


@pytest.mark.slow
def test_elasticities_and_diversion_ratios_match_differences(scaled, scaled_data):
    def demand(factors=0.0, shifts=0.0):
        features = scaled_data.features.copy()
        features[:, :, 1] = features[:, :, 1] * np.exp(factors) + shifts
        return chances(scaled, features, scaled_data.available).sum(axis=0)

    expected = reference.differences(lambda factors: np.log(demand(factors)), np.zeros(3))
    np.testing.assert_allclose(scaled.elasticities(scaled_data, "price"), expected, atol=1e-8)
    gains = reference.differences(lambda shifts: demand(shifts=shifts), np.zeros(3)).T
    expected = np.eye(3) - gains / np.diag(gains)[:, None]
    np.testing.assert_allclose(scaled.diversion_ratios(scaled_data), expected, atol=1e-8)


def test_willingness_to_pay_has_the_delta_methods_error(logit):
    quality, price, _ = logit.coefficients
    gradient = np.array([-1 / price, quality / price**2, 0])
    error = np.sqrt(gradient @ logit.covariance("robust") @ gradient)
    estimate = logit.willingness_to_pay("quality", "price", errors="robust")
    assert (estimate.value, estimate.standard_error) == pytest.approx((-quality / price, error))


def test_the_logits_surplus_is_the_log_sum(logit, logit_data):
    fewer = like(logit_data, logit_data.features, logit_data.available & [False, True, True])
    values = logit_data.features @ logit.coefficients
    before, after = (special.logsumexp(values, b=data.available, axis=1) for data in (logit_data, fewer))
    expected = (after - before) / -logit.coefficients[1]
    np.testing.assert_allclose(logit.surplus_change(logit_data, fewer, "price"), expected, atol=1e-10)


@pytest.mark.slow
def test_surplus_is_the_area_under_the_demand_curve(scaled, scaled_data):
    def dearer(rise):
        return scaled_data.features + rise * np.outer([1, 0, 0], [0, 1, 0])

    def demand(rises):
        return np.stack([chances(scaled, dearer(rise), scaled_data.available)[:, 0] for rise in rises], -1)

    result = scaled.surplus_change(scaled_data, like(scaled_data, dearer(0.5)), "price")
    np.testing.assert_allclose(result, -integrate.fixed_quad(demand, 0, 0.5, n=6)[0], atol=1e-8)


@pytest.mark.slow
def test_bad_questions_are_refused(scaled, scaled_data):
    with pytest.raises(ValueError, match="no coefficient 'cost'"):
        scaled.elasticities(scaled_data, "cost")
    with pytest.raises(ValueError, match="so it is not a price"):
        scaled.surplus_change(scaled_data, scaled_data, "quality")
    with pytest.raises(ValueError, match="they must match"):
        scaled.surplus_change(scaled_data, scaled_data[:5], "price")
    with pytest.raises(ValueError, match="Clustered errors need"):
        scaled.summary("clustered")
    with pytest.raises(ValueError, match="errors is 'bootstrap'"):
        scaled.covariance("bootstrap")


@pytest.mark.slow
def test_a_model_prints_as_its_table(scaled):
    text = repr(scaled)
    assert text == str(scaled) == scaled.summary() == repr(scaled.summary())
    assert "Normal(loc=0, scale=1)" in text and f"log-likelihood {scaled.log_likelihood:.3f}" in text
    rows = {line.split()[0]: line.split()[1:] for line in scaled.summary("robust").splitlines() if line}
    value, error = scaled.coefficients[2], scaled.robust_standard_errors[2]
    expected = [value, error, value / error, 2 * stats.norm.sf(abs(value / error))]
    np.testing.assert_allclose(np.array(rows["size"], float), expected, rtol=2e-3, atol=5e-4)
    assert rows["scale[a]"] == ["1.00000", "fixed"]
