"""Solving with `R.T @ diag(weights) @ R` for a constant R and changing positive weights."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, PyTree

from .._jax.loops import per_problem
from .banded import factor_blocks, solve_blocks
from .dense import cholesky, cholesky_solve, inflated, matmul
from .elimination import Elimination, pairs, plan_elimination
from .matrices import add_at, indices, take
from .ordering import MAX_CORE_ENTRIES, after_round, choose_ordering

MAX_PRODUCTS = 40_000_000
_MOST_PRODUCTS_TOGETHER = 200_000
_MOST_DENSE_TOGETHER = 50
_PRODUCTS_EACH = 15_000  # an elimination of this many costs about as much as one blocked factorization


class DenseGram(eqx.Module):
    matrix: np.ndarray | None  # None if the weights are the entries of the product themselves

    def factor(self, weights: Array, jitter: Array) -> PyTree:
        if self.matrix is None:
            gram = weights.reshape(math.isqrt(len(weights)), -1)
        else:
            gram = matmul(self.matrix.T * weights, jnp.asarray(self.matrix))
        return cholesky(jnp.where(jnp.eye(len(gram), dtype=bool), inflated(gram, jitter), gram))

    def solve(self, factors: PyTree, rhs: Array) -> Array:
        return cholesky_solve(factors, rhs)


class _Round(eqx.Module):
    """Unknowns that are eliminated together. An edge joins one of them to a later unknown."""

    pivot_slots: np.ndarray
    edge_slots: np.ndarray
    edge_pivots: np.ndarray
    edge_ends: np.ndarray  # counted from the first unknown after this round
    later_edges: np.ndarray
    earlier_edges: np.ndarray
    fill_slots: np.ndarray


class SparseGram(eqx.Module):
    """The lower triangle, fill included, lives in one vector of slots, column by column."""

    order: np.ndarray
    position: np.ndarray
    terms: np.ndarray
    products: np.ndarray
    slots: np.ndarray
    is_diagonal: np.ndarray
    rounds: tuple[_Round, ...]
    core_places: np.ndarray
    padding_places: np.ndarray
    core_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, matrix: sp.csr_array):
        size = matrix.shape[1]
        present = matrix.astype(bool)
        pattern = sp.csr_array(present.T @ present + sp.eye_array(size, dtype=bool))
        ordering = choose_ordering(pattern)
        self.order, self.position = indices(ordering.order), indices(np.argsort(ordering.order))

        pattern, first = pattern[self.order][:, self.order], 0
        keys, all_edges = [], []
        for count in ordering.rounds:
            edges = sp.csr_array(pattern[:count, count:]).sorted_indices()
            pivots = np.repeat(np.arange(count), np.diff(edges.indptr))
            ends = edges.indices.astype(np.int64) + first + count
            diagonal_keys, edge_keys = (first + np.arange(count)) * (size + 1), (first + pivots) * size + ends
            keys += [diagonal_keys, edge_keys]
            all_edges.append((diagonal_keys, edge_keys, pivots, edges, ends))
            pattern, first = after_round(pattern, np.arange(pattern.shape[0]) < count), first + count
        rows, columns = (part.astype(np.int64) for part in sp.tril(pattern).nonzero())
        known = np.sort(np.concatenate([*keys, (columns + first) * size + rows + first]))

        def slot(key: np.ndarray) -> np.ndarray:
            return indices(np.searchsorted(known, key))

        rounds = []
        for diagonal_keys, edge_keys, pivots, edges, ends in all_edges:
            later, earlier = pairs(edges.indptr)
            places = map(indices, (pivots, edges.indices, later, earlier))
            fill = slot(ends[earlier] * size + ends[later])
            rounds.append(_Round(slot(diagonal_keys), slot(edge_keys), *places, fill))  # type: ignore[call-arg]
        self.rounds = tuple(rounds)

        permuted = sp.csr_array(matrix[:, self.order]).sorted_indices()
        later, earlier = pairs(permuted.indptr)
        self.terms = indices(np.repeat(np.arange(matrix.shape[0]), np.diff(permuted.indptr))[later])
        self.products = permuted.data[later] * permuted.data[earlier]
        self.slots = slot(permuted.indices[earlier].astype(np.int64) * size + permuted.indices[later])
        self.is_diagonal = known // size == known % size

        block = ordering.block
        count = -(-(size - first) // block)
        self.core_shape = (count, min(count, 2), block, block)

        def place(row: np.ndarray, column: np.ndarray) -> np.ndarray:
            spot = (row // block, row // block - column // block, column % block, row % block)
            return indices(np.ravel_multi_index(spot, self.core_shape))

        core, padding = known[len(known) - len(rows) :], np.arange(size - first, count * block)
        self.core_places = place(core % size - first, core // size - first)
        self.padding_places = place(padding, padding)

    def factor(self, weights: Array, jitter: Array) -> PyTree:
        terms = take(weights, self.terms) * self.products
        entries = add_at(jnp.zeros(len(self.is_diagonal), weights.dtype), self.slots, terms)
        entries = jnp.where(self.is_diagonal, inflated(entries, jitter), entries)
        eliminated = []
        for stage in self.rounds:
            pivots, edges = take(entries, stage.pivot_slots), take(entries, stage.edge_slots)
            ratios = edges / take(pivots, stage.edge_pivots)
            fill = take(ratios, stage.later_edges) * take(edges, stage.earlier_edges)
            entries = add_at(entries, stage.fill_slots, -fill)
            eliminated.append((pivots, ratios))
        blocks = jnp.zeros(np.prod(self.core_shape), weights.dtype)
        blocks = add_at(blocks, self.core_places, entries[len(entries) - len(self.core_places) :])
        blocks = add_at(blocks, self.padding_places, jnp.ones(len(self.padding_places), weights.dtype))
        return eliminated, factor_blocks(blocks.reshape(self.core_shape))

    def solve(self, factors: PyTree, rhs: Array) -> Array:
        eliminated, core = factors
        rest, heads = take(rhs, self.order), []
        for stage, (pivots, ratios) in zip(self.rounds, eliminated, strict=True):
            head = rest[: len(pivots)]
            rest = add_at(rest[len(pivots) :], stage.edge_ends, -ratios * take(head, stage.edge_pivots))
            heads.append(head / pivots)
        solution = solve_blocks(core, rest)
        for stage, (_, ratios), head in reversed(list(zip(self.rounds, eliminated, heads, strict=True))):
            head = add_at(head, stage.edge_pivots, -ratios * take(solution, stage.edge_ends))
            solution = jnp.concatenate([head, solution])
        return take(solution, self.position)


class Gram(NamedTuple):
    """A batch of systems, on the last axis. Small ones are solved together."""

    alone: DenseGram | SparseGram
    together: Elimination | None

    def _elimination_for(self, batch: int) -> Elimination | None:
        return self.together if self.together and self.together.products <= _PRODUCTS_EACH * batch else None

    def factor(self, weights: Float[Array, "terms batch"], jitter: Float[Array, " batch"]) -> PyTree:
        if together := self._elimination_for(weights.shape[1]):
            return together.factor(weights, jitter)
        return per_problem(self.alone.factor, weights, jitter)

    def solve(self, factors: PyTree, rhs: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
        if together := self._elimination_for(rhs.shape[1]):
            return together.solve(factors, rhs)
        return per_problem(self.alone.solve, factors, rhs)


@functools.lru_cache(maxsize=16)
def dense_system(size: int) -> Gram:
    """For matrices whose `size * size` entries are the weights."""
    if size > _MOST_DENSE_TOGETHER:
        return Gram(DenseGram(None), None)
    rows, columns = np.tril_indices(size)
    plan = plan_elimination(size, rows, columns, rows * size + columns, np.ones(len(rows)))
    return Gram(DenseGram(None), plan)


def dense_factor(matrix: Float[Array, "n n"], jitter: Float[Array, ""]) -> PyTree:
    """For one problem, with no derivative. Under `vmap`, small ones are solved together."""
    return dense_system(len(matrix)).factor(matrix.reshape(-1, 1), jitter[None])


def dense_solve(factors: PyTree, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    return dense_system(len(rhs)).solve(factors, rhs[:, None])[:, 0]


def gram_of(matrix: sp.sparray) -> Gram:
    matrix = sp.csr_array(matrix).sorted_indices()
    alone, together = _plan_alone(matrix), None
    if np.sum(np.diff(matrix.indptr) ** 2.0) <= _MOST_PRODUCTS_TOGETHER:
        later, earlier = pairs(matrix.indptr)
        terms = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[later]
        places, products = matrix.indices[[later, earlier]], matrix.data[later] * matrix.data[earlier]
        together = plan_elimination(matrix.shape[1], places[0], places[1], terms, products)
    return Gram(alone, together)


def _plan_alone(matrix: sp.csr_array) -> DenseGram | SparseGram:
    """Plan the factorization in whichever form costs less."""
    height, width = matrix.shape
    products = float(np.sum(np.diff(matrix.indptr) ** 2.0)) / 2
    # A dense product runs some fifty times faster per term than a scattered one.
    if height * width**2 <= 50 * products + 2e5 and max(height, width) * width <= MAX_CORE_ENTRIES:
        return DenseGram(matrix.toarray())
    if products > MAX_PRODUCTS:
        raise ValueError(
            f"The encoding is too large: its normal equations sum {products:,.0f} products, and the limit "
            f"is {MAX_PRODUCTS:,}. Use a smaller or sparser problem."
        )
    return SparseGram(matrix)
