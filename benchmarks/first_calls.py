"""The first and the warm training step, beside those of release 0.1, each in a new process.

A step is a Fenchel-Young loss and its gradient under the user's own jit: a batch of 32, float32, default
settings and no compilation cache. The release comes from this repository's history.
"""

import sys
from dataclasses import dataclass, replace

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.harness import Timing, beside_the_release, duration, hardware, markdown, timed

BATCH = 32
WARM_TARGET = 0.8
_AGREEMENT = 0.02  # each side's x is within 0.01 of the exact one
_GRID = [(k, k + 1) for k in range(25) if k % 5 < 4] + [(k, k + 5) for k in range(20)]
_RING = [(k, (k + 1) % 5) for k in range(5)]
# The polytope, one of its points, and the least speed-up of the first step.
WORK = {
    "Paths": (lambda: mdm.Paths(_GRID, 0, 24), np.isin(range(40), [0, 1, 2, 3, 24, 29, 34, 39]), 3),
    "Birkhoff": (lambda: mdm.Birkhoff(5), np.eye(5), 3),
    "LNatural": (lambda: mdm.LNatural([0] * 5, [3] * 5, _RING, [1] * 5), np.ones(5), 3),
    "Simplex": (lambda: mdm.Simplex(10), np.eye(10)[0], 2),
}


@dataclass(frozen=True)
class Steps:
    work: str
    ours: Timing
    release: Timing

    def cells(self) -> dict[str, str]:
        cells = {"Training step": f"`{self.work}`"}
        for step, target in (("first", WORK[self.work][2]), ("warm", WARM_TARGET)):
            ours, old = getattr(self.ours, step), getattr(self.release, step)
            verdict = "met" if old / ours >= target else "**missed**"
            cells[step.capitalize()] = duration(ours)
            cells[f"Release, {step}"] = duration(old)
            cells[f"Speed-up, {step}"] = f"{old / ours:.2f}x ({target}x {verdict})"
        return cells


def measure(name: str) -> Timing:
    jax.config.update("jax_enable_x64", False)
    build, point, _ = WORK[name]
    X = build()
    utilities = np.random.default_rng(0).normal(size=(BATCH, *X.shape))
    batch = jax.device_put(tuple(np.broadcast_to(a, utilities.shape).astype("f") for a in (utilities, point)))

    @jax.jit
    @jax.value_and_grad
    def step(utilities: jax.Array, observed: jax.Array) -> jax.Array:
        return mdm.fenchel_young_loss(mdm.Normal(utilities, 1.0), X, observed).sum()

    timing = timed(lambda: step(*batch))
    assert np.isfinite(timing.result[0])
    return replace(timing, result=timing.result[1].tolist())


def first_calls(names: list[str] | None = None) -> list[Steps]:
    rows = []
    for name in names or WORK:
        ours, old = beside_the_release("benchmarks.first_calls", "measure", name)
        np.testing.assert_allclose(ours.result, old.result, atol=_AGREEMENT)
        rows.append(Steps(name, ours, old))
    return rows


CASES = [first_calls]

if __name__ == "__main__":
    print(hardware(), markdown([row.cells() for row in first_calls(sys.argv[1:])]), sep="\n\n")
