"""The bound as an optimum over laws on the listed points. Nothing here uses mdmjax.

Large costs enter only through Python's integers, so a cost of 1e30 loses nothing of the others.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.special import entr, ndtri

from .costs import Costs
from .sets import Set

MASK = -1e29
_GRID = 2**200  # every cost is a whole multiple of its inverse
_QUARTERS = 4
FAR = 1e3  # a point that is worse by this many times the ordinary size has no mass in any float
_LEAST_BARRIER, _MOST_GAP, _NEWTON_STEPS = 1e-13, 1e-10, 100
_ROUNDING = 32 * np.finfo(float).eps  # of the objective's own sums
_NO_SMOOTHING = 1e-5  # an eps below this share of the ordinary size is smaller than any scale that is drawn
_STEEPEST_PIVOTS = 500  # then Bland's rule, which cannot cycle


class Optimum(NamedTuple):
    """The optimal law on the points, for continuous marginals. All is in the units of the costs."""

    family: str
    scales: np.ndarray
    eps: float
    weights: np.ndarray
    reduced_costs: np.ndarray
    bias: np.ndarray  # an estimate of the weights' error


class Reference(NamedTuple):
    value: float  # -inf if every point is masked
    x: np.ndarray
    spread: float  # the size of the part of the problem that is undecided
    magnitude: float  # the size of the terms that the value adds up
    error: float = 0.0  # of the value; infinite if the reference itself did not converge
    optimum: Optimum | None = None
    x_error: float = 0.0
    tie: float = np.inf  # over `spread`, the least change of costs that lets point masses tie
    far_atoms_compete: bool = False  # a far atom is taken though negative, or left though positive
    regret: Callable[[np.ndarray, float], float] | None = None
    """Where x need not be unique: the least loss, over `spread`, of any decision within a distance of one."""


def _whole(numbers: np.ndarray, factor: int) -> np.ndarray:
    return np.frompyfunc(int, 1, 1)(np.asarray(numbers, float) * float(factor))


def _unmasked(case: Set, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 for a mask, and which points remain."""
    masked = np.all((costs.values <= costs.values.dtype.type(MASK)) | (costs.counts == 0), axis=-1)
    values = np.where(masked[..., None], 0, costs.values.astype(float))
    return values, ~(masked @ (case.points != 0).T)


def standard(family: str, u: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integral of the top u of the quantiles, its slope, and minus its curvature. `rest` is 1 - u."""
    if family == "Normal":
        z = np.where(u < rest, -1, 1) * ndtri(np.minimum(u, rest))
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return density, z, 1 / density
    if family == "Logistic":
        return entr(u) + entr(rest), np.log(rest / u), 1 / (u * rest)
    return u + entr(u), -np.log(u), 1 / u


def _curvature(features: np.ndarray, weights: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """A curvature between points. Centring changes nothing on the simplex, and avoids huge entries."""
    centred = features - (weights @ features)[:, None]
    return (centred * curvatures[:, None]) @ centred.transpose(0, 2, 1)


def _newton_move(w: np.ndarray, z: np.ndarray, curvature: np.ndarray, force: np.ndarray) -> np.ndarray:
    """The relative change of the weights `w`, whose multipliers are `z`. Their sum stays 1."""
    matrix = w[:, :, None] * (curvature + 1) * w[:, None] + (w * z)[:, None] * np.eye(w.shape[1])
    free, across = np.linalg.solve(matrix, np.stack([force, w], axis=2)).transpose(2, 0, 1)
    return free - across * (np.sum(w * free, axis=1) / np.sum(w * across, axis=1))[:, None]


def _maximize(objective: Callable, count: int, size: int) -> tuple[np.ndarray, ...]:
    """A primal-dual barrier method over probability vectors: the best, their multipliers, values and gaps."""
    weights, prices = np.full((count, size), 1 / size), np.ones((count, size))
    values, gaps, active = np.zeros(count), np.full(count, np.inf), np.arange(count)
    for _ in range(_NEWTON_STEPS):
        w, z = weights[active], prices[active]
        values[active], slope, curvature = objective(active, w)
        slope -= np.sum(w * slope, axis=1, keepdims=True)
        gaps[active] = slope.max(axis=1)  # by concavity, no law gains more
        product = np.mean(w * z, axis=1, keepdims=True)
        going = (gaps[active] > 2 * size * _LEAST_BARRIER) | (product[:, 0] > 2 * _LEAST_BARRIER)
        if not going.any():
            break
        active, w, z, slope, curvature, product = (
            a[going] for a in (active, w, z, slope, curvature, product)
        )
        barrier = np.maximum(0.2 * product, _LEAST_BARRIER)
        move = _newton_move(w, z, curvature, w * slope + barrier)
        price_move = barrier / (w * z) - 1 - move
        for array, now, change in ((weights, w, move), (prices, z, price_move)):
            array[active] = now * (1 + change / np.maximum(-change.min(axis=1, keepdims=True) / 0.95, 1))
        weights /= weights.sum(axis=1, keepdims=True)
    return weights, prices, values, gaps


def _tie(case: Set, scales: np.ndarray, reduced_costs: np.ndarray) -> float:
    """The least reduced cost at which the points that cost no more span a line with no curvature."""
    order, curved = np.argsort(reduced_costs), scales[case.steps[0]] > 0
    moves = np.tri(len(order))[:, :, None] * (case.reached[order] - case.reached[order[0]])
    flat = np.linalg.matrix_rank(moves * curved) < np.linalg.matrix_rank(moves)
    return reduced_costs[order][flat].min(initial=np.inf)


def continuous(case: Set, costs: Costs, family: str, eps: float) -> list[Reference]:
    """For a batch. Each point's gain from the locations is taken exactly, less that of the best point."""
    values, allowed = _unmasked(case, costs)
    locations = values[..., 0]
    scales = costs.scales.astype(float) * (costs.values[..., 0] == locations) * (family != "Constant")
    gains = _whole(locations, _GRID) @ _whole(case.points.T, _QUARTERS)
    best = np.where(allowed, gains, gains.min(axis=1, keepdims=True)).max(axis=1, keepdims=True)
    spread = costs.ordinary + eps * np.log(len(case.points))
    behind = ((gains - best) / (_GRID * _QUARTERS)).astype(float) / spread[:, None]
    behind = np.where(allowed, np.maximum(behind, -FAR), -FAR * allowed.any(axis=1, keepdims=True))
    (owners, low, high), reached, events = case.steps, case.reached, case.events
    sizes, smoothing = (high - low) * scales[:, owners] / spread[:, None], eps / spread[:, None]

    def objective(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tail, quantile, second = sizes[rows] * np.array(
            standard(family, weights @ reached, weights @ (1 - reached))
        )
        value = np.sum(behind[rows] * weights, axis=1) + tail.sum(axis=1)
        slope, curvature = behind[rows] + quantile @ reached.T, _curvature(reached, weights, second)
        if eps:
            chances, weight = weights @ events, smoothing[rows]
            value += np.sum(weight * entr(chances), axis=1)
            slope -= weight * (1 + np.log(chances)) @ events.T
            curvature += _curvature(events, weights, weight / chances)
        return value, slope, curvature

    weights, prices, optimum, gaps = _maximize(objective, *behind.shape)
    # At a kink the barrier's bias grows as its root, so Newton's step to no barrier removes only half.
    _, slope, curvature = objective(np.arange(len(weights)), weights)
    slope -= np.sum(weights * slope, axis=1, keepdims=True)
    bias = -2 * weights * _newton_move(weights, prices, curvature, weights * slope)
    lowest = (family == "Exponential") * scales @ case.points.min(axis=0)
    value = (best[:, 0] / (_GRID * _QUARTERS)).astype(float) + (lowest + spread * optimum)
    magnitude = np.sum((weights * (behind > -FAR)) @ np.abs(case.points) * np.abs(locations), axis=1) + spread
    error = np.where(gaps <= _MOST_GAP, spread * (np.abs(gaps) + _ROUNDING), np.inf)
    fields = np.where(allowed.any(axis=1), value, -np.inf), weights @ case.points, spread, magnitude, error
    optima = [
        Optimum(family, s, eps, *own)
        for s, *own in zip(scales, weights, prices * spread[:, None], bias, strict=True)
    ]
    may_tie = ((costs.scales == 0).any(axis=1) | (family == "Constant")) & (eps < _NO_SMOOTHING * spread)
    ties = [_tie(case, s, z) if may else np.inf for s, z, may in zip(scales, prices, may_tie, strict=True)]
    return list(map(Reference, *fields, optima, np.abs(bias @ case.points).max(axis=1), ties))


class _Simplex:
    """The simplex method in whole numbers, for `max gains @ y` with `table @ (y, -1) = 0, 0 <= y <= limits`.

    The table's entries are small, so floats hold them exactly; all are over `determinant`. A variable at its
    limit is flipped, to stand for its distance from that limit.
    """

    def __init__(self, table: np.ndarray, gains: np.ndarray, limits: np.ndarray):
        self.table, self.gains, self.limits, self.determinant = table, gains.copy(), limits, 1
        self.flipped, self.basis = np.zeros(len(limits), bool), np.zeros(len(table), int)

    def flip(self, columns: list[int] | np.ndarray) -> None:
        self.table[:, -1] -= self.table[:, columns] @ self.limits[columns]
        self.table[:, columns] *= -1
        self.gains[columns] *= -1
        self.flipped[columns] ^= True

    def pivot(self, row: int, column: int) -> None:
        line = self.table[row] * np.sign(self.table[row, column])
        size, old = int(line[column]), self.determinant
        self.table = (size * self.table - np.outer(self.table[:, column], line)) / old
        self.gains = (size * self.gains - self.gains[column] * line[:-1].astype(int).astype(object)) // old
        self.table[row], self.basis[row], self.determinant = line, column, size

    def solve(self) -> np.ndarray:
        """The optimum, times the determinant."""
        pivots = 0
        while self.gains[entering := int(self.gains.argmax())] > 0:
            if (pivots := pivots + 1) > _STEEPEST_PIVOTS:
                entering = int(np.argmax(self.gains > 0))
            rates, values = self.table[:, entering], self.table[:, -1]
            room = np.where(rates > 0, values, self.determinant * self.limits[self.basis] - values)
            room = np.divide(room, np.abs(rates), out=np.full(len(room), np.inf), where=rates != 0)
            row = np.lexsort([self.basis, room])[0]
            if room[row] > self.limits[entering]:
                self.flip([entering])
                continue
            leaving, rises = self.basis[row], rates[row] < 0
            self.pivot(row, entering)
            if rises:
                self.flip([leaving])
        y = np.zeros(len(self.limits))
        y[self.basis] = self.table[:, -1]
        return np.where(self.flipped, self.determinant * self.limits - y, y)


def atomic(case: Set, costs: Costs, shift: np.ndarray | float = 0.0) -> Reference:
    """For one instance, with `shift` added exactly to each coordinate's atoms.

    The variables are the mass that each step takes of each atom, then the points'.
    """
    values, allowed = _unmasked(case, costs)
    if not allowed.any():
        return Reference(-np.inf, case.points[0], 0, 0)
    (owners, low, high), points, reached = case.steps, case.points[allowed], case.reached[allowed]
    (steps, atoms), total, whole = values[owners].shape, int(costs.counts[0].sum()), _whole(values, _GRID)
    whole += _whole(np.reshape(shift, (-1, 1)), _GRID)
    means, taken = np.sum(whole * costs.counts, axis=1), slice(steps * atoms)
    table = np.zeros((steps + 1, taken.stop + len(points) + 1))
    table[:-1, taken], table[:-1, taken.stop : -1] = np.repeat(np.eye(steps), atoms, axis=1), -reached.T
    table[-1, taken.stop :] = [*[1] * len(points), total]
    gains = np.append(whole[owners] * _whole(high - low, _QUARTERS)[:, None], [0] * len(points))
    simplex = _Simplex(table, gains, np.append(costs.counts[owners], [2.0 * total] * len(points)))

    start = np.argmax(_whole(points, _QUARTERS) @ means)
    simplex.flip(np.flatnonzero(np.repeat(reached[start], atoms)))
    simplex.pivot(steps, taken.stop + start)
    for step in range(steps):
        simplex.pivot(step, step * atoms + (0 if reached[start, step] else atoms - 1))
    y = simplex.solve()
    lowest = _whole(case.points.min(axis=0), _QUARTERS) @ means
    value = (Fraction(gains @ _whole(y, 1), simplex.determinant) + lowest) / (total * _GRID * _QUARTERS)

    # The part of a step that lies below the level 0 pays for the atoms that it leaves.
    y, probs = y / (simplex.determinant * total), costs.counts / total
    masses, above = y[taken].reshape(steps, atoms), (np.maximum(high, 0) - np.maximum(low, 0))[:, None]
    terms = np.abs(values[owners]) * (
        above * masses + ((high - low)[:, None] - above) * (probs[owners] - masses)
    )
    always = np.abs(np.clip(0, case.points.min(axis=0), case.points.max(axis=0)))
    undecided = masses.any(axis=1) & (masses != probs[owners]).any(axis=1)
    far = costs.outliers[owners]
    spread = costs.ordinary + np.sum(terms * (far != 0) * undecided[:, None])
    compete = np.any((far != 0) & ~np.isclose(masses, (far > 0) * probs[owners]))
    magnitude = spread + terms.sum() + always @ np.sum(np.abs(values) * probs, axis=1)

    def regret(x: np.ndarray, distance: float) -> float:
        losses = (-simplex.gains / (simplex.determinant * _GRID * _QUARTERS)).astype(float) / spread
        signs, limits = np.where(simplex.flipped, -1, 1), simplex.limits / total
        means = np.hstack([np.zeros((len(x), taken.stop)), points.T])
        gaps = x - means @ (limits * simplex.flipped)
        rows, sums = simplex.table[:, :-1], simplex.table[:, -1] / total
        near = np.vstack([means * signs, -means * signs]), np.append(gaps, -gaps) + distance
        found = linprog(np.minimum(losses, FAR), *near, rows, sums, np.c_[0 * limits, limits])
        return found.fun if found.success else np.inf

    return Reference(
        float(value), y[taken.stop :] @ points, spread, magnitude, far_atoms_compete=compete, regret=regret
    )
