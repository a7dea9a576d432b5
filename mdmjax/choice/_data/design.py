"""Features as terms over raw columns. A term of one alternative costs no memory of its own."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mdmjax.choice._data.columns import Column
from mdmjax.choice._data.expressions import ONE, Expression, columns_of, evaluate, rewritten
from mdmjax.choice._labels import CONSTANT, Label, refuse, specific_name


class Term(NamedTuple):
    """What one coefficient multiplies."""

    name: str
    value: Expression
    alternative: Label | None = None  # the only one that it applies to

    @property
    def stem(self) -> str:
        """The name without the alternative."""
        return (
            self.name
            if self.alternative is None
            else self.name.removesuffix(specific_name("", self.alternative))
        )


def guessed_term(name: str, alternatives: tuple[Label, ...]) -> Term:
    """The term that a name stands for, in a model that knows only its features' names."""
    term = Term(
        name, ONE, next((label for label in alternatives if name.endswith(specific_name("", label))), None)
    )
    return (
        term
        if term.stem == CONSTANT and term.alternative is not None
        else term._replace(value=("column", term.stem))
    )


class Features(NamedTuple):
    """Feature k is `values[column[k]]` for the alternatives to which it `applies`, and 0 for the others."""

    values: list[np.ndarray]  # each is cases by alternatives
    column: np.ndarray
    applies: np.ndarray

    def dense(self, shape: tuple[int, int]) -> np.ndarray:
        features = np.zeros((*shape, len(self.column)))
        for k, (column, applies) in enumerate(zip(self.column, self.applies, strict=True)):
            features[:, applies, k] = self.values[column][:, applies]
        return features


class Source(NamedTuple):
    """The raw columns of some cases. Those of the case itself have one value for all its alternatives."""

    columns: Mapping[str, Column]
    cases: np.ndarray
    alternatives: tuple[Label, ...]
    available: np.ndarray
    outside: Label | None = None

    def select(self, rows: np.ndarray) -> "Source":
        columns = {name: column._replace(values=column.values[rows]) for name, column in self.columns.items()}
        return self._replace(columns=columns, cases=self.cases[rows], available=self.available[rows])

    def has(self, term: Term) -> bool:
        return all(name in self.columns for name in columns_of(term.value))

    def applies(self, term: Term) -> np.ndarray:
        labels = np.array([str(label) for label in self.alternatives])
        if term.alternative is None:
            applies = labels != str(self.outside) if self.outside is not None else np.ones(len(labels), bool)
        else:
            applies = labels == str(term.alternative)
        for name in columns_of(term.value):
            if (given := self.columns[name].given) is not None:
                applies = applies & given
        return applies

    def numeric(self, expression: Expression) -> tuple[Expression, dict[str, np.ndarray]]:
        """The expression over plain arrays, and those arrays. A level becomes its column's code."""
        arrays = {}

        def lowered(node: Expression) -> Expression:
            if node[0] == "column":
                arrays[node[1]] = self.columns[node[1]].numbers(node[1], self.cases)
            elif node[0] == "is":
                column = self.columns[node[1]]
                key = node[1] if column.levels is None else f"codes of {node[1]}"
                arrays[key] = column.values
                return "equal", ("column", key), ("number", column.code(node[2]))
            return node

        return rewritten(expression, lowered), arrays

    def value(self, expression: Expression) -> np.ndarray:
        with np.errstate(all="ignore"):
            return evaluate(*self.numeric(expression), np)

    def features(self, terms: Sequence[Term]) -> Features:
        """The terms' values, which must be finite wherever they count."""
        places = {value: place for place, value in enumerate(dict.fromkeys(term.value for term in terms))}
        column = np.array([places[term.value] for term in terms], int)
        applies = np.array([self.applies(term) for term in terms], bool).reshape(-1, len(self.alternatives))
        values = []
        for expression, place in places.items():
            value = np.broadcast_to(self.value(expression), self.available.shape)
            if not (finite := np.isfinite(value)).all():
                for k in np.flatnonzero(column == place).tolist():
                    problem = f"has a missing or infinite {terms[k].name!r} for {{alternative}}."
                    refuse(~finite & self.available & applies[k], problem, self.cases, self.alternatives)
                value = np.where(finite & self.available, value, 0)
            values.append(value)
        return Features(values, column, applies)

    def traits(self, terms: Sequence[Term]) -> np.ndarray:
        """Terms by cases, for terms that describe the case."""
        traits = np.zeros((len(terms), len(self.cases)))
        for k, term in enumerate(terms):
            if not self.has(term) or (value := self.value(term.value)).shape[1] != 1:
                raise ValueError(f"The data has no trait {columns_of(term.value)[0]!r}; list it in traits=.")
            refuse(~np.isfinite(value[:, 0]), f"has a missing or infinite {term.name!r}.", self.cases)
            traits[k] = value[:, 0]
        return traits
