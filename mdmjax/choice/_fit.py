"""Maximum-likelihood estimation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdmjax._optional import require
from mdmjax.choice._data import Data
from mdmjax.choice._identification import FitError, explain_failure, whitening
from mdmjax.choice._labels import scale_names
from mdmjax.choice._likelihood import Cases, cluster_sums, derivatives, design_moments, wins_and_losses
from mdmjax.choice._model import Model
from mdmjax.choice._newton import Ascent, Outcome, Point, is_finite, maximize
from mdmjax.choice._noise_format import describe
from mdmjax.choice._shards import beside, layout_of
from mdmjax.marginals import MASK, Exponential, Marginal


def fit(
    data: Data,
    noise: Marginal | None = None,
    learn_scales: bool = False,
    *,
    fixed: Mapping[str, float] | None = None,
    max_steps: int = 200,
    progress: bool = False,
) -> Model:
    """Fit the utilities `features @ coefficients + scales * noise` by maximum likelihood.

    The method is Newton's on exact derivatives, in float64 whatever JAX's setting, and does not depend on
    the features' units.

    Args:
        data: the observed choices. Sharded data stay on their devices.
        noise: a marginal of shape `()`, or one for each alternative. The default, `Exponential(1.0)`,
            gives the multinomial logit.
        learn_scales: also learn a scale for each alternative's noise. The first is fixed at 1.
        fixed: values at which to hold parameters, by name. A scale is named like `scale[bus]`.
        max_steps: the most passes over the data.
        progress: show a progress bar (the `progress` extra).

    Raises:
        FitError: for collinear features, perfect separation or no convergence, naming the parameters.
    """
    if not isinstance(data, Data):
        raise ValueError(f"data is a {type(data).__name__}; wrap it in choice.Data, or use Data.from_long.")
    if data.chosen is None or len(data) == 0:
        raise ValueError("data holds no choices to fit; give chosen, or a choice, counts or shares column.")
    k = len(data.names)
    names = data.names + (scale_names(data.alternatives) if learn_scales else ())
    held = ({names[k]: 1.0} if learn_scales else {}) | dict(fixed or {})
    start = _start(names, k, held)
    free = np.array([name not in held for name in names], bool)

    with jax.enable_x64(True), _progress_bar(progress) as report:
        noise = _checked_noise(noise, len(data.alternatives))
        objective = _Objective(data, noise, names, free, report)
        # Scales are freed only once the coefficients are near: at zero utilities they are not identified.
        stages = [free & (np.arange(len(names)) < k), free] if free[k:].any() else [free]
        steps = 0
        for moving in stages:
            start, taken = objective.climb(start, moving, max_steps - steps)
            steps += taken
        covariances = objective.covariances()

    # The delta method takes the covariances from the scales' logarithms to the scales.
    scales = np.exp(start[k:])
    slopes = np.concatenate([np.ones(k), scales])
    return Model(
        names=data.names,
        alternatives=data.alternatives,
        coefficients=start[:k],
        scales=scales if learn_scales else None,
        noise=noise,
        fixed=tuple(name for name in names if name in held),
        log_likelihood=float(objective.latest.value),
        observations=objective.choices,
        steps=steps,
        _covariances={kind: c * np.outer(slopes, slopes) for kind, c in covariances.items()},
    )


def _start(names: tuple[str, ...], k: int, held: Mapping[str, float]) -> np.ndarray:
    if len(set(names)) < len(names):
        raise ValueError(f"A feature has the name of one of the scales, {names[k:]}; rename it.")
    start = np.zeros(len(names))
    for name, value in held.items():
        if name not in names:
            raise ValueError(f"fixed names {name!r}, but the parameters are {list(names)}.")
        index = names.index(name)
        if not np.isfinite(value) or (index >= k and value <= 0):
            raise ValueError(f"fixed[{name!r}] is {value}; it must be finite, and positive for a scale.")
        start[index] = value if index < k else np.log(value)
    return start


def _checked_noise(noise: Any, alternatives: int) -> Marginal:
    noise = Exponential(1.0) if noise is None else noise
    if not isinstance(noise, Marginal):
        raise ValueError(f"noise is {noise!r}; expected a marginal, such as mdmjax.Normal(0.0, 1.0).")
    if noise.shape not in [(), (1,), (alternatives,)]:
        raise ValueError(
            f"noise has shape {noise.shape}; fit takes () or ({alternatives},), one law for each alternative. "
            "For noise that varies between cases, train through choice.log_probabilities."
        )
    noise = noise._astype(jnp.float64)
    if not np.all(np.abs(np.asarray(noise.mean())) < -MASK) or not np.all(np.asarray(noise._valid())):
        raise ValueError(f"noise is {describe(noise)}; it must be valid and finite. To mask, use available.")
    return noise


@jax.jit
def _spread(noise: Marginal) -> jax.Array:
    """The typical width of the noise's continuous part, which is the unit of utility."""
    quartiles = [noise._diffuse_quantile(p, 1 - p)[0] for p in (0.25, 0.75)]
    return jnp.mean((quartiles[1] - quartiles[0]) * noise._diffuse_mass())


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[float], Any]]:
    if not shown:
        yield lambda value: None
        return
    with require("tqdm.auto", "progress").tqdm(desc="choice.fit", unit=" passes") as bar:
        yield lambda value: (bar.set_postfix_str(f"log-likelihood {value:.6f}", refresh=False), bar.update())


class _Objective:
    """The mean log-likelihood, in coordinates where a unit step moves the utilities by the noise's width."""

    def __init__(
        self, data: Data, noise: Marginal, names: tuple[str, ...], free: np.ndarray, report: Callable
    ) -> None:
        self.data, self.noise, self.names, self.report = data, noise, names, report
        self.layout = layout_of(data.features)
        self.cases = jax.device_put(Cases(data.features, data.chosen, data.available, data.weights))
        unit = float(_spread(noise)) if noise._has_diffuse else 0.0
        if not unit > 0:
            raise ValueError(
                f"noise is {describe(noise)}, which has no continuous part, so the likelihood is a step function. "
                "Use a continuous family with a positive scale."
            )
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
            sums, self.scores = derivatives(self.layout, self.cases, start + basis @ position, self.noise)
            self.latest = latest = jax.tree.map(np.asarray, sums)
            self.report(float(latest.value))
            with np.errstate(invalid="ignore"):
                totals = float(latest.value), basis.T @ latest.gradient, basis.T @ latest.hessian @ basis
            return Point(position, *(total / self.choices for total in totals))

        first = evaluate(np.zeros(basis.shape[1]))
        if not is_finite(first):
            raise FitError(
                "Some observed choice has probability 0 when the free coefficients are 0, so the fit cannot "
                "start. Use wider or unbounded noise, or other fixed values."
            )
        ascent: Ascent = maximize(evaluate, first, max_steps)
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
