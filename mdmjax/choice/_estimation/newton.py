"""Newton's method with a trust radius, on the host: there are few parameters, and the cost is in the data."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

# Parameters arrive whitened and the objective is a mean over choices, so these limits are absolute.
_ROUNDING = 1e-14
FLAT = 1e-11
# A shorter step that fails has crossed a kink: the quadratic model is too good to fail otherwise.
_KINK_RANGE = 1e-2


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.sum()))


class Tolerance(NamedTuple):
    """The search ends at a maximum whose next step is this short, or wherever it expects less gain."""

    step: float
    gain: float = -np.inf


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    FLAT = enum.auto()  # nothing is left to gain, yet the maximum is not pinned down
    BLOCKED = enum.auto()  # by a bound
    UNFINISHED = enum.auto()


class Result(NamedTuple):
    point: Point
    step: np.ndarray  # the one that would have come next
    steps: int
    outcome: Outcome


def maximize(
    evaluate: Callable[[np.ndarray], Point],
    feasible: Callable[[np.ndarray, np.ndarray], float],
    point: Point,
    max_steps: int,
    tolerance: Tolerance,
) -> Result:
    """Maximize from `point`, as far as the first bound. `feasible(position, step)` is the share within them.

    Bounded noise puts kinks in the likelihood, and its maximum can lie on one. Once a kink is met, recent
    points are kept as a bundle of cutting planes.
    """
    radius, idle = 4.0, 0
    bundle: list[Point] = []
    for steps in range(max_steps + 1):
        curvatures, axes = np.linalg.eigh(-point.hessian)
        is_concave = bool(np.all(curvatures > FLAT))
        curvatures = np.maximum(np.abs(curvatures), 1e-3 * FLAT)
        step, gain = _step(point, axes / np.sqrt(curvatures), bundle)
        if damped := np.linalg.norm(step) > radius:
            curvatures = curvatures + np.linalg.norm(point.gradient) / radius
            step, gain = _step(point, axes / np.sqrt(curvatures), bundle)
        length, noise = float(np.linalg.norm(step)), _ROUNDING * (1 + abs(point.value))
        settled = gain <= noise if bundle else length <= tolerance.step * (1 + np.linalg.norm(point.position))
        if (is_concave and settled and not damped) or gain < tolerance.gain:
            return Result(point, step, steps, Outcome.CONVERGED)
        idle = idle + 1 if gain <= noise and not is_concave else 0
        if idle > 2:
            return Result(point, step, steps, Outcome.FLAT)
        if steps == max_steps:
            break
        share = max(feasible(point.position, step), 0)
        trial, gain, length = evaluate(point.position + share * step), share * gain, share * length
        if trial.is_finite and trial.value - point.value >= 0.1 * gain - noise:
            if share < 1:
                return Result(trial, step, steps + 1, Outcome.BLOCKED)
            bundle = [*bundle, point] if bundle else []
            point, radius = trial, max(radius, 2 * length)
        elif trial.is_finite and is_concave and length < _KINK_RANGE:
            bundle, radius = [*bundle, trial], max(radius, _KINK_RANGE)
        else:
            radius = length / 4
    return Result(point, step, max_steps, Outcome.UNFINISHED)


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
