"""Check every solver on the default device against the CPU's float64 answers, then time large batches.

It needs Linux, the core dependencies and 10 GB on the device. The peers are softmax, and a perturbed
optimizer with 10 samples.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm
from benchmarks.harness import ROOT, duration, hardware, markdown, timed
from benchmarks.training import fenchel_young, grid, inputs, perturbed_loss

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # processes share the device

SMALL = 256
_MOST_PROCESSES = 7  # each holds a context on the device
_CORES_TO_SHARE = 8  # with fewer, the host's timings would disturb the device's
MOST_VALUE_ERROR, MOST_X_ERROR = 1e-4, 1e-2  # what float32 promises


def _normal(values):
    return mdm.Normal(values[..., 0], 1.0)


_GRID = np.array([(k, k + 1) for k in range(9) if k % 3 < 2] + [(k, k + 3) for k in range(6)])
_NUMBERS = np.arange(16, dtype=np.int32)  # one for each problem

# A function in place of X builds each problem's own instance from its number.
CHECKS = [
    ("threshold", mdm.TopK(10, 3), _normal),
    ("threshold", lambda number: mdm.TopK(10, number % 7, at_most=True), _normal),
    ("ranking", mdm.Permutahedron(6), _normal),
    ("forest", mdm.LNatural([0] * 4, 3, [(0, 1), (1, 2), (1, 3)], 1), mdm.Empirical),
    ("transport", mdm.Birkhoff(6), _normal),
    ("transport", lambda number: mdm.Assignment(5, 3, capacity=2 + number % 3), _normal),
    ("interior", grid(5), _normal),
    ("interior", grid(5), mdm.Empirical),
    (
        "interior",
        lambda number: mdm.Paths((_GRID + number) % 9, number % 9, (8 + number) % 9, nodes=9),
        _normal,
    ),
    ("oracle", mdm.SpanningTrees(_GRID), _normal),
    ("oracle", lambda number: mdm.Knapsack([2, 3, 4, 1.5, 5], 4 + number), _normal),
    ("oracle", mdm.Knapsack([[2, 3, 4, 1], [3, 1, 2, 2]], [6, 5]), _normal),
    ("comonotone", mdm.Sublattice([[1, -2], [-1, 0], [0, 1]], [1, 0, 1.5]), _normal),
]


def check(index):
    solver, X, marginals = CHECKS[index]
    first, rng = X if isinstance(X, mdm.Polytope) else X(0), np.random.default_rng(0)
    values = rng.normal(size=(len(_NUMBERS), *first.shape, 12)).astype(np.float32)
    weights = rng.normal(size=values.shape[:-1]).astype(np.float32)

    def solve(values):
        if X is first:
            return mdm.solve(marginals(values), X, solver=solver)
        return jax.vmap(lambda own, k: mdm.solve(marginals(own), X(k), solver=solver))(values, _NUMBERS)

    def answers(values):
        """The solution, and the gradient of its value plus that of `weights @ x`."""

        def loss(values):
            solution = solve(values)
            return solution.value.sum() + jnp.sum(weights * solution.x), solution

        gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(values)
        return jax.device_get((solution, gradient.sum(axis=-1)))

    found, gradient = answers(values)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        exact, exact_gradient = answers(values.astype(float))
    errors = (
        np.abs(found.value - exact.check().value).max() / np.abs(exact.value).max(),
        np.abs(found.x - exact.x).max(),
        np.abs(gradient - exact_gradient).max() / np.abs(exact_gradient).max(),
    )
    # With atoms several x may be optimal, but an interior-point method finds the same central one.
    passed = found.converged.all() and errors[0] <= MOST_VALUE_ERROR and max(errors[1:]) <= MOST_X_ERROR
    return {
        "Solver": solver,
        "X": f"`{first!r}`" + ", traced" * (X is not first),
        **{
            f"Error of {name}": f"{e:.0e}"
            for name, e in zip(["the value", "`x`", "the gradient"], errors, strict=True)
        },
        "Result": "right" if passed else "**wrong**",
    }


def price_of_float64():
    """Searches run in float64, so this bounds what the device charges for that: arithmetic, and memory."""
    for name, passes in (("arithmetic", 64), ("memory", 1)):
        work = jax.jit(lambda x, passes=passes: functools.reduce(lambda y, _: y * x + 1, range(passes), x))
        with jax.enable_x64(True):
            arrays = [jnp.full(2**26, 0.5, dtype) for dtype in ("float32", "float64")]
            single, double = (timed(functools.partial(work, x), seconds=0.2).warm for x in arrays)
        yield {"A kernel that is bound by": name, "float64 over float32": f"{double / single:.1f}x"}


def _costs(count, *shape):
    return np.random.default_rng(0).standard_normal((count, *shape), np.float32)


def _layer(X, peer, count):
    def loss(layer, utilities, weights):
        return jnp.sum(layer(utilities) * weights)

    ours = functools.partial(loss, lambda utilities: mdm.solve(mdm.Normal(utilities, 1.0), X).x)
    return ours, peer and functools.partial(loss, peer), np.split(_costs(2 * count, *X.shape), 2)


def _grids(side, count, masks=0):
    X = grid(side)
    utilities, observed = map(np.array, inputs(X, count))
    utilities[0, np.flatnonzero(observed[0] == 0)[: 2 * masks : 2]] = -1e9
    peer = functools.partial(perturbed_loss, key=jax.random.key(0), side=side)
    return functools.partial(fenchel_young, X), None if masks else peer, (utilities, observed)


def _bounds(X, count):
    return lambda u: mdm.bound(mdm.Normal(u, 1.0), X).mean(), None, (_costs(count, *X.shape),)


def _atoms(count):
    X = grid(5)
    return lambda atoms: mdm.bound(mdm.Empirical(atoms), X).mean(), None, (_costs(count, 40, 20),)


def _own_graphs(count):
    def bound(utilities, names):
        return mdm.bound(mdm.Normal(utilities, 1.0), mdm.Paths(names[_GRID], names[0], names[8], nodes=9))

    names = np.random.default_rng(0).permuted(np.tile(np.arange(9, dtype=np.int32), (count, 1)), axis=1)
    return lambda *each: jax.vmap(bound)(*each).mean(), None, (_costs(count, 12), names)


# From a count to our loss, the peer's and their arguments; a batch that fills a GPU; those that suit a CPU.
STEPS = {
    "choices among 10": (functools.partial(_layer, mdm.Simplex(10), jax.nn.softmax), 10**7, (10**4, 10**5)),
    "`TopK(64, 8)`": (functools.partial(_layer, mdm.TopK(64, 8), None), 10**6, (1024, 16384)),
    "5 x 5 grids": (functools.partial(_grids, 5), 10**5, (256, 2048)),
    "5 x 5 grids, one with masks": (functools.partial(_grids, 5, masks=12), 10**5, (256, 2048)),
    "12 x 12 grids": (functools.partial(_grids, 12), 10**5, (64, 512)),
    "5 x 5 grids, 20 atoms": (_atoms, 20_000, (32, 256)),
    "graphs of their own, 9 nodes": (_own_graphs, 10**5, (256, 2048)),
    "`Birkhoff(10)`": (functools.partial(_bounds, mdm.Birkhoff(10)), 10**5, (256, 2048)),
    "spanning trees of 9 nodes": (functools.partial(_bounds, mdm.SpanningTrees(_GRID)), 10**5, (64, 512)),
}


def _step(loss, arguments):
    step, arguments = jax.jit(jax.value_and_grad(loss)), jax.device_put(arguments)
    timing = timed(lambda: step(*arguments), seconds=0.5)
    assert np.isfinite(timing.result[0]), "some problem did not converge"
    return timing


def _rate(name, count):
    ours, _, arguments = STEPS[name][0](count)
    return count / _step(ours, arguments).warm


def print_rates():
    """Problems a second, at the better of the batch sizes that suit a CPU."""
    print(json.dumps({name: max(_rate(name, count) for count in STEPS[name][2]) for name in STEPS}))


def _rates_on(cores):
    script = (
        f"import os; os.sched_setaffinity(0, {cores}); import benchmarks.accelerator as m; m.print_rates()"
    )
    settings = os.environ | {"JAX_PLATFORMS": "cpu"}
    rates = json.loads(subprocess.check_output([sys.executable, "-c", script], env=settings, cwd=ROOT))
    print("Problems a second on two cores:", rates, file=sys.stderr)
    return rates


def _row(name):
    build, count, host_counts = STEPS[name]
    count = host_counts[-1] if jax.default_backend() == "cpu" else count
    (small, _, few), (ours, peer, arguments) = build(SMALL), build(count)
    timing = _step(ours, arguments)
    cells = {
        "A training step on": name,
        f"Batch of {SMALL}": duration(_step(small, few).warm),
        "Large batch": f"{count:,}",
        "Its time": duration(timing.warm),
        "Peer's time": duration(_step(peer, arguments).warm) if peer else "",
        "First call": duration(timing.first),
    }
    print(*cells.values(), file=sys.stderr)
    return cells, count / timing.warm


def _timed_rows(cores):
    if jax.default_backend() == "cpu":
        return [_row(name)[0] for name in STEPS]
    with ThreadPoolExecutor() as host:
        rates = host.submit(_rates_on, cores[-2:])
        if len(cores) < _CORES_TO_SHARE:
            rates.result()
        rows = {name: _row(name) for name in STEPS}
    return [
        cells | {"Speed-up over two CPU cores": f"{rate / rates.result()[name]:.0f}x"}
        for name, (cells, rate) in rows.items()
    ]


def main() -> int:
    argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__).parse_args()
    cores = sorted(os.sched_getaffinity(0))
    with ProcessPoolExecutor(min(len(cores), _MOST_PROCESSES), get_context("spawn")) as pool:
        rows = list(pool.map(check, range(len(CHECKS))))
    wrong = any(row["Result"] != "right" for row in rows)
    print(hardware(), markdown([*rows, *price_of_float64()]), sep="\n\n", end="\n\n", flush=True)
    print(markdown(_timed_rows(cores)))
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
