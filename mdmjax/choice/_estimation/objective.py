"""The likelihood of one sample as the optimizer sees it, within bounds, and its covariances."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mdmjax.choice._estimation import newton
from mdmjax.choice._estimation.identification import FitError
from mdmjax.choice._estimation.newton import Outcome, Point, Result, Tolerance
from mdmjax.choice._estimation.sample import Derivatives, Sample
from mdmjax.choice._models.interface import Parameter

_ON_BOUND = 1e-9  # in units

Basis = np.ndarray
"""Directions in the parameters, as columns. A unit step moves the utilities by the noise's width."""


class Maximum(NamedTuple):
    values: np.ndarray
    free: np.ndarray  # neither fixed nor held by a bound
    basis: Basis
    result: Result
    steps: int

    @property
    def converged(self) -> bool:
        return self.result.outcome is Outcome.CONVERGED


class Objective:
    """The mean log-likelihood. A positive parameter is searched by its logarithm."""

    def __init__(
        self, sample: Sample, parameters: Sequence[Parameter], lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.sample, self.lower, self.upper = sample, lower, upper
        self.units = np.array([parameter.unit for parameter in parameters])
        self.positive = np.array([parameter.positive for parameter in parameters])

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.clip(
                np.where(self.positive, values * np.exp(step), values + step), self.lower, self.upper
            )

    def _room(self, values: np.ndarray) -> np.ndarray:
        """The steps that reach the lower bounds, and the upper ones."""
        ends = np.array([self.lower, self.upper])
        with np.errstate(all="ignore"):
            return np.where(self.positive, np.log(np.maximum(ends, 0) / values), ends - values)

    def _along(self, start: np.ndarray, basis: Basis, max_steps: int, tolerance: Tolerance) -> Result:
        def evaluate(position: np.ndarray) -> Point:
            values = self.moved(start, basis @ position)
            value, gradient, hessian, _ = (
                part / self.sample.choices for part in self.sample.derivatives(values)
            )
            with np.errstate(all="ignore"):
                slopes = np.where(self.positive, values, 1)
                hessian = hessian * np.outer(slopes, slopes) + np.diag(gradient * slopes * self.positive)
                return Point(position, float(value), basis.T @ (slopes * gradient), basis.T @ hessian @ basis)

        def feasible(position: np.ndarray, step: np.ndarray) -> float:
            (below, above), move = self._room(start) - basis @ position, basis @ step
            with np.errstate(all="ignore"):
                return float(np.min(np.where(move > 0, above, below) / move, where=move != 0, initial=1))

        first = evaluate(np.zeros(basis.shape[1]))
        if not first.is_finite:
            raise FitError(
                "Some observed choice has probability 0 when the free coefficients are 0, so the fit cannot "
                "start. Use wider or unbounded noise, or other fixed values."
            )
        return newton.maximize(evaluate, feasible, first, max_steps, tolerance)

    def maximize(
        self,
        values: np.ndarray,
        movable: np.ndarray,
        basis_of: Callable[[np.ndarray], Basis],
        max_steps: int,
        tolerance: Tolerance,
    ) -> Maximum:
        """An active-set method: a parameter that meets a bound is held, until its gradient points inward."""
        steps, best, released, blocked = 0, -np.inf, np.zeros_like(movable), True
        while True:
            if blocked:
                low, high = (np.abs(self._room(values)) <= _ON_BOUND * self.units) & movable
                values, free = (
                    np.select([low, high], [self.lower, self.upper], values),
                    movable & ~low & ~high,
                )
            basis = basis_of(free)
            result = self._along(values, basis, max_steps - steps, tolerance)
            values, steps = self.moved(values, basis @ result.point.position), steps + result.steps
            if blocked := result.outcome is Outcome.BLOCKED:
                continue
            # Without a gain, a parameter is released only once: rounding could make it cycle.
            released &= result.point.value <= best + newton.FLAT
            best = result.point.value
            inward = self.sample.derivatives(values).gradient * self.units * (1.0 * low - high)
            inward[free | released] = 0
            if result.outcome is not Outcome.CONVERGED or inward.max() <= newton.FLAT * self.sample.choices:
                return Maximum(values, free, basis, result, steps)
            free[inward.argmax()] = released[inward.argmax()] = True

    def bread(self, found: Maximum, sums: Derivatives) -> np.ndarray:
        """The inverse of the negated Hessian, among the free parameters."""
        basis = np.where(self.positive, found.values, 1)[:, None] * found.basis
        return basis @ np.linalg.pinv(-basis.T @ sums.hessian @ basis, hermitian=True) @ basis.T

    def covariances(self, found: Maximum) -> dict[str, np.ndarray]:
        """The classical, robust and, given a panel, clustered covariances."""
        sums = self.sample.derivatives(found.values)
        bread = self.bread(found, sums)
        covariances = {"classical": bread, "robust": bread @ sums.score_products @ bread}
        if (scores := self.sample.cluster_scores()) is not None:
            influences = scores @ bread
            covariances["clustered"] = influences.T @ influences
        return covariances
