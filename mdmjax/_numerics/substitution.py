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

from .._jax.loops import varying_like, while_loop
from .arrays import Stored
from .matrices import indices, owners_and_ranks, take

Table = Float[Array, "rows batch"]
Finish = Callable[[Table, Table, Array], Table]
"""From what is left of some rows, their pivots' rows, and whether each is its own pivot."""

_HEIGHTS, _DEPTHS = (1, 2, 3, 4, 6, 8, 16, 32, 128), (2, 3, 4, 6, 9)
_LAUNCH = 40  # what starting a tile's kernels costs, in rows of a batch of 100,000
_UNROLLED = 4  # XLA starts a long enough run of kernels as one graph, in a third of the time


def _cheapest_tiles(waves: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """The tiles that move the fewest rows, and their shape. Within a wave, `counts` of products must fall."""
    firsts, ends = np.searchsorted(waves, waves), np.searchsorted(waves, waves, side="right")
    passes = {depth: owners_and_ranks(np.maximum(-(-counts // depth), 1)) for depth in _DEPTHS}

    def starts_a_tile(height: int, depth: int) -> np.ndarray:
        turns = passes[depth][0]
        return (turns - firsts[turns]) % height == 0

    def rows_moved(tile: tuple[int, int]) -> int:
        height, depth = tile
        return int(starts_a_tile(height, depth).sum()) * (_LAUNCH + height * (2 * depth + 5))

    height, depth = min(((height, depth) for depth in _DEPTHS for height in _HEIGHTS), key=rows_moved)
    turns, ranks = passes[depth]
    return np.c_[turns, ends[turns], depth * ranks][starts_a_tile(height, depth)], (height, depth)


class Schedule(eqx.Module):
    """A turn finishes one row, once some products have been taken from it."""

    turns: Stored  # its row, its pivot's row of the factor, and its first product; a last entry ends those
    products: Stored  # a row of the factor, and a row of the table; one spare follows
    tiles: Stored  # the first turn, the end of its wave, and how many products each turn has taken before
    tile: tuple[int, int] = eqx.field(static=True)  # the most turns in one, and products for each

    def __init__(self, waves: np.ndarray, rows: np.ndarray, pivots: np.ndarray, products: np.ndarray):
        """Each turn has a row, a pivot, and a wave of turns that do not depend on each other.

        `products` are their turns, and then their two rows.
        """
        counts = np.bincount(products[0], minlength=len(rows))
        order = np.lexsort((-counts, waves))
        owners, waves, counts = np.argsort(order)[products[0]], waves[order], counts[order]
        starts = np.append(0, np.cumsum(counts))
        self.turns = indices(np.c_[np.append(rows[order], 0), np.append(pivots[order], 0), starts])
        self.products = indices(np.pad(products[1:].T[np.argsort(owners, kind="stable")], [(0, 1), (0, 0)]))
        tiles, self.tile = _cheapest_tiles(waves, counts)
        self.tiles = indices(tiles)

    def __len__(self) -> int:
        return len(self.turns) - 1


def _at(values: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def by_turns(finish: Finish, schedule: Schedule, table: Table, factor: Table | None) -> Table:
    """Without a `factor`, the table is its own."""

    def one_turn(state: tuple[Array, Table]) -> tuple[Array, Table]:
        turn, table = state
        own = table if factor is None else factor
        (row, pivot, start), stop = _at(schedule.turns, turn), _at(schedule.turns, turn + 1)[2]

        def subtract(state: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = _at(schedule.products, state[0])
            return state[0] + 1, state[1] - _at(own, left) * _at(table, right)

        rest = while_loop(lambda state: state[0] < stop, subtract, (start, _at(table, row)))[1]
        found = finish(rest, _at(own, pivot), row == pivot)
        return turn + 1, jax.lax.dynamic_update_index_in_dim(
            table, found, row, 0, allow_negative_indices=False
        )

    # Both of these are 0. Starting from them reads their arrays, even where a table has only one row.
    first = schedule.products[-1, 0] + schedule.tiles[0, 0], table
    return while_loop(lambda state: state[0] < len(schedule), one_turn, first)[1]


def by_tiles(finish: Finish, schedule: Schedule, table: Table, factor: Table | None) -> Table:
    """The same in wide steps, for an accelerator. Atomic additions would take three times as long."""
    (height, depth), (first, end, done) = schedule.tile, jnp.asarray(schedule.tiles).T[..., None]
    turns = jnp.minimum(first + jnp.arange(height, dtype=jnp.int32), end)
    rows, pivots, starts = jnp.moveaxis(jnp.asarray(schedule.turns)[turns], -1, 0)
    left = jnp.where(turns < end, jnp.asarray(schedule.turns)[turns + 1, 2] - starts - done, -1)
    active = left >= (done > 0)
    places = jnp.arange(depth, dtype=jnp.int32)[:, None]
    counted = places < left[:, None]
    # Padding reads one row, which stays in cache.
    terms = jnp.asarray(schedule.products)[jnp.where(counted, (starts + done)[:, None] + places, -1)]

    def one_tile(table: Table, tile: tuple[Array, ...]) -> tuple[Table, None]:
        rows, pivots, active, last, counted, terms = tile
        own, rests = table if factor is None else factor, take(table, rows)
        for flags, (lefts, rights) in zip(counted, terms.swapaxes(1, 2), strict=True):
            rests -= jnp.where(flags[:, None], take(own, lefts) * take(table, rights), 0)
        found = jnp.where(last[:, None], jax.vmap(finish)(rests, take(own, pivots), rows == pivots), rests)
        # Otherwise the sum moves into the kernel that writes, and every term is stored for it.
        found = jax.lax.optimization_barrier(found)
        targets = jnp.where(active, rows, len(table) + jnp.arange(height, dtype=jnp.int32))
        return table.at[targets].set(found, mode="drop", unique_indices=True), None

    tiles = rows * active, pivots * active, active, left <= depth, counted, terms
    return jax.lax.scan(one_tile, varying_like(table, factor), tiles, unroll=_UNROLLED)[0]
