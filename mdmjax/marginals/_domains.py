"""What a parameter may be. Each test runs on NumPy arrays, to raise, and on traced ones, to flag."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Numbers, as_numbers, concrete

MASK = -1e29
"""A law wholly at or below this stands for an option that is absent."""


class Domain(NamedTuple):
    holds: Callable[[Any], Any]
    requirement: str


NUMBER = Domain(lambda x: x == x, "a number")
FINITE = Domain(lambda x: abs(x) < inf, "finite")
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < inf), "finite and at least 0")
POSITIVE = Domain(lambda x: (x > 0) & (x < inf), "finite and above 0")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def require(owner: str, holds: Any, requirement: str, **given: Any) -> None:
    """Raise unless `holds` is true everywhere, quoting the first offending entry of each given array."""
    if np.all(holds):
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmin(holds), np.shape(holds)))
    at = str(list(index)) if index else ""
    entries = (f"{name}{at} = {np.broadcast_to(x, np.shape(holds))[index]}" for name, x in given.items())
    raise ValueError(f"{owner}: {' and '.join(entries)}, but {requirement}.")


def checked(owner: str, name: str, x: Numbers, domain: Domain) -> Any:
    """`x` as numbers. Raises if it is concrete and outside `domain`."""
    x = as_numbers(x, f"{owner}: {name}")
    if (value := concrete(x)) is not None:
        require(owner, domain.holds(value), f"it must be {domain.requirement}", **{name: value})
    return x
