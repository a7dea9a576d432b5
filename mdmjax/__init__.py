"""Tight bounds on the expected optimum of a discrete problem when only the marginals are known."""

import importlib
from types import ModuleType

from ._dual import dual_objective, separate
from ._sampling import sample_worst_case
from ._solution import Solution, Status
from ._solve import bound, fenchel_young_loss, solve
from .marginals import *
from .polytopes import *

_APPLICATIONS = ("appointments", "choice", "conic", "optimize", "projects", "ranking")


def __getattr__(name: str) -> ModuleType:
    """Load an application on first use, so that importing the package stays quick."""
    if name in _APPLICATIONS:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
