"""Files in formats 2 and 3 keep their meaning, and nothing in one is run."""

import copy
import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from mdmjax import choice

from . import reference
from .test_storage import VALUES, load_or_refuse, places

# Written once. Never regenerate them: they stand for the files that users hold.
CLASSES, RANDOM = (Path(__file__).parent / f"model_format_2{end}.json" for end in ("", "_random"))
CORRELATED, SHARES = (Path(__file__).parent / f"model_format_3{end}.json" for end in ("", "_classes"))
TIME, COST = np.array([1.0, 2.0, 0.5]), np.array([1.5, 0.7, 2.0])


def signed(model, version=2):
    digest = hashlib.sha256(json.dumps(model, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
    return json.dumps({"format": "mdmjax.choice", "version": version, "sha256": digest, "model": model})


def stored(path):
    body = json.loads(path.read_text())["model"]
    return body, dict(zip(body["parameters"], body["values"], strict=True))


@pytest.mark.parametrize("path", [CLASSES, RANDOM, CORRELATED, SHARES])
def test_a_file_opens_whole_and_is_saved_again_as_it_was(path, tmp_path):
    model, (body, parameters) = choice.load(path), stored(path)
    assert model.parameters == parameters and model.null_log_likelihood == body["null_log_likelihood"]
    np.testing.assert_array_equal(model.covariance("clustered"), body["covariances"]["clustered"])
    model.save(tmp_path / "again.json")
    assert stored(tmp_path / "again.json")[0] == body


def test_classes_nests_a_free_scale_and_a_formula_keep_their_meaning():
    p = stored(CLASSES)[1]
    frame = pd.DataFrame({"trip": 0, "mode": ["bus", "car", "rail"], "time": TIME, "cost": COST})
    frame = frame.assign(first=1, age=40.0, open=True)

    def of_class(label):
        def b(name):
            return p[f"{name}[{label}]"]

        values = (
            b("constant[car]") * np.eye(3)[1] + b("log(time)") * np.log(TIME) + (b("cost:first=1") - 1) * COST
        )
        values, nest = values / b("scale"), p["nest[transit]"]
        transit, car = special.softmax([nest * special.logsumexp(values[::2] / nest), values[1]])
        return np.insert(transit * special.softmax(values[::2] / nest), 1, car)

    second = special.expit(p["membership[class 2]"] + 40 * p["membership:age[class 2]"])
    expected = (1 - second) * of_class("class 1") + second * of_class("class 2")
    np.testing.assert_allclose(choice.load(CLASSES).predict(frame)[0], expected)


@pytest.mark.slow
def test_draws_scales_and_a_wide_layout_keep_their_meaning():
    p, model = stored(RANDOM)[1], choice.load(RANDOM)
    frame = pd.DataFrame([np.r_[TIME, COST, 2, 7]], columns=[*"abcdef", "took", "person"])
    # The first four Sobol points in one dimension, moved by half a cell.
    points = np.array([0, 0.5, 0.75, 0.25]) + 1 / 8
    law = stats.logistic(0, np.sqrt(1 + p["spread[cost]"] ** 2 * (COST - COST.mean()) ** 2))

    def chances(shift):
        times = p["time"] * np.exp(p["sd[log time]"] * stats.norm.ppf((points + shift) % 1))
        return reference.probabilities(np.outer(times, TIME) + p["cost"] * COST, law).mean(axis=0)

    np.testing.assert_allclose(model.predict(frame)[0], chances(0))
    assert model.score(frame) == pytest.approx(np.log(chances(0.5118216247002567)[2]))


@pytest.mark.slow
def test_correlations_and_willingness_to_pay_space_keep_their_meaning():
    p, model = stored(CORRELATED)[1], choice.load(CORRELATED)
    frame = pd.DataFrame(
        {"trip": 0, "mode": ["bus", "car", "rail"], "time": TIME, "cost": COST, "open": True}
    )
    a, b, c = stats.norm.ppf(stats.qmc.Sobol(3, scramble=False).random(512) + 1 / 1024).T[..., None]
    price = p["cost"] * np.exp(p["chol[log cost, time]"] * a + p["chol[log cost, log cost]"] * b)
    car = p["constant[car]"] + p["sd[constant[car]]"] * np.sqrt(3) * (2 * stats.norm.cdf(c) - 1)
    worth = (p["time"] + p["chol[time, time]"] * a) * TIME + car * [0, 1, 0]
    np.testing.assert_allclose(
        model.predict(frame)[0], special.softmax(price * (COST - worth), axis=1).mean(axis=0)
    )
    assert model.simulation_error == stored(CORRELATED)[0]["details"]["simulation_error"]


def test_the_classes_shares_are_known_from_format_3_on():
    body, p = stored(SHARES)
    ratios = [-p[f"time[class {k}]"] / p[f"cost[class {k}]"] for k in (1, 2)]
    expected = np.array(body["details"]["class_shares"])[:, 0] @ ratios
    assert choice.load(SHARES).willingness_to_pay("time", "cost").value == pytest.approx(expected)
    with pytest.raises(ValueError, match="does not hold the classes' shares"):
        choice.load(CLASSES).willingness_to_pay("log(time)", "cost")


@pytest.mark.parametrize(
    "value", [["eval", "1"], ["load", ["column", "time"]], "__import__('os')", ["log"], ["number", "1"]]
)
def test_a_term_outside_the_fixed_list_is_refused(value, tmp_path):
    body = stored(CLASSES)[0]
    body["terms"][1]["value"] = value
    (tmp_path / "model.json").write_text(signed(body))
    with pytest.raises(ValueError, match="not a column, a number or a known function"):
        choice.load(tmp_path / "model.json")


BODIES = [stored(path)[0] for path in (CLASSES, RANDOM, CORRELATED, SHARES)]
EDITS = [(body, place) for body in BODIES for place in places(body) if place[0] != "covariances"]


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(edit=st.sampled_from(range(len(EDITS))), value=VALUES, delete=st.booleans())
@pytest.mark.slow
def test_any_edit_with_a_valid_checksum_loads_or_is_refused(tmp_path_factory, edit, value, delete):
    parent = body = copy.deepcopy(EDITS[edit][0])
    *path, last = EDITS[edit][1]
    for key in path:
        parent = parent[key]
    parent[last] = value
    if delete:
        del parent[last]
    model = load_or_refuse(signed(body, 2 + ("details" in EDITS[edit][0])).encode(), tmp_path_factory)
    assert model is None or "log-likelihood" in str(model)
