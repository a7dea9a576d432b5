"""Timing, and the row that every comparison reports."""

import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

PUBLIC_DATA = Path(os.environ.get("MDMJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Timing:
    first: float  # seconds for the first call, compilation included
    warm: float  # median seconds of the later calls
    result: Any


@dataclass(frozen=True)
class Row:
    work: str
    peer: str
    ours: Timing
    peer_seconds: float
    target: float  # the least speed-up that meets the target; 0.2 allows five times the peer's time
    error: float
    peer_error: float

    @property
    def speedup(self) -> float:
        return self.peer_seconds / self.ours.warm


def timed(call: Callable[[], Any], *, seconds: float = 1.0) -> Timing:
    """Time one cold call, then warm calls for about `seconds` (at least three unless each is slower)."""

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return time.perf_counter() - start, result

    first, result = once()
    times = [once()[0]]
    while sum(times) < seconds or (len(times) < 3 and times[0] < seconds):
        times.append(once()[0])
    return Timing(first, statistics.median(times), result)
