"""Constant matrices, stored in the form that multiplies fastest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array

from .dense import matmul


def indices(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.int32)


def take(values: Array, index: np.ndarray) -> Array:
    """`values[index]` without the bounds checks and wrapping, which cost compile time."""
    numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    return jax.lax.gather(values, index[:, None], numbers, (1,), mode="promise_in_bounds")


def add_at(values: Array, index: np.ndarray, terms: Array) -> Array:
    """`values.at[index].add(terms)`, likewise."""
    numbers = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    return jax.lax.scatter_add(values, index[:, None], terms, numbers, mode="promise_in_bounds")


class SparseMatrix(eqx.Module):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, matrix: sp.sparray):
        entries = sp.coo_array(matrix)
        self.rows, self.columns = indices(entries.row), indices(entries.col)
        self.values, self.shape = entries.data.astype(float), entries.shape

    def apply(self, vector: Array) -> Array:
        terms = self.values * take(vector, self.columns)
        return add_at(jnp.zeros(self.shape[0], vector.dtype), self.rows, terms)

    def adjoint(self, vector: Array) -> Array:
        terms = self.values * take(vector, self.rows)
        return add_at(jnp.zeros(self.shape[1], vector.dtype), self.columns, terms)

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array((self.values, (self.rows, self.columns)), self.shape)


class DenseMatrix(eqx.Module):
    values: np.ndarray

    def apply(self, vector: Array) -> Array:
        return matmul(jnp.asarray(self.values), vector)

    def adjoint(self, vector: Array) -> Array:
        return matmul(vector, jnp.asarray(self.values))

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(self.values)


Matrix = SparseMatrix | DenseMatrix


def stored(matrix: sp.sparray) -> Matrix:
    height, width = matrix.shape
    return DenseMatrix(matrix.toarray()) if height * width <= 6 * matrix.nnz + 2000 else SparseMatrix(matrix)
