"""The general solver, with Newton's method on the duals as its first attempt."""

from typing import ClassVar, Self

from ...marginals import Marginal
from ...marginals._contract import view
from ...polytopes.base import Structure
from ..interface import Problem, is_exact
from ..interior.objective import QuickSearch
from ..interior.solver import Interior
from .newton import search


class Transport(Interior):
    name: ClassVar = "transport"
    needs: ClassVar = "a Birkhoff or an Assignment, marginals without atoms, and an eps that is a concrete 0"

    @classmethod
    def for_problem(cls, X: Structure, problem: Problem) -> Self | None:
        return cls() if X.margins and is_exact(problem) and not view(problem.law).has_atoms else None

    def _quick(self, law: Marginal) -> QuickSearch:
        return search
