"""Constant matrices, stored in the form that multiplies fastest. They act on the first axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .dense import matmul

_RUN = 4


def indices(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.int32)


def owners_and_ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, laid end to end: each member's group, and its place within that."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def take(values: Array, index: np.ndarray | Array) -> Array:
    """`values[index]` without the bounds checks and wrapping, which cost compile time."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    return jax.lax.gather(values, index[:, None], numbers, (1, *values.shape[1:]), mode="promise_in_bounds")


def add_at(values: Array, index: np.ndarray | Array, terms: Array) -> Array:
    """`values.at[index].add(terms)`, likewise."""
    numbers = jax.lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    return jax.lax.scatter_add(values, index[:, None], terms, numbers, mode="promise_in_bounds")


class Rows(eqx.Module):
    """A matrix whose rows are cut into runs of a few entries, since gathers cost far less than scatters."""

    columns: np.ndarray  # one column for each run
    values: np.ndarray
    owners: np.ndarray | None  # each run's row, or None if each row is one run

    def __init__(self, matrix: sp.sparray):
        rows = sp.csr_array(matrix)
        lengths = np.diff(rows.indptr)
        width = min(max(lengths.max(initial=0), 1), _RUN)
        counts = np.maximum(-(-lengths // width), 1)
        owners, rank = owners_and_ranks(counts)
        # Successive runs go to different rows, so that no addition waits for the one before.
        order = np.argsort(rank, kind="stable")
        owners, offsets = owners[order], width * rank[order] + np.arange(width)[:, None]
        places = np.where(offsets < lengths[owners], rows.indptr[owners] + offsets, rows.nnz)
        self.columns = indices(np.pad(rows.indices, (0, 1))[places])
        self.values = np.append(rows.data, 0.0)[places]
        self.owners = None if len(owners) == len(counts) else indices(owners)

    def times(self, vector: Array, height: int) -> Array:
        if not len(vector):
            return jnp.zeros((height, vector.shape[1]), vector.dtype)
        values = jnp.asarray(self.values, vector.dtype)[..., None]
        terms = list(
            values * take(vector, self.columns.ravel()).reshape(*self.columns.shape, vector.shape[1])
        )
        sums = sum(terms[1:], terms[0])
        if self.owners is None:
            return sums
        return add_at(jnp.zeros((height, vector.shape[1]), vector.dtype), self.owners, sums)


class SparseMatrix(eqx.Module):
    by_rows: Rows
    by_columns: Rows
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, matrix: sp.sparray):
        self.by_rows, self.by_columns, self.shape = Rows(matrix), Rows(matrix.T), matrix.shape

    def apply(self, vector: Array) -> Array:
        return self.by_rows.times(vector, self.shape[0])

    def adjoint(self, vector: Array) -> Array:
        return self.by_columns.times(vector, self.shape[1])

    def to_scipy(self) -> sp.csr_array:
        runs = jax.tree.map(np.asarray, self.by_rows)
        owners = np.arange(self.shape[0]) if runs.owners is None else runs.owners
        present = runs.values != 0
        places = (np.broadcast_to(owners, present.shape)[present], runs.columns[present])
        return sp.csr_array((runs.values[present], places), self.shape)


class DenseMatrix(eqx.Module):
    values: np.ndarray

    def apply(self, vector: Array) -> Array:
        return matmul(jnp.asarray(self.values), vector)

    def adjoint(self, vector: Array) -> Array:
        return matmul(jnp.asarray(self.values).T, vector)

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(self.values)


Matrix = SparseMatrix | DenseMatrix


def stored(matrix: sp.sparray) -> Matrix:
    height, width = matrix.shape
    sparse = SparseMatrix(matrix)
    gathers = sparse.by_rows.owners is None and sparse.by_columns.owners is None
    dense = height * width <= 6 * matrix.nnz + 2000 and not gathers
    return DenseMatrix(matrix.toarray()) if dense else sparse
