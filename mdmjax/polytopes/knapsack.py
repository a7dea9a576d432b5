"""Packings, by an oracle or as the paths of their dynamic program."""

import contextlib
import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._jax.modes import standard_modes
from .._numerics.arguments import integers, reals, refuse_entries, traced
from .._numerics.arrays import Numbers, Stored, as_numbers
from .._numerics.frozen import frozen, on_host
from .acyclic import Acyclic, simplified
from .base import Polytope, Structure, binary_levels, entropy_bound
from .best.longest_path import Waves, longest_path
from .best.packing import ByCapacity, ByHalves
from .encoding.presolve import check_size
from .graphs import FlowGraph
from .highs import Model
from .mixed_integer import Modelled, binary_model
from .mixtures import known_by
from .oracle import MAX_COORDINATES

MAX_STATES = 1_000_000
MAX_ENCODED_STATES = 100_000
_LITTLE_WORK = 1e8  # in states times the square of the most states of one item
_FEW_ITEMS = 16  # up to here halves are the quicker
_MOST_BY_HALVES = 32
_MOST_AS_DATA = 64  # with more items the encoding may be the quicker
_LEAST_WIDTH = 256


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
    def __init__(self, graph: FlowGraph, counts: np.ndarray):
        states, items = int(counts[:-1].sum()), len(counts) - 1
        self._encode(simplified(graph, states + 1, 0, states), binary_levels((items,)).copy())


class _ByStates(eqx.Module):
    """The dynamic program on the states that can be reached, which depend on the weights."""

    waves: Waves = eqx.field(converter=frozen)

    def __call__(self, costs: Float[Array, " n"]) -> Float[Array, " n"]:
        return longest_path(self.waves, costs[:, None])[:, 0]


def _by_states(weights: np.ndarray, capacity: np.ndarray) -> tuple[_ByStates | None, _Encoded | None]:
    """The oracle, only where it is the quicker way, and the encoding if it fits."""
    graph, counts = _transitions(integers("weights", weights, 1), integers("capacity", np.floor(capacity), 0))
    items, states, encoded = len(weights), int(counts[:-1].sum()), None
    if items > MAX_COORDINATES:
        encoded = _Encoded(graph, counts)
    elif states <= MAX_ENCODED_STATES:
        # Only planning the factorization shows whether it fits.
        with contextlib.suppress(ValueError):
            encoded = _Encoded(graph, counts)
    wide = items <= MAX_COORDINATES and states * float(counts.max()) ** 2 > _LITTLE_WORK + 10 * items**3
    depth = np.repeat(np.arange(len(counts)), counts)
    return _ByStates(Waves(graph, depth)) if wide or encoded is None else None, encoded


def _is_whole(weights: Stored) -> bool:
    return bool(np.issubdtype(weights.dtype, np.integer) if traced(weights) else not np.any(weights % 1))


def _by_capacity(weights: Stored, capacity: Stored) -> ByCapacity | None:
    """The table's width is a power of two, so that similar capacities share a program."""
    most = capacity if not traced(capacity) else np.inf if traced(weights) else weights.sum()
    if not _is_whole(weights) or len(weights) * most > MAX_STATES:
        return None
    width, xp = max(2 ** int(most).bit_length(), _LEAST_WIDTH), jnp if traced(weights, capacity) else np
    parts = xp.minimum(weights.astype(np.float32), width), xp.minimum(xp.floor(1.0 * capacity), width - 1)
    return ByCapacity(parts[0].astype(np.int32), parts[1].astype(np.int32), width)


def _model(weights: np.ndarray, capacity: np.ndarray) -> Model:
    return binary_model(sp.csr_array(weights), np.full(len(capacity), -np.inf), capacity)


def _non_negative(name: str, values: Numbers, reason: str) -> tuple[Stored, Stored]:
    """Concrete numbers raise unless they are. Traced ones come with whether they are, and are 0 if not."""
    if traced(values):
        values = jax.lax.stop_gradient(as_numbers(values, name))
        valid = jnp.all((values >= 0) & (values < np.inf))
        return jnp.where(valid, values, 0), valid
    values = reals(name, values, None)
    refuse_entries(name, values, values < 0, reason)
    return values, True


class Knapsack(Polytope):
    """0/1 vectors with `weights @ x <= capacity`, for non-negative weights. Both may be traced.

    `weights` may be a matrix with a row for each resource, and `capacity` then has an entry for each, or is
    one number for all. One resource is solved in JAX if there are up to 32 items, or if the weights are whole
    and they or the capacity are concrete. Traced weights count as whole if they have an integer type. HiGHS
    solves the rest.

    The entropy is `-sum(x log x)`. With more than 64 items of concrete whole weights it is `-sum(y log y)`
    over the flows y through the dynamic program's transitions, unless those are too many to encode.
    """

    _items: int = eqx.field(static=True)
    _best: ByHalves | ByCapacity | _ByStates | None = None
    _encoded: _Encoded | None = None
    _modelled: Modelled | None = None  # in place of both
    _row: Stored = None  # the weights of one resource and then its capacity, if they are concrete
    _valid: Bool[Array, ""] | None = None

    @standard_modes
    def __init__(self, weights: Numbers, capacity: Numbers):
        table, usable = _non_negative("weights", weights, "it must not be negative")
        room, roomy = _non_negative("capacity", capacity, "it must not be negative, or X is empty")
        if not table.size:
            raise ValueError("weights is empty, but X needs at least one item.")
        if table.ndim not in (1, 2) or room.shape not in ((), table.shape[:-1] or (1,)):
            raise ValueError(
                f"weights has shape {table.shape} and capacity {room.shape}, but they must be (items,) and "
                "(), or (resources, items) and (resources,)."
            )
        self._items = items = table.shape[-1]
        rows, known = table.reshape(-1, items), not traced(table, room)
        room = room + np.zeros(len(rows), room.dtype)
        if not known:
            check_size(items, "items, with traced data", MAX_COORDINATES)
            self._valid = usable & roomy
        if len(rows) == 1:
            row, limit = rows[0], room[0]
            self._row = frozen(np.append(row, limit)) if known else None
            if items > _FEW_ITEMS and (items <= _MOST_AS_DATA or not known):
                self._best = _by_capacity(row, limit)
            if self._best is None and items <= _MOST_BY_HALVES:
                self._best = ByHalves(row, limit)
            if self._best is None and known and _is_whole(row):
                self._best, self._encoded = _by_states(row, limit)
        if self._best is None and self._encoded is None:
            self._modelled = (
                Modelled(_model(rows, room), (items,))
                if known
                else Modelled.of_traced(_model, items, rows, room)
            )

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
        valid = self._valid is None or self._valid
        if self._modelled is not None:
            return dataclasses.replace(self._modelled._structure(dtype), valid=valid)
        encoded = self._encoded
        if isinstance(self._row, np.ndarray) and encoded is None and _is_whole(self._row[:-1]):
            # Only `host_encoding` has NumPy arrays here.
            encoded = on_host(_by_states(self._row[:-1], self._row[-1])[1])
        if self._best is None:
            assert encoded is not None
            return encoded._structure(dtype)
        encoding = None if encoded is None else encoded._structure(dtype).encoding
        return dataclasses.replace(known_by(self._best, self._items, dtype), encoding=encoding, valid=valid)
