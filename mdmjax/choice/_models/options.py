"""Which options of `fit` make a model, and which do not go together."""

from collections import Counter

import numpy as np

from mdmjax.choice._labels import forms_of
from mdmjax.choice._models.interface import Setting
from mdmjax.choice._models.random import HALF_WIDTHS, MAX_DRAWS
from mdmjax.choice._models.structure import parameters_of
from mdmjax.marginals._contract import view

MAX_CLASSES = 100


def check(setting: Setting) -> None:
    """Raise unless the specification is one that can be fitted, saved and asked."""
    specification, names, alternatives, noise = setting
    if noise.shape not in [(), (1,), (len(alternatives),)]:
        raise ValueError(
            f"noise has shape {noise.shape}; fit takes () or ({len(alternatives)},), a law for each "
            "alternative. For noise that varies between cases, train through choice.log_probabilities."
        )
    for name in specification.scale_by:
        if not forms_of(name, names, alternatives).any():
            raise ValueError(f"scale_by names {name!r}, but the features are {list(names)}.")
    _check_tastes(setting)
    _check_nests(setting)
    for name, count in Counter(parameter.name for parameter in parameters_of(setting)).items():
        if count > 1:
            raise ValueError(f"Two parameters would be named {name!r}; rename that feature, or list it once.")


def _check_tastes(setting: Setting) -> None:
    specification = setting.specification
    for name, law in specification.random:
        if name not in setting.names:
            raise ValueError(f"random names {name!r}, but the features are {list(setting.names)}.")
        if law not in HALF_WIDTHS:
            raise ValueError(f"random[{name!r}] is {law!r}; expected one of {tuple(HALF_WIDTHS)}.")
    laws = dict(specification.random)
    for name in specification.correlated:
        if laws.get(name) not in ("normal", "lognormal"):
            raise ValueError(
                f"correlated includes {name!r}, which is {laws.get(name, 'not random')}; list only features "
                "whose coefficients are normal or lognormal."
            )
    if specification.wtp_space not in (None, *setting.names):
        raise ValueError(
            f"wtp_space is {specification.wtp_space!r}, but the features are {list(setting.names)}."
        )
    if specification.wtp_space is not None and specification.free_scale:
        raise ValueError("wtp_space and free_scale do not combine: the price's coefficient is the scale.")
    if specification.random and not 2 <= specification.draws <= MAX_DRAWS:
        raise ValueError(f"draws = {specification.draws}, but it must be from 2 to {MAX_DRAWS:,}.")
    if specification.posterior_draws not in range(MAX_DRAWS + 1 if specification.random else 1):
        raise ValueError(f"{specification.posterior_draws} is no number of draws for this model.")
    if not 1 <= specification.classes <= MAX_CLASSES:
        raise ValueError(f"classes = {specification.classes}, but it must be from 1 to {MAX_CLASSES}.")
    if specification.random and specification.classes > 1:
        raise ValueError("classes and random do not combine: each describes how tastes vary. Choose one.")
    if specification.membership and specification.classes == 1:
        raise ValueError("membership says who belongs to which class; it needs classes=2 or more.")


def _check_nests(setting: Setting) -> None:
    specification, _, alternatives, noise = setting
    if not specification.nests:
        return
    if specification.learn_scales or specification.scale_by or np.prod(noise.shape) > 1:
        raise ValueError(
            "nests do not combine with learn_scales, scale_by or a noise for each alternative: a nest shares "
            "its alternatives' noise, so they must all have the same."
        )
    if view(noise).has_atoms:
        raise ValueError("nests need continuous noise, but this noise has atoms.")
    placed = Counter(str(label) for _, labels in specification.nests for label in labels)
    for label, count in placed.items():
        if label not in map(str, alternatives):
            raise ValueError(f"nests lists {label!r}, but the alternatives are {list(alternatives)}.")
        if count > 1:
            raise ValueError(
                f"nests lists {label!r} {count} times; an alternative belongs to one nest at most."
            )
    for name, labels in specification.nests:
        if len(labels) == len(alternatives):
            raise ValueError(
                f"The nest {name!r} holds every alternative, so its scale is that of the utilities."
            )
