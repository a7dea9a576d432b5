import copy
import dataclasses
import hashlib
import inspect
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mdmjax as mdm
from mdmjax import choice
from mdmjax.choice._storage.noise import FAMILIES

from . import reference

# Written once. Never regenerate it: it stands for the files that users hold.
FORMAT_1 = Path(__file__).parent / "model_format_1.json"
DOCUMENT = json.loads(FORMAT_1.read_text())
LEVELS = np.array([0.03, 0.3, 0.6, 0.97])[:, None]


class Rayleigh(mdm.Marginal):
    scale: jax.Array

    def mean(self):
        return self.scale * np.sqrt(np.pi / 2)

    def sf(self, t):
        return jnp.exp(-((jnp.maximum(t, 0) / self.scale) ** 2) / 2)

    def quantile(self, p):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-p))

    def stop_loss(self, t):
        return self.mean() * jax.lax.erfc(jnp.maximum(t, 0) / self.scale / np.sqrt(2)) + jnp.maximum(-t, 0)


def signed(model):
    """A file around `model`, with the checksum that the documentation specifies."""
    digest = hashlib.sha256(json.dumps(model, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
    return json.dumps({**DOCUMENT, "sha256": digest, "model": model})


def test_a_format_1_file_keeps_its_meaning():
    model = choice.load(FORMAT_1)
    assert model.names == ("price", "quality") and model.alternatives == ("bus", "car", 7, "stay")
    assert model.fixed == ("scale[bus]", "scale[stay]")
    assert model.coefficients.tolist() == [-0.9538481761160371, 0.5086011932761584]
    assert model.scales.tolist() == [1.0, 0.9897945648831631, 0.923921057191738, 1.0]
    assert (model.log_likelihood, model.bic) == pytest.approx((-3004.6076714779656, 6041.240813226532))
    np.testing.assert_allclose(model.standard_errors, [0.07414605706, 0.07697762242])
    np.testing.assert_allclose(model.robust_standard_errors, [0.07443894343, 0.07706705170])
    np.testing.assert_allclose(model.clustered_standard_errors, [0.07472378709, 0.07649888496])
    assert "[(Exponential(scale=2) * -1 + 1), clip(of=Normal(loc=0.5, scale=1.5), low=0), Log" in str(model)
    # Bus: 1 - Exponential(2). Car: Normal(0.5, 1.5) clipped at 0. Then Logistic(0, 1), and the constant -9.
    features = np.array([[[0.2, 1.0], [0.5, 0.3], [0.1, -0.4], [0.0, 0.0]]])
    scales = model.scales

    class Law:
        def sf(t):
            t = t[0] / scales
            car = 1.0 if t[1] < 0 else stats.norm.sf(t[1], 0.5, 1.5)
            return np.array([[stats.expon.cdf(1 - t[0], 0, 2), car, stats.logistic.sf(t[2]), t[3] < -9]])

    data = choice.Data(features, names=model.names, alternatives=model.alternatives)
    np.testing.assert_allclose(
        model.predict(data), reference.probabilities(features @ model.coefficients, Law)
    )


@pytest.mark.slow
def test_a_loaded_model_is_the_saved_one_to_the_bit(logit, logit_data, scaled, tmp_path):
    for model in (scaled, logit):
        model.save(tmp_path / "model.json")
        with jax.enable_x64(False):
            loaded = choice.load(str(tmp_path / "model.json"))
        np.testing.assert_equal({**vars(loaded), "noise": 0}, {**vars(model), "noise": 0})
        assert loaded.summary("robust") == model.summary("robust")
    np.testing.assert_array_equal(loaded.predict(logit_data), logit.predict(logit_data))
    assert os.listdir(tmp_path) == ["model.json"]


def test_every_public_family_survives(logit, tmp_path):
    public = {name: getattr(mdm.marginals, name) for name in mdm.marginals.__all__}
    families = {name for name, c in public.items() if inspect.isclass(c) and issubclass(c, mdm.Marginal)}
    assert families - {"Marginal"} == set(FAMILIES)
    special = {
        "Bernoulli": [0.3],
        "Discrete": [[1.0, 2.0, np.inf], [0.4, 0.6, 0.0]],
        "Empirical": [[1.0, 3.0]],
    }
    for name, keys in FAMILIES.items():
        noise = public[name](**dict(zip(keys, special.get(name, [1.1, 2.2, 3.3]), strict=False)))
        dataclasses.replace(logit, noise=noise).save(tmp_path / "model.json")
        loaded = choice.load(tmp_path / "model.json").noise
        assert type(loaded) is type(noise)
        np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(c))) for c in (loaded, noise)))


COMPOSITIONS = {
    "either sign": lambda: np.array([1.0, -2.0, 0.0]) * mdm.Gumbel(0.5, 1.0) + 1,
    "clipped twice": lambda: (2 - mdm.Exponential(np.array([1.0, 2.0, 3.0])).positive_part()).positive_part(),
    "clipped of either sign": lambda: mdm.Laplace(0.0, 1.0).positive_part() * np.array([1.0, -1.0, 2.0]),
    "joined and indexed": lambda: mdm.concat([mdm.Bernoulli(0.5), -mdm.Pareto(3.0, 1.0), 4.0])[[1, 2, 0]],
    "one of a join": lambda: mdm.concat([mdm.Uniform(0.0, 1.0), mdm.Exponential(2.0)])[1],
}


@pytest.mark.parametrize("name", COMPOSITIONS)
@pytest.mark.slow
def test_compositions_survive(logit, name, tmp_path):
    noise = COMPOSITIONS[name]()
    dataclasses.replace(logit, noise=noise).save(tmp_path / "model.json")
    loaded = choice.load(tmp_path / "model.json").noise
    assert loaded.shape == noise.shape
    np.testing.assert_allclose(loaded.quantile(LEVELS), noise.quantile(LEVELS), rtol=1e-14)


@pytest.mark.slow
def test_a_family_of_your_own_is_fitted_and_passed_again_on_loading(tmp_path):
    arrays, path = reference.simulate(stats.rayleigh(0, 3), cases=300), tmp_path / "model.json"
    model = choice.fit(choice.Data(*arrays), Rayleigh(3.0))
    expected = reference.log_likelihoods(model.coefficients, *arrays, stats.rayleigh(0, 3)).sum()
    assert model.log_likelihood == pytest.approx(expected) and "Rayleigh" in str(model)
    model.save(path)
    assert choice.load(path, noise=Rayleigh(3.0)).noise.scale == 3
    with pytest.raises(ValueError, match=r"user-defined family 'Rayleigh'.*noise=\.\.\."):
        choice.load(path)
    with pytest.raises(ValueError, match="fitted with other noise"):
        choice.load(path, noise=Rayleigh(2.0))


@pytest.mark.slow
def test_a_failed_save_leaves_the_old_file(logit, scaled, tmp_path, monkeypatch):
    logit.save(tmp_path / "model.json")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        scaled.save(tmp_path / "model.json")
    assert choice.load(tmp_path / "model.json").log_likelihood == logit.log_likelihood
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not JSON"),
        (FORMAT_1.read_text()[:-40], "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[1, 2]", "not a saved choice model"),
        (json.dumps({**DOCUMENT, "version": 4}), "format 4, newer than 3. Upgrade"),
        (json.dumps({**DOCUMENT, "model": {**DOCUMENT["model"], "steps": 99}}), "damaged: its checksum"),
        (signed({**DOCUMENT["model"], "coefficients": [1.0]}), "damaged: 'coefficients'"),
        (
            signed({**DOCUMENT["model"], "noise": {"kind": "concat"}}),
            "damaged: its noise is of the unknown kind",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files_are_refused(text, message, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        choice.load(tmp_path / "model.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_still_loads(encoding, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(DOCUMENT, indent=4), encoding, newline="\r\n")
    assert str(choice.load(tmp_path / "model.json")) == str(choice.load(FORMAT_1))


def load_or_refuse(content, folder):
    path = folder.getbasetemp() / "fuzzed.json"
    path.write_bytes(content)
    try:
        return choice.load(path)
    except ValueError as error:
        assert str(error).startswith(f"{path} ")
        return None


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(start=st.integers(0, FORMAT_1.stat().st_size), cut=st.integers(0, 9), patch=st.binary(max_size=4))
def test_damaged_bytes_never_load_as_another_model(tmp_path_factory, start, cut, patch):
    content = FORMAT_1.read_bytes()
    model = load_or_refuse(content[:start] + patch + content[start + cut :], tmp_path_factory)
    assert model is None or str(model) == str(choice.load(FORMAT_1))


def places(node, path=()):
    keys = node if isinstance(node, dict) else range(min(len(node), 4)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(*path, key), *places(node[key], (*path, key))]]


WORDS = st.sampled_from([*FAMILIES, "inf", "-inf", "constant", "add", "multiply", "clip", "select", "custom"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text(max_size=3) | WORDS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["kind", "of"]), inner),
    max_leaves=5,
)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(place=st.sampled_from(places(DOCUMENT["model"])), value=VALUES, delete=st.booleans())
@pytest.mark.slow
def test_any_edit_with_a_valid_checksum_loads_or_is_refused(tmp_path_factory, place, value, delete):
    parent = body = copy.deepcopy(DOCUMENT["model"])
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    if delete:
        del parent[place[-1]]
    model = load_or_refuse(signed(body).encode(), tmp_path_factory)
    assert model is None or "log-likelihood" in str(model)
