"""The likelihood of one data set as the optimizer sees it, and the covariances at its maximum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mdmjax.choice._data import Data
from mdmjax.choice._identification import FitError, explain_failure, whitening
from mdmjax.choice._kernel import has_edges
from mdmjax.choice._likelihood import Cases, cluster_sums, derivatives, design_moments, wins_and_losses
from mdmjax.choice._newton import Outcome, Point, is_finite, maximize
from mdmjax.choice._noise_format import describe
from mdmjax.choice._shards import beside, layout_of
from mdmjax.marginals import MASK, Marginal
from mdmjax.marginals._contract import view


class Objective:
    """The mean log-likelihood, in coordinates where a unit step moves the utilities by the noise's width."""

    def __init__(
        self, data: Data, noise: Marginal, names: tuple[str, ...], free: np.ndarray, report: Callable
    ) -> None:
        self.data, self.noise, self.names, self.report = data, noise, names, report
        self.layout = layout_of(data.features)
        cases = Cases(data.features, data.chosen, data.available, data.weights)
        self.cases = jax.device_put(cases) if self.layout is None else cases
        unit, self.edges = _unit(noise), has_edges(noise)
        choices, gram = jax.device_get(design_moments(self.layout, self.cases))
        self.choices = float(choices)
        if self.choices == 0:
            raise ValueError("Every case has weight 0, so there is nothing to fit.")
        k, gram = len(gram), gram / choices / unit**2
        learned = np.flatnonzero(free[:k])
        self.sizes = np.concatenate([np.sqrt(np.diag(gram)), np.ones(len(names) - k)])
        self.whitened = np.eye(len(names))
        block = np.ix_(learned, learned)
        self.whitened[block] = whitening(gram[block], [names[i] for i in learned])

    def climb(self, start: np.ndarray, moving: np.ndarray, max_steps: int) -> tuple[np.ndarray, int]:
        """The best parameters that differ from `start` only where `moving`, and the steps taken."""
        self.basis = basis = self.whitened[:, moving]

        def evaluate(position: np.ndarray) -> Point:
            parameters = start + basis @ position
            sums, self.scores = derivatives(self.layout, self.cases, parameters, self.noise, self.edges)
            self.latest = latest = jax.tree.map(np.asarray, sums)
            self.report(float(latest.value))
            with np.errstate(invalid="ignore"):
                gradient, hessian = basis.T @ latest.gradient, basis.T @ latest.hessian @ basis
            return Point(
                position, latest.value / self.choices, gradient / self.choices, hessian / self.choices
            )

        first = evaluate(np.zeros(basis.shape[1]))
        if not is_finite(first):
            raise FitError(
                "Some observed choice has probability 0 when the free coefficients are 0, so the fit cannot "
                "start. Use wider or unbounded noise, or other fixed values."
            )
        ascent = maximize(evaluate, first, max_steps)
        if ascent.outcome is not Outcome.CONVERGED:
            raise explain_failure(ascent, basis, self.sizes, self.names, self._separates)
        return start + basis @ ascent.point.position, ascent.steps

    def _separates(self, direction: np.ndarray) -> bool:
        wins, losses = wins_and_losses(self.layout, self.cases, direction[: len(self.data.names)])
        return float(losses) < 1e-9 * float(wins)

    def covariances(self) -> dict[str, np.ndarray]:
        """The classical, robust and, given a panel, clustered covariances at the latest point."""
        basis = self.basis
        bread = basis @ np.linalg.inv(-basis.T @ self.latest.hessian @ basis) @ basis.T
        covariances = {"classical": bread, "robust": bread @ self.latest.score_products @ bread}
        if self.data.panel is not None:
            labels, members = np.unique(self.data.panel, return_inverse=True)
            # One cluster's score is the whole gradient, which is 0: that would claim a perfect estimate.
            if len(labels) > 1:
                members = beside(members, self.data.features)
                influences = np.asarray(cluster_sums(self.layout, len(labels), self.scores, members)) @ bread
                covariances["clustered"] = influences.T @ influences
        return covariances


def _unit(noise: Marginal) -> float:
    """The typical width of the noise's continuous part, which is the unit of utility."""
    usable, width = map(np.asarray, _measure(noise))
    if not usable:
        raise ValueError(f"noise is {describe(noise)}; it must be valid and finite. To mask, use available.")
    if not width > 0:
        raise ValueError(
            f"noise is {describe(noise)}, which has no continuous part, so the likelihood is a step "
            "function. Use a continuous family with a positive scale."
        )
    return float(width)


@jax.jit
def _measure(noise: Marginal) -> tuple[jax.Array, jax.Array]:
    p = jnp.array([[0.25], [0.75]])
    low, high = view(noise).diffuse_quantile(p, 1 - p)[0]
    usable = jnp.all(view(noise).valid() & (jnp.abs(noise.mean()) < -MASK))
    return usable, jnp.mean((high - low) * view(noise).diffuse_mass())
