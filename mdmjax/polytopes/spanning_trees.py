"""The spanning trees of a graph."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from .._jax.loops import while_loop
from .._jax.modes import standard_modes
from .._numerics.arguments import traced
from .._numerics.arrays import Numbers
from .._numerics.frozen import frozen
from .base import Polytope, Structure, binary_levels, entropy_bound
from .encoding.presolve import check_size
from .graphs import adjacency
from .mixtures import known_by
from .oracle import MAX_COORDINATES
from .traced_graphs import first_of_components, node_count, node_pairs


class _BestTree(eqx.Module):
    """Boruvka's algorithm: every component takes its best edge, so their number at least halves."""

    edges: np.ndarray = eqx.field(converter=frozen)
    nodes: int = eqx.field(static=True)

    def __call__(self, costs: Float[Array, " m"]) -> Float[Array, " m"]:
        count, nodes = len(costs), jnp.arange(self.nodes, dtype=jnp.int32)
        indices = jnp.arange(count, dtype=jnp.int32)[:, None]

        def apart(state: tuple[Array, Array]) -> Array:
            return jnp.any(jnp.diff(state[0][self.edges]) != 0)

        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            labels, chosen = state
            ends = labels[self.edges]
            offers = jnp.where(ends != ends[:, ::-1], costs[:, None], -jnp.inf)
            best = jnp.full(self.nodes, -jnp.inf, costs.dtype).at[ends].max(offers)
            # Ties go to the first edge, everywhere, so that no cycle closes.
            winners = jnp.where((ends != ends[:, ::-1]) & (offers == best[ends]), indices, count)
            picks = jnp.full(self.nodes, count, jnp.int32).at[ends].min(winners)
            pairs = ends[jnp.minimum(picks, count - 1)]
            parents = jnp.where(picks < count, pairs[:, 0] + pairs[:, 1] - nodes, nodes)
            parents = jnp.where(parents[parents] == nodes, jnp.minimum(parents, nodes), parents)
            roots = jax.lax.fori_loop(0, self.nodes.bit_length(), lambda _, up: up[up], parents)
            return roots[labels], chosen.at[picks].set(1, mode="drop")

        costs = jnp.where(jnp.isnan(costs), 0, costs)
        return while_loop(apart, merge, (nodes, jnp.zeros_like(costs)), costs)[1]


def _check_connected(edges: np.ndarray, nodes: int) -> None:
    named, compact = np.unique(edges, return_inverse=True)
    labels = connected_components(adjacency(compact.reshape(-1, 2), len(named)), directed=False)[1]
    absent = np.append(named != np.arange(len(named)), len(named) < nodes)
    if len(cut_off := np.flatnonzero(absent | np.append(labels != labels[0], False))):
        cause = "is on no edge" if absent[cut_off[0]] else "has no path to node 0"
        raise ValueError(f"Node {cut_off[0]} {cause}, so the graph has no spanning tree; indices start at 0.")


class SpanningTrees(Polytope):
    """The spanning trees of a connected graph, with one coordinate for each undirected edge `(i, j)`.

    `nodes` is the number of nodes, by default one more than the largest index. With it, the edges may be
    traced. Edges may be parallel, and a loop is in no tree. The entropy is `-sum(x log x)`.
    """

    _best: _BestTree
    _connected: Bool[Array, ""] = eqx.field(converter=frozen)

    @standard_modes
    def __init__(self, edges: Numbers, *, nodes: int | None = None):
        nodes = node_count("edges", edges, nodes)
        pairs, valid = node_pairs("edges", edges, nodes)
        check_size(len(pairs), "edges", MAX_COORDINATES)
        if traced(pairs):
            valid &= first_of_components(pairs, nodes).sum() == 1
        else:
            _check_connected(pairs, nodes)
        self._best, self._connected = _BestTree(pairs, nodes), valid

    @property
    def shape(self) -> tuple[int, ...]:
        return self._best.edges.shape[-2:-1]

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self.shape[0], self._best.nodes - 1)

    def _structure(self, dtype: DTypeLike) -> Structure:
        return dataclasses.replace(
            known_by(self._best, self.shape[0], dtype), greedy=True, valid=self._connected
        )
