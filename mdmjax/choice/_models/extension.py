"""A fitted model with one more alternative, whose own parameters the caller states."""

from collections.abc import Mapping

import numpy as np

from mdmjax._numerics.arguments import FINITE, POSITIVE, checked
from mdmjax._numerics.arrays import Numbers
from mdmjax.choice._data.design import Term, guessed_term
from mdmjax.choice._data.expressions import ONE
from mdmjax.choice._labels import CONSTANT, Label, specific_name
from mdmjax.choice._models import options
from mdmjax.choice._models.classes import for_each_class
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.structure import parameters_of


def with_alternative(fitted: Fitted, label: Label, nest: str | None, given: Mapping[str, Numbers]) -> Fitted:
    """`given` has the constant, and each coefficient or scale that other alternatives have of their own."""
    (specification, names, alternatives, noise), recipe = fitted.setting, fitted.recipe
    if str(label) in map(str, alternatives):
        raise ValueError(f"The model already has the alternative {label!r}.")
    if noise.shape not in [(), (1,)]:
        raise ValueError("The model has a noise for each alternative, and none for a new one.")
    if nest is not None and nest not in dict(specification.nests):
        raise ValueError(f"nest is {nest!r}, but the model's nests are {list(dict(specification.nests))}.")
    own = recipe.terms if recipe else [guessed_term(name, alternatives) for name in names]
    stems = {CONSTANT: ONE} | {term.stem: term.value for term in own if term.alternative is not None}
    if set(given) != (needed := {*stems, *(["scale"] if specification.learn_scales else [])}):
        raise ValueError(
            f"specific must give {label!r} a value for each of {sorted(needed - {CONSTANT})}, as the other "
            f"alternatives have, but it has {sorted(set(given) - {CONSTANT})}."
        )
    terms = tuple(Term(specific_name(stem, label), value, label) for stem, value in stems.items())
    nests = tuple(
        (name, (*labels, label) if name == nest else labels) for name, labels in specification.nests
    )
    setting = fitted.setting._replace(
        specification=specification._replace(nests=nests),
        names=(*names, *(term.name for term in terms)),
        alternatives=(*alternatives, label),
    )
    options.check(setting)
    added: dict[str, float] = {}
    for stem, value in given.items():
        forms = for_each_class((specific_name(stem, label),), specification.classes if stem in stems else 1)
        if np.shape(value) not in [(), (len(forms),)]:
            raise ValueError(f"{stem} is {value!r}; expected one number, or one for each class.")
        added |= zip(
            forms,
            np.broadcast_to(checked(stem, value, FINITE if stem in stems else POSITIVE), len(forms)),
            strict=True,
        )
    old, new = ([parameter.name for parameter in parameters_of(one)] for one in (fitted.setting, setting))
    kept = np.equal.outer(new, old).astype(float)
    if recipe is not None:
        # A wide layout has no columns for the new alternative.
        layout = recipe.layout if recipe.layout and recipe.layout.alternative is not None else None
        recipe = recipe._replace(terms=(*recipe.terms, *terms), layout=layout)
    return fitted._replace(
        setting=setting,
        recipe=recipe,
        values=kept @ fitted.values + [added.get(name, 0.0) for name in new],
        fixed=(*fitted.fixed, *added),
        covariances={kind: kept @ matrix @ kept.T for kind, matrix in fitted.covariances.items()},
        details=fitted.details
        and fitted.details._replace(contrasts=np.pad(fitted.details.contrasts, (0, len(terms)))),
    )
