"""The values at which `fixed` holds parameters, and the ranges in which `bounds` keeps them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.classes import for_each_class
from mdmjax.choice._models.interface import Setting
from mdmjax.choice._models.scales import scale_names
from mdmjax.choice._models.structure import parameters_of

Bounds = Mapping[str, tuple[float | None, float | None]]


class Restrictions(NamedTuple):
    """A fixed parameter has equal bounds."""

    lower: np.ndarray
    upper: np.ndarray
    mirrors: list[np.ndarray]  # groups of parameters that the search may negate together


def restrictions(setting: Setting, fixed: Mapping[str, float], bounds: Bounds) -> Restrictions:
    specification, parameters = setting.specification, parameters_of(setting)
    names = [parameter.name for parameter in parameters]
    lower = np.array([0 if parameter.positive else -np.inf for parameter in parameters], float)
    upper = np.array([parameter.upper for parameter in parameters])
    held = {scale_names(setting.alternatives)[0]: 1.0} if specification.learn_scales else {}
    # A nest of one alternative is no nest.
    held |= {specific_name("nest", name): 1.0 for name, labels in specification.nests if len(labels) < 2}

    def places(argument: str, name: str) -> list[int]:
        """A name without its class stands for every class."""
        forms = [name] if name in names else for_each_class((name,), specification.classes)
        if not (found := [k for k, own in enumerate(names) if own in forms]):
            raise ValueError(f"{argument} names {name!r}, but the parameters are {names}.")
        return found

    for name, ends in bounds.items():
        own = places("bounds", name)
        try:
            low, high = (
                float(limit if end is None else end)
                for end, limit in zip(ends, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds[{name!r}] is {ends!r}; expected (low, high), with None for no limit."
            ) from None
        lower[own], upper[own] = np.maximum(lower[own], low), np.minimum(upper[own], high)
        k = own[0]
        if not (-np.inf < upper[k] >= lower[k] < np.inf) or (parameters[k].positive and high <= 0):
            raise ValueError(f"bounds[{name!r}] is {ends!r}, which leaves that parameter no value.")
    for name, value in (held | dict(fixed)).items():
        own = places("fixed", name)
        if not np.isfinite(value) or (parameters[own[0]].positive and value <= 0):
            raise ValueError(f"fixed[{name!r}] is {value}; it must be finite, and positive for a scale.")
        if not (low := lower[own].max()) <= value <= (high := upper[own].min()):
            raise ValueError(f"fixed[{name!r}] is {value}; it must be at least {low:g} and at most {high:g}.")
        lower[own] = upper[own] = value

    mirrors = []
    for sign in dict.fromkeys(parameter.sign for parameter in parameters if parameter.sign):
        first, *rest = group = np.flatnonzero([parameter.sign == sign for parameter in parameters])
        if lower[first] == upper[first]:
            continue
        if upper[first] < 0:
            raise ValueError(f"bounds keeps {names[first]!r} below 0, but it is reported as positive.")
        # At 0 the gradient vanishes, so a bound there would trap the search. It passes through instead.
        if lower[first] <= 0 and np.array_equal(lower[rest], -upper[rest]):
            lower[first] = -upper[first]
            mirrors.append(group)
        else:
            lower[first] = max(lower[first], 0)
    return Restrictions(lower, upper, mirrors)
