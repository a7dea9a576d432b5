"""Joining marginals along an axis."""

import operator
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.arrays import Numbers, promote
from .._batched import broadcast_to
from .._compiled import compiled
from .._families.discrete import Atomic, as_marginal
from .._marginal import Marginal
from .mixed import Mixed, select


def concat(marginals: Iterable[Marginal | Numbers], axis: int = -1) -> Marginal:
    """Join marginals of any families, and plain numbers, along `axis`.

    A scalar counts as one entry, and the other axes broadcast. Parts of one family are merged, so the cost
    of using the result grows with the number of families, not of parts.
    """
    parts = tuple(as_marginal(part) for part in marginals)
    if not parts:
        raise ValueError("concat needs at least one marginal, but the list is empty.")
    return _concat(parts, operator.index(axis))


@partial(compiled, static_argnums=1)
def _concat(parts: tuple[Marginal, ...], axis: int) -> Marginal:
    parts, axis = _aligned(promote(parts), axis)
    starts = np.cumsum([0, *(part.shape[axis] for part in parts)])
    # For each structure: its pieces, and the positions that they cover.
    pieces: dict[Any, list[Marginal]] = defaultdict(list)
    positions: dict[Any, list[int]] = defaultdict(list)
    kinds = []
    for i, part in enumerate(parts):
        if starts[i] == starts[i + 1] and starts[-1] > 0:
            continue
        seen: Counter[Any] = Counter()
        labels = []
        for piece in part.parts if isinstance(part, Mixed) else (part,):
            structure = Atomic if isinstance(piece, Atomic) else jax.tree.structure(piece)
            key = structure, seen[structure]  # Pieces of one part overlap, so they cannot merge.
            seen[structure] += 1
            pieces[key].append(piece)
            positions[key].extend(range(starts[i], starts[i + 1]))
            labels.append(jnp.full_like(jax.tree.leaves(part)[0], list(pieces).index(key), shape=part.shape))
        kinds.append(select(part.kind, labels) if isinstance(part, Mixed) else labels[0])
    merged = [_merged(group, axis) for group in pieces.values()]
    if len(merged) == 1:
        return merged[0]
    spread = (
        _spread(c, covered, starts[-1], axis) for c, covered in zip(merged, positions.values(), strict=True)
    )
    return Mixed(jnp.concatenate(kinds, axis), tuple(spread))


def _aligned(parts: tuple[Marginal, ...], axis: int) -> tuple[tuple[Marginal, ...], int]:
    """The parts with the same length on every other axis, and `axis` counted from the front."""
    ndim = max(1, *(part.ndim for part in parts))
    if not -ndim <= axis < ndim:
        raise ValueError(f"concat: axis = {axis}, but the marginals have only {ndim} axes.")
    axis %= ndim
    shapes = [(1,) * (ndim - part.ndim) + part.shape for part in parts]
    try:
        rest = np.broadcast_shapes(*(shape[:axis] + shape[axis + 1 :] for shape in shapes))
    except ValueError:
        given = ", ".join(str(part.shape) for part in parts)
        raise ValueError(f"concat: the shapes {given} must broadcast on all axes but axis {axis}.") from None
    targets = ((*rest[:axis], shape[axis], *rest[axis:]) for shape in shapes)
    return tuple(broadcast_to(part, target) for part, target in zip(parts, targets, strict=True)), axis


def _merged(group: list[Any], axis: int) -> Marginal:
    ndim = group[0].ndim
    layouts = {(jax.tree.structure(c), *(x.shape[ndim:] for x in jax.tree.leaves(c))) for c in group}
    if len(layouts) > 1:
        size = max(c._given()[0].shape[-1] for c in group)
        group = [_padded(c, size) for c in group]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis), *group)


def _padded(c: Atomic, size: int) -> Marginal:
    """`c` as a `Discrete` of `size` atoms. The last one is repeated with probability 0."""
    values, probs = c._given()
    probs = jnp.full_like(values, 1 / values.shape[-1]) if probs is None else probs
    filling = jnp.broadcast_to(values[..., -1:], (*c.shape, size - values.shape[-1]))
    return Atomic._with_atoms(
        c, jnp.concatenate([values, filling], -1), jnp.concatenate([probs, jnp.zeros_like(filling)], -1)
    )


def _spread(c: Marginal, covered: list[int], length: int, axis: int) -> Marginal:
    """`c` at the positions `covered` of an axis of this length, with copies of its first entry between."""
    source = np.zeros(length, np.int32)
    source[covered] = np.arange(len(covered))

    def spread(leaf: Array) -> Array:
        return leaf[(slice(None),) * axis + (source,)]

    return jax.tree.map(spread, c)
