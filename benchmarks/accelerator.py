"""Check every solver on the default device against the CPU's float64 answers, then time large batches.

It needs only the core dependencies. A series stops before a size that would overrun its share of the time.
"""

import argparse
import functools
import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm
from benchmarks.harness import duration, hardware, markdown, timed
from benchmarks.training import fenchel_young, grid, inputs, perturbed_loss

SECONDS = 420  # for everything; with the last compilation that is within 8 minutes
CHUNK = 10_000  # structured problems at a time, which bounds the memory
MOST_VALUE_ERROR, MOST_X_ERROR = 1e-4, 1e-2  # what float32 promises


def _normal(values):
    return mdm.Normal(values[..., 0], 1.0)


def _best_two(costs):
    return jnp.zeros_like(costs).at[jax.lax.top_k(costs, 2)[1]].set(1)


CHECKS = [
    ("threshold", mdm.TopK(10, 3), _normal),
    ("ranking", mdm.Permutahedron(6), _normal),
    ("forest", mdm.LNatural([0] * 4, 3, [(0, 1), (1, 2), (1, 3)], 1), mdm.Empirical),
    ("transport", mdm.Birkhoff(6), _normal),
    ("interior", grid(5), _normal),
    ("interior", grid(5), mdm.Empirical),
    ("oracle", mdm.Oracle(_best_two, 6), _normal),
    ("comonotone", mdm.Sublattice([[1, -2], [-1, 0], [0, 1]], [1, 0, 1.5]), _normal),
]


def check(solver, X, marginals):
    values = np.random.default_rng(0).normal(size=(16, *X.shape, 12)).astype(np.float32)

    def answers(values):
        def solve(values):
            solution = mdm.solve(marginals(values), X, solver=solver)
            return solution.value.sum(), solution

        gradient, solution = jax.jit(jax.grad(solve, has_aux=True))(values)
        return jax.device_get((solution, gradient.sum(axis=-1)))

    found, gradient = answers(values)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        exact = answers(values.astype(float))[0].check()
    errors = (
        np.abs(found.value / exact.value - 1).max(),
        np.abs([found.x - exact.x, gradient - exact.x]).max(),
    )
    # With atoms several x may be optimal, but an interior-point method finds the same central one.
    passed = found.converged.all() and errors[0] <= MOST_VALUE_ERROR and errors[1] <= MOST_X_ERROR
    return {
        "Solver": solver,
        "X": f"`{X!r}`",
        "Error of the value": f"{errors[0]:.0e}",
        "Error of `x` and the gradient": f"{errors[1]:.0e}",
        "Result": "right" if passed else "**wrong**",
    }


def _choices(count):
    X, arguments = mdm.Simplex(10), np.random.default_rng(0).standard_normal((2, count, 10), np.float32)

    def loss(layer, utilities, weights):
        return jnp.sum(layer(utilities) * weights)

    ours = functools.partial(loss, lambda utilities: mdm.solve(mdm.Normal(utilities, 1.0), X).x)
    return ours, functools.partial(loss, jax.nn.softmax), tuple(arguments)


def _structured(X, peer, count):
    def ours(utilities, observed):
        if count <= CHUNK:
            return fenchel_young(X, utilities, observed)
        bounds = mdm.bound(mdm.Normal(utilities, 1.0), X, chunk_size=CHUNK)
        return bounds.mean() - jnp.sum(utilities * observed) / count

    return ours, peer, jax.device_get(inputs(X, count))


def _perturbed_grid(utilities, observed):
    return perturbed_loss(utilities, observed, jax.random.key(0), 5)


SERIES = {
    "choices among 10": ("softmax", _choices, 10 ** np.arange(3, 8)),
    "5 x 5 grids": (
        "perturbed, 10 samples",
        functools.partial(_structured, grid(5), _perturbed_grid),
        10 ** np.arange(2, 6),
    ),
    "10 x 10 assignments": (
        "",
        functools.partial(_structured, mdm.Birkhoff(10), None),
        10 ** np.arange(2, 6),
    ),
}


def _step(loss, arguments, device):
    step, arguments = jax.jit(jax.value_and_grad(loss)), jax.device_put(arguments, device)
    return timed(lambda: step(*arguments), seconds=0.3)


def series(name, deadline):
    peer_name, build, counts = SERIES[name]
    device, host, host_seconds = jax.devices()[0], jax.devices("cpu")[0], 0.0
    for count in map(int, counts):
        print(f"{name}: {count:,}", file=sys.stderr)
        began, (ours, peer, arguments) = time.monotonic(), build(count)
        timing = _step(ours, arguments, device)
        assert np.isfinite(timing.result[0]), "some problem did not converge"
        row = {"A training step on": name, "Batch": f"{count:,}", "Time": duration(timing.warm)}
        row |= {"First call": duration(timing.first), "Peer": peer_name, "Peer's time": "", "Host's time": ""}
        if peer is not None:
            row["Peer's time"] = duration(_step(peer, arguments, device).warm)
        if device != host and host_seconds < 1:
            host_seconds = _step(ours, arguments, host).warm
            row["Host's time"] = f"{duration(host_seconds)} ({host_seconds / timing.warm:.3g}x)"
        yield row
        if 2 * time.monotonic() - began + 40 * timing.warm > deadline:
            return


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__).parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    end = time.monotonic() + SECONDS
    rows = [check(*arguments) for arguments in CHECKS]
    wrong = any(row["Result"] != "right" for row in rows)
    for left, name in zip(range(len(SERIES), 0, -1), SERIES, strict=True):
        rows += series(name, time.monotonic() + (end - time.monotonic()) / left)
    note = (
        "There is no accelerator here, so these are the CPU's figures."
        if jax.default_backend() == "cpu"
        else ""
    )
    print(hardware(), markdown(rows), note, sep="\n\n")
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
