"""Assignments under capacities, by shortest augmenting paths. Rows are placed one at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.loops import one_at_a_time, varying_like, while_loop


class _Placed(NamedTuple):
    columns: Int[Array, " m"]  # of the rows placed so far
    prices: Float[Array, " n"]  # at these, each of those rows has its best column; 0 where there is room
    room: Int[Array, " n"]


class _Search(NamedTuple):
    losses: Float[Array, " n"]  # the least that it costs to bring one more row to each column
    movers: Int[Array, " n"]  # and which row that is
    waiting: Bool[Array, " m"]  # placed rows whose moves have not been tried


def _place(gains: Float[Array, "m n"], placed: _Placed, row: Array) -> _Placed:
    columns, prices, room = placed

    def nearest(search: _Search) -> Array:
        return jnp.where(search.waiting, search.losses[columns], jnp.inf)

    def open_losses(search: _Search) -> Array:
        return jnp.where(room > 0, jnp.minimum(search.losses, jnp.finfo(gains.dtype).max), jnp.inf)

    def try_moves(search: _Search) -> _Search:
        mover = jnp.argmin(nearest(search)).astype(jnp.int32)
        here, net = columns[mover], gains[mover] - prices
        # Rounding must not make a move gain, or the path back could close on itself.
        losses = search.losses[here] + jnp.maximum(net[here] - net, 0)
        better = losses < search.losses
        return _Search(
            jnp.where(better, losses, search.losses),
            jnp.where(better, mover, search.movers),
            search.waiting.at[mover].set(False),
        )

    def unfinished(search: _Search) -> Array:
        return nearest(search).min() < open_losses(search).min()

    first = _Search(prices - gains[row], jnp.full(len(prices), row), jnp.arange(len(columns)) < row)
    search = while_loop(unfinished, try_moves, first)
    last = jnp.argmin(open_losses(search)).astype(jnp.int32)

    def shift(state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, column = state
        mover = search.movers[column]
        return columns.at[mover].set(column), jnp.where(mover == row, -1, columns[mover])

    rises = search.losses[last] - search.losses
    return _Placed(
        while_loop(lambda state: state[1] >= 0, shift, (columns, last))[0],
        prices + jnp.where((rises > 0) & (rises < jnp.inf), rises, 0),
        room.at[last].add(-1),
    )


@one_at_a_time
def best_columns(gains: Float[Array, "m n"], capacities: Int[Array, " n"]) -> Int[Array, " m"]:
    """Each row's column in a best assignment. It takes a gain of -inf only if it must."""
    top = gains.max(axis=1, keepdims=True)
    gains, count = gains - jnp.where(top > -jnp.inf, top, 0), len(gains)
    first = _Placed(jnp.zeros(count, jnp.int32), jnp.zeros_like(gains[0]), capacities.astype(jnp.int32))
    return jax.lax.scan(
        lambda placed, row: (_place(gains, placed, row), None),
        varying_like(first, gains),
        jnp.arange(count, dtype=jnp.int32),
    )[0].columns


def best_table(gains: Float[Array, "m n batch"], capacities: Int[Array, " n"]) -> Float[Array, "m n batch"]:
    columns = jax.vmap(best_columns, (-1, None), -1)(gains, capacities)
    return (columns[:, None] == jnp.arange(len(capacities), dtype=jnp.int32)[:, None]).astype(gains.dtype)
