"""What every project file comes to, in plain Python."""

from typing import NamedTuple

Link = tuple[int, int, str, float]
"""Predecessor, successor, kind and lag."""


class Estimate(NamedTuple):
    """Three points of a duration. A file that gives one value gives it three times."""

    low: float
    mode: float
    high: float


class Plan(NamedTuple):
    """The activities of a file, in its order, and the links between them."""

    names: list[str]
    links: list[Link]
    estimates: list[Estimate]
