"""The content of a file, in each format that any release has written. Readers trust nothing in it."""

import math
from typing import Any

import jax
import numpy as np

from mdmjax.choice._data.design import Term
from mdmjax.choice._data.expressions import from_json
from mdmjax.choice._data.frames import Layout
from mdmjax.choice._labels import Label
from mdmjax.choice._models import options
from mdmjax.choice._models.fitted import ERROR_KINDS, Details, Fitted, Recipe
from mdmjax.choice._models.interface import Setting, Specification
from mdmjax.choice._models.random import CHUNK
from mdmjax.choice._models.structure import parameters_of
from mdmjax.choice._storage.noise import decode_noise, encode_noise, read_array
from mdmjax.marginals import Marginal

Json = Any
_LABEL = (str, int)
_SINCE_3 = ("correlated", "wtp_space", "posterior_draws")


def write(fitted: Fitted) -> tuple[int, dict[str, Json]]:
    """The format and the content. A model from an older file has nothing for format 3, and stays in 2."""
    specification, names, alternatives, noise = fitted.setting
    with jax.enable_x64(True):
        noise_node = encode_noise(noise)
    recipe, null = fitted.recipe, fitted.null_log_likelihood
    structure = specification._asdict() | {"membership": list(map(_term_node, specification.membership))}
    body = {
        "names": names,
        "alternatives": alternatives,
        "noise": noise_node,
        "structure": {
            key: value for key, value in structure.items() if fitted.details or key not in _SINCE_3
        },
        "terms": recipe and list(map(_term_node, recipe.terms)),
        "levels": recipe and recipe.levels,
        "layout": recipe and recipe.layout and recipe.layout._asdict(),
        "parameters": [parameter.name for parameter in parameters_of(fitted.setting)],
        "values": fitted.values.tolist(),
        "fixed": fitted.fixed,
        "log_likelihood": fitted.log_likelihood,
        "null_log_likelihood": None if math.isnan(null) else null,
        "observations": fitted.observations,
        "steps": fitted.steps,
        "covariances": {kind: matrix.tolist() for kind, matrix in fitted.covariances.items()},
    }
    if fitted.details is None:
        return 2, body
    details = fitted.details._asdict().items()
    return 3, body | {
        "details": {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in details}
    }


def read_format_1(body: Json, noise: Marginal | None) -> Fitted:
    learned = isinstance(body, dict) and body.get("scales") is not None
    setting = _setting(body, Specification(learn_scales=learned), noise)
    values = [_finite(body, "coefficients", (len(setting.names),))]
    values += [_finite(body, "scales", (len(setting.alternatives),))] if learned else []
    return _fitted(body, setting, None, np.concatenate(values), math.nan)


def read_format_2(body: Json, noise: Marginal | None, *later: Json) -> Fitted:
    node = _of_type(_of_type({"model": body}, "model", dict), "structure", dict)
    specification = Specification(
        _of_type(node, "learn_scales", bool),
        _of_type(node, "free_scale", bool),
        _labels(node, "scale_by", (str,)),
        tuple(
            (name, _labels({name: labels}, name, _LABEL))
            for name, labels in _pairs(node, "nests", (str,), (list,))
        ),
        _of_type(node, "classes", int),
        _terms(node, "membership"),
        _pairs(node, "random", (str,), (str,)),
        _of_type(node, "draws", int),
        _of_type(node, "seed", int),
        _of_type(node, "by_panel", bool),
        *later,
    )
    setting = _setting(body, specification, noise)
    names = tuple(parameter.name for parameter in parameters_of(setting))
    if _labels(body, "parameters", (str,)) != names or specification.seed < 0:
        raise ValueError("'parameters' are not those of its structure")
    null = (
        math.nan
        if body.get("null_log_likelihood") is None
        else float(_finite(body, "null_log_likelihood", ()))
    )
    return _fitted(body, setting, _recipe(body, setting), _finite(body, "values", (len(names),)), null)


def read_format_3(body: Json, noise: Marginal | None) -> Fitted:
    structure, node = (
        _of_type(_of_type({"model": body}, "model", dict), key, dict) for key in ("structure", "details")
    )
    fitted = read_format_2(
        body,
        noise,
        _labels(structure, "correlated", (str,)),
        _of_type(structure, "wtp_space", str, type(None)),
        _of_type(structure, "posterior_draws", int),
    )
    specification, names, *_ = fitted.setting
    classes, starts = specification.classes, None
    if classes > 1 and len(starts := _labels(node, "starts", (int,), distinct=False)) != 2:
        raise ValueError("'starts' is not a pair")
    if specification.posterior_draws % CHUNK:
        raise ValueError(f"'posterior_draws' is not a multiple of {CHUNK}")
    memberships = (classes - 1) * (1 + len(specification.membership))
    details = Details(
        _of_type(node, "people", int, type(None)),
        _of_type(node, "weighted", bool),
        float(_finite(node, "simulation_error", ())),
        _labels(node, "bounded", (str,)),
        starts,
        _finite(node, "class_shares", (classes, 1 + memberships)) if classes > 1 else None,
        _finite(node, "contrasts", (len(names),)),
    )
    return fitted._replace(details=details)


def _setting(body: Json, specification: Specification, noise: Marginal | None) -> Setting:
    if not isinstance(body, dict) or not isinstance(body.get("covariances"), dict):
        raise ValueError("it holds no model with covariances")
    names, alternatives = _labels(body, "names", (str,)), _labels(body, "alternatives", _LABEL)
    with jax.enable_x64(True):
        setting = Setting(specification, names, alternatives, decode_noise(body.get("noise"), noise))
    if not alternatives:
        raise ValueError("it has no alternatives")
    options.check(setting)
    return setting


def _fitted(
    body: dict[str, Json], setting: Setting, recipe: Recipe | None, values: np.ndarray, null: float
) -> Fitted:
    parameters, fixed = parameters_of(setting), _labels(body, "fixed", (str,))
    observations = float(_finite(body, "observations", ()))
    if not set(fixed) <= {parameter.name for parameter in parameters}:
        raise ValueError("'fixed' names a parameter that the model lacks")
    if observations <= 0:
        raise ValueError("'observations' must be positive")
    for parameter, value in zip(parameters, values, strict=True):
        if parameter.positive and not 0 < value <= parameter.upper:
            raise ValueError(f"the scale {parameter.name!r} is {value}")
    kinds = ERROR_KINDS if "clustered" in body["covariances"] else ERROR_KINDS[:2]
    covariances = {kind: _finite(body["covariances"], kind, (len(parameters),) * 2) for kind in kinds}
    value, steps = float(_finite(body, "log_likelihood", ())), int(_finite(body, "steps", ()))
    return Fitted(setting, recipe, values, fixed, value, null, observations, steps, covariances, None)


def _recipe(body: dict[str, Json], setting: Setting) -> Recipe | None:
    if body.get("terms") is None:
        return None
    terms = _terms(body, "terms")
    if tuple(term.name for term in terms) != setting.names:
        raise ValueError("'terms' are not those of its features")
    levels = tuple(
        (name, _labels({name: own}, name, _LABEL)) for name, own in _pairs(body, "levels", (str,), (list,))
    )
    return Recipe(
        terms, levels, None if body.get("layout") is None else _layout(_of_type(body, "layout", dict))
    )


def _layout(node: dict[str, Json]) -> Layout:
    def column(key: str) -> Label | None:
        return _of_type(node, key, *_LABEL, type(None))

    def by_label(part: dict[str, Json], key: str) -> Json:
        """A wide frame has a column for each alternative."""
        return None if part.get(key) is None else _pairs(part, key, _LABEL, _LABEL)

    wide, outcome = node.get("alternative") is None, _of_type(node, "outcome", str, type(None))
    if outcome not in (None, "choice", "counts", "shares"):
        raise ValueError(f"its outcome is {outcome!r}")
    return Layout(
        _labels(node, "case", _LABEL) if isinstance(node.get("case"), list) else column("case"),
        column("alternative"),
        _pairs(node, "codes", _LABEL, _LABEL),
        tuple((name, by_label({name: own}, name)) for name, own in _pairs(node, "features", (str,), (list,))),
        _labels(node, "per_case", (str,), distinct=False),
        column("outside"),
        by_label(node, "available") if wide else column("available"),
        column("weights"),
        column("panel"),
        column("size"),
        outcome,
        by_label(node, "outcomes") if wide and outcome != "choice" else column("outcomes"),
    )


def _term_node(term: Term) -> dict[str, Json]:
    return {"name": term.name, "value": term.value, "alternative": term.alternative}


def _terms(node: dict[str, Json], key: str) -> tuple[Term, ...]:
    entries = (_of_type({key: entry}, key, dict) for entry in _of_type(node, key, list))
    return tuple(
        Term(
            _of_type(entry, "name", str),
            from_json(entry.get("value")),
            _of_type(entry, "alternative", *_LABEL, type(None)),
        )
        for entry in entries
    )


def _of_type(node: dict[str, Json], key: str, *types: type) -> Json:
    if type(node.get(key)) not in types:
        raise ValueError(f"{key!r} is missing, or is not of the type {types[0].__name__}")
    return node.get(key)


def _pairs(
    node: dict[str, Json], key: str, first: tuple[type, ...], second: tuple[type, ...]
) -> tuple[Json, ...]:
    pairs = _of_type(node, key, list)
    if not all(
        type(pair) is list and len(pair) == 2 and type(pair[0]) in first and type(pair[1]) in second
        for pair in pairs
    ):
        raise ValueError(f"{key!r} is not a list of pairs")
    return tuple(map(tuple, pairs))


def _labels(
    node: dict[str, Json], key: str, types: tuple[type, ...], *, distinct: bool = True
) -> tuple[Json, ...]:
    labels = node.get(key)
    if not isinstance(labels, list) or any(type(label) not in types for label in labels):
        raise ValueError(f"{key!r} is not a list of labels")
    if distinct and len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{key!r} repeats a label")
    return tuple(labels)


def _finite(node: dict[str, Json], key: str, shape: tuple[int, ...]) -> np.ndarray:
    array = read_array(node, key)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{key!r} must hold finite numbers of shape {shape}")
    return array
