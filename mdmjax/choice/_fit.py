"""Maximum-likelihood estimation."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from mdmjax._optional import require
from mdmjax.choice._data import Data
from mdmjax.choice._labels import scale_names
from mdmjax.choice._model import Model
from mdmjax.choice._objective import Objective
from mdmjax.marginals import Exponential, Marginal
from mdmjax.marginals._contract import astype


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
    if not data.names:
        raise ValueError("data has no features; give the frame reader features=, or constants=True.")
    k = len(data.names)
    names = data.names + (scale_names(data.alternatives) if learn_scales else ())
    held = ({names[k]: 1.0} if learn_scales else {}) | dict(fixed or {})
    start = _start(names, k, held)
    free = np.array([name not in held for name in names], bool)

    with jax.enable_x64(True), _progress_bar(progress) as report:
        noise = _checked_noise(noise, len(data.alternatives))
        objective = Objective(data, noise, names, free, report)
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
            f"noise has shape {noise.shape}; fit takes () or ({alternatives},), a law for each alternative. "
            "For noise that varies between cases, train through choice.log_probabilities."
        )
    return noise if noise.dtype == np.float64 else astype(noise, np.float64)


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[float], Any]]:
    if not shown:
        yield lambda value: None
        return
    with require("tqdm.auto", "progress").tqdm(desc="choice.fit", unit=" passes") as bar:
        yield lambda value: (bar.set_postfix_str(f"log-likelihood {value:.6f}", refresh=False), bar.update())
