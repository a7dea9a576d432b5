"""Packings, as the paths of their dynamic program, or with that program as an oracle."""

import contextlib
import dataclasses
import math

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._numerics.arguments import integers, reals, refuse_entries
from .._numerics.arrays import Numbers
from .._numerics.frozen import frozen
from .acyclic import Acyclic, simplified
from .base import Polytope, Structure, binary_levels, entropy_bound
from .best.longest_path import Waves, longest_path
from .encoding.presolve import check_size
from .graphs import FlowGraph
from .mixed_integer import Modelled, binary_model
from .mixtures import known_by
from .oracle import MAX_COORDINATES

MAX_STATES = 1_000_000
MAX_ENCODED_STATES = 100_000
_LITTLE_WORK = 1e8  # in states times the square of the most states of one item


def _transitions(weights: np.ndarray, room: np.ndarray) -> tuple[FlowGraph, np.ndarray]:
    """The dynamic program, and how many states it has before each item and after the last."""
    # A state is the room left, capped at what the remaining items weigh: more makes no difference.
    remaining = weights.sum() - np.cumsum(weights)
    states, first, parts, counts = room.reshape(1), 0, [], [1]
    for item, weight in enumerate(weights):
        fits = np.flatnonzero(states >= weight)
        tails = np.concatenate([np.arange(len(states)), fits])
        after = np.minimum(np.concatenate([states, states[fits] - weight]), remaining[item])
        following, heads = np.unique(after, return_inverse=True)
        taken = np.arange(len(tails)) >= len(states)
        parts.append(np.column_stack([first + tails, first + len(states) + heads, 0 * tails + item, taken]))
        first, states = first + len(states), following
        counts.append(len(states))
        limit = MAX_STATES if len(weights) <= MAX_COORDINATES else MAX_ENCODED_STATES
        check_size(first + len(states), "states in its dynamic program, or more", limit)
    table = np.concatenate(parts)
    return FlowGraph(table[:, :2], table[:, 2], table[:, 3], np.zeros(len(table))), np.array(counts)


class _Encoded(Acyclic):
    def __init__(self, graph: FlowGraph, states: int, items: int):
        self._encode(simplified(graph, states + 1, 0, states), binary_levels((items,)).copy())


class _BestPacking(eqx.Module):
    waves: Waves = eqx.field(converter=frozen)

    def __call__(self, costs: Float[Array, " n"]) -> Float[Array, " n"]:
        return longest_path(self.waves, costs[:, None])[:, 0]


class Knapsack(Polytope):
    """0/1 vectors with `weights @ x <= capacity`, for non-negative weights.

    `weights` may be a matrix with a row for each resource, and `capacity` then has an entry for each, or is
    one number for all. One row of whole weights is solved by a dynamic program, and all else by HiGHS.

    The entropy is `-sum(y log y)` over the flows y through the dynamic program's transitions. That
    program takes the items in order, so smoothing, and the choice among several optimal `x`, depend on it.
    Where it is too large to encode, and with HiGHS, the entropy is `-sum(x log x)`.
    """

    _items: int = eqx.field(static=True)
    _encoded: _Encoded | None
    _best: _BestPacking | None  # only where an oracle is the quicker way
    _modelled: Modelled | None  # in place of both

    def __init__(self, weights: Numbers, capacity: Numbers):
        table, room = reals("weights", weights, None), reals("capacity", capacity, None)
        if not table.size:
            raise ValueError("weights is empty, but X needs at least one item.")
        rows = np.atleast_2d(table)
        if table.ndim not in (1, 2) or room.shape not in ((), rows.shape[:1]):
            raise ValueError(
                f"weights has shape {table.shape} and capacity {room.shape}, but they must be (items,) and "
                "(), or (resources, items) and (resources,)."
            )
        refuse_entries("weights", table, table < 0, "it must not be negative")
        refuse_entries("capacity", room, room < 0, "it must not be negative, or X is empty")
        room, self._modelled = np.broadcast_to(room, len(rows)), None
        if len(rows) > 1 or np.any(rows % 1):
            self._items, self._encoded, self._best = rows.shape[1], None, None
            self._modelled = Modelled(binary_model(sp.csr_array(rows), room - np.inf, room), rows.shape[1:])
            return
        weights = integers("weights", rows[0], 1)
        graph, counts = _transitions(weights, integers("capacity", np.floor(room[0]), 0))
        items, states, encoded = len(weights), int(counts[:-1].sum()), None
        if items > MAX_COORDINATES:
            encoded = _Encoded(graph, states, items)
        elif states <= MAX_ENCODED_STATES:
            # Only planning the factorization shows whether it fits.
            with contextlib.suppress(ValueError):
                encoded = _Encoded(graph, states, items)
        wide = items <= MAX_COORDINATES and states * float(counts.max()) ** 2 > _LITTLE_WORK + 10 * items**3
        depth = np.repeat(np.arange(len(counts)), counts)
        self._items, self._encoded = items, encoded
        self._best = _BestPacking(Waves(graph, depth)) if wide or encoded is None else None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._items,)

    @property
    def levels(self) -> np.ndarray:
        return binary_levels(self.shape)

    @property
    def max_entropy(self) -> float:
        return entropy_bound(self._items, math.inf) if self._encoded is None else self._encoded.max_entropy

    def _structure(self, dtype: DTypeLike) -> Structure:
        if self._modelled is not None:
            return self._modelled._structure(dtype)
        if self._best is None:
            assert self._encoded is not None
            return self._encoded._structure(dtype)
        encoding = None if self._encoded is None else self._encoded._structure(dtype).encoding
        return dataclasses.replace(known_by(self._best, self._items, dtype), encoding=encoding)
