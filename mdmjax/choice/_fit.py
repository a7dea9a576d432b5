"""Maximum-likelihood estimation."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from mdmjax._numerics.arguments import whole_number
from mdmjax._optional import require
from mdmjax.choice._data.columns import listed
from mdmjax.choice._data.data import Data, Held, held
from mdmjax.choice._data.design import Term
from mdmjax.choice._data.terms import column_terms, levels_of
from mdmjax.choice._estimation.restrictions import Bounds
from mdmjax.choice._estimation.sample import Sample
from mdmjax.choice._estimation.search import estimate
from mdmjax.choice._labels import as_label
from mdmjax.choice._layer import checked_noise
from mdmjax.choice._model import Model
from mdmjax.choice._models import options
from mdmjax.choice._models.fitted import Recipe
from mdmjax.choice._models.interface import Setting, Specification
from mdmjax.choice._models.random import CHUNK
from mdmjax.choice._shards import blockwise
from mdmjax.marginals import Exponential, Marginal
from mdmjax.marginals._contract import astype

_PREDICTION_DRAWS = 512


def fit(
    data: Data,
    noise: Marginal | None = None,
    learn_scales: bool = False,
    *,
    fixed: Mapping[str, float] | None = None,
    max_steps: int = 200,
    progress: bool = False,
    scale_by: Sequence[str] = (),
    nests: Mapping[str, Sequence[Hashable]] | None = None,
    classes: int = 1,
    membership: Sequence[str] = (),
    starts: int = 5,
    random: Mapping[str, str] | None = None,
    draws: int | None = None,
    by_panel: bool = True,
    free_scale: bool = False,
    seed: int = 0,
    correlated: bool | Sequence[str] = False,
    bounds: Bounds | None = None,
    wtp_space: str | None = None,
) -> Model:
    """Fit the utilities `features @ coefficients + scales * noise` by maximum likelihood.

    The method is Newton's on exact derivatives, in float64 whatever JAX's setting, and does not depend on
    the features' units. One of `classes` and `random` combines with `nests`, or with `scale_by` and
    `learn_scales`; one of `free_scale` and `wtp_space` combines with everything.

    Args:
        data: the observed choices. Each device of sharded data works on its own cases.
        noise: a marginal of shape `()`, or one for each alternative. The default, `Exponential(1.0)`,
            gives the multinomial logit.
        learn_scales: also learn a scale for each alternative's noise, named like `scale[bus]`. The first
            is fixed at 1.
        fixed: values at which to hold parameters, by name.
        max_steps: the most passes over the data; with classes, for each start.
        progress: show a progress bar (the `progress` extra).
        scale_by: features with which the noise grows, as an alternative lies further from the case's mean.
            Each adds a parameter, named like `spread[time]`.
        nests: `{name: alternatives}`. Each nest adds a scale in (0, 1], named like `nest[rail]`.
        classes: the number of latent classes, each with its own coefficients, named like `time[class 2]`.
        membership: the data's traits on which the chance of each class depends.
        starts: how many random starts the classes get. The best maximum is kept.
        random: `{feature: law}`, of "normal", "lognormal", "uniform" and "triangular". The coefficient is
            then the mean, or for a log-normal the median, and `sd[time]` or `sd[log time]` is added.
        draws: how many each person gets, rounded up to a multiple of 32. By default they are added until
            `simulation_error` is at most 0.3.
        by_panel: whether one class or draw holds for all the cases of a member of `data.panel`.
        free_scale: learn the noise's overall `scale`, while `fixed` holds a coefficient.
        seed: of the starts and of the draws.
        correlated: whether the random coefficients are correlated; or a list of those that are. Entries of
            their covariance's Cholesky factor, named like `chol[cost, time]`, replace their deviations.
        bounds: `{parameter: (low, high)}`, with None for no limit.
        wtp_space: the price. Every other coefficient is then a willingness to pay, and `random` gives the
            laws of those.

    Raises:
        FitError: for collinear features, perfect separation, a scale that tends to 0 or no convergence,
            naming the parameters.
    """
    if not isinstance(data, Data):
        raise ValueError(f"data is a {type(data).__name__}; wrap it in choice.Data, or use Data.from_long.")
    if data.chosen is None or len(data) == 0:
        raise ValueError("data holds no choices to fit; give chosen, or a choice, counts or shares column.")
    if not data.names:
        raise ValueError("data has no features; give the frame reader features=, or constants=True.")
    for name, value in (("nests", nests), ("random", random), ("fixed", fixed), ("bounds", bounds)):
        if value is not None and not hasattr(value, "items"):
            raise ValueError(f"{name} is {value!r}; expected a dictionary by name.")
    cases, classes = held(data), whole_number("classes", classes, 1)
    random, fixed = dict(random or {}), dict(fixed or {})
    asked = 0 if draws is None or not random else whole_number("draws", draws, 2)
    if isinstance(correlated, bool | np.bool_) or correlated is None:
        if correlated and not random:
            raise ValueError("correlated is about random coefficients; name them with random=.")
        correlated = list(random) if correlated else []
    specification = Specification(
        bool(learn_scales),
        bool(free_scale),
        tuple(listed(scale_by)),
        tuple((str(name), tuple(map(as_label, listed(labels)))) for name, labels in (nests or {}).items()),
        classes,
        _membership(cases, listed(membership)),
        tuple(random.items()),
        max(asked, _PREDICTION_DRAWS) if random else 0,
        whole_number("seed", seed, 0),
        bool(by_panel and data.panel is not None and (random or classes > 1)),
        tuple(dict.fromkeys(listed(correlated))),
        wtp_space,
        CHUNK if random else 0,
    )
    if free_scale and (varying := [name for name in random if fixed.get(name)]):
        warnings.warn(
            f"The coefficient of {varying[0]!r} is random, so holding its centre does not make the others "
            f"willingness to pay: this is the plain fit, rescaled. For that, use wtp_space={varying[0]!r}.",
            stacklevel=2,
        )
    limits = whole_number("max_steps", max_steps, 0), whole_number("starts", starts, 1)

    with blockwise(), _progress_bar(progress) as report:
        noise = Exponential(1.0) if noise is None else checked_noise(noise)
        noise = noise if noise.dtype == np.float64 else astype(noise, np.float64)
        setting = Setting(specification, data.names, data.alternatives, noise)
        options.check(setting)
        sample, rounded = Sample(cases, setting, report), -(-asked // CHUNK) * CHUNK
        fitted = estimate(sample, setting, fixed, bounds or {}, *limits, rounded or None)
    levels = levels_of((*cases.terms, *specification.membership), cases.source)
    recipe = Recipe(cases.terms, levels, cases.layout) if cases.raw else None
    return Model._of(fitted._replace(recipe=recipe))


def _membership(cases: Held, names: Sequence[str]) -> tuple[Term, ...]:
    for name in names:
        if name not in cases.source.columns:
            raise ValueError(f"The data has no trait {name!r}; list it in traits=.")
    return tuple(term for name in names for term in column_terms(cases.source, name))


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Callable[[float], object]]:
    if not shown:
        yield lambda value: None
        return
    with require("tqdm.auto", "progress").tqdm(desc="choice.fit", unit=" passes") as bar:
        yield lambda value: (bar.set_postfix_str(f"log-likelihood {value:.6f}", refresh=False), bar.update())
