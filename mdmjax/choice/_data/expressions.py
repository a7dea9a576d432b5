"""The value of a term as a tree: columns, numbers and a fixed list of functions. No text is ever executed.

("column", name)    ("number", value)    ("is", column, level)    (function, *arguments)
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar

Expression = tuple[Any, ...]
Values = TypeVar("Values")
ONE: Expression = ("number", 1.0)

# Each function's number of arguments. They have these names in NumPy and in JAX.
FUNCTIONS = {
    **dict.fromkeys(["abs", "exp", "log", "log10", "log1p", "log2", "negative", "sqrt"], 1),
    **dict.fromkeys(["add", "subtract", "multiply", "divide", "power", "minimum", "maximum"], 2),
    **dict.fromkeys(["equal", "not_equal", "less", "less_equal", "greater", "greater_equal"], 2),
    "clip": 3,
}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.BitAnd: "minimum",
    ast.BitOr: "maximum",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# These are replaced by arithmetic, or by one term for each level, once the data are known.
LEARNED = ("center", "scale", "standardize")
_WRITTEN = (
    "abs, exp, log, log10, log1p, log2, sqrt, minimum, maximum, clip, I, C, center, scale and standardize"
)


def parse(text: str) -> Expression:
    """The tree of one factor of a formula. `C(column, base=level)` gives `("C", column, level or None)`."""
    quoted: list[str] = []

    def placeholder(match: re.Match) -> str:
        quoted.append(match[1])
        return f"_quoted_{len(quoted) - 1}_"

    def column(name: str) -> str:
        return quoted[int(found[1])] if (found := re.fullmatch(r"_quoted_(\d+)_", name)) else name

    def tree(node: ast.expr) -> Expression:
        match node:
            case ast.Name(name):
                return "column", column(name)
            case ast.Constant(int() | float() as value):
                return "number", float(value)
            case ast.UnaryOp(ast.USub(), operand):
                return "negative", tree(operand)
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as test], [ast.Constant(str(level))]):
                found = ("is", column(name), level)
                return found if isinstance(test, ast.Eq) else ("subtract", ONE, found)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if (
                type(operator) in _OPERATORS
            ):
                return _OPERATORS[type(operator)], tree(left), tree(right)
            case ast.Call(ast.Name("I"), [inner], []):
                return tree(inner)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), arguments, []) if len(
                arguments
            ) == FUNCTIONS.get(name, 1 if name in LEARNED else None):
                return name, *map(tree, arguments)
        raise ValueError(
            f"The formula has {text!r}, but it may hold only columns, arithmetic, comparisons, {_WRITTEN}."
        )

    try:
        top = ast.parse(re.sub(r"`([^`]*)`", placeholder, text).strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"The formula has {text!r}, which is not an expression.") from None
    match top:
        case ast.Call(ast.Name("C"), [ast.Name(name)], []):
            return "C", column(name), None
        case ast.Call(ast.Name("C"), [ast.Name(name)], [ast.keyword("base", ast.Constant(level))]):
            return "C", column(name), level
    return tree(top)


def leaves(expression: Expression) -> Iterator[Expression]:
    if expression[0] in ("column", "number", "is", "C"):
        yield expression
    else:
        for argument in expression[1:]:
            yield from leaves(argument)


def columns_of(expression: Expression) -> list[str]:
    return list(dict.fromkeys(leaf[1] for leaf in leaves(expression) if leaf[0] != "number"))


def rewritten(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Apply `change` to every node, from the leaves up."""
    if expression[0] in FUNCTIONS or expression[0] in LEARNED:
        expression = (expression[0], *(rewritten(argument, change) for argument in expression[1:]))
    return change(expression)


def evaluate(expression: Expression, columns: Mapping[str, Values], xp: ModuleType) -> Values:
    """The value of a tree that has no "is", with NumPy or `jax.numpy`."""
    kind, *arguments = expression
    if kind == "column":
        return columns[arguments[0]]
    if kind == "number":
        return xp.asarray(arguments[0])
    values = [evaluate(argument, columns, xp) for argument in arguments]
    result = getattr(xp, kind)(*values)
    # A comparison of a missing value is missing.
    return xp.where(xp.isnan(xp.add(*values)), xp.nan, result * 1.0) if result.dtype == bool else result


def from_json(node: object) -> Expression:
    """A stored tree. Anything outside the fixed list is refused."""
    match node:
        case ["column", str(name)]:
            return "column", name
        case ["number", float(value)] if math.isfinite(value):
            return "number", value
        case ["is", str(name), str() | int() as level]:
            return "is", name, level
        case [str(function), *arguments] if FUNCTIONS.get(function) == len(arguments):
            return function, *map(from_json, arguments)
    raise ValueError(f"a term holds {str(node)[:60]}, which is not a column, a number or a known function")
