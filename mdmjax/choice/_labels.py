"""How cases, alternatives and coefficients are named, in results and in errors."""

from collections.abc import Sequence

import numpy as np

Label = str | int

CONSTANT = "constant"
# Published shares are rounded, so their sum may miss 1 by this much.
SHARE_ROUNDING = 0.02


def as_label(value: object) -> Label:
    """A plain string or integer. A column with a gap turns its integers into floats, so 2.0 is 2."""
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = value.item()
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return str(value)


def specific_name(feature: str, alternative: Label) -> str:
    """The name of the coefficient that `feature` has for one alternative alone."""
    return f"{feature}[{alternative}]"


def forms_of(feature: str, names: Sequence[str], alternatives: Sequence[Label]) -> np.ndarray:
    """Which of `names` are `feature`, or its form for one alternative."""
    forms = {feature, *(specific_name(feature, label) for label in alternatives)}
    return np.array([name in forms for name in names], bool)


def refuse(bad: np.ndarray, problem: str, cases: np.ndarray, alternatives: Sequence[Label] = ()) -> None:
    """Raise for the first case that is `bad`; a second axis fills in the problem's `{alternative}`."""
    rows = np.flatnonzero(bad.any(axis=1) if bad.ndim == 2 else bad)
    if rows.size == 0:
        return
    if bad.ndim == 2:
        problem = problem.replace("{alternative}", repr(alternatives[bad[rows[0]].argmax()]))
    more = f" Other cases with such a fault: {rows.size - 1:,}." if rows.size > 1 else ""
    raise ValueError(f"Case {as_label(cases[rows[0]])!r} {problem}{more}")
