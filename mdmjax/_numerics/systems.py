"""Equality constraints `C x = b`, and the Newton system that every step and every derivative solves:

hessian * dx + C.T @ dual = gradient,    C @ dx = residual,    with a diagonal hessian > 0.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .dense import cholesky, cholesky_solve, inflated, matmul
from .gram import Gram, gram_of
from .matrices import Matrix, stored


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
    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> Any:
        """What `solve` needs. `jitter` is the relative amount by which to raise a factored diagonal.

        A method may let a constraint yield by `dual / ceiling`, so as to factor no curvature above that.
        """

    @abc.abstractmethod
    def solve(self, factors: Any, gradient: Array, residual: Array) -> tuple[Array, Array]:
        """`(dx, dual)`."""


class _NormalEquations(System):
    """Eliminates the variables, which leaves one unknown per row."""

    @abc.abstractmethod
    def factor_normal(self, compliance: Array, jitter: Array) -> Any:
        """Factor `C @ diag(compliance) @ C.T`."""

    @abc.abstractmethod
    def solve_normal(self, factors: Any, rhs: Array) -> Array: ...

    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> Any:
        return 1 / hessian, self.factor_normal(1 / hessian, jitter)

    def solve(self, factors: Any, gradient: Array, residual: Array) -> tuple[Array, Array]:
        compliance, normal = factors
        duals = self.solve_normal(normal, self.apply(compliance * gradient) - residual)
        return compliance * (gradient - self.adjoint(duals)), duals


class RowSpace(_NormalEquations):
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

    def factor_normal(self, compliance: Array, jitter: Array) -> Any:
        return self.gram.factor(compliance, jitter)

    def solve_normal(self, factors: Any, rhs: Array) -> Array:
        return self.gram.solve(factors, rhs)


class Margins(_NormalEquations):
    """The row sums, then the column sums, of a square table of variables."""

    size: int = eqx.field(static=True)

    def to_scipy(self) -> sp.csr_array:
        identity, ones = sp.eye_array(self.size), np.ones((1, self.size))
        return sp.csr_array(sp.vstack([sp.kron(identity, ones), sp.kron(ones, identity)]))

    def apply(self, variables: Array) -> Array:
        table = variables.reshape(self.size, self.size)
        return jnp.concatenate([table.sum(axis=1), table.sum(axis=0)])

    def adjoint(self, duals: Array) -> Array:
        return (duals[: self.size, None] + duals[self.size :]).ravel()

    def factor_normal(self, compliance: Array, jitter: Array) -> Any:
        table = compliance.reshape(self.size, self.size)
        rows = inflated(table.sum(axis=1), 0 * jitter)
        on_diagonal = jnp.eye(self.size, dtype=bool)
        # Without the rows the system is a Laplacian, whose diagonal can be summed with no cancellation.
        coupling = jnp.where(on_diagonal, 0, matmul(table.T, table / rows[:, None]))
        diagonal = inflated(coupling.sum(axis=0) + jitter**2 * table.sum(axis=0), jitter)
        return table, rows, cholesky(jnp.where(on_diagonal, diagonal, -coupling))

    def solve_normal(self, factors: Any, rhs: Array) -> Array:
        table, rows, factor = factors
        alone = rhs[: self.size] / rows
        pushed = rhs[self.size :] - matmul(alone, table)
        # Adding a constant to the rows and taking it from the columns changes nothing, so none is asked for.
        pushed = pushed - jnp.abs(pushed) * pushed.sum() / inflated(jnp.abs(pushed).sum(), 0 * rows[0])
        columns = cholesky_solve(factor, pushed)
        return jnp.concatenate([alone - matmul(table, columns) / rows, columns])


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
        free = self.definitions.adjoint(defining) + matmul(equating, jnp.asarray(self.equalities))
        return jnp.concatenate([free, defining])

    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> Any:
        # Beside a rigid constraint, rounding would swamp the curvature along it.
        width = self.equalities.shape[1]
        kept = 1 / (1 + hessian[width:] / ceiling)
        factors = self.gram.factor(jnp.concatenate([hessian[:width], kept * hessian[width:]]), jitter)
        if not len(self.equalities):
            return hessian[width:], kept, factors, None
        responses = jax.vmap(lambda row: self.gram.solve(factors, row))(jnp.asarray(self.equalities))
        schur = matmul(responses, jnp.asarray(self.equalities).T)
        schur = jnp.where(np.eye(len(schur), dtype=bool), inflated(schur, jitter), schur)
        return hessian[width:], kept, factors, (responses, cholesky(schur))

    def solve(self, factors: Any, gradient: Array, residual: Array) -> tuple[Array, Array]:
        hessian, kept, gram, bordered = factors
        count, width = self.equalities.shape
        defining, equating = jnp.split(residual, [len(residual) - count])
        pull = kept * (gradient[width:] - hessian * defining)
        free = self.gram.solve(gram, gradient[:width] - self.definitions.adjoint(pull))
        if bordered is not None:
            equating = cholesky_solve(bordered[1], matmul(jnp.asarray(self.equalities), free) - equating)
            free = free - matmul(equating, bordered[0])
        exact = defining - self.definitions.apply(free)
        duals = kept * (gradient[width:] - hessian * exact)
        defined = kept * exact + (1 - kept) * gradient[width:] / hessian
        return jnp.concatenate([free, defined]), jnp.concatenate([duals, equating])
