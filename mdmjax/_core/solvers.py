"""The solvers, what each needs, and the one rule that picks among them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._solvers.interior import search as interior
from .._solvers.transport import newton
from ..marginals._contract import view
from ..polytopes.base import Structure
from .comonotone import solve_comonotone
from .direct import solve_forest, solve_ranking, solve_top_k
from .encoded import solve_encoded
from .oracular import solve_by_oracle
from .problem import Answer, Problem

Description = TypeVar("Description")

_FEW_ATOMS = 8
_MOST_SLOPES = 50_000_000  # past this many levels times atoms, the general method needs less memory


class Solver(NamedTuple):
    needs: str
    applies: Callable[[Structure, Problem], bool]
    solve: Callable[[Structure, Problem], Answer]
    suits: Callable[[Structure, Problem], bool] = lambda X, problem: True


def _given(description: Description | None) -> Description:
    """What a solver's `applies` has made sure of."""
    assert description is not None
    return description


def _is_exact(problem: Problem) -> bool:
    """No smoothing, and one law for each coordinate."""
    return problem.eps is None and problem.law.shape[1] == 1


def _takes_oracle(X: Structure, problem: Problem) -> bool:
    """Where there is an encoding too, smoothing means the entropy of that."""
    return X.oracle is not None and (X.encoding is None or problem.eps is None)


def _interior(X: Structure, problem: Problem) -> Answer:
    law = view(problem.law)
    many_atoms = not law.has_diffuse and law.atoms()[0].shape[-1] > _FEW_ATOMS
    return solve_encoded(
        problem, _given(X.encoding)(), interior.search, interior.search_nearby if many_atoms else None
    )


# The first that applies and suits is the default.
SOLVERS = {
    "threshold": Solver(
        "a Simplex or a TopK",
        lambda X, problem: X.cardinality is not None,
        lambda X, problem: solve_top_k(problem, _given(X.cardinality)),
    ),
    "ranking": Solver(
        "a Permutahedron, and an eps that is a concrete 0",
        lambda X, problem: X.ranked and _is_exact(problem),
        lambda X, problem: solve_ranking(problem),
    ),
    "forest": Solver(
        "an LNatural or a Closure on a forest, Empirical or constant costs, and an eps that is a concrete 0",
        lambda X, problem: (
            X.forest is not None and _is_exact(problem) and view(problem.law).samples() is not None
        ),
        lambda X, problem: solve_forest(problem, _given(X.forest)),
        lambda X, problem: _given(view(problem.law).samples()).size * X.levels.shape[1] <= _MOST_SLOPES,
    ),
    "transport": Solver(
        "a Birkhoff or an Assignment, marginals without atoms, and an eps that is a concrete 0",
        lambda X, problem: X.margins and _is_exact(problem) and not view(problem.law).has_atoms,
        lambda X, problem: solve_encoded(problem, _given(X.encoding)(), interior.search, newton.search),
    ),
    "interior": Solver(
        "a polytope with an encoding",
        lambda X, problem: X.encoding is not None,
        _interior,
        lambda X, problem: not _takes_oracle(X, problem),
    ),
    "oracle": Solver(
        "an Oracle, SpanningTrees or a large Knapsack",
        _takes_oracle,
        lambda X, problem: solve_by_oracle(problem, _given(X.oracle), X.greedy),
    ),
    "comonotone": Solver(
        "a Sublattice",
        lambda X, problem: X.lattice is not None,
        lambda X, problem: solve_comonotone(problem, _given(X.lattice)),
    ),
}


def check_solver(name: str | None) -> str | None:
    if name is not None and not (isinstance(name, str) and name in SOLVERS):
        raise ValueError(f"solver = {name!r}, but it must be None or one of {', '.join(map(repr, SOLVERS))}.")
    return name


def pick_solver(X: Structure, problem: Problem, name: str | None) -> str:
    usable = [key for key, solver in SOLVERS.items() if solver.applies(X, problem)]
    if name is None:
        return next(key for key in usable if SOLVERS[key].suits(X, problem))
    if name not in usable:
        raise ValueError(
            f"solver = {name!r}, but that needs {SOLVERS[name].needs}. This problem takes "
            f"{' or '.join(map(repr, usable))}."
        )
    return name
