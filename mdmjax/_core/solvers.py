"""The solvers, and the one rule that picks among them."""

from .._solvers.comonotone.solver import Comonotone
from .._solvers.forest import OnForest
from .._solvers.interface import Problem, Solver
from .._solvers.interior.solver import Interior
from .._solvers.oracle.solver import ColumnGeneration
from .._solvers.threshold.solver import Ranking, Threshold
from .._solvers.transport.solver import Transport
from ..polytopes.base import Structure

# The first that applies and is preferred is the default.
_IN_ORDER: tuple[type[Solver], ...] = (
    Threshold,
    Ranking,
    OnForest,
    Transport,
    Interior,
    ColumnGeneration,
    Comonotone,
)
SOLVERS = {solver.name: solver for solver in _IN_ORDER}


def check_solver(name: str | None) -> str | None:
    if name is not None and not (isinstance(name, str) and name in SOLVERS):
        raise ValueError(f"solver = {name!r}, but it must be None or one of {', '.join(map(repr, SOLVERS))}.")
    return name


def pick_solver(X: Structure, problem: Problem, name: str | None) -> Solver:
    usable = {kind.name: solver for kind in _IN_ORDER if (solver := kind.for_problem(X, problem))}
    if name is None:
        return next(solver for solver in usable.values() if solver.preferred(X, problem))
    if name not in usable:
        raise ValueError(
            f"solver = {name!r}, but that needs {SOLVERS[name].needs}. This problem takes "
            f"{' or '.join(map(repr, usable))}."
        )
    return usable[name]
