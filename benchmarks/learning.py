"""Learn costs from features, and score the decisions: `python -m benchmarks.learning paths` or `trees`.

The data are those of Elmachtoub and Grigas, "Smart Predict, then Optimize". Every method sees the same seeds
and batches, tries four settings, and keeps for each seed the one with the least regret on validation data.
"""

import argparse
import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import mdmjax as mdm
from benchmarks.harness import hardware, markdown

SEEDS, FEATURES, BATCH, EPOCHS, FRESH = 10, 5, 32, 20, 10_000
SAMPLES = 10  # of the perturbed loss
GRID = [(k, k + 1) for k in range(25) if k % 5 < 4] + [(k, k + 5) for k in range(20)]


class Task(NamedTuple):
    build: Callable[[], mdm.Polytope]
    examples: int  # to train on, and as many to validate on
    degrees: tuple[int, ...]


TASKS = {
    "paths": Task(lambda: mdm.Paths(GRID, 0, 24), 1000, (2, 4, 6)),
    "trees": Task(lambda: mdm.SpanningTrees(list(itertools.combinations(range(6), 2))), 128, (4,)),
}


class Examples(NamedTuple):
    """Seeds lie on the first axis."""

    features: np.ndarray
    costs: np.ndarray


class Setting(NamedTuple):
    rate: float  # Adam's first; for least squares, the ridge
    softness: float = 0.0  # of the targets; 0 makes them the best decisions
    weight: float = 0.0  # of the Fenchel-Young loss beside the regret


def draw(size: int, degree: int, count: int) -> Examples:
    def one(seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        slopes, features = rng.integers(2, size=(FEATURES, size)), rng.normal(size=(count, FEATURES))
        means = ((features @ slopes / FEATURES**0.5 + 3) ** degree + 1) / 3.5**degree
        return np.column_stack([features, np.ones(count)]), means * rng.uniform(0.5, 1.5, means.shape)

    return Examples(*(np.array(part, np.float32) for part in zip(*map(one, range(SEEDS)), strict=True)))


def cheapest(costs: Array, X: mdm.Polytope) -> Array:
    return mdm.argmax(costs, X, sense="min")


# Each loss takes the predictions, the true costs, the target decisions, a weight and a random key.
def spo_plus(X: mdm.Polytope, guess: Array, costs: Array, targets: Array, weight: Array, key: Array) -> Array:
    return jnp.sum((2 * guess - costs) * (targets - cheapest(2 * guess - costs, X)), axis=-1)


def perturbed(
    X: mdm.Polytope, guess: Array, costs: Array, targets: Array, weight: Array, key: Array
) -> Array:
    shaken = guess + jax.random.normal(key, (SAMPLES, *guess.shape), guess.dtype)
    return jnp.sum(guess * targets - jnp.mean(shaken * cheapest(shaken, X), axis=0), axis=-1)


def recipe(X: mdm.Polytope, guess: Array, costs: Array, targets: Array, weight: Array, key: Array) -> Array:
    c = mdm.Scarf(guess, 0.5)
    regret = mdm.regret_loss(c, X, costs, sense="min")
    return regret + weight * mdm.fenchel_young_loss(c, X, targets, sense="min")


OURS = "Regret and soft Fenchel-Young"
RIDGES = [Setting(ridge) for ridge in (0, 3, 10, 30)]
METHODS = {
    OURS: (
        recipe,
        [Setting(0.01, 0.6, 1), Setting(0.03, 0.3, 0.3), Setting(0.03, 0.2, 0.1), Setting(0.03, 0.1, 0.3)],
    ),
    "SPO+": (spo_plus, [Setting(rate) for rate in (0.003, 0.01, 0.03, 0.1)]),
    "Perturbed Fenchel-Young": (perturbed, [Setting(rate) for rate in (0.01, 0.03, 0.1, 0.3)]),
}


@jax.jit
def soft_targets(costs: Array, softness: float, X: mdm.Polytope) -> Array:
    noisy = mdm.Scarf(costs, softness * jnp.abs(costs).mean(axis=-1, keepdims=True))
    solution = mdm.solve(noisy, X, sense="min", chunk_size=500)
    return jnp.where(solution.converged[..., None], solution.x, cheapest(costs, X))


def descend(
    loss: Callable[..., Array],
    weights: Array,
    data: tuple[Array, ...],
    order: Array,
    steps: int,
    setting: Setting,
) -> tuple[Array, Array, Array]:
    """One seed's weights after Adam, and its gradients' squared mean and variance."""
    optimizer = optax.adam(lambda step: setting.rate * (1 + jnp.cos(jnp.pi * step / len(order))) / 2)

    def mean_loss(weights: Array, step: Array) -> Array:
        features, costs, targets = (part[order[step]] for part in data)
        key = jax.random.fold_in(jax.random.key(0), step)
        losses = loss(features @ weights, costs, targets, setting.weight, key)
        return jnp.where(jnp.isfinite(losses), losses, 0).mean()

    def advance(step: Array, state: tuple) -> tuple:
        weights, memory, mean, scatter = state
        gradient = jax.grad(mean_loss)(weights, step)
        update, memory = optimizer.update(gradient, memory)
        moved = mean + (gradient - mean) / (step + 1)
        return weights + update, memory, moved, scatter + jnp.sum((gradient - mean) * (gradient - moved))

    first = (weights, optimizer.init(weights), 0 * weights, jnp.zeros((), weights.dtype))
    weights, _, mean, scatter = jax.lax.fori_loop(0, steps, advance, first)
    return weights, jnp.sum(mean**2), scatter / steps


def least_squares(train: Examples, ridge: float) -> np.ndarray:
    across = train.features.swapaxes(1, 2)
    penalty = ridge * np.diag(np.arange(FEATURES + 1) < FEATURES).astype(np.float32)
    return np.linalg.solve(across @ train.features + penalty, across @ train.costs)


class Split:
    """One degree's examples for training, validation and testing."""

    def __init__(self, X: mdm.Polytope, degree: int, count: int):
        data = draw(X.shape[0], degree, 2 * count + FRESH)
        self.X, self.count, self.train = X, count, Examples(*(part[:, :count] for part in data))
        self.held = Examples(*(part[:, count:] for part in data))
        self.least = np.sum(self.held.costs * np.asarray(cheapest(self.held.costs, X)), axis=-1)

    def targets(self, softness: float) -> Array:
        return (
            soft_targets(self.train.costs, softness, self.X)
            if softness
            else cheapest(self.train.costs, self.X)
        )

    def tuned(self, candidates: list[np.ndarray]) -> np.ndarray:
        """For each seed, the test regret in percent of the candidate that validates best."""
        decisions = (np.asarray(cheapest(self.held.features @ np.asarray(w), self.X)) for w in candidates)
        regrets = np.array([np.sum(self.held.costs * x, axis=-1) - self.least for x in decisions])
        chosen = regrets[regrets[..., : self.count].sum(axis=-1).argmin(axis=0), np.arange(SEEDS)]
        return 100 * chosen[:, self.count :].sum(axis=-1) / self.least[:, self.count :].sum(axis=-1)


def trained(
    loss: Callable[..., Array], settings: list[Setting], splits: list[Split]
) -> tuple[np.ndarray, dict]:
    """The regrets by degree and seed, and the table's other cells."""
    X, count, rng = splits[0].X, splits[0].count, np.random.default_rng(0)
    order = np.concatenate([rng.permutation(count)[: count - count % BATCH] for _ in range(EPOCHS)]).reshape(
        -1, BATCH
    )
    fit = jax.jit(jax.vmap(functools.partial(descend, functools.partial(loss, X)), (0, 0, None, None, None)))

    def run(split: Split, start: np.ndarray, order: np.ndarray, steps: int, setting: Setting) -> tuple:
        data = (*split.train, split.targets(setting.softness))
        return jax.device_get(fit(start, data, order, steps, Setting(*map(float, setting))))

    # With a rate of 0 the weights stay at the least-squares fit, where every method's gradients are compared.
    middle, still = splits[len(splits) // 2], settings[1]._replace(rate=0)
    common, began = least_squares(middle.train, 0), time.process_time()
    _, signal, variance = run(middle, common, order, count // BATCH, still)
    first = time.process_time() - began
    sampling = run(middle, common, np.broadcast_to(order[0], order.shape), 20, still)[2]

    began = time.process_time()
    fits = [[run(split, 0 * common, order, len(order), each)[0] for each in settings] for split in splits]
    seconds = (time.process_time() - began) / (len(splits) * len(settings) * SEEDS)
    return np.array([split.tuned(candidates) for split, candidates in zip(splits, fits, strict=True)]), {
        "CPU s to train": f"{seconds:.2g}",
        "CPU s, first call": f"{first:.0f}",
        "Gradient variance": f"{np.mean(variance / signal):.2f}",
        "From sampling": f"{np.mean(sampling / signal):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    parser.add_argument("task", choices=TASKS)
    task = TASKS[parser.parse_args().task]
    jax.config.update("jax_enable_compilation_cache", False)
    X = task.build()
    splits = [Split(X, degree, task.examples) for degree in task.degrees]
    regrets = np.array(
        [split.tuned([least_squares(split.train, each.rate) for each in RIDGES]) for split in splits]
    )
    results: dict[str, tuple[np.ndarray, dict]] = {"Least squares": (regrets, {})}
    for name, (loss, settings) in METHODS.items():
        results[name] = trained(loss, settings, splits)
        print(markdown(table(results, task)), end="\n\n", file=sys.stderr)
    print(hardware(), markdown(table(results, task)), sep="\n\n")


def table(results: dict[str, tuple[np.ndarray, dict]], task: Task) -> list[dict[str, str]]:
    """Each mean regret, and its paired excess over ours with a standard error."""
    rows = []
    for name, (regrets, cells) in results.items():
        row = {"Loss": name}
        for degree, own, ours in zip(task.degrees, regrets, results[OURS][0], strict=True):
            excess = f" ({np.mean(own - ours):+.2f} ± {np.std(own - ours, ddof=1) / SEEDS**0.5:.2f})"
            row[f"Degree {degree}"] = f"{own.mean():.2f}" + excess * (name != OURS)
        rows.append(row | dict.fromkeys(results[OURS][1], "") | cells)
    return rows


if __name__ == "__main__":
    main()
