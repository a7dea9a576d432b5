"""Assignments of rows to columns that have capacities."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.loops import PerProblem
from .._jax.modes import standard_modes
from .._numerics.arguments import counts, traced, whole_number
from .._numerics.arrays import Numbers
from .._numerics.decomposition import draw_vertices, steep_cost
from .._numerics.floats import power_of_two
from .._numerics.frozen import frozen
from .._numerics.systems import Margins
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .best.matching import best_columns, best_table
from .encoding.presolve import check_size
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


def _program(m: int, capacity: Float[Array, " n"], optional: bool) -> Program:
    """The variables are the cells, and then what each sum leaves of its limit."""
    n, room = len(capacity), capacity.sum()
    filled = jnp.minimum(m, room) / (1 + optional)
    start = jnp.broadcast_to(filled / m * (capacity / jnp.maximum(room, 1)), (m, n))
    cells = jnp.arange(m * n, dtype=jnp.int32).reshape(m, n)
    # For the rows and the columns: the limits, and the share of them that the start leaves.
    sides = [(jnp.ones(m, room.dtype), 1 - filled / m), (capacity, 1 - filled / jnp.maximum(room, 1))]
    loose = optional, True
    if n > m:
        # The system factors a matrix with one unknown for each of its columns.
        start, cells, sides, loose = start.T, cells.T, sides[::-1], loose[::-1]
    target = jnp.concatenate([limits for limits, _ in sides])
    scales = 1 / power_of_two(jnp.maximum(2 * target - 1, 1))
    tight = None if optional else PerProblem((room == m)[None])
    system = Margins(start.shape[0], start.shape[1], loose, PerProblem(scales[:, None]), tight)
    spare = scales * jnp.concatenate([limits * share for limits, share in sides])
    program = Program.of_masses(system, scales * target, start.ravel(), room.dtype)
    program = program.with_slacks(spare[system.loose_rows], 2 / scales.min())
    return dataclasses.replace(program, thresholds=cells.ravel(), in_order=n <= m, corner=program.start)


def _padding(masked: Bool[Array, "n n batch"]) -> tuple[Array, Array]:
    """The rows and the columns that are masked throughout, if they are equally many and some are left."""
    rows, columns = masked.all(axis=1), masked.all(axis=0)
    paired = (rows.sum(axis=0) == columns.sum(axis=0)) & ~rows.all(axis=0)
    return rows & paired, columns & paired


def _fillers(masked: Bool[Array, "n n batch"]) -> Bool[Array, "n n batch"]:
    """Cells that match the rows of padding to its columns."""
    rows, columns = (jnp.where(side, jnp.cumsum(side, axis=0), 0) for side in _padding(masked))
    return (rows[:, None] == columns) & (columns > 0)


def _square_program(n: int, dtype: DTypeLike, masked: Bool[Array, "cells batch"] | None = None) -> Program:
    program = Program.of_masses(Margins(n, n), jnp.ones(2 * n), jnp.full(n**2, 1 / n), dtype)
    if masked is None:
        return program
    rows, columns = ((~side).astype(program.start.dtype) for side in _padding(masked.reshape(n, n, -1)))
    start = (rows[:, None] * columns / rows.sum(axis=0)).reshape(masked.shape)
    return dataclasses.replace(program, target=jnp.concatenate([rows, columns]), start=start, corner=start)


class Assignment(Polytope):
    """The m x n tables of zeros and ones in which each row takes one column, or at most one if `optional`.

    Column j takes at most `capacity[j]` rows; one number serves for all, and they may be traced. The entropy
    is `-sum(x log x)`.
    """

    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    optional: bool = eqx.field(static=True)
    _capacity: Int[Array, " n"] | None = eqx.field(converter=frozen)  # None for a square matching
    _valid: Bool[Array, ""] | None = eqx.field(converter=frozen)

    @standard_modes
    def __init__(self, m: int, n: int, *, capacity: Numbers = 1, optional: bool = False):
        self.m, self.n, self.optional = whole_number("m", m, 1), whole_number("n", n, 1), bool(optional)
        check_size(self.m * self.n, "cells", MAX_CELLS)
        limits, valid = counts("capacity", capacity, self.m)
        if limits.shape not in ((), (self.n,)):
            raise ValueError(
                f"capacity has shape {limits.shape}, but there are {n} columns; give one per column."
            )
        if m == n and not optional and isinstance(capacity, int) and capacity == 1:
            self._capacity = self._valid = None
            return
        limits = limits + np.zeros(self.n, np.int32)
        valid &= (limits.sum() >= self.m) | self.optional
        if not traced(valid) and not valid:
            raise ValueError(
                f"The columns have room for {limits.sum()} rows, but there are {m}, so X is empty. "
                "Raise capacity, or pass optional=True."
            )
        self._capacity, self._valid = jnp.where(valid, limits, self.m) if traced(valid) else limits, valid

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
        dtype, table = jax.dtypes.canonicalize_dtype(dtype), binary_table(self.m * self.n, dtype)
        structure = Structure(table, margins=True, sampler=self._draw, argmax=self._best)
        if self._capacity is None:
            square = functools.partial(_square_program, self.n, dtype)
            return dataclasses.replace(structure, encoding=square, padded=square)
        return dataclasses.replace(
            structure,
            encoding=lambda: _program(self.m, jnp.asarray(self._capacity, dtype), self.optional),
            valid=self._valid,  # type: ignore[arg-type]
        )

    def _with_idle(self, table: Array, idle: Array) -> tuple[Array, Array]:
        """An optional row may take one more column, which has room for all. Also the capacities."""
        capacity = jnp.ones(self.n, jnp.int32) if self._capacity is None else self._capacity
        if not self.optional:
            return table, capacity
        return jnp.concatenate([table, idle], axis=1), jnp.pad(capacity, (0, 1), constant_values=self.m)

    def _fillers(self, masked: Array) -> Array:
        return _fillers(masked) if self._capacity is None else jnp.zeros_like(masked)

    def _best(self, costs: Array) -> Array:
        table = costs.reshape(*self.shape, -1)
        fillers = self._fillers(table == -jnp.inf)
        best = best_table(*self._with_idle(jnp.where(fillers, 0, table), jnp.zeros_like(table[:, :1])))
        return jnp.where(fillers, 0, best[:, : self.n]).reshape(costs.shape)

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        check_size(len(masses), "cells to sample assignments of", MAX_SAMPLED_CELLS)
        fillers = self._fillers(masses.reshape(*self.shape, 1) == 0)[..., 0]
        table = jnp.where(fillers, 1, masses.reshape(self.shape))
        columns = draw_columns(key, *self._with_idle(table, 1 - table.sum(axis=1, keepdims=True)), count)
        return jnp.where(fillers.ravel(), 0, one_hot_ranks(columns, self.n))

    def __repr__(self) -> str:
        return f"Assignment({self.m}, {self.n})"


def one_hot_ranks(columns: Int[Array, "count m"], n: int) -> Int[Array, "count cells"]:
    """The tables of these assignments. A negative column, which marks a failed draw, stays negative."""
    count, m = columns.shape
    hits = columns[..., None] == jnp.arange(n)
    return jnp.where(columns[..., None] < 0, columns[..., None], hits).reshape(count, m * n)
