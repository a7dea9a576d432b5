"""Each kind of model against the same model written in NumPy and SciPy."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import mdmjax as mdm
from mdmjax import choice

from . import reference
from .study import AVAILABLE, COLUMNS, FRAME, PEOPLE, TOOK, table

TRANSIT = {"transit": ["bus", "rail"]}
AGE = table("age")[:: len(TOOK) // PEOPLE, 0]
NORMALS = stats.norm.ppf((np.arange(400) + 0.5) / 400)


def softmax(utilities, available=AVAILABLE):
    return special.softmax(np.where(available, utilities, -np.inf), axis=-1)


def utilities(time, cost, costs):
    return np.multiply.outer(time, table("time")) + np.multiply.outer(cost, costs)


# Each gives the types' weights for each person, and their probabilities, from the parameters and the costs.
def scaled_by(p, costs):
    centred = table("time") - np.mean(table("time"), axis=1, where=AVAILABLE, keepdims=True)
    law = stats.logistic(0, np.sqrt(1 + p[2] ** 2 * centred**2))
    return 1.0, reference.probabilities(utilities(*p[:2], costs), law, AVAILABLE)[None]


def one_scale(p, costs):
    return 1.0, reference.probabilities(utilities(*p, costs), stats.norm(), AVAILABLE)[None]


def nested_logit(p, costs):
    values = np.where(AVAILABLE, utilities(*p[:2], costs), -np.inf)
    inner = values[:, ::2] / p[2]
    outer = special.softmax(np.column_stack([p[2] * special.logsumexp(inner, axis=1), values[:, 1]]), axis=1)
    transit = outer[:, :1] * special.softmax(inner, axis=1)
    return 1.0, np.column_stack([transit[:, 0], outer[:, 1], transit[:, 1]])[None]


def nested(law):
    def chances(p, costs):
        nests = [[1, 0, 1], [0, 1, 0]]
        return 1.0, reference.nested_probabilities(
            utilities(*p[:2], costs), law, nests, [p[2], 0.5], AVAILABLE
        )[None]

    return chances


def classes(p, costs):
    second = special.expit(p[4] + p[5] * AGE)
    return np.array([1 - second, second]), softmax(utilities(p[[0, 2]], p[[1, 3]], costs))


def in_money(p, costs):
    return 1.0, softmax(utilities(*p[:2], costs) / p[2])[None]


def normal_time(p, costs):
    return 1 / 400, softmax(utilities(p[0] + p[2] * NORMALS, np.full(400, p[1]), costs))


def lognormal_time(p, costs):
    return 1 / 400, softmax(utilities(p[0] * np.exp(p[2] * NORMALS), np.full(400, p[1]), costs))


class Logistic:
    """SciPy's frozen law is slow in a double loop."""

    def sf(z):
        return special.expit(-z)


KINDS = {
    "nested logit": ({"nests": TRANSIT}, nested_logit),
    "classes": ({"classes": 2, "membership": ["age"], "starts": 2}, classes),
    "money": ({"fixed": {"cost": -1}, "free_scale": True}, in_money),
    "normal noise": ({"noise": mdm.Normal(0.0, 1.0)}, one_scale),
    "scale_by": ({"noise": mdm.Logistic(0.0, 1.0), "scale_by": ["time"]}, scaled_by),
    "logistic nests": ({"noise": mdm.Logistic(0.0, 1.0), "nests": TRANSIT}, nested(Logistic)),
    "normal": ({"random": {"time": "normal"}, "draws": 500}, normal_time),
    "lognormal": ({"random": {"time": "lognormal"}, "draws": 500}, lognormal_time),
}
SIMULATED = ("normal", "lognormal")
ALL = [
    name if name in ("nested logit", "classes") else pytest.param(name, marks=pytest.mark.slow)
    for name in KINDS
]


@functools.cache
def study():
    return choice.Data.from_long(FRAME, features=["time", "cost"], traits=["age"], **COLUMNS)


@functools.cache
def fitted(kind):
    model = choice.fit(study(), **KINDS[kind][0])
    return model, np.array(list(model.parameters.values())), KINDS[kind][1]


def by_person(chances, p):
    weights, own = chances(p, table("cost"))
    joint = np.log(own[:, TOOK]).reshape(len(own), PEOPLE, -1).sum(axis=2)
    return special.logsumexp(joint, b=np.broadcast_to(weights, joint.shape), axis=0)


def mean_chances(chances, p, costs):
    weights, own = chances(p, costs)
    return np.sum(np.repeat(np.broadcast_to(weights, (len(own), PEOPLE)), 6, axis=1)[..., None] * own, axis=0)


@pytest.mark.parametrize("kind", ALL)
def test_the_estimate_is_the_maximum_and_the_errors_are_its_curvature(kind):
    model, p, chances = fitted(kind)
    rough, covariance = kind in SIMULATED, model.covariance()
    total = by_person(chances, p).sum()
    assert model.log_likelihood == pytest.approx(total, abs=0.2 if rough else 1e-7)
    assert model.score(FRAME) == pytest.approx(model.log_likelihood, rel=1e-12)
    free = np.diag(covariance) > 0
    assert free.sum() == len(p) - (kind == "money")
    # Along each axis of the covariance, a standard deviation has a slope of 0 and a second difference of -1.
    axes = np.zeros((free.sum(), len(p)))
    axes[:, free] = np.linalg.cholesky(covariance[np.ix_(free, free)]).T
    up, down = (np.array([by_person(chances, p + step * axis) for axis in axes]) for step in (0.01, -0.01))
    scores = (up - down) / 0.02
    assert np.abs(scores.sum(axis=1)).max() < (0.1 if rough else 1e-4)
    np.testing.assert_allclose((up + down).sum(axis=1) - 2 * total, -1e-4, rtol=0.05 if rough else 2e-3)
    clustered = np.sqrt(np.diag(axes.T @ scores @ scores.T @ axes))
    np.testing.assert_allclose(
        np.sqrt(np.diag(model.covariance("clustered"))), clustered, rtol=0.05 if rough else 1e-3
    )


@pytest.mark.parametrize("kind", ALL)
def test_predictions_elasticities_and_welfare_follow_from_the_probabilities(kind):
    model, p, chances = fitted(kind)
    tolerance, costs = 5e-3 if kind in SIMULATED else 1e-7, table("cost")
    np.testing.assert_allclose(model.predict(FRAME), mean_chances(chances, p, costs), atol=tolerance)

    def log_demand(logs):
        return np.log(mean_chances(chances, p, costs * np.exp(logs)).sum(axis=0))

    expected = reference.differences(log_demand, np.zeros(3), 1e-4)
    np.testing.assert_allclose(model.elasticities(FRAME, "cost"), expected, atol=tolerance)

    def demand(rises):
        return np.stack(
            [mean_chances(chances, p, costs + rise * np.eye(3)[0])[:, 0] for rise in rises], axis=-1
        )

    dearer = FRAME.assign(cost=FRAME.cost + 0.3 * (FRAME["mode"] == "bus"))
    area = integrate.fixed_quad(demand, 0, 0.3, n=4)[0]
    np.testing.assert_allclose(model.surplus_change(FRAME, dearer, "cost"), -area, atol=tolerance)


@pytest.mark.parametrize("kind", ALL)
def test_a_saved_model_is_the_same_model(kind, tmp_path):
    model = fitted(kind)[0]
    model.save(tmp_path / "model.json")
    loaded = choice.load(tmp_path / "model.json")
    np.testing.assert_equal({**vars(loaded), "noise": 0}, {**vars(model), "noise": 0})
    assert loaded.score(FRAME) == model.score(FRAME)


def test_classes_come_largest_first_with_each_persons_posterior():
    model, p, chances = fitted("classes")
    weights, own = chances(p, table("cost"))
    assert weights[0].mean() > 0.5 and model.names[2] == "time[class 2]"
    joint = weights * own[:, TOOK].reshape(2, PEOPLE, -1).prod(axis=2)
    posterior = model.posterior(FRAME)
    assert list(posterior.columns) == ["class 1", "class 2"] and list(posterior.index) == list(range(PEOPLE))
    np.testing.assert_allclose(posterior, (joint / joint.sum(axis=0)).T, atol=1e-10)


@pytest.mark.slow
def test_a_persons_coefficient_is_its_mean_given_their_choices():
    model, p, chances = fitted("normal")
    joint = chances(p, table("cost"))[1][:, TOOK].reshape(400, PEOPLE, -1).prod(axis=2)
    np.testing.assert_allclose(
        model.posterior(FRAME)["time"], (p[0] + p[2] * NORMALS) @ joint / joint.sum(axis=0), atol=0.05
    )


@pytest.mark.slow
def test_money_units_reach_the_plain_maximum():
    plain, money = choice.fit(study()), fitted("money")[0]
    assert money.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-12)
    value = plain.willingness_to_pay("time", "cost")
    assert (money.parameters["time"], money.standard_errors[0]) == pytest.approx(value, rel=1e-7)
    with pytest.raises(choice.FitError, match="'scale' tends to infinity"):
        choice.fit(study(), fixed={"cost": 1}, free_scale=True)


@pytest.mark.slow
def test_counts_without_a_panel_give_each_person_a_draw():
    counts = np.random.default_rng(0).integers(1, 9, TOOK.shape) * AVAILABLE
    data = choice.Data(study().features, counts, AVAILABLE, names=study().names)
    p = {"time": -1.0, "cost": -0.5, "sd[time]": 0.8}
    model = choice.fit(data, random={"time": "normal"}, draws=500, fixed=p)
    expected = special.xlogy(
        counts, mean_chances(normal_time, np.array(list(p.values())), table("cost"))
    ).sum()
    assert model.log_likelihood == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "law"),
    [(mdm.Uniform(0.0, 6.0), stats.uniform(0, 6)), (mdm.Weibull(2.0, 3.0), stats.weibull_min(2, 0, 3))],
)
def test_nests_take_noise_with_a_floor_or_a_ceiling(noise, law):
    model = fitted("nested logit")[0]
    model, p = dataclasses.replace(model, noise=noise), fitted("nested logit")[1]
    values = utilities(*p[:2], table("cost"))[:60]
    expected = reference.nested_probabilities(
        values, law, [[1, 0, 1], [0, 1, 0]], [p[2], 0.5], AVAILABLE[:60]
    )
    np.testing.assert_allclose(model.predict(study()[:60]), expected, atol=1e-9)


def test_a_nest_that_the_data_reject_is_held_at_1():
    with pytest.warns(UserWarning, match=r"'nest\[road\]' at 1"):
        model = choice.fit(study(), nests={"road": ["bus", "car"]})
    chances = softmax(utilities(*model.coefficients, table("cost")))
    assert model.fixed == ("nest[road]",)
    assert np.abs(np.einsum("nj,njk->k", TOOK - chances, study().features)).max() < 1e-6


@pytest.mark.slow
def test_classes_combine_with_nests_and_a_free_scale():
    options = {"classes": 2, "starts": 2, "nests": TRANSIT}
    plain, money = (
        choice.fit(study(), **options),
        choice.fit(study(), fixed={"cost": -1}, free_scale=True, **options),
    )
    assert money.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-10)
    p = np.array(list(plain.parameters.values()))
    joint = [
        np.log(nested_logit(np.r_[own, p[4]], table("cost"))[1][0, TOOK]).reshape(PEOPLE, -1).sum(axis=1)
        for own in (p[:2], p[2:4])
    ]
    assert plain.log_likelihood == pytest.approx(
        special.logsumexp(joint + special.log_softmax([[0], [p[5]]]), axis=0).sum()
    )


@pytest.mark.slow
def test_a_scale_that_tends_to_0_is_named():
    features, chosen, available = reference.simulate(stats.norm(0, [1.0, 1e-9, 1.0]), seed=3)
    with pytest.raises(choice.FitError, match=r"'scale\[1\]' tends to 0"):
        choice.fit(choice.Data(features, chosen, available), mdm.Normal(0.0, 1.0), learn_scales=True)


def test_another_number_of_cases_compiles_nothing(caplog):
    fitted("classes")[0].predict(FRAME)
    with jax.log_compiles():
        choice.fit(study()[:600], **KINDS["classes"][0]).predict(study()[:77])
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 2, "random": {"time": "normal"}}, "do not combine"),
        ({"nests": TRANSIT, "scale_by": ["time"]}, "nests do not combine"),
        ({"nests": {"all": ["bus", "car", "rail"]}}, "holds every alternative"),
        ({"nests": {"a": ["bus", "ship"]}}, "nests lists 'ship'"),
        ({"nests": {"a": ["bus", "car"], "b": ["car"]}}, "'car' 2 times"),
        ({"nests": TRANSIT, "fixed": {"nest[transit]": 2}}, "at most 1"),
        ({"scale_by": ["speed"]}, "scale_by names 'speed'"),
        ({"random": {"time": "triangular"}}, "expected one of"),
        ({"random": ["time"]}, "expected a dictionary"),
        ({"membership": ["age"]}, "needs classes"),
        ({"classes": 2, "membership": ["income"]}, "no trait 'income'"),
        ({"free_scale": True}, "needs a coefficient"),
    ],
)
def test_what_makes_no_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        choice.fit(study(), **options)


def test_a_member_of_the_panel_needs_one_weight_and_one_trait():
    weighted = choice.Data.from_long(
        FRAME.assign(w=FRAME.trip % 2 + 1), features=["time"], weights="w", **COLUMNS
    )
    with pytest.raises(ValueError, match="Case 1 has another weight"):
        choice.fit(weighted, classes=2)
    with pytest.raises(ValueError, match="has another trait"):
        choice.fit(
            choice.Data.from_long(FRAME, features=["time"], traits=["bags"], **COLUMNS),
            classes=2,
            membership=["bags"],
        )
