"""Noise as JSON, in terms of public families and mathematical operations.

Only `_encode` and `_clipped` know how compositions are stored in memory. If that changes, they change,
and the format does not.
"""

from typing import Any

import jax
import numpy as np

from mdmjax import marginals
from mdmjax.marginals import Marginal, as_marginal, concat
from mdmjax.marginals._contract import Clipped, Mixed, Negated, Point, Scaled, Shifted, astype, view

FAMILIES = {
    "Bernoulli": ("p",),
    "Beta": ("a", "b"),
    "Discrete": ("values", "probs"),
    "Empirical": ("samples",),
    "Exponential": ("scale",),
    "Gamma": ("shape", "scale"),
    "Gumbel": ("loc", "scale"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("mu", "sigma"),
    "Logistic": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "Pareto": ("shape", "scale"),
    "Pert": ("low", "mode", "high"),
    "Scarf": ("mean", "std"),
    "Triangular": ("low", "mode", "high"),
    "Uniform": ("low", "high"),
    "Weibull": ("shape", "scale"),
}
_LEVELS = np.array([0.01, 0.25, 0.5, 0.75, 0.99])


class NoiseNeeded(ValueError):
    """The file is sound, but the `noise` argument of `load` is missing or wrong."""


class _OwnFamily(Exception):
    pass


def encode_noise(noise: Marginal) -> dict[str, Any]:
    try:
        return _encode(noise)
    except _OwnFamily as family:
        return {"kind": "custom", "name": str(family), "quantiles": _plain(_quantiles(noise))}


def decode_noise(node: Any, given: Marginal | None) -> Marginal:
    """The noise that `node` describes. If it is `given`, it must be the same law."""
    custom = isinstance(node, dict) and node.get("kind") == "custom"
    saved = _array(node, "quantiles") if custom else None
    if given is None:
        if custom:
            raise NoiseNeeded(
                f"has noise of the user-defined family {node.get('name')!r}, which a file cannot hold. "
                "Pass the same noise again: choice.load(path, noise=...)."
            )
        return _decode(node)
    saved = _quantiles(_decode(node)) if saved is None else saved
    if not isinstance(given, Marginal):
        raise NoiseNeeded(f"cannot take {given!r} as its noise; expected a marginal.")
    given = astype(given, np.float64)
    found = _quantiles(given)
    if found.shape != saved.shape or not np.allclose(found, saved, rtol=0, atol=1e-6 * np.abs(saved).max()):
        raise NoiseNeeded(
            f"was fitted with other noise: its quantiles at {_LEVELS.tolist()} are {saved.tolist()}, "
            f"but those of the noise given are {found.tolist()}."
        )
    return given


def describe(noise: Marginal) -> str:
    """A short formula, such as `Normal(loc=0, scale=1)`."""
    try:
        return _formula(_encode(noise))
    except _OwnFamily as family:
        return f"from {family}"


def _formula(part: Any, entry: int | None = None) -> str:
    """An encoded law or array as text; with `entry`, only that entry of it."""
    match part:
        case {"kind": "select", "among": among, "index": int(index)}:
            return _formula(among[index])
        case {"kind": "select", "among": among, "index": index}:
            return _formula([_formula(among[k], j) for j, k in enumerate(index)])
        case {"kind": "add", "to": law, "shift": shift}:
            return f"({_formula(law, entry)} + {_formula(shift, entry)})"
        case {"kind": "multiply", "of": law, "factor": factor}:
            return f"{_formula(law, entry)} * {_formula(factor, entry)}"
        case {"kind": kind, **arguments}:
            return (
                f"{kind}({', '.join(f'{key}={_formula(value, entry)}' for key, value in arguments.items())})"
            )
        case list() if entry is not None:
            return _formula(part[entry])
        case list():
            return f"[{', '.join(map(_formula, part[:6]))}{', ...' if len(part) > 6 else ''}]"
    return f"{part:g}" if isinstance(part, float) else str(part)


def _quantiles(noise: Marginal) -> np.ndarray:
    return np.asarray(noise.quantile(_LEVELS[:, None]))


def _encode(noise: Marginal) -> dict[str, Any]:
    name = type(noise).__name__
    if name in FAMILIES and type(noise) is getattr(marginals, name):
        values = map(_plain, jax.tree.leaves(noise))
        return {"kind": name, **dict(zip(FAMILIES[name], values, strict=True))}
    match noise:
        case Point():
            return {"kind": "constant", "value": _plain(noise.value)}
        case Shifted():
            return {"kind": "add", "to": _encode(noise.base), "shift": _plain(noise.shift)}
        case Negated():
            return {"kind": "multiply", "of": _encode(noise.base), "factor": -1.0}
        case Scaled():
            return {"kind": "multiply", "of": _encode(noise.base), "factor": _plain(noise.factor)}
        case Clipped():
            ends = {
                key: _plain(end) for key, end in [("low", noise.low), ("high", noise.high)] if end is not None
            }
            return {"kind": "clip", "of": _encode(noise.base), **ends}
        case Mixed():
            parts = [_encode(part) for part in noise.parts]
            return {"kind": "select", "among": parts, "index": np.asarray(noise.kind).astype(int).tolist()}
    raise _OwnFamily(name)


def _decode(node: Any) -> Marginal:
    kind = node.get("kind") if isinstance(node, dict) else None
    if isinstance(kind, str) and kind in FAMILIES:
        return getattr(marginals, kind)(*(_array(node, key) for key in FAMILIES[kind]))
    match kind:
        case "constant":
            return as_marginal(_array(node, "value"))
        case "add":
            return _decode(node.get("to")) + _array(node, "shift")
        case "multiply":
            return _decode(node.get("of")) * _array(node, "factor")
        case "clip":
            return _clipped(node)
        case "select":
            return _selected(node)
    raise ValueError(f"its noise is of the unknown kind {kind!r}")


def _clipped(node: dict[str, Any]) -> Marginal:
    base = _decode(node.get("of"))
    low, high = (_array(node, key) if key in node else None for key in ("low", "high"))
    ends = [end for end in (low, high) if end is not None]
    if (
        view(base).has_atoms
        or not ends
        or any(end.shape != base.shape or np.any(end < ends[0]) for end in ends)
    ):
        raise ValueError("its noise clips something other than a continuous law to an interval")
    return Clipped(base, *jax.device_put((low, high)))


def _selected(node: dict[str, Any]) -> Marginal:
    among, index = node.get("among"), _array(node, "index")
    parts = [_decode(part) for part in among] if isinstance(among, list) else []
    if not np.isin(index, range(len(parts))).all() or any(part.shape != index.shape for part in parts):
        raise ValueError("its noise selects a part that it does not have")
    places = np.arange(index.size).reshape(index.shape)
    return concat(parts)[index.astype(int) * index.size + places]


def _plain(array: Any) -> Any:
    """Nested lists. JSON has no infinity, so that is a string."""
    numbers = np.asarray(array, float)
    return np.where(np.isinf(numbers), numbers.astype(str), numbers.astype(object)).tolist()


def _array(node: dict[str, Any], key: str) -> np.ndarray:
    array = read_array(node, key)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"its noise's {key!r} has the shape {array.shape}")
    return array


def read_array(node: dict[str, Any], key: str) -> np.ndarray:
    """The nested lists of numbers under `key`."""
    cells = np.array(node.get(key), dtype=object)
    if all(type(cell) in (int, float) or cell in ("inf", "-inf") for cell in cells.reshape(-1)):
        try:
            array = cells.astype(float)
        except OverflowError:
            raise ValueError(f"{key!r} holds a number that is too large") from None
        if not np.isnan(array).any():
            return array
    raise ValueError(f"{key!r} is missing, or is not a rectangular array of numbers")
