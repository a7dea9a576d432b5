"""Paths of a directed acyclic graph."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._numerics.arguments import index_pairs, whole_number
from .._numerics.arrays import Numbers
from .acyclic import Acyclic, simplified
from .base import binary_levels
from .encoding.presolve import check_size
from .graphs import FlowGraph, cycle_message, depths, reachable

MAX_ARCS = 500_000


def _check_route(arcs: np.ndarray, source: int, sink: int, labels: list[Hashable]) -> None:
    check_size(len(arcs), "arcs", MAX_ARCS)
    if source == sink:
        raise ValueError(f"source and sink are both {labels[source]!r}, but a path needs two different ends.")
    depths(arcs, len(labels), lambda cycle: cycle_message("arcs", [labels[node] for node in cycle]))
    if not reachable(arcs, len(labels), source)[sink]:
        raise ValueError(f"There is no path from the source {labels[source]!r} to the sink {labels[sink]!r}.")


class Paths(Acyclic):
    """The paths from `source` to `sink`, with one coordinate per arc `(tail, head)` of an acyclic graph.

    Parallel arcs are separate options. The entropy is `-sum(x log x)`.
    """

    def __init__(self, arcs: Numbers, source: int, sink: int):
        arcs = index_pairs("arcs", arcs, None)
        ends = [whole_number("source", source, 0), whole_number("sink", sink, 0)]
        labels, nodes = np.unique(np.append(arcs, ends), return_inverse=True)
        arcs, (source, sink), count = nodes[:-2].reshape(-1, 2), nodes[-2:], len(arcs)
        _check_route(arcs, source, sink, labels.tolist())
        graph = FlowGraph(arcs, np.arange(count), np.ones(count), np.zeros(count))
        self._encode(simplified(graph, len(labels), source, sink), binary_levels((count,)).copy())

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
