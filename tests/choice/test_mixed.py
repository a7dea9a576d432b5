"""Random coefficients against quadrature in NumPy, and against another simulator."""

import functools
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

import mdmjax as mdm
from benchmarks.choice_data import reference_log_likelihood, simulated_panel
from mdmjax import choice
from mdmjax.choice._estimation import simulation

from . import reference

PEOPLE = 150
GRID = np.linspace(-5.5, 5.5, 45)
FIRST, SECOND = (axis.ravel() for axis in np.meshgrid(GRID, GRID))
MASSES = special.softmax(-(FIRST**2 + SECOND**2) / 2)


def uniform(z):
    return stats.uniform(-np.sqrt(3), np.sqrt(12)).ppf(special.ndtr(z))


def triangular(z):
    return stats.triang(0.5, -np.sqrt(6), np.sqrt(24)).ppf(special.ndtr(z))


# Each gives the marginal utilities of time and cost, from the parameters and two standard normal draws.
def correlated(p, a, b):
    return p[0] + p[2] * a, p[1] * np.exp(p[3] * a + p[4] * b)


def bounded(p, a, b):
    return p[0] + p[2] * uniform(a), p[1] + p[3] * triangular(b)


def in_money(p, a, b):
    price = p[1] * np.exp(p[3] * a + p[4] * b)
    return -price * p[0] * np.exp(p[2] * a), price


KINDS = {
    "correlated": (
        {"random": {"time": "normal", "cost": "lognormal"}, "correlated": True},
        correlated,
        [-1, -1, 0.8, 0.3, 0.5],
    ),
    "bounded": ({"random": {"time": "uniform", "cost": "triangular"}}, bounded, [-1, -2, 0.8, 0.6]),
    "in money": (
        {"random": {"time": "lognormal", "cost": "lognormal"}, "correlated": True, "wtp_space": "cost"},
        in_money,
        [-1, -1, 0.6, -0.3, 0.5],
    ),
}


@functools.cache
def panel(kind):
    """Unbalanced, shuffled and weighted, and with an alternative that is often missing."""
    rng, (_, tastes, truth) = np.random.default_rng(1), KINDS[kind]
    person = rng.permutation(np.repeat(np.arange(PEOPLE), rng.integers(1, 12, PEOPLE)))
    features, available = rng.normal(size=(len(person), 3, 2)), np.ones((len(person), 3), bool)
    available[::4, 1] = False
    own = np.transpose(tastes(truth, *rng.normal(size=(2, PEOPLE))))[person]
    worth = np.einsum("njk,nk->nj", features, own) + rng.gumbel(size=available.shape)
    chosen, weights = np.where(available, worth, -np.inf).argmax(axis=1), 0.5 + person % 2
    return choice.Data(features, chosen, available, weights, panel=person, names=["time", "cost"])


@functools.cache
def fitted(kind):
    model = choice.fit(panel(kind), **KINDS[kind][0])
    return model, np.array(list(model.parameters.values()))


def log_chances(kind, p):
    data = panel(kind)
    utilities = data.features @ np.array(KINDS[kind][1](p, FIRST, SECOND))
    return special.log_softmax(np.where(data.available[..., None], utilities, -np.inf), axis=1)


def by_person(kind, p):
    data = panel(kind)
    joint = np.eye(PEOPLE)[data.panel].T @ log_chances(kind, p)[range(len(data)), data.chosen]
    return special.logsumexp(joint, b=MASSES, axis=1) * (0.5 + np.arange(PEOPLE) % 2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_is_the_maximum_and_the_errors_are_its_curvature(kind):
    model, p = fitted(kind)
    total = by_person(kind, p).sum()
    assert abs(model.log_likelihood - total) < 3 * model.simulation_error < 0.9 and not model.fixed
    assert model.score(panel(kind)) == pytest.approx(model.log_likelihood, rel=1e-12)
    # Along each axis of the covariance, a standard deviation has a slope of 0 and a second difference of -1.
    axes = np.linalg.cholesky(model.covariance("classical")).T
    up, down = (np.array([by_person(kind, p + step * axis) for axis in axes]) for step in (0.01, -0.01))
    scores = (up - down) / 0.02
    assert np.abs(scores.sum(axis=1)).max() < 0.15
    np.testing.assert_allclose((up + down).sum(axis=1) - 2 * total, -1e-4, rtol=0.1)
    np.testing.assert_allclose(
        np.diag(model.covariance()) ** 0.5, np.linalg.norm(axes.T @ scores, axis=1), rtol=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_average_over_the_population(kind):
    model, p = fitted(kind)
    np.testing.assert_allclose(model.predict(panel(kind)), np.exp(log_chances(kind, p)) @ MASSES, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bounded", "in money"])
def test_the_closed_form_is_what_automatic_differentiation_gives(kind, monkeypatch):
    options = {"noise": mdm.Exponential(2.0), "draws": 64, **KINDS[kind][0]}
    closed = choice.fit(panel(kind)[:300], **options)
    monkeypatch.setattr(simulation, "logit_scale", lambda setting: None)
    general = choice.fit(panel(kind)[:300], **options)
    assert general.parameters == pytest.approx(closed.parameters, rel=1e-6)
    np.testing.assert_allclose(general.covariance(), closed.covariance(), rtol=1e-5, atol=1e-10)


@pytest.mark.slow
def test_other_noise_has_the_same_accuracy():
    data = panel("correlated")
    model = choice.fit(data, mdm.Logistic(0.0, 1.0), random={"time": "normal"}, max_steps=25)
    time, cost, spread = model.parameters.values()

    class Logistic:
        def sf(z):
            return special.expit(-z)

    chances = [
        reference.probabilities(data.features @ [time + spread * z, cost], Logistic, data.available)
        for z in GRID
    ]
    joint = np.log(np.array(chances)[:, range(len(data)), data.chosen]) @ np.eye(PEOPLE)[data.panel]
    expected = special.logsumexp(joint.T, b=special.softmax(-(GRID**2) / 2), axis=1) @ (
        0.5 + np.arange(PEOPLE) % 2
    )
    assert abs(model.log_likelihood - expected) < 3 * model.simulation_error < 0.9
    assert "mixed marginal distribution model" in model.summary()


def test_six_coefficients_are_within_1_by_default_and_say_how_close():
    data = simulated_panel(6)
    model = choice.fit(data, random=dict.fromkeys(data.names, "normal"))
    expected = reference_log_likelihood(data, *np.split(np.array(list(model.parameters.values())), 2), 2048)
    assert abs(model.log_likelihood - expected) < 1 and 0.05 < model.simulation_error <= 0.3
    assert (
        "mixed logit" in model.summary() and f"log-likelihood {model.log_likelihood:.1f} " in model.summary()
    )
    assert f"simulation error of the log-likelihood {model.simulation_error:.2g}" in model.summary()


@pytest.mark.slow
def test_the_simulation_error_is_the_spread_over_seeds(logit):
    data = simulated_panel(4, people=60)
    fixed = dict(zip(data.names, [1, -1, 0.5, 1], strict=True)) | {f"sd[{name}]": 1 for name in data.names}
    options = {"random": dict.fromkeys(data.names, "normal"), "fixed": fixed, "draws": 64}
    models = [choice.fit(data, seed=seed, **options) for seed in range(30)]
    values, errors = np.transpose([(model.log_likelihood, model.simulation_error) for model in models])
    expected = reference_log_likelihood(data, models[0].coefficients, np.ones(4), 8192)
    assert np.sqrt(np.mean((values - expected) ** 2)) == pytest.approx(errors.mean(), rel=0.35)
    assert logit.simulation_error == 0


@pytest.mark.slow
def test_long_panels_get_enough_draws_for_their_standard_errors():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(30), 150)
    features, own = rng.normal(size=(len(person), 2, 2)), rng.normal(0, 2, (30, 2))
    worth = np.einsum("njk,nk->nj", features, own[person]) + rng.gumbel(size=(len(person), 2))
    data = choice.Data(features, worth.argmax(axis=1), panel=person)
    model = choice.fit(data, random=dict.fromkeys(data.names, "normal"))
    # Each person's coefficients are nearly known, so the errors are those of a normal sample's mean.
    deviations = np.array(list(model.parameters.values()))[2:]
    np.testing.assert_allclose(model.standard_errors, deviations / np.sqrt(30), rtol=0.1)


def test_too_few_draws_raise_a_warning():
    data = simulated_panel(12, people=200)
    fixed = dict.fromkeys([*data.names, *(f"sd[{name}]" for name in data.names)], 1)
    with pytest.warns(UserWarning, match="With 32 draws the log-likelihood has a simulation error"):
        choice.fit(data, random=dict.fromkeys(data.names, "normal"), fixed=fixed, draws=2)


def test_memory_is_flat_in_the_draws():
    data, peaks = simulated_panel(2, people=20), []
    for draws in (256, 256, 4096):
        tracemalloc.start()
        choice.fit(data, random={"x0": "normal"}, draws=draws, fixed={"x0": 1, "x1": -1, "sd[x0]": 1})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_deviation_that_the_data_reject_is_held_at_0_and_a_bound_holds_another():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 3, 2))
    features[1::2] = features[::2] * [-1, 1]
    # Everyone makes the same choice when the first feature is reversed, so nobody has a taste for it.
    chosen = np.repeat((features[::2, :, 1] + rng.gumbel(size=(300, 3))).argmax(axis=1), 2)
    data = choice.Data(features, chosen, panel=np.arange(600) // 6)
    with pytest.warns(UserWarning, match=r"'sd\[x0\]' at 0,"):
        model = choice.fit(data, random={"x0": "normal"}, bounds={"sd[x0]": (0, None)})
    assert model.coefficients == pytest.approx(choice.fit(data).coefficients, abs=1e-2)
    with pytest.warns(UserWarning, match=r"'sd\[x0\]' at 0.5"):
        choice.fit(data, random={"x0": "normal"}, bounds={"sd[x0]": (0.5, 2)})


def test_the_covariance_of_the_coefficients_has_errors():
    model, p = fitted("correlated")

    def covariance(p):
        return np.array([[p[2] ** 2, p[2] * p[3]], [p[2] * p[3], p[3] ** 2 + p[4] ** 2]])

    slopes, found = reference.differences(covariance, p), model.random_covariance()
    np.testing.assert_allclose(
        found, [covariance(p), np.sum(slopes @ model.covariance() * slopes, axis=-1) ** 0.5]
    )
    correlation = p[3] / np.hypot(p[3], p[4])
    assert model.random_correlation().value[1, 0] == pytest.approx(correlation)
    assert f"{correlation:#.6g}" in model.summary().partition("corr[log cost, time]")[2]


@pytest.mark.parametrize(
    "kind", ["in money", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("correlated", "bounded"))]
)
def test_willingness_to_pay_is_the_distribution_of_the_ratio(kind):
    model, p = fitted(kind)
    normals = np.random.default_rng(0).normal(size=(2, 400_000))

    def mean(p):
        return -np.divide(*KINDS[kind][1](p, FIRST, SECOND)) @ MASSES

    def quantiles(p):
        return np.quantile(-np.divide(*KINDS[kind][1](p, *normals)), [0.1, 0.5, 0.8])

    found, slopes = model.willingness_to_pay("time", "cost"), reference.differences(mean, p)
    assert found == pytest.approx((mean(p), np.sqrt(slopes @ model.covariance() @ slopes)), rel=1e-3)
    slopes, (values, errors) = reference.differences(quantiles, p, 0.02), found.quantile([0.1, 0.5, 0.8])
    np.testing.assert_allclose(values, quantiles(p), atol=0.01)
    np.testing.assert_allclose(errors, np.diag(slopes @ model.covariance() @ slopes.T) ** 0.5, rtol=0.05)


@pytest.mark.parametrize("law", ["normal", "uniform", "triangular", "lognormal"])
def test_a_price_needs_a_coefficient_that_stays_clear_of_0(law):
    fixed = {"time": 1.5, "cost": -1, "sd[log cost]" if law == "lognormal" else "sd[cost]": 2}
    model = choice.fit(panel("bounded")[:50], random={"cost": law}, fixed=fixed)
    if law == "lognormal":
        assert model.willingness_to_pay("time", "cost").value == pytest.approx(1.5 * np.exp(2))
    else:
        with pytest.raises(ValueError, match="has no mean"):
            model.willingness_to_pay("time", "cost")


@pytest.mark.slow
def test_a_free_scale_with_a_random_price_is_not_passed_off_as_money():
    data, random = panel("correlated"), {"cost": "lognormal"}
    with pytest.warns(UserWarning, match="use wtp_space='cost'"):
        model = choice.fit(data, random=random, free_scale=True, fixed={"cost": -1})
    expected = choice.fit(data, random=random).willingness_to_pay("time", "cost")
    assert model.willingness_to_pay("time", "cost") == pytest.approx(expected, rel=0.01)
