"""Directed graphs, as m x 2 arrays of arcs. NumPy and SciPy, at construction."""

import graphlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from .._numerics.arrays import Stored


class FlowGraph(NamedTuple):
    """Using an arc adds its sign (1, 0 or -1) to its coordinate, and its reward to the objective."""

    arcs: Stored
    coordinates: Stored
    signs: Stored
    rewards: Stored

    def only(self, chosen: np.ndarray) -> "FlowGraph":
        return FlowGraph(*(part[chosen] for part in self))

    def joined(self, other: "FlowGraph") -> "FlowGraph":
        return FlowGraph(*map(np.concatenate, zip(self, other, strict=True)))


def adjacency(arcs: np.ndarray, count: int) -> sp.csr_array:
    tails, heads = arcs.T.astype(np.int32)
    return sp.csr_array((np.ones(len(arcs)), (tails, heads)), (count, count))


def reachable(arcs: np.ndarray, count: int, origin: int) -> np.ndarray:
    """A mask of the nodes that `origin` leads to, itself included."""
    reached = np.zeros(count, bool)
    reached[breadth_first_order(adjacency(arcs, count), origin, return_predecessors=False)] = True
    return reached


def depths(arcs: np.ndarray, count: int, describe: Callable[[list[int]], str] = str) -> np.ndarray:
    """The most arcs on a path into each node. A cycle raises `ValueError(describe(its nodes))`."""
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for tail, head in arcs.tolist():
        sorter.add(head, tail)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        raise ValueError(describe(error.args[1])) from None
    depth, layer = np.zeros(count, np.int64), 0
    while sorter.is_active():
        ready = sorter.get_ready()
        depth[list(ready)] = layer
        sorter.done(*ready)
        layer += 1
    return depth


def cycle_message(what: str, names: list[object]) -> str:
    return f"The {what} form a cycle, {' -> '.join(map(str, names))}; remove one of them."
