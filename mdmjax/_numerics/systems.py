"""Equality constraints `C x = b`, and the Newton system that every step and every derivative solves:

hessian * dx + C.T @ dual = gradient,    C @ dx = residual,    with a diagonal hessian > 0.

Every vector has a batch on its second axis.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, PyTree

from .._jax.kernels import materialized
from .._jax.loops import PerProblem
from .dense import inflated, matmul
from .gram import Gram, dense_system, gram_of
from .matrices import Matrix, stored
from .reductions import summed

_FEW_ROWS = 16


class System(eqx.Module):
    @abc.abstractmethod
    def to_scipy(self) -> sp.csr_array:
        """C, outside any trace."""

    @abc.abstractmethod
    def apply(self, variables: Array) -> Array:
        """`C @ variables`."""

    @abc.abstractmethod
    def adjoint(self, duals: Array) -> Array:
        """`C.T @ duals`."""

    @abc.abstractmethod
    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> PyTree:
        """What `solve` needs. `jitter` is the relative amount by which to raise a factored diagonal.

        A method may let a constraint yield by `dual / ceiling`, so as to factor no curvature above that.
        """

    @abc.abstractmethod
    def solve(self, factors: PyTree, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """`(dx, dual)`."""


class NormalEquations(System):
    """Eliminates the variables, which leaves one unknown per row."""

    @abc.abstractmethod
    def factor_normal(self, compliance: Array, jitter: Array) -> PyTree:
        """Factor `C @ diag(compliance) @ C.T`."""

    @abc.abstractmethod
    def solve_normal(self, factors: PyTree, rhs: Array) -> Array: ...

    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> PyTree:
        return 1 / hessian, self.factor_normal(1 / hessian, jitter)

    def solve(self, factors: PyTree, gradient: Array, residual: Array) -> tuple[Array, Array]:
        compliance, normal = factors
        duals = self.solve_normal(normal, self.apply(compliance * gradient) - residual)
        return compliance * (gradient - self.adjoint(duals)), duals


class RowSpace(NormalEquations):
    """Any sparse C."""

    matrix: Matrix
    gram: Gram

    def __init__(self, matrix: sp.sparray):
        self.matrix, self.gram = stored(matrix), gram_of(matrix.T)

    def to_scipy(self) -> sp.csr_array:
        return self.matrix.to_scipy()

    def apply(self, variables: Array) -> Array:
        return self.matrix.apply(variables)

    def adjoint(self, duals: Array) -> Array:
        return self.matrix.adjoint(duals)

    def factor_normal(self, compliance: Array, jitter: Array) -> PyTree:
        return self.gram.factor(compliance, jitter)

    def solve_normal(self, factors: PyTree, rhs: Array) -> Array:
        return self.gram.solve(factors, rhs)


class Total(NormalEquations):
    """The sum of the variables. With a `scale`, it is that times the sum, plus one more variable."""

    size: int = eqx.field(static=True)
    scale: PerProblem | None = None

    def _row(self, like: Array) -> Array:
        if self.scale is None:
            return jnp.ones((self.size, 1), like.dtype)
        return jnp.where(jnp.arange(self.size + 1)[:, None] < self.size, self.scale.values, 1)

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(np.asarray(self._row(jnp.zeros(())), float).T)

    def apply(self, variables: Array) -> Array:
        return summed(self._row(variables) * variables)[None]

    def adjoint(self, duals: Array) -> Array:
        return self._row(duals) * duals

    def factor_normal(self, compliance: Array, jitter: Array) -> PyTree:
        return inflated(self.apply(self._row(compliance) * compliance), jitter)

    def solve_normal(self, factors: PyTree, rhs: Array) -> Array:
        return rhs / factors


class Margins(NormalEquations):
    """The row sums, then the column sums, of a table of variables. Slacks follow the table."""

    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)
    loose: tuple[bool, bool] = eqx.field(static=True, default=(False, False))  # which sums have slacks
    scales: PerProblem | None = None  # each sum is multiplied by its power of two, before its slack is added
    tight: PerProblem | None = None  # whether the slacks are all fixed at 0, so that one sum is redundant

    @property
    def cells(self) -> int:
        return self.rows * self.columns

    @property
    def loose_rows(self) -> slice:
        return slice(0 if self.loose[0] else self.rows, self.rows + self.loose[1] * self.columns)

    def scaled(self, sums: Array, power: int = 1) -> Array:
        return sums if self.scales is None else sums * self.scales.values**power

    def _slacks(self, variables: Array) -> Array:
        place = self.loose_rows
        return jnp.pad(
            variables[self.cells :], ((place.start, self.rows + self.columns - place.stop), (0, 0))
        )

    def to_scipy(self) -> sp.csr_array:
        across = sp.kron(sp.eye_array(self.rows), np.ones((1, self.columns)))
        sums = sp.vstack([across, sp.kron(np.ones((1, self.rows)), sp.eye_array(self.columns))])
        sums = sums if self.scales is None else sp.diags_array(np.ravel(self.scales.values)) @ sums
        return sp.csr_array(sp.hstack([sums, sp.eye_array(sums.shape[0], format="csc")[:, self.loose_rows]]))

    def apply(self, variables: Array) -> Array:
        table = variables[: self.cells].reshape(self.rows, self.columns, -1)
        sums = self.scaled(jnp.concatenate([_sums(table, 1), _sums(table, 0)]))
        return sums + self._slacks(variables) if any(self.loose) else sums

    def adjoint(self, duals: Array) -> Array:
        scaled = self.scaled(duals)
        cells = (scaled[: self.rows, None] + scaled[self.rows :]).reshape(-1, duals.shape[1])
        return jnp.concatenate([cells, duals[self.loose_rows]]) if any(self.loose) else cells

    def factor_normal(self, compliance: Array, jitter: Array) -> PyTree:
        table = compliance[: self.cells].reshape(self.rows, self.columns, -1)
        slacks = self.scaled(self._slacks(compliance), -2)
        rows = inflated(_sums(table, 1) + slacks[: self.rows], 0 * jitter)
        shares = table / rows[:, None]
        if self.rows <= _FEW_ROWS:
            coupling = _sums(table[:, :, None] * shares[:, None], 0)
        else:
            coupling = jnp.einsum("ijb,ikb->jkb", table, shares, precision="highest")
        # Without the rows the system is a Laplacian, whose diagonal can be summed with no cancellation.
        on_diagonal = jnp.eye(self.columns, dtype=bool)[..., None]
        coupling = materialized(jnp.where(on_diagonal, 0, coupling))
        diagonal = _sums(coupling, 0) + jitter**2 * _sums(table, 0) + slacks[self.rows :]
        if self.loose[0]:
            diagonal += _sums(shares * slacks[: self.rows, None], 0)
        laplacian = materialized(jnp.where(on_diagonal, diagonal, -coupling))
        return table, rows, dense_system(self.columns).factor(laplacian.reshape(-1, len(jitter)), jitter)

    def solve_normal(self, factors: PyTree, rhs: Array) -> Array:
        (table, rows, factor), rhs = factors, self.scaled(rhs, -1)
        alone = rhs[: self.rows] / rows
        pushed = materialized(rhs[self.rows :] - _sums(alone[:, None] * table, 0))
        if not any(self.loose) or self.tight is not None:
            # Adding a constant to the rows and taking it from the columns changes nothing: ask for none.
            sizes = jnp.abs(pushed) * (True if self.tight is None else self.tight.values)
            pushed -= sizes * _sums(pushed, 0) / inflated(_sums(sizes, 0), 0 * rows[0])
        columns = dense_system(self.columns).solve(factor, materialized(pushed))
        return self.scaled(jnp.concatenate([alone - _sums(table * columns, 1) / rows, columns]), -1)


def _sums(table: Array, axis: int) -> Array:
    """A short axis is added slice by slice, which fuses with what comes before and after."""
    if table.shape[axis] > _FEW_ROWS:
        return table.sum(axis)
    first, *rest = jnp.unstack(table, axis=axis)
    return sum(rest, first)


class ColumnSpace(System):
    """`C = [[E, I], [A, 0]]` with few rows in A. Eliminates the variables that E defines."""

    definitions: Matrix
    equalities: np.ndarray
    gram: Gram

    def __init__(self, definitions: sp.sparray, equalities: sp.sparray):
        self.definitions, self.equalities = stored(definitions), equalities.toarray()
        self.gram = gram_of(sp.vstack([sp.eye_array(definitions.shape[1]), definitions]))

    def to_scipy(self) -> sp.csr_array:
        rows = sp.vstack([self.definitions.to_scipy(), sp.csr_array(self.equalities)])
        return sp.csr_array(
            sp.hstack([rows, sp.eye_array(rows.shape[0], rows.shape[0] - len(self.equalities))])
        )

    def apply(self, variables: Array) -> Array:
        free, defined = jnp.split(variables, [self.equalities.shape[1]])
        equalities = matmul(jnp.asarray(self.equalities), free)
        return jnp.concatenate([self.definitions.apply(free) + defined, equalities])

    def adjoint(self, duals: Array) -> Array:
        defining, equating = jnp.split(duals, [len(duals) - len(self.equalities)])
        free = self.definitions.adjoint(defining) + matmul(jnp.asarray(self.equalities).T, equating)
        return jnp.concatenate([free, defining])

    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> PyTree:
        # Beside a rigid constraint, rounding would swamp the curvature along it.
        width = self.equalities.shape[1]
        kept = 1 / (1 + hessian[width:] / ceiling)
        factors = self.gram.factor(jnp.concatenate([hessian[:width], kept * hessian[width:]]), jitter)
        if not len(self.equalities):
            return hessian[width:], kept, factors, None
        rows = jnp.asarray(self.equalities)
        each = jnp.broadcast_to(rows[..., None], (*rows.shape, len(jitter)))
        responses = jax.vmap(lambda row: self.gram.solve(factors, row))(each)
        schur = matmul(rows, responses).reshape(-1, len(jitter))
        return hessian[width:], kept, factors, (responses, dense_system(len(rows)).factor(schur, jitter))

    def solve(self, factors: PyTree, gradient: Array, residual: Array) -> tuple[Array, Array]:
        hessian, kept, gram, bordered = factors
        count, width = self.equalities.shape
        defining, equating = jnp.split(residual, [len(residual) - count])
        pull = kept * (gradient[width:] - hessian * defining)
        free = self.gram.solve(gram, gradient[:width] - self.definitions.adjoint(pull))
        if bordered is not None:
            missed = matmul(jnp.asarray(self.equalities), free) - equating
            equating = dense_system(count).solve(bordered[1], missed)
            free = free - _sums(equating[:, None] * bordered[0], 0)
        exact = defining - self.definitions.apply(free)
        duals = kept * (gradient[width:] - hessian * exact)
        defined = kept * exact + (1 - kept) / hessian * gradient[width:]
        return jnp.concatenate([free, defined]), jnp.concatenate([duals, equating])
