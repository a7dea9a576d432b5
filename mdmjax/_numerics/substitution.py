"""Rows of a table, each replaced in turn by a function of itself less some products of earlier rows.

A left-looking Cholesky factorization has this form, and so have both triangular solves. A row holds one
number for each problem of a batch.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.loops import while_loop
from .arrays import Stored
from .matrices import add_at, indices, take

Table = Float[Array, "rows batch"]
Finish = Callable[[Table, Table, Array], Table]
"""From what is left of some rows, their pivots' rows, and whether each is its own pivot."""


class Schedule(eqx.Module):
    """A turn finishes one row, once some products have been taken from it."""

    # For each turn: its row, its pivot's row of the factor, its first product, and the first turn of the next
    # wave. The turns of a wave do not depend on each other. A last entry ends the products.
    turns: Stored
    products: Stored  # a row of the factor, and a row of the table; one spare follows
    widest: tuple[int, int] = eqx.field(static=True)  # the most turns and products in a wave

    def __init__(self, waves: np.ndarray, rows: np.ndarray, pivots: np.ndarray, products: np.ndarray):
        """Each turn has a wave, a row and a pivot. `products` are their turns, and then their two rows."""
        order = np.argsort(waves, kind="stable")
        owners = np.argsort(order)[products[0]]
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=len(rows))))
        ends = np.searchsorted(waves[order], waves[order], side="right")
        padded = (np.append(column, 0) for column in (rows[order], pivots[order], ends))
        self.turns = indices(np.insert(list(padded), 2, starts, axis=0).T)
        self.products = indices(np.pad(products[1:].T[np.argsort(owners, kind="stable")], [(0, 1), (0, 0)]))
        self.widest = int(np.bincount(ends).max()), int(np.max(starts[ends] - starts[:-1], initial=1))

    def __len__(self) -> int:
        return len(self.turns) - 1


def _at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def by_turns(finish: Finish, schedule: Schedule, table: Table, factor: Table | None) -> Table:
    """Without a `factor`, the table is its own."""

    def one_turn(state: tuple[Array, Table]) -> tuple[Array, Table]:
        turn, table = state
        own = table if factor is None else factor
        (row, pivot, start, _), stop = _at(schedule.turns, turn), _at(schedule.turns, turn + 1)[2]

        def subtract(state: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = _at(schedule.products, state[0])
            return state[0] + 1, state[1] - _at(own, left) * _at(table, right)

        rest = while_loop(lambda state: state[0] < stop, subtract, (start, _at(table, row)))[1]
        found = finish(rest, _at(own, pivot), row == pivot)
        return turn + 1, jax.lax.dynamic_update_index_in_dim(
            table, found, row, 0, allow_negative_indices=False
        )

    # The spare product is 0. Starting from it reads that array, even where a table has only one row.
    first = schedule.products[-1, 0], table
    return while_loop(lambda state: state[0] < len(schedule), one_turn, first)[1]


def by_waves(finish: Finish, schedule: Schedule, table: Table, factor: Table | None) -> Table:
    """The same in a few wide steps, for an accelerator."""
    offsets, places = (jnp.arange(count, dtype=jnp.int32) for count in schedule.widest)

    def one_wave(state: tuple[Array, Table]) -> tuple[Array, Table]:
        first, table = state
        own = table if factor is None else factor
        rows, pivots, starts, ends = schedule.turns[first + offsets].T
        terms, current = starts[0] + places, first + offsets < ends[0]
        lefts, rights = schedule.products[terms].T
        counted = terms < schedule.turns[ends[0], 2]
        products = jnp.where(counted[:, None], take(own, lefts) * take(table, rights), 0)
        owners = jnp.cumsum(jnp.zeros_like(places).at[starts[1:] - starts[0]].add(1, mode="drop"))
        rests = add_at(take(table, rows), owners, -products)
        found = jax.vmap(finish)(rests, take(own, pivots), rows == pivots)
        return ends[0], table.at[jnp.where(current, rows, len(table))].set(found, mode="drop")

    return while_loop(lambda state: state[0] < len(schedule), one_wave, (jnp.int32(0), table), factor)[1]
