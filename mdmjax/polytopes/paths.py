"""Paths of a directed acyclic graph."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int, PRNGKeyArray

from .._jax import in_float64
from .._jax.modes import standard_modes
from .._numerics.arguments import counts, index_pairs, traced, whole_number
from .._numerics.arrays import Numbers, Stored
from .._numerics.dense import solve_lower
from .._numerics.frozen import Frozen, frozen
from .acyclic import Acyclic, draw_paths, simplified
from .balances import FEW_NODES, Balances, analysed
from .base import Polytope, Structure, binary_levels, binary_table, entropy_bound
from .best.longest_path import Waves, longest_path
from .best.relaxation import relaxed_path
from .encoding.presolve import check_size
from .encoding.program import Program
from .graphs import FlowGraph, cycle_message, depths, reachable
from .traced_graphs import MAX_TRACED_NODES, closure, node_count, node_pairs

MAX_ARCS = 500_000


def _check_route(arcs: np.ndarray, source: int, sink: int, labels: list[Hashable]) -> None:
    check_size(len(arcs), "arcs", MAX_ARCS)
    if source == sink:
        raise ValueError(f"source and sink are both {labels[source]!r}, but a path needs two different ends.")
    depths(arcs, len(labels), lambda cycle: cycle_message("arcs", [labels[node] for node in cycle]))
    if not reachable(arcs, len(labels), source)[sink]:
        raise ValueError(f"There is no path from the source {labels[source]!r} to the sink {labels[sink]!r}.")


def _simplified(arcs: np.ndarray, nodes: int, source: int, sink: int) -> FlowGraph:
    count = len(arcs)
    return simplified(FlowGraph(arcs, np.arange(count), np.ones(count), np.zeros(count)), nodes, source, sink)


class _Route(NamedTuple):
    ends: Int[Array, " 2"]  # both 0 if there is no path
    flow: Stored  # 1 on the arcs that every path takes, and 0 on those that none does


def _spread_flow(nodes: int, arcs: Array, useful: Array) -> Frozen:
    """The start of `flow_encoding`, for nodes in topological order. A less even one takes far longer."""
    ones = useful.astype(jnp.float64)

    def passing(tails: Array, heads: Array) -> Array:
        shares = ones / jnp.maximum(jnp.zeros(nodes).at[tails].add(ones), 1)[tails]
        onward = jnp.eye(nodes).at[tails, heads].add(-shares).T
        return shares * solve_lower(onward, jnp.zeros((nodes, 1)).at[heads, 0].add(ones))[tails, 0]

    flow = (ones + passing(*arcs.T) + passing(*(nodes - 1 - arcs.T[::-1]))) / jnp.maximum(ones.sum(), 1)
    return Frozen.of(jnp.where(flow > 1 - 1e-9, 1, flow))


@functools.partial(jax.jit, static_argnums=0)
@standard_modes
def _route(nodes: int, arcs: Array, ends: Array, valid: Array) -> _Route:
    (tails, heads), leads = arcs.T, closure(arcs, nodes)
    ends = jnp.where(valid & leads[ends[0], ends[1]] & ~jnp.any(jnp.diagonal(leads)), ends, 0)
    after, before = leads[ends[0]].at[ends[0]].set(True), leads[:, ends[1]].at[ends[1]].set(True)
    useful = after[tails] & before[heads] & (ends[0] != ends[1])
    # A node has more ancestors than any of them has.
    keys = leads.sum(axis=0, dtype=jnp.int32) * nodes + jnp.arange(nodes, dtype=jnp.int32)
    ranks = jnp.sum(keys[:, None] > keys, axis=1, dtype=jnp.int32)
    return _Route(ends, in_float64(functools.partial(_spread_flow, nodes), ranks[arcs], useful))


class _Large(Acyclic):
    def __init__(self, graph: FlowGraph, count: int):
        self._encode(graph, binary_levels((count,)).copy())


class _Small(eqx.Module):
    """A graph that is data. Within a compiled function a concrete one gets its plans back."""

    balances: Balances
    route: _Route
    waves: Waves | None = None

    def planned(self) -> "_Small":
        if traced(self):
            return _Small(self.balances.planned(), self.route)
        arcs, ends = np.asarray(self.balances.arcs), np.asarray(self.route.ends)
        graph = _simplified(arcs, len(self.balances.implied), *ends)
        waves = Waves(graph, depths(graph.arcs, graph.arcs.max() + 1))
        return _Small(self.balances.planned(), self.route, frozen(waves))

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self.balances.arcs.shape[-2], self.balances.implied.shape[-1] - 1)

    def _structure(self, dtype: DTypeLike) -> Structure:
        (ends, flow), nodes = self.route, len(self.balances.implied)

        def encoding() -> Program:
            supply = jnp.zeros(nodes, jnp.int32).at[ends].add(jnp.array([1, -1], jnp.int32))
            return self.balances.program(supply, flow, flow, dtype)

        def best(costs: Array) -> Array:
            if self.waves is not None:
                return longest_path(self.waves, costs)
            return relaxed_path(self.balances.arcs, nodes, ends, flow > 0, costs)

        table = binary_table(len(flow), dtype)
        return Structure(table, encoding=encoding, sampler=self._draw, argmax=best, valid=ends[0] != ends[1])

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        (ends, flow), arcs = self.route, self.balances.arcs
        # An arc that is on no path leaves a node that no walk reaches.
        arcs = arcs.at[:, 0].set(jnp.where(flow > 0, arcs[:, 0], -1))
        order = jnp.argsort(arcs[:, 0])
        graph = FlowGraph(arcs[order], order, jnp.ones(len(arcs), jnp.int32), None)
        return draw_paths(key, graph, masses[order, 0], (ends[0], ends[1]), (count, len(arcs)))


def _end(name: str, node: Any, nodes: int) -> tuple[Any, Any]:
    if not traced(node) and whole_number(name, node, 0) >= nodes:
        raise ValueError(f"{name} = {node}, but there are only {nodes} nodes; indices start at 0.")
    if np.ndim(node):
        raise ValueError(f"{name} must be one node. For a batch of them, build Paths inside jax.vmap.")
    node, valid = counts(name, node, nodes)
    return node, valid & (node < nodes)


class Paths(Polytope):
    """The paths from `source` to `sink`, with one coordinate per arc `(tail, head)` of an acyclic graph.

    Parallel arcs are separate options. The arcs and the ends may be traced; traced arcs need `nodes`, the
    number of nodes. The entropy is `-sum(x log x)`.
    """

    _form: _Small | _Large

    @standard_modes
    def __init__(self, arcs: Numbers, source: Any, sink: Any, *, nodes: int | None = None):
        known, labels = not traced(arcs, source, sink), None
        if known and nodes is None:
            given = whole_number("source", source, 0), whole_number("sink", sink, 0)
            labels, named = np.unique(np.append(index_pairs("arcs", arcs, None), given), return_inverse=True)
            if labels[-1] < min(2 * len(labels), FEW_NODES):
                # A few unused numbers stay, so that they do not change the sizes.
                labels, named = np.arange(labels[-1] + 1), labels[named]
            arcs, (source, sink), nodes = named[:-2].reshape(-1, 2), named[-2:], len(labels)
        nodes = node_count("arcs", arcs, nodes)
        if known and not np.size(arcs):
            raise ValueError("arcs is empty, so there is no path.")
        arcs, valid = node_pairs("arcs", arcs, nodes)
        (source, starts), (sink, stops) = _end("source", source, nodes), _end("sink", sink, nodes)
        names = list(range(nodes)) if labels is None else labels.tolist()
        if known:
            _check_route(arcs, int(source), int(sink), names)
        else:
            check_size(nodes, "nodes in a traced graph", MAX_TRACED_NODES)
            if not traced(arcs):
                depths(arcs, nodes, functools.partial(cycle_message, "arcs"))
        if known and nodes > FEW_NODES:
            self._form = _Large(_simplified(arcs, nodes, int(source), int(sink)), len(arcs))
            return
        ends = (np if known else jnp).stack([source, sink])
        route = analysed(functools.partial(_route, nodes), arcs, ends, valid & starts & stops)
        self._form = _Small(Balances(arcs, nodes), route)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._form.shape if isinstance(self._form, _Large) else self._form.balances.arcs.shape[-2:-1]

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return self._form.max_entropy

    def _planned(self) -> Self:
        if isinstance(self._form, _Large):
            return self
        return eqx.tree_at(lambda X: X._form, self, self._form.planned())

    def _structure(self, dtype: DTypeLike) -> Structure:
        return self._form._structure(dtype)

    @classmethod
    def from_networkx(cls, graph: Any, source: Hashable, sink: Hashable) -> "Paths":
        """The paths of a networkx `DiGraph` or `MultiDiGraph`. Coordinates follow `graph.edges`."""
        if not graph.is_directed():
            raise ValueError("graph is undirected, but paths need a directed acyclic graph; use a DiGraph.")
        number = {label: index for index, label in enumerate(graph.nodes)}
        for name, label in (("source", source), ("sink", sink)):
            if label not in number:
                raise ValueError(f"{name} = {label!r}, but the graph has no such node.")
        arcs = np.array([(number[edge[0]], number[edge[1]]) for edge in graph.edges], int).reshape(-1, 2)
        _check_route(arcs, number[source], number[sink], list(number))
        return cls(arcs, number[source], number[sink])
