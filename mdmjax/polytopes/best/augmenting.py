"""0/1 flows on any directed graph, by successive shortest paths.

A *move* takes an unused arc forwards, or a used one backwards. Moves 0 to m - 1 are the former.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.loops import while_loop
from ..._numerics.matrices import take

Arcs = Int[Array, "m 2"]
Used = Bool[Array, "m batch"]
Nodes = Int[Array, "nodes batch"]

_SCRAMBLE = 2654435761  # odd, so that multiplying by it permutes the 32-bit integers


class _Routing(NamedTuple):
    used: Used
    surplus: Nodes  # what each node has yet to send
    prices: Float[Array, "nodes batch"]  # at these no move gains
    stuck: Bool[Array, " batch"]


def _moves(arcs: Arcs) -> tuple[Array, Array]:
    return arcs.T.ravel(), arcs.T[::-1].ravel()


def _lowered(values: Array, nodes: Array, offers: Array) -> Array:
    return values.at[nodes].min(offers, mode="promise_in_bounds")


def _shortest_paths(arcs: Arcs, lengths: Array, origins: Array) -> tuple[Array, Nodes]:
    """Bellman and Ford: the distance from the nearest origin, and the last move on the way."""
    starts, ends = _moves(arcs)
    numbers, none = jnp.arange(len(starts), dtype=jnp.int32)[:, None], len(starts)

    def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        distances, last, _ = state
        offers = take(distances, starts) + lengths
        shorter = _lowered(distances, ends, offers)
        winners = _lowered(0 * last + none, ends, jnp.where(offers <= take(shorter, ends), numbers, none))
        # Only a strict gain changes the way, so moves of length 0 close no loop.
        return shorter, jnp.where(shorter < distances, winners, last), jnp.any(shorter < distances)

    distances = jnp.where(origins, 0, jnp.inf).astype(lengths.dtype)
    first = (distances, jnp.full(origins.shape, none, jnp.int32), jnp.array(True))
    return while_loop(lambda state: state[2], relax, first, lengths)[:2]


def best_flow(
    arcs: Arcs, supply: Nodes, gains: Float[Array, "m batch"]
) -> tuple[Used, Bool[Array, " batch"]]:
    """A flow that gains most, and whether there is any flow that avoids the gains of -inf."""
    (starts, ends), members = _moves(arcs), jnp.arange(gains.shape[1])

    def pending(routing: _Routing) -> Array:
        return ~routing.stuck & jnp.any(routing.surplus != 0, axis=0)

    def send_one(routing: _Routing) -> _Routing:
        used, surplus, prices, stuck = routing
        losses = jnp.concatenate([jnp.where(used, jnp.inf, -gains), jnp.where(used, gains, jnp.inf)])
        lengths = jnp.maximum(losses + (take(prices, starts) - take(prices, ends)), 0)
        distances, last = _shortest_paths(arcs, lengths, (surplus > 0) & ~stuck)
        wanting = jnp.where(surplus < 0, distances, jnp.inf)
        goal, reach = jnp.argmin(wanting, axis=0).astype(jnp.int32), wanting.min(axis=0)
        sending = reach < jnp.inf

        def on_the_way(node: Array) -> Array:
            return sending & (last[node, members] < len(starts))

        def step_back(state: tuple[Array, Array]) -> tuple[Array, Array]:
            node, used = state
            move, going = last[node, members], on_the_way(node)
            used = used.at[jnp.where(going, move % len(arcs), len(arcs)), members].set(
                move < len(arcs), mode="drop"
            )
            return jnp.where(going, starts[move], node), used

        origin, used = while_loop(lambda state: on_the_way(state[0]).any(), step_back, (goal, used))
        return _Routing(
            used,
            surplus.at[origin, members].add(-1).at[goal, members].add(1),
            prices + jnp.where(sending, jnp.minimum(distances, reach), 0),
            stuck | (pending(routing) & ~sending),
        )

    # With every arc that gains in use, no move gains.
    taken = (gains > 0).astype(jnp.int32)
    surplus = supply.at[starts].add(jnp.concatenate([-taken, taken]))
    first = _Routing(gains > 0, surplus, jnp.zeros(supply.shape, gains.dtype), members < 0)
    last = while_loop(lambda routing: pending(routing).any(), send_one, first, gains)
    return last.used, ~last.stuck


def changeable(arcs: Arcs, used: Used, count: int) -> Used:
    """The arcs on which some other flow of the same supply differs: those on a cycle of moves.

    The ends of such an arc have the same ancestors and the same descendants. Arcs whose ends differ in the
    least of either are dropped until there are none.
    """
    starts, ends = _moves(arcs)
    ranks = jnp.arange(count, dtype=jnp.uint32) * jnp.uint32(_SCRAMBLE)
    both = jnp.concatenate([used, ~used], axis=1)

    def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.tile(state[0], (1, 2))
        allowed = jnp.concatenate([kept & ~both, kept & both])

        def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
            least = _lowered(state[0], ends, jnp.where(allowed, take(state[0], starts), ranks.max()))
            return least, jnp.any(least != state[0])

        first = (jnp.tile(ranks[:, None], (1, both.shape[1])), jnp.array(True))
        least = while_loop(lambda state: state[1], spread, first, allowed)[0]
        alike = jnp.logical_and(*jnp.split(take(least, arcs[:, 0]) == take(least, arcs[:, 1]), 2, axis=1))
        return state[0] & alike, jnp.any(state[0] & ~alike)

    return while_loop(lambda state: state[1], prune, (jnp.ones_like(used), jnp.array(True)), used)[0]
