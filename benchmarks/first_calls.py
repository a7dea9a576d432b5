"""The first call with its gradient, in a new process with no compilation cache, in float32.

Set MDMJAX_BASELINE to another checkout to time it too. The target is a third of the time of release 6aca2dd.
"""

import os
import time
from dataclasses import dataclass

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.harness import duration, in_fresh_process
from benchmarks.instances import POLYTOPES

TARGET = 3


@dataclass(frozen=True)
class FirstCall:
    work: str
    seconds: float
    baseline: float | None

    def cells(self):
        cells = {"First call with its gradient": f"`{self.work}`", "Time": duration(self.seconds)}
        if self.baseline is None:
            return cells
        gain = self.baseline / self.seconds
        verdict = "met" if gain >= TARGET else "**missed**"
        return cells | {"Baseline": duration(self.baseline), "Speed-up": f"{gain:.2g}x", "Result": verdict}


def measure(name):
    rng = np.random.default_rng(0)
    jax.config.update("jax_enable_x64", False)
    X = mdm.Simplex(10) if name in ("Simplex", "log_probabilities") else POLYTOPES[name](rng, 0.1)
    utilities, choice = jax.device_put(rng.normal(size=(32, *X.shape))), mdm.choice

    def loss(utilities):
        if name == "log_probabilities":
            return choice.log_probabilities(utilities, mdm.Normal(0.0, 1.0))[:, 0].sum()
        return mdm.bound(mdm.Normal(utilities, 1.0), X).sum()

    start = time.perf_counter()
    assert np.isfinite(jax.jit(jax.value_and_grad(loss))(utilities)[0])
    return time.perf_counter() - start


def first_calls():
    def seconds(name, baseline):
        return in_fresh_process(__name__, "measure", name, baseline=baseline)

    names = ["log_probabilities", "Simplex", "TopK", "Permutahedron", "Paths", "Birkhoff", "LNatural"]
    compared = "MDMJAX_BASELINE" in os.environ
    return [
        FirstCall(name, seconds(name, False), seconds(name, True) if compared else None) for name in names
    ]


CASES = [first_calls]
