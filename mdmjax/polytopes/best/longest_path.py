"""Longest paths of an acyclic graph, by a dynamic program that settles a wave of nodes at each step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.loops import varying_like
from ..._numerics.arrays import Stored
from ..._numerics.matrices import add_at, indices, take
from ..graphs import FlowGraph

_MOST_WAYS = 4  # a node with more ways in gets a tree of helper nodes
_STEP_COST = 4  # of one more wave, in nodes


class Waves(eqx.Module):
    """The ways into each node, in tables of shape (waves, ways, width). Spare entries repeat real ones.

    A node's slot is its place in the flat table of (waves, width). The source fills the first wave, with
    ways that lead to itself, and the sink fills the last.
    """

    origins: Stored  # the slot that each way comes from
    coordinates: Stored
    signs: Stored
    rewards: Stored
    hops: int = eqx.field(static=True)  # no path has more

    def __init__(self, graph: FlowGraph, depth: np.ndarray):
        """The source is the one node of depth 0, and the sink the one of the greatest."""
        loop = FlowGraph(np.zeros((1, 2), int), np.zeros(1, int), np.zeros(1, int), np.zeros(1))
        graph, stage = _with_few_ways(loop.joined(graph), depth)
        sizes, degrees = np.bincount(stage), np.bincount(graph.arcs[:, 1])
        widths = np.unique(sizes)
        waves = -(-sizes // widths[:, None])
        best = np.argmin(waves.sum(axis=1) * (widths + _STEP_COST))
        width, room = widths[best], waves[best] * widths[best]

        home = np.repeat(np.arange(len(sizes)), room)
        rank = np.minimum(np.arange(room.sum()) - _starts(room)[home], sizes[home] - 1)
        nodes = np.argsort(stage, kind="stable")[_starts(sizes)[home] + rank]
        slots = np.unique(nodes, return_index=True)[1]
        ways = _starts(degrees)[nodes] + np.minimum(np.arange(degrees.max())[:, None], degrees[nodes] - 1)
        table = graph.only(ways.reshape(len(ways), -1, width).swapaxes(0, 1))
        self.origins, self.coordinates = indices(slots[table.arcs[..., 0]]), indices(table.coordinates)
        self.signs, self.rewards, self.hops = indices(table.signs), table.rewards, len(sizes) - 1


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _with_few_ways(graph: FlowGraph, depth: np.ndarray) -> tuple[FlowGraph, np.ndarray]:
    """The graph with its helper nodes, sorted by head, and a stage for each node that rises along arcs."""
    stage = depth.astype(float)
    for layer in range(1, 64):
        graph = graph.only(np.argsort(graph.arcs[:, 1], kind="stable"))
        heads = graph.arcs[:, 1]
        degrees = np.bincount(heads)
        crowded = degrees[heads] > _MOST_WAYS
        if not crowded.any():
            break
        leading = crowded & ((np.arange(len(heads)) - _starts(degrees)[heads]) % _MOST_WAYS == 0)
        helpers, owners = len(stage) + np.cumsum(leading) - 1, heads[leading]
        moved = np.column_stack([graph.arcs[:, 0], np.where(crowded, helpers, heads)])
        onward = FlowGraph(np.column_stack([helpers[leading], owners]), 0 * owners, 0 * owners, 0.0 * owners)
        graph, stage = graph._replace(arcs=moved).joined(onward), np.append(stage, stage[owners] - 0.5**layer)
    return graph, np.unique(stage, return_inverse=True)[1]


def _sweep(waves: Waves, costs: Float[Array, "n batch"]) -> tuple[Array, Array]:
    """The length of the longest path, and for each slot the flat position of its best way in."""
    count, ways, width = waves.origins.shape

    def settle(lengths: Array, wave: tuple[Array, ...]) -> tuple[Array, Array]:
        number, origins, coordinates, signs, rewards = wave
        for way in range(ways):
            own, sign = take(costs, coordinates[way]), signs[way, :, None]
            # A mask closes an arc whichever its sign.
            gain = jnp.where(sign == 0, 0, jnp.where((sign > 0) | (own == -jnp.inf), own, -own))
            arrival = take(lengths, origins[way]) + (gain + rewards[way, :, None])
            if way == 0:
                best, chosen = arrival, jnp.zeros(arrival.shape, jnp.int32)
            else:
                best, chosen = jnp.maximum(best, arrival), jnp.where(arrival > best, way, chosen)
        places = (number * ways + chosen) * width + jnp.arange(width, dtype=jnp.int32)[:, None]
        return jax.lax.dynamic_update_slice_in_dim(lengths, best, number * width, 0), places

    lengths = varying_like(jnp.zeros((count * width, costs.shape[1]), costs.dtype), costs)
    tables = (
        jnp.arange(count, dtype=jnp.int32),
        waves.origins,
        waves.coordinates,
        waves.signs,
        waves.rewards,
    )
    lengths, places = jax.lax.scan(settle, lengths, tables)
    return lengths[-1], places.reshape(lengths.shape)


def longest_length(waves: Waves, costs: Float[Array, "n batch"]) -> Float[Array, " batch"]:
    """With the arcs' rewards. It is differentiable in the costs."""
    return _sweep(waves, costs)[0]


def longest_path(waves: Waves, costs: Float[Array, "n batch"]) -> Float[Array, "n batch"]:
    places, members = _sweep(waves, costs)[1], jnp.arange(costs.shape[1], dtype=jnp.int32)

    def step_back(place: Array, _: None) -> tuple[Array, Array]:
        slot = take(waves.origins.ravel(), place)
        return take(places.ravel(), slot * len(members) + members), place

    path = jax.lax.scan(step_back, places[-1], length=waves.hops)[1].ravel()
    coordinates, signs = (take(table.ravel(), path) for table in (waves.coordinates, waves.signs))
    cells = coordinates * len(members) + jnp.tile(members, waves.hops)
    return add_at(jnp.zeros_like(costs).ravel(), cells, signs.astype(costs.dtype)).reshape(costs.shape)
