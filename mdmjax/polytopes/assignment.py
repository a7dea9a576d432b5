"""Assignments of rows to columns that have capacities."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._numerics.arguments import integers, refuse_entries, whole_number
from .._numerics.arrays import Numbers, Stored
from .._numerics.decomposition import draw_vertices, steep_cost
from .._numerics.frozen import frozen
from .._numerics.matrices import indices
from .._numerics.systems import Margins
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .best.matching import best_columns, best_table
from .encoding.presolve import Affine, build_program, check_size
from .encoding.program import Program

MAX_CELLS = 2000**2
MAX_SAMPLED_CELLS = 200**2


def draw_columns(
    key: PRNGKeyArray, table: Float[Array, "m n"], capacities: Int[Array, " n"], count: int
) -> Int[Array, "count m"]:
    """Each row's column in random assignments whose mean is `table` (Birkhoff and von Neumann)."""
    room = jnp.maximum(capacities, 1).astype(table.dtype)

    def with_spare(cells: Array) -> Array:
        spare = (capacities.astype(table.dtype) - cells.sum(axis=0)) / room
        return jnp.concatenate([cells.ravel(), spare])

    def oracle(key: PRNGKeyArray, remainder: Array, weight: Array) -> tuple[Array, Array, Array]:
        cells, spare = jnp.split(steep_cost(remainder, weight, table.size), [table.size])
        # Where every column is full, filling one is worth no more than filling another.
        bonus = jnp.where(capacities.sum() > len(table), spare, 0)
        columns = best_columns(bonus - cells.reshape(table.shape), capacities)
        vertex = with_spare(jnp.eye(len(room), dtype=table.dtype)[columns])
        return vertex, columns, jnp.array(True)

    return draw_vertices(key, jnp.maximum(with_spare(table), 0), oracle, count, len(table))


def _program(m: int, capacity: np.ndarray, optional: bool) -> Program:
    """The variables are the cells of the open columns, and then what each sum leaves of its limit."""
    columns = np.flatnonzero(capacity)
    limits, n = capacity[columns], len(columns)
    if n + optional <= 1:
        taken = np.tile(capacity > 0, m).astype(float)
        return build_program(taken, Affine.of(sp.eye_array(len(taken))))
    filled = min(m, limits.sum()) / (1 + optional)
    start = np.tile(filled / m * limits / limits.sum(), (m, 1))
    cells = np.arange(m)[:, None] * len(capacity) + columns
    sides = [(np.ones(m), optional), (limits, bool(optional or limits.sum() > m))]
    if n > m:
        # The system factors a matrix with one unknown for each of its columns.
        start, cells, sides = start.T, cells.T, sides[::-1]
    target, loose = np.concatenate([sides[0][0], sides[1][0]]), (sides[0][1], sides[1][1])
    scales = 2.0 ** -np.ceil(np.log2(target))
    system = Margins(start.shape[0], start.shape[1], loose, scales if scales.min() < 1 else None)
    spare = scales * (target - np.concatenate([start.sum(axis=1), start.sum(axis=0)]))
    variables = np.append(start, spare[system.loose_rows])
    return Program(
        system=system,
        target=scales * target,
        start=variables,
        reward=0 * variables,
        constant=np.zeros(()),
        entropic=1.0 * (np.arange(len(variables)) < cells.size),
        thresholds=indices(cells.ravel()),
        fixed_masses=np.zeros(m * len(capacity)),
        sources=indices(np.arange(cells.size)),
        anchor=np.zeros(cells.size),
        span=np.asarray(2 / scales.min()),
        first_priced=0,
        in_order=np.array_equal(cells.ravel(), np.arange(m * len(capacity))),
    )


class Assignment(Polytope):
    """The m x n tables of zeros and ones in which each row takes one column, or at most one if `optional`.

    Column j takes at most `capacity[j]` rows; one number serves for all. The entropy is `-sum(x log x)`.
    """

    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    optional: bool = eqx.field(static=True)
    _capacity: Stored = eqx.field(converter=frozen)
    _program: Program = eqx.field(converter=frozen)

    def __init__(self, m: int, n: int, *, capacity: Numbers = 1, optional: bool = False):
        self.m, self.n, self.optional = whole_number("m", m, 1), whole_number("n", n, 1), bool(optional)
        check_size(self.m * self.n, "cells", MAX_CELLS)
        limits = integers("capacity", capacity, None)
        if limits.shape not in ((), (self.n,)):
            raise ValueError(
                f"capacity has shape {limits.shape}, but there are {n} columns; give one per column."
            )
        refuse_entries("capacity", limits, limits < 0, "it must not be negative")
        limits = np.broadcast_to(np.minimum(limits, self.m), self.n)
        if limits.sum() < self.m and not optional:
            raise ValueError(
                f"The columns have room for {limits.sum()} rows, but there are {m}, so X is empty. "
                "Raise capacity, or pass optional=True."
            )
        self._capacity, self._program = indices(limits), _program(self.m, limits, self.optional)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.m, self.n)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self.m * self.n, self.m)

    def _structure(self, dtype: DTypeLike) -> Structure:
        return Structure(
            binary_table(self.m * self.n, dtype),
            encoding=lambda: self._program,
            margins=isinstance(self._program.system, Margins),
            sampler=self._draw,
            argmax=self._best,
        )

    def _with_idle(self, table: Array, idle: Array) -> tuple[Array, Array]:
        """An optional row may take one more column, which has room for all. Also the capacities."""
        if not self.optional:
            return table, self._capacity
        return jnp.concatenate([table, idle], axis=1), jnp.pad(self._capacity, (0, 1), constant_values=self.m)

    def _best(self, costs: Array) -> Array:
        table = costs.reshape(*self.shape, -1)
        return best_table(*self._with_idle(table, jnp.zeros_like(table[:, :1])))[:, : self.n].reshape(
            costs.shape
        )

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        check_size(len(masses), "cells to sample assignments of", MAX_SAMPLED_CELLS)
        table = masses.reshape(self.shape)
        columns = draw_columns(key, *self._with_idle(table, 1 - table.sum(axis=1, keepdims=True)), count)
        return one_hot_ranks(columns, self.n)

    def __repr__(self) -> str:
        return f"Assignment({self.m}, {self.n})"


def one_hot_ranks(columns: Int[Array, "count m"], n: int) -> Int[Array, "count cells"]:
    """The tables of these assignments. A negative column, which marks a failed draw, stays negative."""
    count, m = columns.shape
    hits = columns[..., None] == jnp.arange(n)
    return jnp.where(columns[..., None] < 0, columns[..., None], hits).reshape(count, m * n)
