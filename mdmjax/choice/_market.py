"""A fitted model's parameters, lined up with the features and alternatives of some data."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from mdmjax.choice._data import Data
from mdmjax.choice._kernel import has_edges
from mdmjax.choice._labels import CONSTANT, specific_name
from mdmjax.marginals import Marginal

if TYPE_CHECKING:
    from mdmjax.choice._model import Model


class Market(eqx.Module):
    features: Any
    available: Any
    weights: Any
    choices: Any  # how many each case holds: 1, or the sum of its counts
    coefficients: np.ndarray
    constants: np.ndarray
    noise: Marginal
    positions: np.ndarray | None  # of the data's alternatives among the model's, if their noises differ
    scales: np.ndarray | None
    edges: bool = eqx.field(static=True)


def market_for(model: "Model", data: Data) -> Market:
    if not isinstance(data, Data):
        raise ValueError(f"data is a {type(data).__name__}; wrap it in choice.Data, or use Data.from_long.")
    known = dict(zip(model.names, model.coefficients, strict=True))
    labels = [str(label) for label in model.alternatives]
    new = [str(label) for label in data.alternatives if str(label) not in labels]
    gone = set(labels) - set(map(str, data.alternatives))

    # Constants need no column, so it does not matter which alternative the new data took as its base.
    constants = [specific_name(CONSTANT, label) for label in data.alternatives]
    for name in model.names:
        if name not in data.names and name not in constants and not any(_owns(a, name) for a in gone):
            raise ValueError(
                f"The model needs the feature {name!r}, but the data has {list(data.names)}. Build it "
                "with the same names, and the same base=, as for the fit."
            )
    for name in data.names:
        if name not in known and name not in constants and any(_owns(label, name) for label in new):
            raise ValueError(f"The model has no coefficient {name!r}: that alternative is new to it.")

    positions = None
    if model.scales is not None or model.noise.shape not in [(), (1,)]:
        if new:
            raise ValueError(
                f"Alternative {new[0]!r} is new, and the model has no noise for it. Instead, pass "
                "its utility and noise, with the others', to choice.probabilities."
            )
        positions = np.array([labels.index(str(label)) for label in data.alternatives])
    with jax.enable_x64(True):
        edges = has_edges(model.noise)
    return Market(
        data.features,
        data.available,
        data.weights,
        1.0 if data.chosen is None or data.chosen.ndim == 1 else data.chosen.sum(axis=1),
        np.array([known.get(name, 0.0) for name in data.names]),
        np.array([0.0 if name in data.names else known.get(name, 0.0) for name in constants]),
        model.noise,
        positions,
        model.scales,
        edges,
    )


def _owns(alternative: str, name: str) -> bool:
    return name.endswith(specific_name("", alternative))
