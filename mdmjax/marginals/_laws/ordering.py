"""Sorting and searching along the last axis, for laws with atoms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import custom_jvp
from ..._jax.modes import standard_modes
from ..._numerics.floats import sorted_floats
from .._special.elementary import tiny

Atoms = tuple[Array, Array | None]
"""Values and probabilities. None stands for equal probabilities."""


def take(table: Array, index: Array) -> Array:
    """table[..., index], where the other axes broadcast without the table being copied."""
    if table.shape[-1] == 1:
        return jnp.broadcast_to(table[..., 0], jnp.broadcast_shapes(table.shape[:-1], index.shape))
    ndim = max(table.ndim, index.ndim + 1)
    table, index = (x[(None,) * (ndim - x.ndim)] for x in (table, index[..., None]))
    return _gather(table, index)[..., 0]


def _gather(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(table, index, -1, mode="promise_in_bounds", wrap_negative_indices=False)


def count(holds: Callable[..., Array], *tables: Array) -> Array:
    """The number of leading columns at which `holds(*entries of the tables)` is true, by bisection."""
    size = tables[0].shape[-1]
    if size <= 8:
        passed = [holds(*(table[..., k] for table in tables)).astype(jnp.int32) for k in range(size)]
        return sum(passed[1:], passed[0])

    # The first test leaves a range whose length is a power of 2, so no later index is out of bounds.
    steps = size.bit_length() - 1
    first = holds(*(table[..., size - 2**steps] for table in tables))

    def refine(done: Array, found: Array) -> Array:
        trial = found + (2 ** (steps - 1) >> done)
        return jnp.where(holds(*(take(table, trial - 1) for table in tables)), trial, found)

    start = first.astype(jnp.int32) * (size - 2**steps + 1)
    return jax.lax.fori_loop(np.int32(0), np.int32(steps), refine, start)


def _sorted_if_needed(*arrays: Array) -> tuple[Array, ...]:
    """Sort by the first array. Unlike a `cond`, a loop of 0 or 1 steps also skips the work under `vmap`."""
    unsorted = jnp.any(arrays[0][..., 1:] < arrays[0][..., :-1])

    def sort(state: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        if len(arrays) == 1:
            return ~state[0], (sorted_floats(state[1][0]),)
        return ~state[0], tuple(jax.lax.sort(state[1], num_keys=1, is_stable=False))

    return jax.lax.while_loop(lambda state: state[0], sort, (unsorted, arrays))[1]


@custom_jvp
def ascending(values: Array, probs: Array | None) -> tuple[Array, Any]:
    """The atoms in ascending order of value. Atoms that are in order already are not sorted again."""
    if probs is None:
        return _sorted_if_needed(values)[0], None
    values, probs = _sorted_if_needed(values, probs)
    return values, probs


@ascending.defjvp
@standard_modes
def _ascending_jvp(primals: Atoms, tangents: Atoms) -> tuple[Atoms, Atoms]:
    values = jax.lax.stop_gradient(primals[0])
    positions = jnp.zeros_like(values, jnp.int32) + jnp.arange(values.shape[-1], dtype=jnp.int32)
    order = _sorted_if_needed(values, positions)[1]
    return jax.tree.map(lambda x: _gather(x, order), (tuple(primals), tuple(tangents)))


@custom_jvp
def sharing_ties(values: Array, probs: Array | None) -> Array:
    """Sorted `values` as they are, but equal ones share any derivative in proportion to their mass."""
    return values


@sharing_ties.defjvp
@standard_modes
def _sharing_ties_jvp(primals: Atoms, tangents: Atoms) -> tuple[Array, Array]:
    (values, probs), d_values = primals, tangents[0]
    group = jnp.cumsum(values != jnp.concatenate([values[..., :1], values[..., :-1]], -1), -1, jnp.int32)

    def group_sums(x: Array) -> Array:
        add = jnp.vectorize(lambda row, to: jnp.zeros_like(row).at[to].add(row), signature="(k),(k)->(k)")
        return _gather(add(x, group), group)

    weights = jnp.ones_like(values) if probs is None else probs
    mass = group_sums(weights)
    shared = mass > tiny(mass) ** 0.3
    average = group_sums(weights / jnp.where(shared, mass, 1.0) * d_values)
    return sharing_ties(values, probs), jnp.where(shared, average, d_values)
