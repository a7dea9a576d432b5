"""A fitted model, lined up with the columns and alternatives of some data."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdmjax.choice._data.columns import Column, NativeFrame
from mdmjax.choice._data.data import Data, Held, held, scenario
from mdmjax.choice._data.design import Term, guessed_term
from mdmjax.choice._data.expressions import ONE, Expression, columns_of, evaluate, leaves
from mdmjax.choice._data.frames import Needs
from mdmjax.choice._estimation.blocks import Span, block_size, build, padded, spans_by_case
from mdmjax.choice._labels import CONSTANT, forms_of, specific_name
from mdmjax.choice._models.fitted import Fitted
from mdmjax.choice._models.interface import Block
from mdmjax.choice._models.structure import Structure
from mdmjax.choice._shards import AnyArray

_ABSENT: Expression = ("number", 0.0)
Table = Float[Array, "j n"]
Tree = TypeVar("Tree")


def data_for(fitted: Fitted, data: Data | NativeFrame, *, needs: Needs = "features") -> Data:
    """`data` itself, or a frame read as the model's own was."""
    if isinstance(data, Data):
        return data
    if fitted.recipe is None or fitted.recipe.layout is None:
        raise ValueError(
            f"data is a {type(data).__name__}, but the model was not fitted to named columns of a frame, "
            "so it cannot read one; wrap it in choice.Data, or use Data.from_long."
        )
    terms = (*fitted.recipe.terms, *fitted.setting.specification.membership)
    names = dict.fromkeys(name for term in terms for name in columns_of(term.value))
    return scenario(data, fitted.recipe.layout, list(names), needs)


def _resolved(fitted: Fitted, cases: Held) -> tuple[Term, ...]:
    """The model's terms over the data's columns."""
    _, names, alternatives, _ = fitted.setting
    source, by_name = cases.source, {term.name: term for term in cases.terms}
    exact = fitted.recipe is not None and cases.raw
    own = fitted.recipe.terms if fitted.recipe else tuple(guessed_term(name, alternatives) for name in names)
    offered = set(map(str, source.alternatives))
    terms, by_label = [], []
    for term in own:
        if term.name in by_name and not (exact and source.has(term)):
            terms.append(by_name[term.name])
            continue
        gone = term.alternative is not None and str(term.alternative) not in offered
        if not gone and not (source.has(term) and (cases.raw or term.value == ONE)):
            raise ValueError(
                f"The model needs the feature {term.name!r}, but the data has {list(by_name)}. Build it with "
                "the same names as for the fit."
            )
        terms.append(Term(term.name, _ABSENT) if gone else term)
        by_label += [term] if term.alternative is not None else []
    _check_labels(fitted, cases, own, bool(by_label))
    for name, levels in fitted.recipe.levels if fitted.recipe else ():
        found = source.columns[name].levels_in(source.available) if name in source.columns else ()
        if unknown := [level for level in found if str(level) not in map(str, levels)]:
            raise ValueError(
                f"Column {name!r} holds {unknown[0]!r}, but the model knows only {list(levels)}."
            )
    return tuple(terms)


def _check_labels(fitted: Fitted, cases: Held, own: tuple[Term, ...], by_label: bool) -> None:
    """A label that the model does not know loses its constant, which must not happen in silence."""
    specification, names, known, _ = fitted.setting
    source = cases.source
    new = [label for label in source.alternatives if str(label) not in map(str, known)]
    by_label = by_label or bool(specification.nests)
    if new and by_label and len(new) >= sum(label != source.outside for label in source.alternatives):
        raise ValueError(
            f"The data's alternatives are {list(source.alternatives)}, but the model's are {list(known)}. "
            "Give them the same labels."
        )
    for label in new:
        missing = [
            term.name
            for term in cases.terms
            if guessed_term(term.name, (label,)).alternative is not None and term.name not in names
        ]
        if fitted.recipe is not None and cases.raw and not cases.terms:
            varied = (term for term in own if term.alternative is not None and source.has(term))
            missing = [
                specific_name(term.stem, label)
                for term in varied
                if source.applies(term._replace(alternative=label)).any()
            ]
        if missing := [name for name in missing if name != specific_name(CONSTANT, label)]:
            raise ValueError(
                f"The model has no coefficient {missing[0]!r}: that alternative is new to it. Give it one "
                "with model.with_alternative."
            )
    if new and (by_label or (cases.raw and any(term.alternative is not None for term in own))):
        warnings.warn(
            f"The alternatives {new} are new to the model, whose own are {list(known)}. They get the base's "
            "constant, 0, and no nest; model.with_alternative gives them others.",
            stacklevel=5,
        )


class Dependence(eqx.Module):
    """How a block's values follow from one raw column."""

    arrays: Mapping[str, Float[AnyArray, "j n"]]
    moving: Mapping[str, Bool[AnyArray, "j 1"]]  # the arrays that are this column, and for which alternatives
    live: Bool[AnyArray, "c j n"]
    formulas: tuple[tuple[int, Expression], ...] = eqx.field(static=True)

    def changed(self, block: Block, change: Callable[[Table, Array], Table]) -> Block:
        """The block, with `change(values, alternatives that have them)` in place of the column."""
        values = jnp.asarray(block.values)
        for live, (place, formula) in zip(self.live, self.formulas, strict=True):
            arrays = {key: jnp.asarray(array) for key, array in self.arrays.items()}
            for key, mask in self.moving.items():
                arrays[key] = jnp.where(live, change(arrays[key], jnp.asarray(mask)), arrays[key])
            values = values.at[place].set(jnp.where(live, evaluate(formula, arrays, jnp), 0))
        return block._replace(values=values)


class Market:
    """Some data as a model sees them. `variable` is the raw column that a question will move."""

    def __init__(self, fitted: Fitted, data: Data, variable: str | None = None) -> None:
        self.fitted, self.held, self.variable = fitted, held(data), variable
        self.cases, self.alternatives, self.terms = (
            data.cases,
            data.alternatives,
            _resolved(fitted, self.held),
        )
        self.structure = Structure.of(fitted.setting, data.alternatives)
        self.moving = {} if variable is None else self._moving(variable)
        self.features = self.held.source.features(self.terms)
        self.traits = self.held.source.traits(fitted.setting.specification.membership)

    def _moving(self, variable: str) -> dict[str, np.ndarray]:
        """The columns that stand for `variable`. A finished feature of that name becomes a column."""
        source, recipe = self.held.source, self.fitted.recipe
        labels, everywhere = (
            (*self.fitted.setting.alternatives, *self.alternatives),
            np.ones(len(self.alternatives), bool),
        )
        forms = forms_of(variable, [term.name for term in self.terms], labels)
        uses = [variable in columns_of(term.value) for term in self.terms]
        if not forms.any() and not any(uses):
            raise ValueError(
                f"There is no coefficient {variable!r}, and no such column; the model has "
                f"{list(self.fitted.setting.names)}."
            )
        for term, form, used in zip(recipe.terms if recipe else (), forms, uses, strict=False):
            if (
                variable in columns_of(term.value)
                and not form
                and not used
                and term.alternative in (None, *self.alternatives)
            ):
                raise ValueError(
                    f"{term.name!r} depends on {variable!r}, which needs the frame and not finished features."
                )
        moving, terms, columns = (
            {variable: everywhere} if any(uses) else {},
            list(self.terms),
            dict(source.columns),
        )
        for k in np.flatnonzero(forms & ~np.array(uses)):
            term, owner = terms[k], guessed_term(terms[k].name, labels).alternative
            key = f"feature {term.name}"
            columns[key] = Column(
                np.broadcast_to(source.value(term.value), source.available.shape), given=source.applies(term)
            )
            terms[k] = term._replace(value=("column", key))
            moving[key] = (
                everywhere if owner is None else np.array([str(a) == str(owner) for a in self.alternatives])
            )
        self.terms, self.held = tuple(terms), self.held._replace(source=source._replace(columns=columns))
        return moving

    def moves(self, name: str) -> bool:
        """Whether the feature of this name depends on the variable."""
        return any(
            term.name == name and self.moving.keys() & set(columns_of(term.value)) for term in self.terms
        )

    def spans(self, alternatives: int = 0) -> list[Span]:
        size = block_size(max(len(self.alternatives), alternatives) * self.structure.tastes.types)
        return spans_by_case(self.held, np.arange(len(self.held.weights)), size)

    def block(self, span: Span) -> Block:
        return build(self.held, self.features, self.traits, span)

    def dependences(self, spans: list[Span]) -> Iterator[Dependence]:
        source, features = self.held.source, self.features
        formulas: dict[int, Expression] = {}
        arrays: dict[str, np.ndarray] = {}
        applies: dict[int, np.ndarray] = {}
        for term, place, mask in zip(self.terms, features.column.tolist(), features.applies, strict=True):
            if self.moves(term.name):
                formulas[place], found = source.numeric(term.value)
                arrays, applies[place] = arrays | found, applies.get(place, False) | mask
                if self.variable is not None and _has_level_of(term.value, self.variable):
                    raise ValueError(
                        f"{self.variable!r} is categorical in {term.name!r}, so it has no small change."
                    )
        moving = {key: mask[:, None] for key, mask in self.moving.items()}
        for span in spans:
            rows = padded(span.rows, span.size)
            available = source.available[rows].T
            own = {
                key: np.broadcast_to(array[rows].T, available.shape).astype(float)
                for key, array in arrays.items()
            }
            live = np.array([available & mask[:, None] for mask in applies.values()])
            yield Dependence(own, moving, live, tuple(formulas.items()))

    def on_device(self, span: Span, tree: Tree) -> Tree:
        shards = self.held.shards
        return jax.device_put(tree, shards.devices[shards.homes[span.rows[0]]])

    def for_each_case(
        self, spans: list[Span], answers: list[Array], trailing: tuple[int, ...]
    ) -> np.ndarray | Array:
        """Answers whose last axis is a block's cases, as the kind of array that the data's features are."""
        parts = [np.asarray(answer).T[: len(span.rows)] for span, answer in zip(spans, answers, strict=True)]
        joined = np.concatenate([np.zeros((0, *trailing)), *parts]).astype(self.held.dtype)
        return self.held.shards.placed(joined) if self.held.on_device else joined


def _has_level_of(expression: Expression, column: str) -> bool:
    return any(leaf[:2] == ("is", column) for leaf in leaves(expression))
