"""The likelihood of one sample as the optimizer sees it, and the covariances at its maximum."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit, logit

from mdmjax.choice._estimation.identification import (
    FitError,
    explain_failure,
    explain_scales,
    explain_separation,
)
from mdmjax.choice._estimation.likelihood import Derivatives
from mdmjax.choice._estimation.newton import LAST_STEP, Ascent, Outcome, Point, is_finite, maximize
from mdmjax.choice._estimation.sample import Sample
from mdmjax.choice._models.interface import Link, Parameter

# Draws are dear, and their own error is far larger than these.
_LAST_SIMULATED_STEP = 1e-5
_LAST_ROUGH_STEP = 1e-3  # on the first chunk of them

Basis = np.ndarray
"""Directions in the linked parameters, as columns. A unit step moves the utilities by the noise's width."""


class Objective:
    """The mean log-likelihood. Scales are searched by their logarithms, and fractions by their logits."""

    def __init__(
        self, sample: Sample, parameters: Sequence[Parameter], report: Callable[[float], object]
    ) -> None:
        self.sample, self.parameters, self.report = sample, parameters, report
        self.names = [parameter.name for parameter in parameters]
        self.units = np.array([parameter.unit for parameter in parameters])
        self.chunks = sample.structure.tastes.chunks
        self._latest: tuple[bytes, int, Derivatives] | None = None

    def linked(self, link: Link) -> np.ndarray:
        return np.array([parameter.link is link for parameter in self.parameters])

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The parameters after a step in the linked ones."""
        with np.errstate(all="ignore"):
            ends = [values * np.exp(step), np.where(step == 0, values, expit(logit(values) + step))]
        return np.select([self.linked(Link.POSITIVE), self.linked(Link.FRACTION)], ends, values + step)

    def _slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of the parameters in the linked ones."""
        kinds = [self.linked(Link.POSITIVE), self.linked(Link.FRACTION)]
        logistic = values * (1 - values)
        return np.select(kinds, [values, logistic], 1.0), np.select(
            kinds, [values, logistic * (1 - 2 * values)]
        )

    def sums(self, values: np.ndarray, chunks: int) -> Derivatives:
        if self._latest is None or self._latest[:2] != (values.tobytes(), chunks):
            self._latest = values.tobytes(), chunks, self.sample.derivatives(values, chunks)
            self.report(float(self._latest[2].value))
        return self._latest[2]

    def climb(
        self, start: np.ndarray, basis: Basis, max_steps: int, chunks: int
    ) -> tuple[np.ndarray, Ascent]:
        """The best parameters that differ from `start` only along `basis`, and how the search ended."""

        def evaluate(position: np.ndarray) -> Point:
            values = self.moved(start, basis @ position)
            value, gradient, hessian, _ = (part / self.sample.choices for part in self.sums(values, chunks))
            with np.errstate(all="ignore"):
                slopes, bends = self._slopes(values)
                hessian = hessian * np.outer(slopes, slopes) + np.diag(gradient * bends)
                return Point(position, float(value), basis.T @ (slopes * gradient), basis.T @ hessian @ basis)

        first = evaluate(np.zeros(basis.shape[1]))
        if not is_finite(first):
            raise FitError(
                "Some observed choice has probability 0 when the free coefficients are 0, so the fit cannot "
                "start. Use wider or unbounded noise, or other fixed values."
            )
        last_step = (
            LAST_STEP if self.chunks == 1 else _LAST_SIMULATED_STEP if chunks > 1 else _LAST_ROUGH_STEP
        )
        ascent = maximize(evaluate, first, max_steps, last_step)
        return self.moved(start, basis @ ascent.point.position), ascent

    def check(self, values: np.ndarray, ascent: Ascent, basis: Basis, *, pooled: bool) -> None:
        """Raise unless the ascent converged. Only where the classes are `pooled` can features separate."""
        if ascent.outcome is Outcome.CONVERGED:
            return
        features = len(self.sample.gram)
        scales = (self.linked(Link.POSITIVE) | self.linked(Link.FRACTION)) & basis.any(axis=1)
        starts = np.array([parameter.start for parameter in self.parameters])

        def separates(step: np.ndarray) -> bool:
            return pooled and self.sample.separates(step[:features])

        raise (
            explain_separation(ascent, basis, 1 / self.units, self.names, separates)
            or explain_scales(self.names, np.where(scales, values / np.where(scales, starts, 1), 1))
            or explain_failure(ascent, basis, 1 / self.units, self.names)
        )

    def covariances(self, values: np.ndarray, basis: Basis) -> dict[str, np.ndarray]:
        """The classical, robust and, given a panel, clustered covariances at a maximum."""
        sums, basis = self.sums(values, self.chunks), self._slopes(values)[0][:, None] * basis
        bread = basis @ np.linalg.inv(-basis.T @ sums.hessian @ basis) @ basis.T
        covariances = {"classical": bread, "robust": bread @ sums.score_products @ bread}
        if (scores := self.sample.cluster_scores()) is not None:
            influences = scores @ bread
            covariances["clustered"] = influences.T @ influences
        return covariances
