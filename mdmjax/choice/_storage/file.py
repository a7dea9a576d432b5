"""The saved-model file. docs/choice-files.md describes its format, which must stay readable for ever."""

import hashlib
import json
import os
import secrets
from pathlib import Path

from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._storage import formats
from mdmjax.choice._storage.noise import NoiseNeeded
from mdmjax.marginals import Marginal

_FORMAT = "mdmjax.choice"
_READERS = {1: formats.read_format_1, 2: formats.read_format_2, 3: formats.read_format_3}
_VERSION = max(_READERS)


def checksum(body: object) -> str:
    """Of the content and not the bytes, so that changed indentation or line endings do no harm."""
    return hashlib.sha256(json.dumps(body, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write(path: str | os.PathLike, fitted: Fitted) -> None:
    version, body = formats.write(fitted)
    document = {"format": _FORMAT, "version": version, "sha256": checksum(body), "model": body}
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


def read(path: str | os.PathLike, noise: Marginal | None) -> Fitted:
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
        if type(version) is not int or version not in _READERS:
            raise ValueError(f"its version is {version!r}")
        if document.get("sha256") != checksum(document.get("model")):
            raise ValueError("its checksum does not match its content")
        return _READERS[version](document.get("model"), noise)
    except NoiseNeeded as error:
        raise ValueError(f"{path} {error}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {str(error).rstrip('.')}. Restore it, or fit again.") from None
