"""Whether one fitted model is a special case of another, as far as their specifications show."""

import math
import re
from collections.abc import Iterator

import numpy as np

from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.structure import parameters_of


def obstacles(restricted: Fitted, full: Fitted) -> Iterator[str]:
    """What keeps `full` from containing `restricted`."""
    small, large = restricted.setting.specification, full.setting.specification
    held, pinned = _held(restricted), _held(full)
    shapes = (
        np.asarray(one.setting.noise.quantile(np.linspace(0.05, 0.95, 7)[:, None]))
        for one in (restricted, full)
    )
    first, second = ((shape - shape.mean()) / shape.std() for shape in shapes)
    if not np.allclose(first, second, atol=1e-5):
        yield "their noises are of different families"
    for k, name in enumerate(restricted.setting.names):
        if held.get(name) != 0 and not _has_feature(full, restricted, k):
            yield f"full lacks restricted's feature {name!r}"
    parts = [
        {
            *(f"a {law} coefficient of {name!r}" for name, law in own.random),
            *(f"correlations of {name!r}" for name in own.correlated if len(own.correlated) > 1),
            *(f"the nest of {sorted(map(str, labels))}" for _, labels in own.nests if len(labels) > 1),
            *(f"scale_by {name!r}" for name in own.scale_by),
            *(f"the membership trait {term.name!r}" for term in own.membership),
            *(f"a class {number + 1}" for number in range(1, own.classes)),
            *(["learned scales"] if own.learn_scales else []),
        }
        for own in (small, large)
    ]
    yield from (f"full lacks {part}" for part in sorted(parts[0] - parts[1]))
    if (small.random or small.classes > 1) and small.by_panel != large.by_panel:
        yield "they differ in by_panel"
    if small.wtp_space != large.wtp_space and {small.wtp_space, large.wtp_space} & set(dict(small.random)):
        yield "they differ in wtp_space"
    own = {parameter.name for parameter in parameters_of(restricted.setting)}
    for parameter in parameters_of(full.setting):
        name = parameter.name if parameter.name in own else re.sub(r"\[class \d+\]$", "", parameter.name)
        # With a free scale, a held coefficient only sets the unit.
        value = pinned.get(parameter.name)
        if value is None or (
            large.free_scale and value != 0 and name.partition("[class ")[0] in full.setting.names
        ):
            continue
        if value != held.get(name, math.nan if name in own else parameter.null):
            yield f"full holds {parameter.name!r} at {value:g}, and restricted does not"


def _held(fitted: Fitted) -> dict[str, float]:
    """By the caller, and not by the end of a range."""
    names = set(fitted.fixed) - set(fitted.details.bounded if fitted.details else ())
    pairs = zip(parameters_of(fitted.setting), fitted.values, strict=True)
    return {parameter.name: value for parameter, value in pairs if parameter.name in names}


def _has_feature(full: Fitted, restricted: Fitted, k: int) -> bool:
    """Whether `full` has the same numbers under any name, or splits them by alternative or by level."""
    name, names = restricted.setting.names[k], full.setting.names
    if restricted.details is None or full.details is None:
        same = name in names
    else:
        same = np.isclose(full.details.contrasts, restricted.details.contrasts[k], rtol=1e-9).any()
    # Another base of the constants or levels spans the same utilities.
    stem = re.escape(re.sub(r"\[[^[]*\]$|=[^:=]*$", "", name))
    forms = [
        other
        for other in names
        if re.fullmatch(rf"{stem}(\[.*\]|=.*|:[^:]*=[^:]*)|[^:]*=[^:]*:{stem}", other)
    ]
    siblings = [other for other in restricted.setting.names if re.match(rf"{stem}[\[=]", other)]
    return bool(same) or (name not in names and len(forms) >= (len(siblings) if name in siblings else 2))
