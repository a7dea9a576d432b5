"""Sparse Cholesky factors of small systems, entry by entry, for a whole batch at once.

The batch is the last axis, so each operation is a vector one. The order is planned at construction.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._jax.kernels import serial_on_cpu
from .._jax.loops import absorbing_vmap
from .matrices import Rows, owners_and_ranks
from .substitution import Schedule, Table, by_tiles, by_turns

# Past these, a blocked factorization of each problem by itself costs less.
_MOST_UNKNOWNS = 1500
_MOST_PRODUCTS = 120_000


def _factor(form: Callable[..., Table], entries: Table, jitter: Array, schedule: Schedule) -> Table:
    def inverse_root(rest: Array, diagonal: Array) -> Array:
        # Rounding, or a redundant row, may leave nothing of a pivot.
        return jax.lax.rsqrt(jnp.maximum(rest, 0) + jitter * diagonal + jnp.finfo(rest.dtype).tiny ** 0.75)

    def finish(rest: Array, pivot: Array, is_pivot: Array) -> Array:
        return jax.lax.cond(is_pivot, inverse_root, jax.lax.mul, rest, pivot)

    return form(finish, schedule, entries, None)


def _solve(form: Callable[..., Table], rhs: Table, factor: Table, schedule: Schedule) -> Table:
    return form(lambda rest, pivot, _: rest * pivot, schedule, rhs, factor)


def _on_any_device(work: Callable[..., Table]) -> Callable[[Schedule, Table, Array], Table]:
    forms = functools.partial(work, by_turns), functools.partial(work, by_tiles)
    return absorbing_vmap(lambda schedule, table, other: serial_on_cpu(*forms, table, other, schedule))


_factored, _solved = _on_any_device(_factor), _on_any_device(_solve)


class Elimination(NamedTuple):
    """A factor has the inverses of its diagonal in its first rows, and the other entries after them."""

    assembly: Rows  # from a caller's terms to the entries
    factoring: Schedule
    solving: Schedule

    @property
    def products(self) -> int:
        return len(self.factoring.products)

    def factor(self, terms: Float[Array, "terms batch"], jitter: Float[Array, " batch"]) -> Table:
        return _factored(self.factoring, self.assembly.times(terms, len(self.factoring)), jitter)

    def solve(self, factor: Table, rhs: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
        return _solved(self.solving, rhs, factor)


def _least_degree_first(pattern: sp.csr_array) -> list[list[int]] | None:
    """Each unknown in its turn, followed by the neighbours that it then has. None if the fill is too much."""
    size, products = pattern.shape[0], 0
    neighbours = [set(row.tolist()) for row in np.split(pattern.indices, pattern.indptr[1:-1])]
    degrees, columns = np.array([len(near - {i}) for i, near in enumerate(neighbours)]), []
    for _ in range(size):
        pivot = int(degrees.argmin())
        near = neighbours[pivot] - {pivot}
        products += len(near) * (len(near) + 1) // 2
        if products + len(near) ** 3 // 6 > _MOST_PRODUCTS:
            return None
        for other in near:
            neighbours[other] = (neighbours[other] | near) - {pivot, other}
            degrees[other] = len(neighbours[other])
        degrees[pivot] = size
        columns.append([pivot, *sorted(near)])
    return columns


def pairs(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions `later >= earlier` of all pairs of entries within each group of a compressed matrix."""
    first = np.repeat(starts[:-1], np.diff(starts))
    later, ranks = owners_and_ranks(np.arange(len(first)) - first + 1)
    return later, later - ranks


def plan_elimination(
    size: int, rows: np.ndarray, columns: np.ndarray, terms: np.ndarray, weights: np.ndarray
) -> Elimination | None:
    """For the symmetric matrix that gains `weights * terms` at each `(rows, columns)` of one triangle."""
    if not 0 < size <= _MOST_UNKNOWNS:
        return None
    pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    turns = _least_degree_first(sp.csr_array(pattern + pattern.T))
    if turns is None:
        return None
    heights, unknowns = np.zeros(size, int), np.arange(size)  # in the elimination tree
    for pivot, *near in turns:
        heights[near] = np.maximum(heights[near], heights[pivot] + 1)

    # An edge is an entry below the diagonal: it joins a pivot to a later unknown.
    degrees = [len(turn) - 1 for turn in turns]
    pivots = np.repeat([turn[0] for turn in turns], degrees)
    ends, edges = np.array([end for turn in turns for end in turn[1:]], int), size + np.arange(len(pivots))
    slots = np.diag(unknowns)
    slots[pivots, ends] = slots[ends, pivots] = edges
    later, earlier = pairs(np.append(0, np.cumsum(degrees)))
    factoring = Schedule(
        np.append(2 * heights, 2 * heights[pivots] + 1),
        np.append(unknowns, edges),
        np.append(unknowns, pivots),
        np.stack([slots[ends[later], ends[earlier]], edges[later], edges[earlier]]),
    )
    both = np.tile(unknowns, 2)
    solving = Schedule(
        np.append(heights, 2 * size - heights),
        both,
        both,
        np.hstack([[ends, edges, pivots], [size + pivots, edges, ends]]),
    )
    shape = len(factoring), terms.max(initial=0) + 1
    return Elimination(
        Rows(sp.csr_array((weights, (slots[rows, columns], terms)), shape)), factoring, solving
    )
