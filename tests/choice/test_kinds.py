"""Each kind of model against the same model written in NumPy and SciPy."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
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


def willingness(p, costs):
    return 1.0, softmax(utilities(-p[0] * p[1], p[1], costs))[None]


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
    "willingness": ({"wtp_space": "cost"}, willingness),
    "normal": ({"random": {"time": "normal"}}, normal_time),
    "lognormal": ({"random": {"time": "lognormal"}}, lognormal_time),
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


def test_willingness_to_pay_has_a_value_in_each_class_and_their_mean():
    model, p, _ = fitted("classes")

    def mean(p):
        second = special.expit(p[4] + p[5] * AGE).mean()
        return -(1 - second) * p[0] / p[1] - second * p[2] / p[3]

    found, slopes = model.willingness_to_pay("time", "cost"), reference.differences(mean, p, 1e-6)
    assert found == pytest.approx((mean(p), np.sqrt(slopes @ model.covariance() @ slopes)))
    assert [own.value for own in found.by_class.values()] == pytest.approx([-p[0] / p[1], -p[2] / p[3]])
    assert found.by_class["class 2"] == pytest.approx(
        model.willingness_to_pay("time[class 2]", "cost[class 2]")
    )
    assert found.quantile([0.1, 0.9]).value == pytest.approx(sorted([-p[0] / p[1], -p[2] / p[3]]))


def test_the_summary_names_the_model_and_gives_people_shares_and_starts():
    model, p, _ = fitted("classes")
    second = special.expit(p[4] + p[5] * AGE).mean()
    for part in (
        "latent class logit",
        "900 choices by 150 people",
        f"{1 - second:.1%}, {second:.1%}",
        "2 of 2 starts",
    ):
        assert part in model.summary()
    assert "nested logit" in fitted("nested logit")[0].summary()


def test_a_new_alternative_takes_its_constant_and_its_nest(tmp_path):
    model, p, _ = fitted("nested logit")
    trip = FRAME[FRAME.trip == 1]
    trip = pd.concat([trip, trip[:1].assign(mode="tram", time=1.0, cost=2.0)])
    values = p[0] * trip.time.to_numpy() + p[1] * trip.cost.to_numpy() + [0, 0, 0, 0.4]
    inner = values[[0, 2, 3]] / p[2]
    transit, car = special.softmax([p[2] * special.logsumexp(inner), values[1]])
    model.with_alternative("tram", constant=0.4, nest="transit").save(tmp_path / "model.json")
    found = choice.load(tmp_path / "model.json").predict(trip)[0]
    np.testing.assert_allclose(found, np.insert(transit * special.softmax(inner), 1, car))
    with pytest.raises(ValueError, match="nests are"):
        model.with_alternative("tram", nest="road")
    with pytest.raises(ValueError, match="already has"):
        model.with_alternative("bus")


def test_models_of_other_kinds_are_not_nested():
    plain, nests, two = choice.fit(study()), fitted("nested logit")[0], fitted("classes")[0]
    assert choice.likelihood_ratio(plain, nests).degrees == 1
    with pytest.raises(ValueError, match="not nested: full lacks the nest"):
        choice.likelihood_ratio(nests, two)
    with pytest.raises(ValueError, match="not nested: their noises"):
        choice.likelihood_ratio(dataclasses.replace(plain, noise=mdm.Normal(0.0, 1.0)), nests)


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
        ({"random": {"time": "cauchy"}}, "expected one of"),
        ({"correlated": True}, "name them with random="),
        ({"random": {"time": "normal"}, "correlated": ["time", "cost"]}, "'cost', which is not random"),
        ({"random": {"time": "normal", "cost": "uniform"}, "correlated": True}, "'cost', which is uniform"),
        ({"wtp_space": "fare"}, "wtp_space is 'fare'"),
        ({"wtp_space": "cost", "free_scale": True}, "do not combine"),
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
