"""The saved-model file. docs/choice.md describes its format, which must stay readable for ever."""

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mdmjax.choice._labels import scale_names
from mdmjax.choice._noise_format import NoiseNeeded, decode_noise, encode_noise, read_array
from mdmjax.marginals import Marginal

ERROR_KINDS = ("classical", "robust", "clustered")
_FORMAT = "mdmjax.choice"
_VERSION = 1


def checksum(body: Any) -> str:
    """Of the content and not the bytes, so that changed indentation or line endings do no harm."""
    return hashlib.sha256(json.dumps(body, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write(path: str | os.PathLike, fields: dict[str, Any]) -> None:
    with jax.enable_x64(True):
        noise = encode_noise(fields["noise"])
    body = {
        "names": fields["names"],
        "alternatives": fields["alternatives"],
        "coefficients": fields["coefficients"].tolist(),
        "scales": None if fields["scales"] is None else fields["scales"].tolist(),
        "noise": noise,
        "fixed": fields["fixed"],
        "log_likelihood": fields["log_likelihood"],
        "observations": fields["observations"],
        "steps": fields["steps"],
        "covariances": {kind: matrix.tolist() for kind, matrix in fields["_covariances"].items()},
    }
    document = {"format": _FORMAT, "version": _VERSION, "sha256": checksum(body), "model": body}
    _replace(Path(os.path.realpath(path)), json.dumps(document, indent=1, allow_nan=False) + "\n")


def _replace(path: Path, text: str) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike, noise: Marginal | None) -> dict[str, Any]:
    """The fields of a `Model`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved choice model: it is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f'{path} is not a saved choice model: it lacks "format": "{_FORMAT}".')
    version = document.get("version")
    if type(version) is int and version > _VERSION:
        raise ValueError(f"{path} is in format {version}, newer than {_VERSION}. Upgrade mdmjax to read it.")
    try:
        if type(version) is not int or version != _VERSION:
            raise ValueError(f"its version is {version!r}")
        if document.get("sha256") != checksum(document.get("model")):
            raise ValueError("its checksum does not match its content")
        return _fields(document.get("model"), noise)
    except NoiseNeeded as error:
        raise ValueError(f"{path} {error}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {str(error).rstrip('.')}. Restore it, or fit again.") from None


def _fields(body: Any, noise: Marginal | None) -> dict[str, Any]:
    if not isinstance(body, dict) or not isinstance(body.get("covariances"), dict):
        raise ValueError("it holds no model with covariances")
    names, fixed = _labels(body, "names", (str,)), _labels(body, "fixed", (str,))
    alternatives = _labels(body, "alternatives", (str, int))
    scales = None if body.get("scales") is None else _finite(body, "scales", (len(alternatives),))
    parameters = names + (() if scales is None else scale_names(alternatives))
    observations = float(_finite(body, "observations", ()))
    kinds = ERROR_KINDS if "clustered" in body["covariances"] else ERROR_KINDS[:2]
    with jax.enable_x64(True):
        noise = decode_noise(body.get("noise"), noise)
    if not alternatives or noise.shape not in [(), (1,), (len(alternatives),)]:
        raise ValueError(f"its noise has shape {noise.shape}, for {len(alternatives)} alternatives")
    if not set(fixed) <= set(parameters):
        raise ValueError("'fixed' names a parameter that the model lacks")
    if observations <= 0 or (scales is not None and np.any(scales <= 0)):
        raise ValueError("'observations' and 'scales' must be positive")
    return {
        "names": names,
        "alternatives": alternatives,
        "coefficients": _finite(body, "coefficients", (len(names),)),
        "scales": scales,
        "noise": noise,
        "fixed": fixed,
        "log_likelihood": float(_finite(body, "log_likelihood", ())),
        "observations": observations,
        "steps": int(_finite(body, "steps", ())),
        "_covariances": {kind: _finite(body["covariances"], kind, (len(parameters),) * 2) for kind in kinds},
    }


def _labels(body: dict[str, Any], key: str, types: tuple[type, ...]) -> tuple[Any, ...]:
    labels = body.get(key)
    if not isinstance(labels, list) or any(type(label) not in types for label in labels):
        raise ValueError(f"{key!r} is not a list of labels")
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{key!r} repeats a label")
    return tuple(labels)


def _finite(body: dict[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    array = read_array(body, key)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{key!r} must hold finite numbers of shape {shape}")
    return array
