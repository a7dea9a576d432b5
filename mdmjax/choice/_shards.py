"""Sums over cases that may be spread across devices and processes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec


class Layout(NamedTuple):
    """The mesh axes over which the cases are split."""

    mesh: Mesh | AbstractMesh
    axes: str | tuple[str, ...]


def layout_of(features: Any) -> Layout | None:
    """How the cases of `features` are split, or None if they are not."""
    sharding = getattr(features, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    if any(sharding.spec[1:]):
        raise ValueError(f"features is sharded as {sharding.spec}; shard only its first axis, the cases.")
    return Layout(sharding.mesh, sharding.spec[0])


def beside(array: Any, features: Any) -> Any:
    """`array`, which has a row for each case, on the devices that hold those cases' features."""
    layout = layout_of(features)
    if layout is None:
        return np.asarray(array)
    return jax.device_put(array, NamedSharding(layout.mesh, PartitionSpec(layout.axes)))


def on_host(array: Any) -> np.ndarray:
    """The whole of `array`, even where other processes hold parts of it."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def sum_over_shards(local: Callable, layout: Layout | None, cases: Any, shared: Any) -> tuple[Any, Any]:
    """Run `local(cases, shared) -> (sums, rows)` on each shard; add the sums, leave the rows in place."""
    if layout is None:
        return local(cases, shared)

    def on_shard(cases: Any, shared: Any) -> tuple[Any, Any]:
        sums, rows = local(cases, shared)
        return jax.lax.psum(sums, layout.axes), rows

    split, whole = PartitionSpec(layout.axes), PartitionSpec()
    # Unchecked, a derivative in `shared` is the shard's own, and is summed once, above.
    return jax.shard_map(
        on_shard, mesh=layout.mesh, in_specs=(split, whole), out_specs=(whole, split), check_vma=False
    )(cases, shared)
