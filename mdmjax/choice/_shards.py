"""Cases that may be spread across devices and processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

AnyArray = np.ndarray | jax.Array


@contextmanager
def blockwise() -> Iterator[None]:
    """Work in float64, and on one device at a time, whatever the caller's precision and mesh."""
    with jax.enable_x64(True), jax.set_mesh(None):
        yield


def case_sharding(features: object) -> NamedSharding | None:
    """How the cases of `features` are split, or None if they are not."""
    sharding = getattr(features, "sharding", None)
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return None
    if any(sharding.spec[1:]):
        raise ValueError(f"features is sharded as {sharding.spec}; shard only its first axis, the cases.")
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def beside(array: AnyArray, sharding: NamedSharding | None) -> AnyArray:
    """`array`, which has a row for each case, on the devices that hold those cases."""
    return np.asarray(array) if sharding is None else jax.device_put(array, sharding)


def on_host(array: object) -> np.ndarray:
    """The whole of `array`, even where other processes hold parts of it."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


class Shards(NamedTuple):
    """The cases that this process holds, which are all of them unless they are split over several."""

    sharding: NamedSharding | None
    size: int  # the number of cases in all processes
    rows: np.ndarray  # their positions among all the cases, ascending
    homes: np.ndarray  # each one's position in `devices`
    devices: tuple[jax.Device | None, ...]
    counted: np.ndarray  # false where another process holds the same case, and counts it

    @classmethod
    def of(cls, sharding: NamedSharding | None, count: int) -> "Shards":
        if sharding is None:
            return cls(None, count, np.arange(count), np.zeros(count, int), (None,), np.ones(count, bool))
        holders: dict[range, list[jax.Device]] = {}
        for device, (rows,) in sharding.devices_indices_map((count,)).items():
            holders.setdefault(range(count)[rows], []).append(device)
        local = sharding.addressable_devices
        spans = sorted(
            (span for span in holders if not local.isdisjoint(holders[span])), key=lambda span: span.start
        )
        devices = tuple(next(device for device in holders[span] if device in local) for span in spans)
        homes = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        counted = np.array([holders[span][0] in local for span in spans])[homes]
        return cls(
            sharding, count, np.concatenate([np.asarray(span) for span in spans]), homes, devices, counted
        )

    def local(self, array: AnyArray) -> np.ndarray:
        if len(self.rows) == self.size and getattr(array, "is_fully_addressable", True):
            return np.asarray(array)
        if not isinstance(array, jax.Array):
            return array[self.rows]
        parts = {shard.index[0].start or 0: shard.data for shard in array.addressable_shards}
        return np.concatenate([parts[start] for start in sorted(parts)])

    def total(self, sums: np.ndarray) -> np.ndarray:
        """The sum over the processes of each one's own `sums`."""
        if self.sharding is None or self.sharding.is_fully_addressable:
            return sums
        with blockwise():
            return np.asarray(multihost_utils.process_allgather(np.asarray(sums))).sum(axis=0)

    def placed(self, answers: np.ndarray) -> jax.Array:
        """Answers for the cases held here, as an array that is split as the cases are."""

        def part(index: tuple[slice, ...] | None) -> np.ndarray:
            span = range(self.size)[index[0] if index else slice(None)]
            return answers[np.searchsorted(self.rows, span.start) :][: len(span)]

        with jax.enable_x64(True):
            if self.sharding is None:
                return jax.device_put(answers)
            return jax.make_array_from_callback((self.size, *answers.shape[1:]), self.sharding, part)
