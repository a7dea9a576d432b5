"""Observed choices, as checked arrays."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mdmjax._numerics.arrays import NotNumbers, Numbers, as_numbers
from mdmjax.choice._data import frames
from mdmjax.choice._data.columns import Column, ColumnName, NativeFrame, is_name, listed, name_of
from mdmjax.choice._data.design import Source, Term
from mdmjax.choice._data.frames import Layout, Needs, Reading
from mdmjax.choice._data.terms import Wishes, parse_formula, terms_for
from mdmjax.choice._labels import Label, as_label, refuse
from mdmjax.choice._shards import Shards, beside, case_sharding, on_host

_PER_CASE = ("chosen", "available", "weights", "panel", "cases", "_features")


class Held(NamedTuple):
    """The cases that this process holds, as NumPy arrays."""

    source: Source
    terms: tuple[Term, ...]
    raw: bool  # the source holds a frame's own columns, and not finished features
    layout: Layout | None
    chosen: np.ndarray | None
    weights: np.ndarray
    members: np.ndarray | None  # positions in `panel`
    panel: np.ndarray | None  # the distinct labels, of all processes
    shards: Shards
    named: bool  # the cases' labels were given
    on_device: bool  # the features are a JAX array, and so answers for each case are too
    dtype: np.dtype


class Data:
    """The choices made in N cases among J alternatives, each described by K features.

    Args:
        features: N x J x K. Values of unavailable alternatives are ignored and may be missing. A JAX
            array sharded on its first axis is worked on by its own devices, and the other arrays follow it.
        chosen: N indices of the chosen alternatives; or N x J counts or shares; or None, to predict only.
        available: N x J, or J, booleans. By default everything is available.
        weights: N non-negative weights of the cases.
        panel: N labels of the people who chose, for clustered errors, classes and random coefficients.
        names: the K features' names; by default `x0`, `x1`, ...
        alternatives: the J alternatives' labels, strings or integers; by default 0, 1, ...
        cases: the N cases' labels, which error messages use; by default 0, 1, ...
        traits: `{name: N numbers}` that describe the people, for the membership of latent classes.

    Each argument but `traits` is kept as an attribute. `data[rows]` selects cases; `len(data)` counts them.
    """

    def __init__(
        self,
        features: Numbers,
        chosen: Numbers = None,
        available: Numbers = None,
        weights: Numbers = None,
        *,
        panel: Numbers = None,
        names: Sequence[str] | None = None,
        alternatives: Sequence[Hashable] | None = None,
        cases: Numbers = None,
        traits: Mapping[str, Numbers] | None = None,
    ) -> None:
        features = _array(features, "features")
        if features.ndim != 3 or features.shape[1] == 0:
            raise ValueError(
                f"features has shape {features.shape}; expected cases x alternatives x features, "
                "with at least one alternative."
            )
        n, j, k = features.shape
        self._features: Any = (
            features if jnp.issubdtype(features.dtype, jnp.floating) else features.astype(float)
        )
        self._source: Source | None = None
        self._terms: tuple[Term, ...] = ()
        self._layout: Layout | None = None
        names = [f"x{i}" for i in range(k)] if names is None else [str(name) for name in names]
        self.names: tuple[str, ...] = _distinct(names, k, "names")
        self._set(
            (n, j),
            range(j) if alternatives is None else alternatives,
            cases,
            available,
            chosen,
            weights,
            panel,
        )
        self._traits = {
            str(name): Column(
                _shaped(on_host(_array(values, f"traits[{name!r}]")), f"traits[{name!r}]", (n,))[:, None]
                * 1.0
            )
            for name, values in (traits or {}).items()
        }
        self._features = self._checked_features()

    def _set(
        self,
        shape: tuple[int, int],
        labels: Iterable[Hashable],
        cases: Numbers,
        available: Numbers,
        chosen: Numbers,
        weights: Numbers,
        panel: Numbers,
    ) -> None:
        n, j = shape
        self.alternatives: tuple[Label, ...] = _distinct([as_label(a) for a in labels], j, "alternatives")
        self._named = cases is not None
        self.cases: np.ndarray = np.arange(n) if cases is None else _shaped(np.asarray(cases), "cases", (n,))
        self.available: Any = self._checked_available(available)
        self.chosen: Any = None if chosen is None else self._checked_chosen(chosen)
        self.weights: Any = self._checked_weights(weights)
        self.panel: np.ndarray | None = None if panel is None else self._checked_panel(panel)

    @classmethod
    def from_long(
        cls,
        frame: NativeFrame,
        *,
        case: ColumnName | Sequence[ColumnName],
        alternative: ColumnName,
        choice: ColumnName | None = None,
        counts: ColumnName | None = None,
        shares: ColumnName | None = None,
        size: ColumnName | None = None,
        features: Sequence[ColumnName] = (),
        specific: Sequence[ColumnName] = (),
        case_features: Sequence[ColumnName] = (),
        constants: bool | Sequence[Hashable] = False,
        base: Hashable | None = None,
        outside: Hashable | None = None,
        available: ColumnName | None = None,
        weights: ColumnName | None = None,
        panel: ColumnName | None = None,
        formula: str | None = None,
        traits: Sequence[ColumnName] = (),
    ) -> Self:
        """Read a pandas, Polars or Arrow frame with a row for each alternative of each case, in any order.

        Arguments name columns; a series may stand for one. Cases are in order of first appearance, and
        alternatives sorted by label (a categorical column keeps its own order). An alternative with no row in
        a case is unavailable there.

        Args:
            case: which case the row belongs to; or a list of columns that say so together.
            alternative: which alternative it describes.
            choice: 1 or yes on the chosen row and 0 or no elsewhere, or the chosen label on every row.
            counts: instead of `choice`, how many people chose the row.
            shares: instead of `choice`, the row's market share. With none of them, the data only predict.
            size: the number of people in the case. Shares are multiplied by it, and those whom the counts
                leave over take the outside option.
            features: columns with one coefficient for all alternatives. A categorical one has a coefficient
                for each level but the first, named like `luggage=1`.
            specific: columns with a coefficient for each alternative, named like `time[bus]`.
            case_features: columns that describe the case, such as income; each alternative but the base
                gets a coefficient.
            constants: whether each alternative but the base gets a constant, named like `constant[bus]`;
                or a list of those that do.
            base: the label of the base; by default the outside option, or else the first alternative.
            outside: the label of a no-purchase option with no features. It is added last unless it has rows,
                and it takes the cases with no choice.
            available: 0 where the row's alternative could not be chosen.
            weights: the weight of the case.
            panel: who made the choice.
            formula: further terms, such as `"log(time) + cost + cost:first + C(luggage)"`.
            traits: columns that describe the person, for the membership of latent classes.
        """
        groups = [listed(names) for names in (features, specific, case_features, traits)]
        generic, own, of_case, of_person = ([name_of(name) for name in group] for group in groups)
        layout = Layout(
            tuple(case) if isinstance(case, list) else case,
            alternative,
            (),
            tuple((name_of(name), name) for group in groups for name in group if not is_name(name)),
            (*of_case, *of_person),
            None if outside is None else as_label(outside),
            available,
            weights,
            panel,
            size,
            *frames.outcome_of(choice, counts, shares),
        )
        label = str(alternative) if is_name(alternative) else frames.WIDE_ALTERNATIVE
        return cls._read(
            frame, layout, Wishes(generic, own, of_case, constants, base, parse_formula(formula), label)
        )

    @classmethod
    def from_wide(
        cls,
        frame: NativeFrame,
        *,
        alternatives: Sequence[Hashable] | Mapping[Hashable, Hashable],
        choice: ColumnName | None = None,
        counts: Mapping[Hashable, ColumnName] | None = None,
        shares: Mapping[Hashable, ColumnName] | None = None,
        size: ColumnName | None = None,
        features: Mapping[str, Mapping[Hashable, ColumnName]] | None = None,
        specific: Sequence[str] = (),
        case_features: Sequence[ColumnName] = (),
        constants: bool | Sequence[Hashable] = False,
        base: Hashable | None = None,
        outside: Hashable | None = None,
        available: Mapping[Hashable, ColumnName] | None = None,
        weights: ColumnName | None = None,
        panel: ColumnName | None = None,
        formula: str | None = None,
        traits: Sequence[ColumnName] = (),
        case: ColumnName | Sequence[ColumnName] | None = None,
    ) -> Self:
        """Read a frame with a row for each case. Arguments name columns.

        Args:
            alternatives: their labels, or a mapping from the codes in the `choice` column to labels.
            choice: the chosen alternative. Where it is empty, the outside option was chosen.
            counts: instead of `choice`, `{label: column}` of how many people chose each alternative.
            shares: instead of `choice`, `{label: column}` of market shares.
            features: `{name: {label: column}}`. A feature is 0 for an alternative that it does not list.
            specific: the names of those features that have a coefficient for each alternative.
            available: `{label: column}` of 0 and 1. An alternative that is not listed is always available.
            formula: terms over the names of `features`, the frame's own columns, and `alternative`. With
                a formula, a feature has a term of its own only if the formula or `specific` gives it one.
            case: the cases' labels; by default the frame's index, or else the rows' numbers.

        The other arguments are as in `from_long`.
        """
        coded = (
            alternatives if isinstance(alternatives, Mapping) else {label: label for label in alternatives}
        )
        features, own = features or {}, listed(specific)
        if not isinstance(features, Mapping):
            raise ValueError(
                f"features is {features!r}; in a wide frame it is {{name: {{alternative: column}}}}."
            )
        if unknown := [name for name in own if name not in features]:
            raise ValueError(
                f"specific names {unknown[0]!r}, which is not among the features {list(features)}."
            )
        groups = [listed(case_features), listed(traits)]
        of_case, of_person = ([name_of(name) for name in group] for group in groups)
        outcome, outcomes = frames.outcome_of(choice, counts, shares)
        layout = Layout(
            tuple(case) if isinstance(case, list) else case,
            None,
            tuple((as_label(code), as_label(label)) for code, label in coded.items()),
            tuple(
                (str(name), frames.by_label(columns, f"features[{name!r}]"))
                for name, columns in features.items()
            )
            + tuple((name_of(name), name) for group in groups for name in group if not is_name(name)),
            (*of_case, *of_person),
            None if outside is None else as_label(outside),
            frames.by_label(available, "available"),
            weights,
            panel,
            size,
            outcome,
            outcomes if outcome in (None, "choice") else frames.by_label(outcomes, str(outcome)),
        )
        generic = list(map(str, features)) if formula is None else []
        wishes = Wishes(
            generic,
            list(map(str, own)),
            of_case,
            constants,
            base,
            parse_formula(formula),
            frames.WIDE_ALTERNATIVE,
        )
        return cls._read(frame, layout, wishes)

    @classmethod
    def _read(cls, frame: NativeFrame, layout: Layout, wishes: Wishes) -> Self:
        names = dict.fromkeys(
            [*wishes.features, *wishes.specific, *layout.per_case, *wishes.formula_columns()]
        )
        data = cls._of_reading(frames.read(frame, layout, list(names)), layout)
        source = data._own_source()
        data._terms = terms_for(wishes, source, strict=data.chosen is not None)
        data.names = _distinct([term.name for term in data._terms], len(data._terms), "names")
        source.features(data._terms)
        return data

    @classmethod
    def _of_reading(cls, reading: Reading, layout: Layout) -> Self:
        data, source = cls.__new__(cls), reading.source
        data._features, data._terms, data.names, data._layout, data._source = (
            None,
            (),
            (),
            layout.by_name(),
            source,
        )
        data._set(source.available.shape, source.alternatives, source.cases, source.available, *reading[1:])
        data._traits = {
            name: column for name, column in source.columns.items() if column.values.shape[1] == 1
        }
        return data

    @property
    def features(self) -> Any:
        """N x J x K. For a frame it is built only when asked for, since constants make it large."""
        if self._features is None:
            self._features = self._built()
        return self._features

    @features.setter
    def features(self, features: Numbers) -> None:
        self._features = features

    def _own_source(self) -> Source:
        assert self._source is not None
        return self._source._replace(cases=self.cases, available=np.asarray(self.available))

    def _built(self) -> np.ndarray:
        return self._own_source().features(self._terms).dense(self.available.shape)

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: Any) -> Self:
        if case_sharding(self._features) is not None:
            raise ValueError(
                "These data are sharded; select cases before sharding them, or give weights of 0."
            )
        rows = np.atleast_1d(np.arange(len(self))[rows])
        part = copy.copy(self)
        for name in _PER_CASE:
            if (array := getattr(self, name)) is not None:
                setattr(part, name, array[rows])
        part._source = None if self._source is None else self._source.select(rows)
        part._traits = {
            name: trait._replace(values=trait.values[rows]) for name, trait in self._traits.items()
        }
        return part

    def __repr__(self) -> str:
        return f"Data({len(self):,} cases, alternatives={self.alternatives}, names={self.names})"

    def _refuse(self, bad: Any, problem: str) -> None:
        if bad.any():
            refuse(on_host(bad), problem, self.cases, self.alternatives)

    def _placed(self, values: Numbers, argument: str, *shapes: tuple[int, ...]) -> Any:
        return beside(_shaped(_array(values, argument), argument, *shapes), case_sharding(self._features))

    def _checked_available(self, available: Numbers) -> Any:
        n, j = len(self), len(self.alternatives)
        flags = np.ones(j, bool) if available is None else _array(available, "available")
        flags = self._placed(
            np.broadcast_to(flags, (n, j)) if flags.shape == (j,) else flags, "available", (n, j), (j,)
        )
        offered, withheld = flags.astype(float) == 1, flags.astype(float) == 0
        self._refuse(~offered & ~withheld, "has an availability of {alternative} that is not 0 or 1.")
        self._refuse(~offered.any(axis=1), "has no available alternative.")
        return offered

    def _checked_chosen(self, chosen: Numbers) -> Any:
        n, j = len(self), len(self.alternatives)
        chosen = self._placed(chosen, "chosen", (n,), (n, j)).astype(float)
        xp = chosen.__array_namespace__()
        if chosen.ndim == 1:
            picked = chosen[:, None] == np.arange(j, dtype=chosen.dtype)[None]
            self._refuse(~picked.any(axis=1), f"has no choice: chosen must be an index from 0 to {j - 1}.")
            chosen = chosen.astype(np.int32)
        else:
            chosen = xp.where(xp.isnan(chosen) & ~self.available, 0.0, chosen)
            self._refuse(~xp.isfinite(chosen), "has a missing or infinite count for {alternative}.")
            self._refuse(chosen < 0, "has a negative count for {alternative}.")
            picked = chosen > 0
            self._refuse(~picked.any(axis=1), "has no choice: all of its counts are 0.")
        self._refuse(picked & ~self.available, "chose {alternative}, which is unavailable in it.")
        return chosen

    def _checked_weights(self, weights: Numbers) -> Any:
        weights = self._placed(
            np.ones(len(self)) if weights is None else weights, "weights", (len(self),)
        ).astype(float)
        self._refuse(~((weights >= 0) & (weights < np.inf)), "has a missing, infinite or negative weight.")
        return weights

    def _checked_panel(self, panel: Numbers) -> np.ndarray:
        panel = _shaped(on_host(panel), "panel", (len(self),))
        self._refuse((panel != panel) | np.equal(panel, np.array(None)), "has a missing panel label.")
        return panel.astype(str) if panel.dtype == object else panel

    def _checked_features(self) -> Any:
        features = self._features
        xp = features.__array_namespace__()
        missing = ~xp.isfinite(features)
        if not missing.any():
            return features
        missing &= self.available[:, :, None]
        if missing.any():
            k = int(missing.any(axis=(0, 1)).argmax())
            self._refuse(
                missing[:, :, k], f"has a missing or infinite {self.names[k]!r} for {{alternative}}."
            )
        return xp.where(self.available[:, :, None], features, 0)


def scenario(frame: NativeFrame, layout: Layout, names: Sequence[str], needs: Needs) -> Data:
    """A frame read as a model's own was, with the raw columns `names` and no terms."""
    return Data._of_reading(frames.read(frame, layout, names, needs), layout)


def held(data: Data) -> Held:
    """What the package works on. Features that a caller has edited replace the frame's columns."""
    features = data._features
    shards = Shards.of(case_sharding(features), len(data))
    raw = data._source is not None and (features is None or np.array_equal(features, data._built()))
    if raw:
        source, terms = data._own_source(), data._terms
    else:
        local = shards.local(features)
        columns = {
            name: trait._replace(values=shards.local(trait.values)) for name, trait in data._traits.items()
        }
        columns |= {name: Column(local[:, :, k]) for k, name in enumerate(data.names)}
        source = Source(columns, shards.local(data.cases), data.alternatives, shards.local(data.available))
        terms = tuple(Term(name, ("column", name)) for name in data.names)
    panel, members = (None, None) if data.panel is None else np.unique(data.panel, return_inverse=True)
    return Held(
        source,
        terms,
        raw,
        data._layout if raw else None,
        None if data.chosen is None else shards.local(data.chosen),
        shards.local(data.weights) * shards.counted,
        None if members is None else shards.local(members),
        panel,
        shards,
        data._named,
        isinstance(features, jax.Array),
        np.dtype(float) if features is None else features.dtype,
    )


def _array(values: Numbers, argument: str) -> Any:
    """A JAX array as it is; anything else as a NumPy array, which keeps float64 whatever JAX's setting."""
    try:
        numbers = as_numbers(values, argument)
    except NotNumbers as error:
        raise ValueError(f"{str(error).rstrip('.')}. For labels, use Data.from_long or from_wide.") from None
    return numbers if isinstance(numbers, jax.Array) else np.asarray(numbers)


def _shaped(array: Any, argument: str, *shapes: tuple[int, ...]) -> Any:
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ValueError(f"{argument} has shape {array.shape}; to match features it must be {expected}.")
    return array


def _distinct(labels: list[Any], size: int, argument: str) -> tuple[Any, ...]:
    if len(labels) != size:
        raise ValueError(f"{argument} has {len(labels)} entries; to match features it must have {size}.")
    for label, count in Counter(map(str, labels)).items():
        if count > 1:
            raise ValueError(f"{argument} holds {label!r} {count} times; each must be different.")
    return tuple(labels)
