"""Packings, as the paths of their dynamic program."""

import numpy as np

from .._numerics.arguments import integers, refuse_entries
from .._numerics.arrays import Numbers
from .acyclic import Acyclic, simplified
from .base import binary_levels
from .encoding.presolve import check_size
from .graphs import FlowGraph

MAX_STATES = 100_000


class Knapsack(Acyclic):
    """0/1 vectors with `weights @ x <= capacity`, for non-negative integer weights.

    The entropy is `-sum(y log y)` over the flows y through the dynamic program's transitions. That
    program takes the items in order, so smoothing, and the choice among several optimal `x`, depend on it.
    """

    def __init__(self, weights: Numbers, capacity: int):
        weights, room = integers("weights", weights, 1), integers("capacity", capacity, 0)
        if not len(weights):
            raise ValueError("weights is empty, but X needs at least one item.")
        refuse_entries("weights", weights, weights < 0, "it must not be negative")
        refuse_entries("capacity", room, room < 0, "it must not be negative, or X is empty")

        # A state is the room left, capped at what the remaining items weigh: more makes no difference.
        remaining = weights.sum() - np.cumsum(weights)
        states, first, parts = room.reshape(1), 0, []
        for item, weight in enumerate(weights):
            fits = np.flatnonzero(states >= weight)
            tails = np.concatenate([np.arange(len(states)), fits])
            after = np.minimum(np.concatenate([states, states[fits] - weight]), remaining[item])
            following, heads = np.unique(after, return_inverse=True)
            taken = np.arange(len(tails)) >= len(states)
            parts.append(
                np.column_stack([first + tails, first + len(states) + heads, 0 * tails + item, taken])
            )
            first, states = first + len(states), following
            check_size(first, "states in its dynamic program, or more", MAX_STATES)
        table = np.concatenate(parts)
        graph = FlowGraph(table[:, :2], table[:, 2], table[:, 3], np.zeros(len(table)))
        self._encode(simplified(graph, first + 1, 0, first), binary_levels(weights.shape).copy())
