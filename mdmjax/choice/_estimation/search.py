"""From no estimate to the maximum, in stages: the coefficients first, and then everything."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mdmjax._numerics.promotion import standard_promotion
from mdmjax.choice._estimation.identification import FitError, whitening
from mdmjax.choice._estimation.newton import Outcome
from mdmjax.choice._estimation.objective import Basis, Objective
from mdmjax.choice._estimation.sample import Sample
from mdmjax.choice._labels import specific_name
from mdmjax.choice._models.classes import class_labels
from mdmjax.choice._models.interface import Link, Setting, Sizes
from mdmjax.choice._models.scales import scale_names
from mdmjax.choice._models.structure import parameters_of
from mdmjax.choice._storage.noise import describe
from mdmjax.marginals import MASK, Marginal
from mdmjax.marginals._contract import view

_AT_LIMIT = 1e-4  # in units: this close to the end of its range, a parameter is held there
_CLASS_SPREAD = 0.5  # in units: how far from the pooled estimate each class starts


class Maximum(NamedTuple):
    values: np.ndarray
    fixed: tuple[str, ...]
    log_likelihood: float
    steps: int
    covariances: dict[str, np.ndarray]


class _Summit(NamedTuple):
    values: np.ndarray
    free: np.ndarray
    log_likelihood: float
    steps: int


def maximum(
    sample: Sample,
    setting: Setting,
    fixed: Mapping[str, float],
    max_steps: int,
    starts: int,
    report: Callable[[float], object],
) -> Maximum:
    search = _Search(sample, setting, fixed, report)
    # The other parameters are freed only once the coefficients are near: at zero utilities they do nothing.
    pooled, steps = search.pooled(max_steps)
    objective = search.objective
    if objective.chunks == 1 and search.all_pooled:
        summit = _Summit(pooled, search.free, float(objective.sums(pooled, 1).value), 0)
    elif setting.specification.classes == 1:
        summit = search.summit(pooled, max_steps - steps)
    else:
        summit = search.best_of_starts(pooled, max_steps, starts)
    for k in np.flatnonzero(search.free & ~summit.free):
        warnings.warn(
            f"The likelihood is highest with {objective.names[k]!r} at {summit.values[k]:g}, the end of its "
            "range, where it has no effect. It is held there.",
            stacklevel=3,
        )
    return Maximum(
        summit.values,
        tuple(name for name, free in zip(objective.names, summit.free, strict=True) if not free),
        summit.log_likelihood,
        steps + summit.steps,
        objective.covariances(summit.values, search.basis(summit.free)),
    )


class _Search:
    def __init__(
        self, sample: Sample, setting: Setting, fixed: Mapping[str, float], report: Callable[[float], object]
    ) -> None:
        self.setting, self.structure = setting, sample.structure
        held = _held(setting, fixed)
        parameters = parameters_of(setting)
        self.free = np.array([parameter.name not in held for parameter in parameters])
        given = np.array([held.get(parameter.name, 0.0) for parameter in parameters])
        places = self.structure.split(np.arange(len(parameters)))
        self.coefficients, self.scales = places.coefficients.reshape(-1, len(setting.names)), places.scales
        self.all_pooled = (
            len(self.coefficients) == 1 and not self.free[np.r_[places.substitution, places.tastes]].any()
        )

        width = unit = _width(setting.noise)
        if self.free[self.scales].any():
            # The noise starts about as wide as the utilities that are held fixed.
            spreads = [float(np.sqrt(given[own] @ sample.gram @ given[own])) for own in self.coefficients]
            if min(spreads) == 0:
                raise ValueError(
                    'free_scale needs a coefficient to measure the rest in, such as fixed={"cost": -1}.'
                )
            width = spreads[0]
        elif len(self.scales):
            width *= given[self.scales[0]]
        self.sizes = Sizes(sample.gram, sample.traits, width)
        parameters = parameters_of(setting, self.sizes)
        for k in self.scales:
            parameters[k] = parameters[k]._replace(start=width / unit)
        self.start = np.where(self.free, [parameter.start for parameter in parameters], given)
        self.objective = Objective(sample, parameters, report)

    def _whitened(self, features: np.ndarray) -> np.ndarray:
        gram = self.sizes.gram[np.ix_(features, features)] / self.sizes.width**2
        return whitening(gram, [self.setting.names[k] for k in features])

    def basis(self, free: np.ndarray) -> Basis:
        basis = np.diag(self.objective.units)
        for own in self.coefficients:
            basis[np.ix_(own[free[own]], own[free[own]])] = self._whitened(np.flatnonzero(free[own]))
        return basis[:, free]

    def pooled(self, max_steps: int) -> tuple[np.ndarray, int]:
        """The best coefficients and overall scale, the same for every class, on the first chunk of types."""
        features = np.flatnonzero(self.free[self.coefficients].any(axis=0))
        basis = np.zeros((len(self.free), len(features) + 1))
        basis[self.coefficients[:, features], :-1] = self._whitened(features)
        basis[self.scales, -1] = 1
        basis[~self.free] = 0
        basis = basis[:, basis.any(axis=0)]
        values, ascent = self.objective.climb(self.start, basis, max_steps, 1)
        self.objective.check(values, ascent, basis, pooled=True)
        return values, ascent.steps

    def summit(self, values: np.ndarray, max_steps: int) -> _Summit:
        """Climb in all that is free. A parameter that runs to the end of its range is held there."""
        objective, free, steps = self.objective, self.free, 0
        even, fractions = objective.linked(Link.EVEN), objective.linked(Link.FRACTION)
        if objective.chunks > 1:
            # A few draws lead most of the way, at a fraction of the cost.
            rough, ascent = objective.climb(values, self.basis(free), max_steps // 2, 1)
            steps = ascent.steps
            if ascent.outcome is Outcome.CONVERGED:
                values = np.where(even, np.abs(rough), rough)
        turned = np.zeros_like(free)
        while True:
            basis = self.basis(free)
            values, ascent = objective.climb(values, basis, max_steps - steps, objective.chunks)
            steps += ascent.steps
            # Draws are not quite symmetric, so a deviation that ends below 0 is tried again above it.
            ended = free & even & ((np.abs(values) < _AT_LIMIT * objective.units) | (turned & (values < 0)))
            ended |= free & fractions & (values > 1 - _AT_LIMIT)
            turning = free & even & (values < 0) & ~ended
            if not ended.any() and not (turning.any() and ascent.outcome is Outcome.CONVERGED):
                objective.check(values, ascent, basis, pooled=len(self.coefficients) == 1)
                return _Summit(values, free, float(objective.sums(values, objective.chunks).value), steps)
            values = np.where(ended, fractions, np.where(turning, -values, values))
            free, turned = free & ~ended, turned | turning

    def best_of_starts(self, pooled: np.ndarray, max_steps: int, starts: int) -> _Summit:
        """The highest of the maxima from several random starts, with its classes in order of size."""
        rng, summits, failure = np.random.default_rng(self.setting.specification.seed), [], None
        basis = self.basis(self.free)[:, : self.free[self.coefficients].sum()]
        for _ in range(starts):
            step = basis @ rng.normal(scale=_CLASS_SPREAD, size=basis.shape[1])
            try:
                summits.append(self.summit(self.objective.moved(pooled, step), max_steps))
            except FitError as error:
                failure = error
        if not summits:
            assert failure is not None
            raise FitError(
                f"None of {starts} starts found a maximum; try fewer classes. {failure}", failure.names
            )
        return self._by_size(max(summits, key=lambda summit: summit.log_likelihood))

    def _by_size(self, summit: _Summit) -> _Summit:
        places = self.structure.split(np.arange(len(self.free)))
        by_class = np.column_stack([self.coefficients, self.scales.reshape(len(self.coefficients), -1)])
        values, free = summit.values.copy(), summit.free[by_class]
        # Fixing something for one class gives the classes their meaning.
        if not summit.free[places.tastes].all() or np.any(
            (free != free[0]) | (~free & (values[by_class] != values[by_class[0]]))
        ):
            return summit
        table = np.pad(values[places.tastes].reshape(len(by_class) - 1, -1), ((1, 0), (0, 0)))
        order = np.argsort(-self.objective.sample.class_sizes(table), kind="stable")
        values[by_class], values[places.tastes] = (
            values[by_class[order]],
            (table[order[1:]] - table[order[0]]).ravel(),
        )
        return summit._replace(values=values)


def _held(setting: Setting, fixed: Mapping[str, float]) -> dict[str, float]:
    """What `fixed` holds, by the parameters' names. A name without its class stands for every class."""
    specification = setting.specification
    links = {parameter.name: parameter.link for parameter in parameters_of(setting)}
    held = {scale_names(setting.alternatives)[0]: 1.0} if specification.learn_scales else {}
    # A nest of one alternative is no nest.
    held |= {specific_name("nest", name): 1.0 for name, labels in specification.nests if len(labels) < 2}
    for name, value in fixed.items():
        forms = (
            [name]
            if name in links
            else [specific_name(name, label) for label in class_labels(specification.classes)]
        )
        if not (forms := [form for form in forms if form in links]):
            raise ValueError(f"fixed names {name!r}, but the parameters are {list(links)}.")
        link = links[forms[0]]
        if not np.isfinite(value) or (link in (Link.POSITIVE, Link.FRACTION) and value <= 0):
            raise ValueError(f"fixed[{name!r}] is {value}; it must be finite, and positive for a scale.")
        if link is Link.FRACTION and value > 1:
            raise ValueError(f"fixed[{name!r}] is {value}; a nest's scale is at most 1.")
        held |= dict.fromkeys(forms, float(value))
    return held


def _width(noise: Marginal) -> float:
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
@standard_promotion
def _measure(noise: Marginal) -> tuple[Array, Array]:
    p = np.array([[0.25], [0.75]])
    low, high = view(noise).diffuse_quantile(p, 1 - p)[0]
    usable = (view(noise).valid() & (abs(noise.mean()) < -MASK)).all()
    return usable, ((high - low) * view(noise).diffuse_mass()).mean()
