"""Whole training steps on grids and assignments: a scalar loss and its gradient, jitted, in float32.

Set MDMJAX_BASELINE to another checkout to time it too, in a process of its own.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm
from benchmarks.harness import Row, Timing, in_fresh_process, timed

SAMPLES = 10


def grid(side):
    """The rightward arcs row by row, then the downward ones."""
    nodes = np.arange(side * side).reshape(side, side)
    pairs = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    arcs = np.concatenate([np.c_[tails.ravel(), heads.ravel()] for tails, heads in pairs])
    return mdm.Paths(arcs, 0, side * side - 1)


def longest_path(utilities, side):
    """The dynamic program, a row of the grid at a time. The arcs are on the first axis."""
    right, down = jnp.split(utilities, 2)
    right, down = right.reshape(side, side - 1, -1), down.reshape(side - 1, side, -1)
    best = [0.0, *jnp.cumsum(right[0], axis=0)]
    for row in range(1, side):
        for column in range(side):
            best[column] += down[row - 1, column]
            if column:
                best[column] = jnp.maximum(best[column], best[column - 1] + right[row, column - 1])
    return best[-1]


def perturbed_loss(utilities, observed, key, side):
    """The perturbed optimizer's Fenchel-Young loss (Berthet et al., 2020)."""
    noise = jax.random.normal(key, (utilities.shape[1], SAMPLES, len(utilities)), utilities.dtype)
    best = longest_path((utilities.T[:, None] + noise).reshape(len(noise), -1), side)
    return best.mean() - jnp.sum(utilities * observed) / len(utilities)


def inputs(X, batch, spread=1):
    """Utilities, and a target for each that lies in X."""
    rng = np.random.default_rng(0)
    utilities = (spread * rng.normal(size=(batch, *X.shape))).astype(np.float32)
    if len(X.shape) == 2:
        return jax.device_put((utilities, np.eye(X.shape[0], dtype=np.float32)[None].repeat(batch, 0)))
    side = round((1 + (1 + 2 * X.shape[0]) ** 0.5) / 2)
    observed = np.zeros_like(utilities)
    observed[:, : side - 1] = observed[:, side * (side - 1) + side - 1 :: side] = 1
    return jax.device_put((utilities, observed))


def fenchel_young(X, utilities, observed):
    return mdm.fenchel_young_loss(mdm.Normal(utilities, 1.0), X, observed).mean()


def squared_error(X, utilities, observed):
    return jnp.sum((mdm.solve(mdm.Normal(utilities, 1.0), X).x - observed) ** 2) / len(utilities)


def _step(loss, X, arguments):
    step = jax.jit(jax.value_and_grad(functools.partial(loss, X)))
    return timed(lambda: step(*arguments))


def against_the_perturbed_optimizer():
    X, rows = grid(5), []
    for batch, target in ((32, 1), (256, 2)):
        utilities, observed = arguments = inputs(X, batch)
        ours, step = (
            _step(fenchel_young, X, arguments),
            jax.jit(jax.value_and_grad(perturbed_loss), static_argnums=3),
        )
        keys = [jax.random.key(0, impl=kind) for kind in ("threefry2x32", "rbg")]
        peer = min(
            (timed(functools.partial(step, *arguments, key, 5)) for key in keys), key=lambda one: one.warm
        )
        # Each side's error is that of its x, against its own limit: float64, or 2,000 samples.
        exact = mdm.solve(mdm.Normal(utilities.astype(float), 1.0), X).check().x
        limit = np.mean([step(*arguments, jax.random.key(seed), 5)[1] for seed in range(1, 201)], axis=0)
        errors = (
            np.abs(batch * ours.result[1] + observed - exact).max(),
            batch * np.abs(peer.result[1] - limit).max(),
        )
        work = f"5 x 5 grid, normal, a Fenchel-Young step, batch of {batch}"
        rows.append(Row(work, f"a perturbed optimizer, {SAMPLES} samples", ours, peer.warm, target, *errors))
    return rows


# The polytope, the loss, the utilities' spread in noise scales, and the target speed-up.
STEPS = {
    "5 x 5 grid, a loss of `x`, spread 1": (lambda: grid(5), squared_error, 1, 8),
    "5 x 5 grid, a loss of `x`, spread 10": (lambda: grid(5), squared_error, 10, 8),
    "12 x 12 grid, Fenchel-Young": (lambda: grid(12), fenchel_young, 1, 4),
    "`Birkhoff(10)`, Fenchel-Young": (lambda: mdm.Birkhoff(10), fenchel_young, 1, 4),
}


def measure(name):
    """The first and the warm seconds, and the loss."""
    build, loss, spread, _ = STEPS[name]
    with jax.enable_x64(False):
        X = build()
        timing = _step(loss, X, inputs(X, 256, spread))
    return timing.first, timing.warm, float(timing.result[0])


def against_a_baseline():
    if "MDMJAX_BASELINE" not in os.environ:
        return []
    rows = []
    for name, (*_, target) in STEPS.items():
        ours, peer = (
            Timing(*in_fresh_process(__name__, "measure", name, baseline=other)) for other in (False, True)
        )
        error = abs(ours.result / peer.result - 1)
        rows.append(Row(f"{name}, batch of 256", "the baseline", ours, peer.warm, target, error, 0, 1e-3))
    return rows


CASES = [against_the_perturbed_optimizer, against_a_baseline]
