"""From pandas frames, long or wide, to the arrays of `Data`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mdmjax.choice._columns import check_frame, column, label_codes, numbers, one_per_case, positions
from mdmjax.choice._design import Design
from mdmjax.choice._labels import as_label

if TYPE_CHECKING:
    from mdmjax.choice._data import Data


def from_long(
    cls: type["Data"],
    frame: Any,
    *,
    case: str,
    alternative: str,
    choice: str | None = None,
    counts: str | None = None,
    shares: str | None = None,
    size: str | None = None,
    features: Sequence[str] = (),
    specific: Sequence[str] = (),
    case_features: Sequence[str] = (),
    constants: bool = False,
    base: Hashable | None = None,
    outside: Hashable | None = None,
    available: str | None = None,
    weights: str | None = None,
    panel: str | None = None,
) -> "Data":
    """Read a frame with a row for each alternative of each case, in any order. Arguments name columns.

    Cases and alternatives are sorted by label (a categorical column keeps its own order). An alternative
    with no row in a case is unavailable there.

    Args:
        case: which case the row belongs to.
        alternative: which alternative it describes.
        choice: 1 on the chosen row and 0 elsewhere, or the chosen label on every row of the case.
        counts: instead of `choice`, how many people chose the row.
        shares: instead of `choice`, the row's market share. With none of the three, the data only predict.
        size: the number of people in the case. Shares are multiplied by it, and those whom the counts
            leave over take the outside option.
        features: columns with one coefficient for all alternatives.
        specific: columns with a coefficient for each alternative, named like `time[bus]`.
        case_features: columns that describe the case, such as income; each alternative but the base
            gets a coefficient.
        constants: whether each alternative but the base gets a constant, named like `constant[bus]`.
        base: the label of the base; by default the outside option, or else the first alternative.
        outside: the label of a no-purchase option with no features. It is added last unless it has rows,
            and it takes the cases with no choice.
        available: 0 where the row's alternative could not be chosen.
        weights: the weight of the case.
        panel: who made the choice, for clustered standard errors.
    """
    check_frame(frame)
    rows, cases = label_codes(frame, case)
    columns, labels = label_codes(frame, alternative)
    design = Design(np.asarray(cases), [as_label(label) for label in labels], outside, base)
    n, j = design.shape
    copies = np.bincount(rows * j + columns, minlength=n * j).reshape(n, j)
    design.refuse(copies > 1, "has more than one row for {alternative}; each needs exactly one.")
    present = copies > 0

    def table(values: np.ndarray) -> np.ndarray:
        cells = np.zeros((n, j))
        cells[rows, columns] = values
        return cells

    def read(name: str) -> np.ndarray:
        return table(numbers(frame, name, design.cases[rows]))

    def per_case(name: str, values: np.ndarray) -> np.ndarray:
        return one_per_case(values, rows, design.cases, name)

    def read_per_case(name: str | None) -> Any:
        return None if name is None else per_case(name, numbers(frame, name, design.cases[rows]))

    offered = present * 1.0 if available is None else read(available)
    # The outside option needs no row to be on offer.
    design.available = np.where(design.is_outside & ~present, 1.0, offered)
    specific = _listed(specific)
    for name in dict.fromkeys([*_listed(features), *specific]):
        design.add_feature(name, read(name), design.alternatives, specific=name in specific)
    for name in _listed(case_features):
        design.add_case_feature(name, read_per_case(name))

    outcome = _outcome(choice, counts, shares)
    chosen = None
    if outcome == "choice":
        answers = column(frame, choice)
        if answers.dropna().isin([0, 1, False, True]).all():
            chosen = design.chosen_from_flags(table(numbers(frame, choice, design.cases[rows])))
        elif set(map(as_label, answers.dropna().unique())).isdisjoint(design.alternatives):
            raise ValueError(
                f"Column {choice!r} holds {answers.dropna().unique()[:4].tolist()}; expected 0 and 1, False "
                f"and True, or the chosen one of {design.alternatives}."
            )
        else:
            chosen = design.chosen_from_labels(per_case(str(choice), answers.to_numpy(object, na_value=None)))
    elif outcome is not None:
        chosen = design.chosen_from_totals(read(str(counts or shares)), present, outcome, read_per_case(size))
    people = None if panel is None else per_case(panel, column(frame, panel).to_numpy(object, na_value=None))
    return design.build(cls, constants, chosen, read_per_case(weights), people)


def from_wide(
    cls: type["Data"],
    frame: Any,
    *,
    alternatives: Sequence[Hashable] | Mapping[Hashable, Hashable],
    choice: str | None = None,
    counts: Mapping[Hashable, str] | None = None,
    shares: Mapping[Hashable, str] | None = None,
    size: str | None = None,
    features: Mapping[str, Mapping[Hashable, str]] | None = None,
    specific: Sequence[str] = (),
    case_features: Sequence[str] = (),
    constants: bool = False,
    base: Hashable | None = None,
    outside: Hashable | None = None,
    available: Mapping[Hashable, str] | None = None,
    weights: str | None = None,
    panel: str | None = None,
) -> "Data":
    """Read a frame with a row for each case, labelled by its index. Arguments name columns.

    Args:
        alternatives: their labels, or a mapping from the codes in the `choice` column to labels.
        choice: the chosen alternative. Where it is empty, the outside option was chosen.
        counts: instead of `choice`, `{label: column}` of how many people chose each alternative.
        shares: instead of `choice`, `{label: column}` of market shares.
        features: `{name: {label: column}}`. A feature is 0 for an alternative that it does not list.
        specific: the names of those features that have a coefficient for each alternative.
        available: `{label: column}` of 0 and 1. An alternative that is not listed is always available.

    The other arguments are as in `from_long`.
    """
    check_frame(frame)
    coded = alternatives if isinstance(alternatives, Mapping) else {label: label for label in alternatives}
    design = Design(frame.index.to_numpy(), [as_label(label) for label in coded.values()], outside, base)

    def read(name: str | None) -> Any:
        return None if name is None else numbers(frame, name, design.cases)

    def table(columns: Any, argument: str, fill: float) -> np.ndarray:
        cells = np.full(design.shape, fill)
        for position, name in positions(columns, design.alternatives, argument):
            cells[:, position] = read(name)
        return cells

    design.available = table(available or {}, "available", 1.0)
    features, specific = features or {}, _listed(specific)
    if not isinstance(features, Mapping):
        raise ValueError(
            f"features is {features!r}; in a wide frame it is {{name: {{alternative: column}}}}."
        )
    if unknown := [name for name in specific if name not in features]:
        raise ValueError(f"specific names {unknown[0]!r}, which is not among the features {list(features)}.")
    for name, columns in features.items():
        values = table(columns, f"features[{name!r}]", 0.0)
        design.add_feature(name, values, [as_label(a) for a in columns], specific=name in specific)
    for name in _listed(case_features):
        design.add_case_feature(name, read(name))

    outcome = _outcome(choice, counts, shares)
    chosen = None
    if outcome == "choice":
        labels = {as_label(code): as_label(label) for code, label in coded.items()}
        chosen = design.chosen_from_labels(column(frame, choice).to_numpy(object, na_value=None), labels)
    elif outcome is not None:
        totals = counts or shares or {}
        values = table(totals, outcome, np.nan)
        listed = np.array([label in map(as_label, totals) for label in design.alternatives])
        chosen = design.chosen_from_totals(values, listed, outcome, read(size))
    people = None if panel is None else column(frame, panel).to_numpy(object, na_value=None)
    return design.build(cls, constants, chosen, read(weights), people)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _outcome(choice: Any, counts: Any, shares: Any) -> str | None:
    forms = {"choice": choice, "counts": counts, "shares": shares}
    given = [name for name, value in forms.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Both {given[0]} and {given[1]} were given; give only one of them.")
    return given[0] if given else None
