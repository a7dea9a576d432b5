"""From no estimate to the maximum, in stages: the coefficients first, and then everything."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from mdmjax.choice._estimation.identification import (
    FitError,
    explain_failure,
    explain_scales,
    explain_separation,
    explain_spreads,
    whitening,
)
from mdmjax.choice._estimation.newton import Tolerance
from mdmjax.choice._estimation.objective import Basis, Maximum, Objective
from mdmjax.choice._estimation.restrictions import Bounds, Restrictions, restrictions
from mdmjax.choice._estimation.sample import Sample
from mdmjax.choice._models.classes import for_each_class
from mdmjax.choice._models.fitted import Details, Fitted
from mdmjax.choice._models.interface import Setting, Sizes
from mdmjax.choice._models.random import CHUNK
from mdmjax.choice._models.structure import parameters_of

_CLASS_SPREAD = 0.5  # in units: how far from the pooled estimate each class starts
_LAST_STEP = 1e-10  # in units
_LAST_SIMULATED_STEP = 0.1  # over the root of the number of choices: a twentieth of a standard error or less
_LONGEST_LAST_STEP = 2e-3  # with few choices, a longer one would take separation for a maximum
_NEAR_ZERO = 0.1  # in units and in standard errors: a deviation this small is 0 but for the draws' error
_AT_ZERO = 1e-4  # in units: the same for a spread, which has no such error
_MOST_SEARCH_DRAWS = 8192
_DRAWS_PER_CANCELLATION = 64  # a floor, since two noisy Hessians can agree by chance
_SAME_VARIANCE = 0.3  # with a quarter of the draws: it leaves the standard errors within about 5%
# Gains in the log-likelihood, with weights of mean 1.
_SAME_MAXIMUM = 0.01
_SMALL_GAIN = 0.4  # if four times the draws gain less, four times as many again would gain under 0.1


def estimate(
    sample: Sample,
    setting: Setting,
    fixed: Mapping[str, float],
    bounds: Bounds,
    max_steps: int,
    starts: int,
    draws: int | None,
) -> Fitted:
    """The fit, without a recipe. `draws` is None to let their number grow as needed."""
    specification, preferences = setting.specification, None
    limits = restrictions(setting, fixed, bounds)
    if (price := specification.wtp_space) is not None:
        # Ratios cannot pass through a price coefficient of 0, so they start from a fit of the coefficients.
        prices = price, *for_each_class((price,), specification.classes)
        kept = {name: value for name, value in fixed.items() if value == 0 or name in prices}
        with sample.in_preference_space():
            plain = _Search(sample, setting, restrictions(setting, kept, {}), None).pooled(max_steps)
        preferences = plain.values[: len(setting.names)]
    search = _Search(sample, setting, limits, preferences)
    # The other parameters are freed only once the coefficients are near: at zero utilities they do nothing.
    found = pooled = search.pooled(max_steps)
    tried = None
    if specification.classes > 1:
        found, reached = search.best_of_starts(pooled.values, max_steps, starts)
        tried = reached, starts
    elif specification.random or not np.array_equal(search.in_pooled, search.free):
        found = search.full(pooled.values, max_steps - pooled.steps, draws)

    covariances, signs = search.objective.covariances(found), np.ones(len(found.values))
    for group in search.mirrors:
        signs[group] = -1 if found.values[group[0]] < 0 else 1
    values, names = found.values * signs + 0.0, np.array(search.names)
    for k in np.flatnonzero(search.free & ~found.free):
        warnings.warn(
            f"The likelihood is highest with {search.names[k]!r} at {values[k]:g}, the end of its range. "
            "It is held there.",
            stacklevel=3,
        )
    if not search.settled:
        warnings.warn(
            f"The standard errors were still changing at {sample.draws:,} draws. Ask for more with draws=.",
            stacklevel=3,
        )
    if specification.random:
        value, error, draws = sample.log_likelihood(values, draws)
        setting = setting._replace(specification=specification._replace(posterior_draws=draws))
    else:
        value, error = float(sample.derivatives(found.values).value), 0.0
    details = Details(
        sample.people,
        sample.weighted,
        error,
        tuple(names[search.free & ~found.free].tolist()),
        tried,
        sample.class_shares(values[search.places.tastes]) if specification.classes > 1 else None,
        sample.contrasts,
    )
    return Fitted(
        setting,
        None,
        values,
        tuple(names[~found.free].tolist()),
        value,
        sample.null_log_likelihood,
        sample.choices,
        pooled.steps + found.steps * (found is not pooled),
        {kind: matrix * np.outer(signs, signs) for kind, matrix in covariances.items()},
        details,
    )


class _Search:
    def __init__(
        self, sample: Sample, setting: Setting, limits: Restrictions, preferences: np.ndarray | None
    ) -> None:
        """`preferences` are coefficients from which to start in willingness-to-pay space."""
        self.sample, self.setting, self.separable = sample, setting, preferences is None
        lower, upper, self.mirrors = limits
        self.free = lower < upper
        self.places = sample.structure.split(np.arange(len(lower)))  # type: ignore[arg-type]
        self.coefficients = self.places.coefficients.reshape(-1, len(setting.names))
        pooled = np.r_[self.places.coefficients, self.places.scales]
        self.in_pooled = self.free & np.isin(np.arange(len(lower)), pooled)

        width = self._width(np.where(self.free, 0, lower))
        first, worth = np.zeros(len(setting.names)), np.full(len(setting.names), 1 / width)
        if preferences is not None:
            is_price = np.array([name == setting.specification.wtp_space for name in setting.names])
            if (slope := preferences[is_price][0]) == 0:
                raise ValueError("The price's coefficient is 0, so nothing has a value in its units.")
            first = preferences / np.where(is_price, 1, -slope)
            worth *= np.where(is_price, 1, abs(slope))
        self.gram = sample.gram * np.outer(worth, worth)
        units = 1 / np.where(np.diag(self.gram) > 0, np.sqrt(np.diag(self.gram)), worth)
        parameters = parameters_of(setting, Sizes(sample.gram, sample.traits, units))
        self.names = [parameter.name for parameter in parameters]
        start = np.array([parameter.start for parameter in parameters])
        start[self.coefficients], start[self.places.scales] = first, width / sample.noise_width
        self.start, self.objective = np.clip(start, lower, upper), Objective(sample, parameters, lower, upper)
        self.settled = True  # more draws would not change the standard errors
        self.count = sample.choices / sample.mean_weight
        simulated = min(_LAST_SIMULATED_STEP / math.sqrt(self.count), _LONGEST_LAST_STEP)
        self.tolerance = Tolerance(simulated if setting.specification.random else _LAST_STEP)

    def _width(self, given: np.ndarray) -> float:
        """Of the noise at the start. A free scale makes it about that of the utilities that are `given`."""
        scales, gram = self.places.scales, self.sample.gram
        if not self.free[scales].any():
            return self.sample.noise_width * (given[scales[0]] if len(scales) else 1)
        spreads = [float(np.sqrt(given[own] @ gram @ given[own])) for own in self.coefficients]
        if min(spreads) == 0:
            raise ValueError(
                'free_scale needs a coefficient to measure the rest in, such as fixed={"cost": -1}.'
            )
        return spreads[0]

    def _whitened(self, features: np.ndarray) -> np.ndarray:
        return whitening(self.gram[np.ix_(features, features)], [self.setting.names[k] for k in features])

    def _basis(self, free: np.ndarray) -> Basis:
        basis = np.diag(self.objective.units)
        for own in self.coefficients:
            basis[np.ix_(own[free[own]], own[free[own]])] = self._whitened(np.flatnonzero(free[own]))
        return basis[:, free]

    def _pooled_basis(self, free: np.ndarray) -> Basis:
        features = np.flatnonzero(free[self.coefficients].any(axis=0))
        basis = np.zeros((len(free), len(features) + 1))
        basis[self.coefficients[:, features], :-1] = self._whitened(features)
        basis[self.places.scales, -1] = 1
        basis[~free] = 0
        return basis[:, basis.any(axis=0)]

    def _checked(self, found: Maximum, *, pooled: bool) -> Maximum:
        """Raise unless the search converged. Only where the classes are `pooled` can features separate."""
        if found.converged:
            return found

        def separates(step: np.ndarray) -> bool:
            objective = self.objective
            unbounded = np.isinf(np.where(step > 0, objective.upper, objective.lower)[step != 0]).all()
            return pooled and self.separable and unbounded and self.sample.separates(step[: len(self.gram)])

        scales, sizes, names = self.objective.positive & found.free, 1 / self.objective.units, self.names
        spreads = np.isin(np.arange(len(sizes)), [k for group in self.mirrors for k in group])
        raise (
            explain_separation(found.result, found.basis, sizes, names, separates)
            or explain_scales(names, np.where(scales, found.values / np.where(scales, self.start, 1), 1))
            or explain_spreads(names, spreads * np.abs(found.values) * sizes)
            or explain_failure(found.result._replace(steps=found.steps), found.basis, sizes, names)
        )

    def _maximize(
        self, values: np.ndarray, movable: np.ndarray, max_steps: int, gain: float = -np.inf
    ) -> Maximum:
        tolerance = self.tolerance._replace(gain=gain / self.count)
        return self.objective.maximize(values, movable, self._basis, max_steps, tolerance)

    def pooled(self, max_steps: int) -> Maximum:
        """The best coefficients and overall scale, the same for every class, on the fewest draws."""
        found = self.objective.maximize(
            self.start, self.in_pooled, self._pooled_basis, max_steps, self.tolerance
        )
        return self._checked(found, pooled=True)

    def full(self, values: np.ndarray, max_steps: int, draws: int | None = None) -> Maximum:
        """The maximum in all that is free. A deviation or spread that ends at 0 is held there."""
        movable, steps, units = self.free.copy(), 0, self.objective.units
        while True:
            reach = _AT_ZERO * units
            if not self.setting.specification.random:
                found = self._maximize(values, movable, max_steps - steps)
            elif (found := self._simulated(values, movable, max_steps - steps, draws)).converged:
                variances = np.abs(np.diag(self.objective.covariances(found)["classical"]))
                reach = _NEAR_ZERO * np.minimum(np.sqrt(variances * self.sample.mean_weight), units)
            values, steps = found.values.copy(), steps + found.steps
            small = np.abs(values) <= reach
            vanished = [k for group in self.mirrors if small[group].all() for k in group if movable[k]]
            if not vanished:
                return self._checked(found._replace(steps=steps), pooled=len(self.coefficients) == 1)
            values[vanished], movable[vanished] = 0, False

    def _simulated(
        self, values: np.ndarray, movable: np.ndarray, max_steps: int, draws: int | None
    ) -> Maximum:
        """The draws follow every step, and more are added until they change little."""
        sample, most, steps = self.sample, draws or _MOST_SEARCH_DRAWS, 0
        settled, earlier, fewer = sample.draws > CHUNK, None, None
        while True:
            sample.adapt(values)
            before, sample.following = sample.derivatives(values), True
            if earlier is not None and fewer is not None:
                # The Hessian is a small difference of large terms where a person has many choices.
                old, new = (self.objective.bread(earlier, sums).diagonal() for sums in (fewer, before))
                settled = np.allclose(old, new, rtol=_SAME_VARIANCE, atol=0)
                settled &= sample.draws >= min(_DRAWS_PER_CANCELLATION * sample.cancellation(), most)
            found = self._maximize(values, movable, max_steps - steps, _SMALL_GAIN)
            values, steps, sample.following = found.values, steps + found.steps, False
            last = sample.draws >= most
            if found.converged and (last or (draws is None and settled and not found.steps)):
                # Only with draws at rest is the gradient exactly that of the value. Too few would let the
                # search wander to where they happen to overestimate it.
                found = self._maximize(values, movable, max_steps - steps)
                values, steps = found.values, steps + found.steps
                last |= sample.derivatives(values).value - before.value < _SMALL_GAIN * sample.mean_weight
            if last or not found.converged:
                self.settled = settled or earlier is None
                return found._replace(steps=steps)
            earlier, fewer = found, sample.derivatives(values)
            sample.draws = min(4 * sample.draws, most)

    def best_of_starts(self, pooled: np.ndarray, max_steps: int, starts: int) -> tuple[Maximum, int]:
        """The highest maximum from several random starts, and how many reached it."""
        rng, maxima, failure = np.random.default_rng(self.setting.specification.seed), [], None
        basis = self._basis(self.free)[:, : self.free[self.coefficients].sum()]
        for _ in range(starts):
            step = basis @ rng.normal(scale=_CLASS_SPREAD, size=basis.shape[1])
            try:
                maxima.append(self.full(self.objective.moved(pooled, step), max_steps))
            except FitError as error:
                failure = error
        if not maxima:
            assert failure is not None
            raise FitError(
                f"None of {starts} starts found a maximum; try fewer classes. {failure}", failure.names
            )
        heights = self.count * np.array([found.result.point.value for found in maxima])
        return self._by_size(maxima[heights.argmax()]), int(np.sum(heights > heights.max() - _SAME_MAXIMUM))

    def _by_size(self, found: Maximum) -> Maximum:
        """With the largest class first."""
        own, objective = self.places.tastes, self.objective
        by_class = np.column_stack(
            [self.coefficients, self.places.scales.reshape(len(self.coefficients), -1)]
        )
        ends = np.array([objective.lower, objective.upper])
        # Restricting one class gives the classes their meaning.
        if np.isfinite(ends[:, own]).any() or np.any(ends[:, by_class] != ends[:, by_class[:1]]):
            return found
        values, free = found.values.copy(), found.free.copy()
        table = np.pad(values[own].reshape(len(by_class) - 1, -1), ((1, 0), (0, 0)))
        order = np.argsort(-self.sample.class_shares(values[own])[:, 0], kind="stable")
        values[by_class], free[by_class] = values[by_class[order]], free[by_class[order]]
        values[own] = (table[order[1:]] - table[order[0]]).ravel()
        return found._replace(values=values, free=free, basis=self._basis(free))
