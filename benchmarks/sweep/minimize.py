"""`optimize.minimize` in other units and with a constant added, against known minima.

Each objective is a sum of a maximum of planes and a smooth convex part, built around a chosen point so that
the optimality conditions hold there with strict complementarity. The derivative of the decision in a linear
term then comes from one linear system.
"""

import argparse
import collections
import itertools
import secrets
import sys
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from benchmarks.harness import markdown
from mdmjax import optimize

SIZE, PLANES = 5, 8
SHAPES = "smooth", "piecewise linear", "kinks and curvature"
LIMITS = "none", "lower", "box and budget"
CHANGES = {
    "none": "the problem as it is drawn",
    "units": "the decision in one unit of 1e-6 to 1e6, and the objective in another",
    "mixed units": "each entry in its own unit, of 1e-3 to 1e3",
    "constant": "up to 1e3 in float32, or 1e9 in float64, added to the objective",
    "far start": "a start up to 1e4 away",
    "warm start": "a start within 1e-6 to 1e-2 of the minimum",
}
FAULTS = "wrong decision", "wrong derivative", "false bound", "not converged"
_DISTANCE = {"float32": 0.02, "float64": 1e-3}  # of the decision, whose entries are of order 1
_SLOPE_ERROR = 0.01
_LARGEST_CONSTANT = {"float32": 3, "float64": 9}  # decades


class Problem(NamedTuple):
    """In the unit 1, but for `start`, `lower` and `upper`."""

    centre: np.ndarray
    slopes: np.ndarray
    heights: np.ndarray
    root: np.ndarray  # of the curvature at the centre
    units: np.ndarray
    worth: float  # the objective's unit
    constant: float
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    budget: float
    direction: np.ndarray


def draw(
    rng: np.random.Generator, shape: str, limits: str, change: str, dtype: str
) -> tuple[Problem, np.ndarray]:
    """A problem whose minimum is `constant`, at `centre`; and the gradient of `direction @ decision`."""
    held = (np.arange(SIZE) < rng.integers(3)) & (limits != "none")
    centre, budgeted = np.where(held, 0, rng.uniform(0.3, 2, SIZE)), limits == "box and budget"
    normals = np.vstack([-np.eye(SIZE)[held], np.ones((int(budgeted), SIZE))])
    free = SIZE - len(normals)
    count = {"smooth": 1, "piecewise linear": free + 1}.get(shape, rng.integers(2, free + 1))
    # The planes that meet at the centre, whose slopes balance the constraints' multipliers.
    slopes, shares = rng.normal(size=(PLANES, SIZE)), rng.dirichlet(np.full(count, 5))
    slopes[:count] = np.linalg.qr(rng.normal(size=(SIZE + 1, SIZE + 1)))[0][:count, :SIZE] * 2
    face = scipy.linalg.null_space(np.vstack([normals, slopes[1:count] - slopes[0]]))
    if np.linalg.svd(np.vstack([normals, slopes[1:count] - slopes[0]]))[1].min(initial=1) < 0.3:
        return draw(rng, shape, limits, change, dtype)
    slopes -= shares @ slopes[:count] + rng.uniform(0.3, 1, len(normals)) @ normals
    heights = np.where(np.arange(PLANES) < count, 0, -rng.uniform(0.5, 2, PLANES))
    slopes = slopes[[0] * PLANES] if shape == "smooth" else slopes
    root = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] * rng.uniform(0.5, 2, (SIZE, 1))
    root, direction = root * (shape != "piecewise linear"), rng.normal(size=SIZE)
    gradient = -face @ np.linalg.solve((root @ face).T @ (root @ face), face.T @ direction)

    units, worth = np.ones(SIZE), 1.0
    if change == "units":
        units, worth = units * 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6)
    if change == "mixed units":
        units = 10 ** rng.uniform(-3, 3, SIZE)
    constant = (change == "constant") * rng.choice([-1, 1]) * 10 ** rng.uniform(0, _LARGEST_CONSTANT[dtype])
    away = {"far start": 10 ** rng.uniform(1, 4), "warm start": 10 ** rng.uniform(-6, -2)}
    start = centre + away[change] * rng.normal(size=SIZE) if change in away else np.zeros(SIZE)
    lower, upper = units * (-np.inf if limits == "none" else 0), units * (3 if budgeted else np.inf)
    budget = centre.sum() if budgeted else np.inf
    given = units * start, lower, upper, budget
    return Problem(centre, slopes, heights, root, units, worth, constant, *given, direction), gradient


def _solve_one(problem: Problem) -> tuple[optimize.Minimum, jax.Array]:
    def weighted_decision(tilt: jax.Array) -> tuple[jax.Array, optimize.Minimum]:
        def objective(x: jax.Array) -> jax.Array:
            move = x / problem.units - problem.centre
            bent = problem.root @ move
            smooth = jnp.sum(bent**2 / 4 + bent**2 / (2 + 2 * jnp.sqrt(1 + bent**2)))
            planes = jnp.max(problem.slopes @ move + problem.heights)
            return problem.worth * (planes + smooth + tilt @ move) + problem.constant

        limits = {
            "lower": problem.lower,
            "upper": problem.upper,
            "A_ub": 1 / problem.units,
            "b_ub": problem.budget,
        }
        found = optimize.minimize(objective, problem.start, **limits)
        return problem.direction @ (found.decision / problem.units), found

    return jax.grad(weighted_decision, has_aux=True)(0 * problem.centre)[::-1]


solve = jax.jit(lambda problems: jax.lax.map(_solve_one, problems))


def outcomes(seed: int, dtype: str, count: int) -> Iterator[tuple[tuple[str, str, str], str | None, int]]:
    """The shape, limits and change of `count` problems of each kind, with each one's fault and steps."""
    rng, kinds = np.random.default_rng(seed), list(itertools.product(SHAPES, LIMITS, CHANGES)) * count
    problems, gradients = zip(*(draw(rng, *kind, dtype) for kind in kinds), strict=True)
    with jax.enable_x64(dtype == "float64"):
        found, slopes = jax.device_get(solve(jax.tree.map(lambda *each: np.array(each, dtype), *problems)))
    for k, (kind, problem, gradient) in enumerate(zip(kinds, problems, gradients, strict=True)):
        rounding = 64 * np.finfo(dtype).eps * (abs(problem.constant) + problem.worth)
        # A value's rounding hides a move along a kink of about its root.
        blur = np.sqrt(np.finfo(dtype).eps * abs(problem.constant)) * (kind[0] != "smooth")
        miss = np.abs(found.decision[k] / problem.units - problem.centre).max()
        allowed = (_SLOPE_ERROR + 4 * blur) * max(np.abs(gradient).max(), 1)
        faults = [
            found.converged[k] and not miss <= _DISTANCE[dtype] + 4 * blur,
            not np.abs(slopes[k] - gradient * found.converged[k]).max() <= allowed,
            not found.lower[k] <= problem.constant + rounding,
            not found.converged[k],
        ]
        yield kind, next(itertools.compress(FAULTS, faults), None), int(found.steps[k])


def main() -> int:
    changes = "; ".join(f"{change}: {meaning}" for change, meaning in CHANGES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.sweep.minimize", description=__doc__, epilog=changes
    )
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="default: new")
    parser.add_argument("--count", type=int, default=20, help="problems for each shape, limits and change")
    parser.add_argument("--dtype", nargs="+", choices=_DISTANCE, default=list(_DISTANCE))
    arguments, groups = parser.parse_args(), collections.defaultdict(list)
    for dtype in arguments.dtype:
        for kind, *outcome in outcomes(arguments.seed, dtype, arguments.count):
            for heading, word in zip(("Objective", "Limits", "Change"), kind, strict=True):
                groups[heading, f"{word}, {dtype}"].append(outcome)
    rows = []
    for (heading, name), own in groups.items():
        faults, steps = zip(*own, strict=True)
        counts = {fault.capitalize(): str(faults.count(fault)) for fault in FAULTS}
        rows.append(
            {heading: name, "Problems": str(len(own)), **counts, "Median steps": f"{np.median(steps):.0f}"}
        )
    print(f"Seed {arguments.seed}", markdown(rows), sep="\n\n")
    return int(any(fault in FAULTS[:-1] for own in groups.values() for fault, _ in own))


if __name__ == "__main__":
    sys.exit(main())
