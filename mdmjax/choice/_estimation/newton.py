"""Newton's method with a trust radius, on the host: there are few parameters, and the cost is in the data."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

# Parameters arrive whitened and the objective is a mean over choices, so these limits are absolute.
LAST_STEP = 1e-10
_ROUNDING = 1e-14
FLAT = 1e-11
# A shorter step that fails has crossed a kink: the quadratic model is too good to fail otherwise.
_KINK_RANGE = 1e-2


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    FLAT = enum.auto()  # nothing is left to gain, yet the maximum is not pinned down
    UNFINISHED = enum.auto()


class Ascent(NamedTuple):
    point: Point
    step: np.ndarray  # the one that would have come next
    steps: int
    outcome: Outcome


def is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.value + point.gradient.sum() + point.hessian.sum()))


def maximize(
    evaluate: Callable[[np.ndarray], Point], point: Point, max_steps: int, last_step: float = LAST_STEP
) -> Ascent:
    """Climb from `point`. On convergence, the last call of `evaluate` was at the point returned.

    Bounded noise puts kinks in the likelihood, and its maximum can lie on one. Once a kink is met, recent
    points are kept as a bundle of cutting planes.
    """
    radius, idle = 4.0, 0
    bundle: list[Point] = []
    for steps in range(max_steps + 1):
        curvatures, axes = np.linalg.eigh(-point.hessian)
        is_peak = bool(np.all(curvatures > FLAT))
        curvatures = np.maximum(np.abs(curvatures), 1e-3 * FLAT)
        step, gain = _step(point, axes / np.sqrt(curvatures), bundle)
        if damped := np.linalg.norm(step) > radius:
            curvatures = curvatures + np.linalg.norm(point.gradient) / radius
            step, gain = _step(point, axes / np.sqrt(curvatures), bundle)
        length, noise = float(np.linalg.norm(step)), _ROUNDING * (1 + abs(point.value))
        settled = gain <= noise if bundle else length <= last_step * (1 + np.linalg.norm(point.position))
        if is_peak and settled and not damped:
            return Ascent(evaluate(point.position) if bundle else point, step, steps, Outcome.CONVERGED)
        idle = idle + 1 if gain <= noise and not is_peak else 0
        if idle > 2:
            return Ascent(point, step, steps, Outcome.FLAT)
        if steps == max_steps:
            break
        trial = evaluate(point.position + step)
        if is_finite(trial) and trial.value - point.value >= 0.1 * gain - noise:
            bundle = [*bundle, point] if bundle else []
            point, radius = trial, max(radius, 2 * length)
        elif is_finite(trial) and is_peak and length < _KINK_RANGE:
            bundle, radius = [*bundle, trial], max(radius, _KINK_RANGE)
        else:
            radius = length / 4
    return Ascent(point, step, max_steps, Outcome.UNFINISHED)


def _step(point: Point, root: np.ndarray, bundle: list[Point]) -> tuple[np.ndarray, float]:
    """The best step under the model whose inverse curvature is `root @ root.T`, and the gain it expects."""
    slope, excess = point.gradient @ root, 0.0
    if bundle:
        slope, excess = _blend(point, root, bundle)
    return root @ slope, float(slope @ slope) / 2 + excess


def _blend(point: Point, root: np.ndarray, bundle: list[Point]) -> tuple[np.ndarray, float]:
    """The convex combination of the pieces' slopes that minimizes `|slope|^2 / 2 + excess`.

    Each point of the bundle stands for a smooth piece, which at `point` would be `excess` higher.
    """
    _, values, gradients, _ = (np.array(field) for field in zip(point, *bundle, strict=True))
    moves = np.array([other.position - point.position for other in (point, *bundle)])
    bends = moves @ point.hessian
    excess = values - point.value - np.sum((gradients - bends / 2) * moves, axis=1)
    # A distant piece may not vouch for a maximum.
    excess = np.maximum(np.abs(excess), 0.01 * np.abs(np.sum(bends * moves, axis=1)))
    slopes = (gradients - bends) @ root
    # As least squares: squaring the second row gives the term in `excess`, and the third sets the sum.
    size = 10 * np.linalg.norm(slopes[0]) + np.finfo(float).eps
    system = np.vstack([slopes.T, size + excess / size, np.full(len(excess), size)])
    shares = nnls(system, np.append(np.zeros(len(system) - 1), size), maxiter=100 * len(excess))[0]
    shares /= shares.sum()
    return shares @ slopes, float(shares @ excess)
