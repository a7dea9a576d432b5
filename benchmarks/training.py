"""Whole training steps on structured sets: a scalar loss and its gradient, jitted, in float32."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import mdmjax as mdm
from benchmarks.harness import Row, beside_the_release, timed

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
        rows.append(Row(work, f"a perturbed optimizer, {SAMPLES} samples", ours, peer, target, *errors))
    return rows


# The polytope, and the target speed-up over the release for a loss of x.
STEPS = {
    "5 x 5 grid": (lambda: grid(5), 1.6),
    "12 x 12 grid": (lambda: grid(12), 1),
    "`Birkhoff(10)`": (lambda: mdm.Birkhoff(10), 3.3),
}


def measure(name):
    jax.config.update("jax_enable_x64", False)
    X = STEPS[name][0]()
    timing = _step(squared_error, X, inputs(X, 256))
    return dataclasses.replace(timing, result=float(timing.result[0]))


def against_the_release():
    rows = []
    for name, (_, target) in STEPS.items():
        ours, peer = beside_the_release(__name__, "measure", name)
        work, error = f"{name}, normal, a loss of `x`, batch of 256", abs(ours.result / peer.result - 1)
        rows.append(Row(work, "release 0.1", ours, peer, target, error, 0, 1e-3))
    return rows


def _error(X, timing, utilities, observed):
    """That of x in a Fenchel-Young step, against float64."""
    exact = mdm.solve(mdm.Normal(utilities.astype(float), 1.0), X).check().x
    return float(np.abs(len(utilities) * timing.result[1] + observed - exact).max())


def _random_step(X, batch, mean=0):
    """A Fenchel-Young step toward the best points of other utilities, its error and its arguments."""
    utilities, others = np.random.default_rng(0).normal(mean, size=(2, batch, *X.shape)).astype(np.float32)
    arguments = jax.device_put((utilities, mdm.argmax(others, X)))
    timing = _step(fenchel_young, X, arguments)
    return timing, _error(X, timing, *arguments), arguments


def spanning_trees():
    X = mdm.SpanningTrees(list(itertools.combinations(range(7), 2)))
    ours, error, (utilities, observed) = _random_step(X, 128)

    @jax.jit
    def gradient(utilities, key):
        shaken = utilities + jax.random.normal(key, (SAMPLES, *utilities.shape), utilities.dtype)
        return mdm.argmax(shaken, X).mean(axis=0) - observed

    peer = timed(functools.partial(gradient, utilities, jax.random.key(0, impl="rbg")))
    limit = np.mean([gradient(utilities, jax.random.key(seed)) for seed in range(200)], axis=0)
    work = "`SpanningTrees` of 7 nodes, a Fenchel-Young step, batch of 128"
    errors = error, np.abs(peer.result - limit).max()
    return Row(work, f"a perturbed optimizer, {SAMPLES} samples", ours, peer, 0.1, *errors)


def knapsacks():
    sets = (mdm.Knapsack(np.random.default_rng(0).integers(3, 9, n), 3 * n) for n in (10, 32))
    (small, small_error, _), (large, error, _) = (_random_step(X, 16, mean=2) for X in sets)
    work = "`Knapsack` of 32 items, a Fenchel-Young step, batch of 16"
    return Row(work, "the same with 10 items", large, small, 1 / 20, error, small_error, 1e-2)


def one_example_with_masks():
    X = grid(5)
    utilities, observed = inputs(X, 256)
    hidden = (np.random.default_rng(1).random(40) < 0.4) & (np.asarray(observed[0]) == 0)
    masked = utilities.at[0].set(jnp.where(hidden, -1e9, utilities[0]))
    ours, plain = (_step(fenchel_young, X, (each, observed)) for each in (masked, utilities))
    work = f"5 x 5 grid, a Fenchel-Young step, batch of 256, one with {hidden.sum()} masks of -1e9"
    errors = _error(X, ours, masked, observed), _error(X, plain, utilities, observed)
    return Row(work, "the same without them", ours, plain, 0.5, *errors, 1e-2)


def _own_instances(build, utilities, observed, *data):
    """A Fenchel-Young step in which each example builds its own polytope, and its error against float64."""

    def loss(utilities, observed, *data):
        return jax.vmap(lambda u, seen, *own: fenchel_young(build(*own), u, seen))(
            utilities, observed, *data
        ).mean()

    step, given = jax.jit(jax.value_and_grad(loss)), jax.device_put((utilities, observed, *data))
    timing, exact = timed(lambda: step(*given)), step(utilities.astype(float), *given[1:])[1]
    return timing, float(len(utilities) * np.abs(timing.result[1] - exact).max())


def own_k():
    fixed, peer_error, (utilities, _) = _random_step(mdm.TopK(64, 8), 4096)
    k = np.random.default_rng(0).integers(1, 16, len(utilities), np.int32)
    observed = np.float32(np.arange(64) < k[:, None])
    ours, error = _own_instances(functools.partial(mdm.TopK, 64), utilities, observed, k)
    work = "`TopK(64, k)`, a Fenchel-Young step, 4,096 examples with their own k"
    return Row(work, "the same with one k", ours, fixed, 1 / 1.5, error, peer_error, 1e-2)


def own_graphs():
    """Each graph is a chain through all its nodes, in a random order, and 16 arcs that skip some of it."""
    shared, peer_error, (utilities, _) = _random_step(grid(5), 256)
    rng, chain = np.random.default_rng(0), np.arange(24)[:, None] + [0, 1]
    orders = np.array([rng.permutation(25) for _ in utilities], np.int32)
    tails = rng.integers(23, size=(256, 16))
    skips = np.stack([tails, np.minimum(tails + rng.integers(2, 8, tails.shape), 24)], axis=-1)
    arcs = np.array([order[np.vstack([chain, more])] for order, more in zip(orders, skips, strict=True)])
    observed = np.float32(np.tile(np.arange(40) < 24, (256, 1)))
    build = functools.partial(mdm.Paths, nodes=25)
    ours, error = _own_instances(build, utilities, observed, arcs, orders[:, 0], orders[:, -1])
    work = "`Paths`, a Fenchel-Young step, 256 graphs of 25 nodes and 40 arcs"
    return Row(work, "the same on one 5 x 5 grid", ours, shared, 1 / 3, error, peer_error, 1e-2)


CASES = [
    against_the_perturbed_optimizer,
    against_the_release,
    spanning_trees,
    knapsacks,
    one_example_with_masks,
    own_k,
    own_graphs,
]
