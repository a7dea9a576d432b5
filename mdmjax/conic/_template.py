"""What both layers share: the encoding as matrices, and the marginals as CVXPY parameters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdmjax import Polytope
from mdmjax._optional import require
from mdmjax.marginals import Marginal, as_marginal
from mdmjax.marginals._contract import reshaped, view
from mdmjax.polytopes.base import host_encoding

from ._forms import Form, Piece, pieces_of

MAX_VARIABLES = 20_000


class Block(NamedTuple):
    """The program's variables whose coordinates belong to one piece of the marginals."""

    piece: int
    form: Form
    variables: np.ndarray
    coordinates: np.ndarray
    steps: np.ndarray  # the distance between the two levels that each variable separates
    where: Any
    size: Any


class Template:
    """X, and the families of `c`, fixed once. The numbers in `c` are supplied with each call."""

    def __init__(self, c: Any, X: Polytope):
        self.cp = require("cvxpy", "conic")
        self.shape = X.shape
        self.levels, program, bounded = host_encoding(X)
        self.program = program
        self.steps = np.diff(self.levels)
        if len(program.start) > MAX_VARIABLES:
            raise ValueError(
                f"X needs {len(program.start):,} variables, and the limit of a conic layer is "
                f"{MAX_VARIABLES:,}. Use mdmjax.solve."
            )
        if not bounded:
            raise ValueError("X is unbounded, but a conic layer needs a bounded set. Use mdmjax.solve.")
        self.matrix = program.system.to_scipy()

        pieces = pieces_of(self.flattened(c)[0][:1])
        self._layout = _layout(pieces)
        self._chosen = np.concatenate([piece.chosen for piece in pieces])
        coordinates = program.thresholds // self.steps.shape[1]
        self.blocks = []
        for index, piece in enumerate(pieces):
            if len(own := np.flatnonzero(self._chosen[index, coordinates])):
                shape = own.shape + piece.where.shape[2:]
                parameters = self.cp.Parameter(shape), self.cp.Parameter(shape, nonneg=True)
                steps = self.steps.ravel()[program.thresholds[own]]
                variables = program.first_priced + own
                self.blocks.append(Block(index, piece.form, variables, coordinates[own], steps, *parameters))

    def flattened(self, c: Any) -> tuple[Marginal, tuple[int, ...]]:
        """`c` with one batch axis and one axis of coordinates, and its own batch shape."""
        c = as_marginal(c)
        batch = c.shape[: c.ndim - len(self.shape)]
        if c.shape[len(batch) :] != self.shape or 0 in batch:
            raise ValueError(
                f"c has shape {c.shape}, but must end in X.shape = {self.shape} and not be empty."
            )
        return reshaped(c, (math.prod(batch), len(self.levels))), batch

    def values(self, c: Marginal, unit: Any = 1.0) -> tuple[list[Array], Array]:
        """The blocks' parameter values for a flattened `c`, and which problems of its batch they describe."""
        pieces = pieces_of(c)
        if _layout(pieces) != self._layout:
            raise ValueError("c has other families or numbers of atoms than the layer was built for.")
        placed = (jnp.stack([piece.chosen for piece in pieces], axis=1) == self._chosen).all(axis=(1, 2))
        usable = placed & (view(c).valid() & jnp.isfinite(c.mean()) & ~view(c).masked()).all(axis=1)
        scaled = [piece.form.in_units(piece.where, piece.size, unit) for piece in pieces]
        arrays = [x[:, block.coordinates] for block in self.blocks for x in scaled[block.piece]]
        # Any solvable stand-in will do for a problem whose result becomes NaN.
        return [where_usable(usable, x, 1.0).astype(float) for x in arrays], usable

    @property
    def parameters(self) -> list[Any]:
        return [parameter for block in self.blocks for parameter in (block.where, block.size)]


def compile_layer(
    problem: Any, parameters: list[Any], variables: list[Any], solver: str | None, solver_args: dict | None
) -> Callable[..., list[Array]]:
    """A function from the parameters' values to the variables', all with one batch axis."""
    defaults = {"solve_method": "Clarabel"} if solver is None else {}
    cp, canonicalized = require("cvxpy", "conic"), []

    class Plain(cp.Problem):  # type: ignore[name-defined]
        """For Moreau, CVXPY 1.9 lifts constraints such as `x >= 0` out of the matrix, and cvxpylayers 1.2
        then drops them without a word. Clarabel's standard form is Moreau's, with every constraint in it.
        """

        def get_problem_data(self, solver: str, *args: Any, **options: Any) -> Any:
            canonicalized.append(solver)
            return super().get_problem_data("CLARABEL" if solver == "MOREAU" else solver, *args, **options)

    layer = require("cvxpylayers.jax", "conic").CvxpyLayer(
        Plain(problem.objective, problem.constraints),
        parameters,
        variables,
        solver=solver,
        solver_args=defaults | (solver_args or {}),
    )
    if solver == "MOREAU" and canonicalized != ["MOREAU"]:
        raise RuntimeError(
            "This version of cvxpylayers prepares problems for Moreau in a way that may drop constraints. "
            "Use the default solver, or cvxpylayers 1.2."
        )

    def solve(*values: Array) -> list[Array]:
        if len(values[0]) > 1:
            return layer(*values)
        # Moreau takes one batch axis at most, so a lone problem leaves it free for `vmap`.
        return [result[None] for result in layer(*(value[0] for value in values))]

    return solve


def refuse_unusable(usable: Array) -> None:
    if not isinstance(usable, jax.core.Tracer) and not usable.all():
        raise ValueError(
            f"Problem {np.argmin(usable)} of the batch is not one that this layer can solve: every law must "
            "be finite and valid, with the family and sign that the layer was built for at that coordinate."
        )


def _layout(pieces: list[Piece]) -> list[tuple[Form, tuple[int, ...]]]:
    return [(piece.form, piece.where.shape[2:]) for piece in pieces]


def where_usable(usable: Array, values: Array, otherwise: float = np.nan) -> Array:
    return jnp.where(usable.reshape(-1, *[1] * (values.ndim - 1)), values, otherwise)
