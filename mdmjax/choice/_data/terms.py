"""The terms that the readers' arguments ask for. Formulaic parses the formula, and evaluates nothing."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdmjax._optional import require
from mdmjax.choice._data.design import Source, Term
from mdmjax.choice._data.expressions import LEARNED, ONE, Expression, columns_of, leaves, parse, rewritten
from mdmjax.choice._labels import CONSTANT, Label, as_label, specific_name

Factor = tuple[str, Expression]  # as written, and as a tree
Coding = list[bool | None]  # each factor is absent (None), without one level (True), or whole (False)
Levels = tuple[tuple[str, tuple[Label, ...]], ...]


def parse_formula(formula: str | None) -> list[tuple[Factor, ...]]:
    """Each product of the formula, as its factors."""
    if formula is None:
        return []
    if not isinstance(formula, str):
        raise ValueError(f'formula is {formula!r}; expected text, such as "time + cost + cost:first".')
    formulaic = require("formulaic", "pandas")
    parser = formulaic.parser.DefaultFormulaParser(include_intercept=False)
    try:
        parsed = formulaic.Formula(formula, _parser=parser, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError, KeyError) as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {formula!r} has a ~ or a |; give only its terms, and name the choice with choice=."
        )
    _refuse_powers(parser.get_ast(formula))

    def factor(text: str, method: str) -> Factor:
        return text, ("column", text) if method == "lookup" else parse(text)

    products = [tuple(factor(part.expr, part.eval_method.value) for part in term.factors) for term in parsed]
    # A term that is the same for every alternative, such as an intercept, moves no choice.
    return [product for product in products if any(columns_of(tree) for _, tree in product)]


def _refuse_powers(node: Any) -> None:
    """A formula's power crosses terms, so that of a single term is the term itself, which nobody means."""
    if not hasattr(node, "operator"):
        return
    symbol, sides = node.operator.symbol, [[str(term) for term in side.to_terms()] for side in node.args]
    if (
        len(sides) == 2
        and len(sides[0]) == 1
        and (symbol in ("**", "^") or (symbol in (":", "*") and sides[0] == sides[1]))
    ):
        term, power = sides[0][0], sides[1][0] if symbol in ("**", "^") else 2
        written = f"({term.replace(':', ' * ')})" if ":" in term else term
        raise ValueError(
            f"In a formula, {symbol} crosses terms, and {term} crossed with itself is only {term}. For the "
            f"power, write I({written}**{power})."
        )
    for side in node.args:
        _refuse_powers(side)


class Wishes(NamedTuple):
    """The readers' arguments that make terms."""

    features: Sequence[str]
    specific: Sequence[str]
    case_features: Sequence[str]
    constants: bool | Hashable | Iterable[Hashable]
    base: Hashable | None
    products: Sequence[tuple[Factor, ...]]
    alternative: str  # what the formula calls the alternative's own label

    def formula_columns(self) -> list[str]:
        named = (name for product in self.products for _, tree in product for name in columns_of(tree))
        return list(dict.fromkeys(named))


class _Part(NamedTuple):
    """One factor at one of its levels."""

    name: str
    value: Expression


def _is_categorical(source: Source, tree: Expression) -> bool:
    return tree[0] == "C" or (tree[0] == "column" and source.columns[tree[1]].is_categorical)


def _codings(keys: list[Expression], based: list[Expression], spanned: set[frozenset]) -> list[Coding]:
    """The pieces of a product that `spanned` lacks, and then gains. This keeps the design of full rank.

    All the levels of a factor span the same as its absence and its levels but the first. A `based`
    factor, which names its base, is always without it.
    """
    optional = [key for key in keys if key[0] == "C" and key not in based]
    pieces = []
    for flags in itertools.product((None, True), repeat=len(optional)):
        piece = [dict(zip(optional, flags, strict=True)).get(key, True) for key in keys]
        if (present := frozenset(itertools.compress(keys, piece))) not in spanned:
            spanned.add(present)
            pieces.append(piece)
    for k in range(len(keys)):
        for piece in [piece for piece in pieces if piece[k]]:
            if (without := [*piece[:k], None, *piece[k + 1 :]]) in pieces:
                pieces.remove(without)
                piece[k] = False
    return pieces


def _parts(source: Source, factor: Factor, *, reduced: bool) -> list[_Part]:
    text, tree = factor
    if not _is_categorical(source, tree):
        return [_Part(text, rewritten(tree, functools.partial(_learned, source)))]
    name, base = tree[1], None if tree[0] != "C" or tree[2] is None else as_label(tree[2])
    levels = source.columns[name].levels_in(source.available)
    if base is not None and base not in levels:
        raise ValueError(f"The base of {text} is not among the levels of {name!r}, which are {list(levels)}.")
    dropped = levels[:1] if base is None and reduced else (base,)
    return [_Part(f"{name}={level}", ("is", name, level)) for level in levels if level not in dropped]


def _learned(source: Source, node: Expression) -> Expression:
    """Fix a mean or a deviation at its value in these data, so that other data are measured alike."""
    if node[0] not in LEARNED:
        return node
    counted = source.available & source.applies(Term("", node[1]))
    values = np.broadcast_to(source.value(node[1]), counted.shape)[counted]
    values = values[np.isfinite(values)]
    ddof = int(node[0] == "scale" and values.size > 1)  # as in Formulaic
    mean, deviation = (float(values.mean()), float(values.std(ddof=ddof))) if values.size else (0.0, 1.0)
    centred = ("subtract", node[1], ("number", mean))
    return centred if node[0] == "center" else ("divide", centred, ("number", deviation or 1.0))


def _crossed(parts: Sequence[list[_Part]], owners: Sequence[Label | None]) -> list[Term]:
    terms = []
    for chosen, owner in itertools.product(itertools.product(*parts), owners):
        name = ":".join(part.name for part in chosen) or CONSTANT
        values = [part.value for part in chosen] or [ONE]
        value = functools.reduce(lambda a, b: ("multiply", a, b), values)
        terms.append(Term(name if owner is None else specific_name(name, owner), value, owner))
    return terms


def column_terms(source: Source, name: str, owners: Sequence[Label | None] = (None,)) -> list[Term]:
    """One term for a number, and one for each level but the first for a category."""
    return _crossed([_parts(source, (name, ("column", name)), reduced=True)], owners)


def _constants(
    wishes: Wishes, alternatives: Sequence[Label], others: list[Label], *, strict: bool
) -> list[Label]:
    asked = wishes.constants
    if asked is None or isinstance(asked, bool | np.bool_ | int):
        return others if asked else []
    labels = [
        as_label(label)
        for label in (asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked])
    ]
    if strict and (unknown := [label for label in labels if label not in alternatives]):
        raise ValueError(f"constants lists {unknown[0]!r}, but the alternatives are {list(alternatives)}.")
    return [label for label in alternatives if label in labels]


def terms_for(wishes: Wishes, source: Source, *, strict: bool) -> tuple[Term, ...]:
    """Unless `strict`, the data are a scenario, which may lack the base or an alternative with a constant."""
    alternatives = source.alternatives
    base = alternatives[0] if source.outside is None else source.outside
    base = base if wishes.base is None else as_label(wishes.base)
    if strict and base not in alternatives:
        raise ValueError(f"base is {base!r}, but the alternatives are {list(alternatives)}.")
    others = [label for label in alternatives if label != base]

    constants = _constants(wishes, alternatives, others, strict=strict)
    terms = _crossed([], constants)
    for name in dict.fromkeys([*wishes.features, *wishes.specific]):
        given = source.applies(Term(name, ("column", name)))
        owners = list(itertools.compress(alternatives, given))
        terms += column_terms(source, name, owners if name in wishes.specific else [None])
    for name in wishes.case_features:
        terms += column_terms(source, name, others)

    for product, codings in _coded(wishes, source, len(constants) >= len(others)).items():
        for coding in codings:
            parts, whose = [], list[Label | None]([None])
            for (text, tree), reduced in zip(product, coding, strict=True):
                if reduced is not None and tree[0] in ("C", "column") and tree[1] == wishes.alternative:
                    named = as_label(tree[2]) if tree[0] == "C" and tree[2] is not None else None
                    whose = [a for a in alternatives if a != (base if named is None and reduced else named)]
                elif reduced is not None:
                    parts.append(_parts(source, (text, tree), reduced=reduced))
            found = _crossed(parts, whose)
            terms += [term for term in found if term not in terms and source.applies(term).any()]
    return tuple(terms)


def _coded(wishes: Wishes, source: Source, has_constants: bool) -> dict[tuple[Factor, ...], list[Coding]]:
    """For each product of the formula, what it adds to an intercept, the other arguments and shorter ones."""

    def key(tree: Expression) -> Expression:
        is_label = tree[0] in ("C", "column") and tree[1] == wishes.alternative
        return ("C", tree[1]) if is_label or _is_categorical(source, tree) else tree

    label, spanned = (
        ("C", wishes.alternative),
        {frozenset([key(("column", name))]) for name in wishes.features},
    )
    for name in (*wishes.specific, *wishes.case_features):
        spanned |= {frozenset([key(("column", name))]), frozenset([key(("column", name)), label])}
    spanned |= {frozenset([label])} if has_constants else set()
    coded: dict[tuple[Factor, ...], list[Coding]] = {product: [] for product in wishes.products}
    for product in sorted(wishes.products, key=len):
        keys = [key(tree) for _, tree in product]
        # The outside option has no level, so against it every cell of a lone table of levels is identified.
        margins = len(keys) == 1 and keys[0][0] == "C"
        if (
            source.outside is None
            or margins
            or any(frozenset([own]) in spanned for own in (label, *keys) if own[0] == "C")
        ):
            spanned.add(frozenset())
        based = [key(tree) for _, tree in product if tree[0] == "C" and tree[2] is not None]
        coded[product] = _codings(keys, based, spanned)
    return coded


def levels_of(terms: Iterable[Term], source: Source) -> Levels:
    """The levels that each categorical column of the terms has in these data."""
    names = dict.fromkeys(leaf[1] for term in terms for leaf in leaves(term.value) if leaf[0] == "is")
    return tuple((name, source.columns[name].levels_in(source.available)) for name in names)
