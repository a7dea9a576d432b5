"""The first `solve` of a new process with no compilation cache, building the polytope included."""

import time
from dataclasses import dataclass

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.harness import duration, in_fresh_process
from benchmarks.instances import POLYTOPES


@dataclass(frozen=True)
class FirstCall:
    work: str
    seconds: float
    limit: float

    def cells(self):
        return {
            "First call in a new process": self.work,
            "Time": duration(self.seconds),
            "Target": f"under {duration(self.limit)}",
            "Result": "met" if self.seconds < self.limit else "**missed**",
        }


def measure(name):
    rng = np.random.default_rng(0)
    jax.devices()
    start = time.perf_counter()
    X = mdm.Simplex(10) if name == "Simplex" else POLYTOPES[name](rng, 0.5)
    mdm.solve(mdm.Normal(rng.normal(size=X.shape), 1.0), X).check()
    return f"`{name}`, {np.prod(X.shape):,} normal marginals", time.perf_counter() - start


def first_call_simplex():
    return FirstCall(*in_fresh_process(__name__, "measure", "Simplex"), limit=2)


def first_call_others():
    return [FirstCall(*in_fresh_process(__name__, "measure", name), limit=10) for name in POLYTOPES]


CASES = [first_call_simplex, first_call_others]
