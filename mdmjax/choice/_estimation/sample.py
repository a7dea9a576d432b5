"""The passes over one data set that estimation needs."""

import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from mdmjax._jax.modes import standard_modes
from mdmjax.choice._data.data import Held
from mdmjax.choice._estimation.blocks import block_size
from mdmjax.choice._estimation.likelihood import possible
from mdmjax.choice._estimation.simulation import Integral, integrals
from mdmjax.choice._models.classes import class_sizes
from mdmjax.choice._models.interface import Block, Setting
from mdmjax.choice._models.random import CHUNK
from mdmjax.choice._models.structure import Structure
from mdmjax.choice._shards import blockwise
from mdmjax.choice._storage.noise import describe
from mdmjax.marginals import MASK, Marginal
from mdmjax.marginals._contract import view

_MOST_THREADS = 16
_SEPARATED = 1e-9  # what the choices may lose, beside what they win, in a direction that separates them
_ACCURATE = 0.3  # a standard error of the log-likelihood that leaves it within 1, with weights of mean 1
_MOST_DRAWS = 2**15
Answer = TypeVar("Answer")


class Derivatives(NamedTuple):
    """The log-likelihood, and the sum over outcomes of the outer product of their weighted scores."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    score_products: np.ndarray


def _gram(block: Block, weights: np.ndarray) -> np.ndarray:
    """The weighted products of the features' differences from those of one available alternative."""
    values, available = np.asarray(block.values), np.asarray(block.available)
    gram, size = np.zeros((len(block.column),) * 2), block_size(block.applies.size)
    for start in range(0, len(weights), size):
        cases = slice(start, start + size)
        features = values[:, :, cases][block.column] * np.asarray(block.applies)[:, :, None]
        features -= np.take_along_axis(features, available[:, cases].argmax(axis=0)[None, None], axis=1)
        rooted = (features * (available[:, cases] * np.sqrt(weights[cases]))).reshape(len(gram), -1)
        gram += rooted @ rooted.T
    return gram


def _case_weights(block: Block) -> np.ndarray:
    return np.asarray(block.weights if block.members is None else block.weights[block.members])


def _width(noise: Marginal) -> float:
    """The typical width of the noise's continuous part, which is the unit of utility."""
    usable, width = map(np.asarray, _quartile_range(noise))
    if not usable:
        raise ValueError(f"noise is {describe(noise)}; it must be valid and finite. To mask, use available.")
    if not width > 0:
        raise ValueError(
            f"noise is {describe(noise)}, which has no continuous part, so the likelihood is a step "
            "function. Use a continuous family with a positive scale."
        )
    return float(width)


@jax.jit
@standard_modes
def _quartile_range(noise: Marginal) -> tuple[Array, Array]:
    p = np.array([[0.25], [0.75]])
    low, high = view(noise).diffuse_quantile(p, 1 - p)[0]
    usable = (view(noise).valid() & (abs(noise.mean()) < -MASK)).all()
    return usable, ((high - low) * view(noise).diffuse_mass()).mean()


class Sample:
    """The blocks of the data, on their devices. Every process gets the same sums."""

    def __init__(self, held: Held, setting: Setting, report: Callable[[float], object]) -> None:
        self.held, self.report, self.noise_width = held, report, _width(setting.noise)
        self.structure = Structure.of(setting, setting.alternatives)
        features = held.source.features(held.terms)
        self.integrals = list(integrals(held, features, self.structure, setting))
        self.draws = CHUNK  # for each member, in `derivatives`
        self.following = False  # whether each pass first adapts the draws
        self._latest: tuple[bytes, Derivatives, list[np.ndarray]] | None = None
        self._compiled: set[object] = set()
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        self._measure(len(setting.names), len(setting.specification.membership))

    def _on_host(self) -> Iterator[Block]:
        return (jax.tree.map(np.asarray, integral.block) for integral in self.integrals)

    def _measure(self, features: int, traits: int) -> None:
        """The numbers of choices and people, the null likelihood, and moments of the traits and features."""
        held, total = self.held, self.held.shards.total
        sums, gram, contrasts = np.zeros(4 + traits), np.zeros((features, features)), np.zeros(features)
        for block in self._on_host():
            weights, offered = _case_weights(block), block.available.sum(axis=0)
            choices = weights * block.counts.sum(axis=0)
            sums += [
                choices.sum(),
                -choices @ np.log(offered),
                block.counts.sum(),
                block.weights.sum(),
                *(block.traits**2 @ block.weights),
            ]
            with np.errstate(over="ignore", invalid="ignore"):
                gram += _gram(block, choices / offered)
                surplus = weights * block.counts - block.available * choices / offered
                contrasts += np.sum(
                    np.sum(block.values * surplus, axis=2)[block.column] * block.applies, axis=1
                )
        sums, gram, self.contrasts = map(total, (sums, gram, contrasts))
        if sums[0] == 0:
            raise ValueError("Every case has weight 0, so there is nothing to fit.")
        self.choices, self.null_log_likelihood, self.mean_weight = map(float, (*sums[:2], sums[0] / sums[2]))
        self.gram, self.traits = gram / sums[0], np.sqrt(sums[4:] / sums[3])
        self.weighted, self.people = bool(total(np.array(np.sum(~np.isin(held.weights, (0, 1)))))), None
        if held.members is not None and held.panel is not None:
            self.people = int(
                np.count_nonzero(total(np.bincount(held.members, held.weights, len(held.panel))))
            )

    def _each(self, function: Callable[[Integral], Answer]) -> list[Answer]:
        def run(integral: Integral) -> Answer:
            with blockwise():
                return function(integral)

        # A block is too small for XLA to split between cores. A function's very first goes alone, to compile.
        alone = int(function.__code__ not in self._compiled)
        self._compiled.add(function.__code__)
        return [*map(run, self.integrals[:alone]), *self._threads.map(run, self.integrals[alone:])]

    @contextmanager
    def in_preference_space(self) -> Iterator[None]:
        """For a while, a model in willingness-to-pay space has plain coefficients. That compiles nothing."""
        plain = eqx.tree_at(lambda structure: structure.price, self.structure, replace_fn=np.zeros_like)
        for integral in self.integrals:
            integral.structure = plain
        yield
        for integral in self.integrals:
            integral.structure = self.structure
        self._latest = None

    def adapt(self, parameters: np.ndarray) -> None:
        self._latest = None
        self._each(lambda integral: integral.adapt(parameters))

    def cancellation(self) -> float:
        """How much the Hessian magnifies each member's relative error in the posterior's moments."""
        parts = ((np.sum((own.weights * own.precisions) ** 2), own.weights.sum()) for own in self.integrals)
        squares, total = self.held.shards.total(np.reshape(list(parts), (-1, 2)).sum(axis=0))
        return float(np.sqrt(squares) / total)

    def derivatives(self, parameters: np.ndarray) -> Derivatives:
        """The sums at these parameters. The members' scores are kept for `cluster_scores`."""
        if self._latest is None or self._latest[0] != parameters.tobytes():
            if self.following:
                self.adapt(parameters)
            results = self._each(lambda integral: integral.derivatives(parameters, self.draws))
            sums = [np.zeros((len(parameters),) * axes) for axes in (0, 1, 2, 2)]
            with np.errstate(invalid="ignore"):
                for parts, _ in results:
                    sums = [total + part for total, part in zip(sums, parts, strict=True)]
            value, *others = map(self.held.shards.total, sums)
            self._latest = (
                parameters.tobytes(),
                Derivatives(possible(value), *others),
                [own for _, own in results],
            )
            self.report(float(self._latest[1].value))
        return self._latest[1]

    def log_likelihood(self, parameters: np.ndarray, draws: int | None) -> tuple[float, float, int]:
        """Its value, its simulation error, and the draws. If None, they double until the error is small."""
        self._each(lambda integral: integral.adapt(parameters, afresh=True))
        count, done, halves = draws or self.draws, 0, dict.fromkeys(self.integrals, np.array(-np.inf))

        def extended(integral: Integral) -> tuple[float, float]:
            earlier = halves[integral] - np.log(2)
            halves[integral] = np.logaddexp(earlier, integral.halves(parameters, count, done))
            values, errors = integral.by_member(halves[integral])
            return values.sum(), errors @ errors

        while True:
            value, variance = self.held.shards.total(np.reshape(self._each(extended), (-1, 2)).sum(axis=0))
            if (
                (error := float(np.sqrt(variance))) <= _ACCURATE * self.mean_weight
                or draws
                or count >= _MOST_DRAWS
            ):
                break
            count, done = 2 * count, count
        if error > self.mean_weight:
            warnings.warn(
                f"With {count:,} draws the log-likelihood has a simulation error of {error:.2g}. "
                + (
                    "Leave draws out, and fit chooses their number." if draws else "Ask for more with draws=."
                ),
                stacklevel=4,
            )
        return float(possible(value)), error, count

    def cluster_scores(self) -> np.ndarray | None:
        """The scores of the latest pass, summed for each member of the panel, if it has two or more."""
        members, panel = self.held.members, self.held.panel
        # One cluster's score is the whole gradient, which is 0: that would claim a perfect estimate.
        if members is None or panel is None or len(panel) < 2:
            return None
        sums = np.zeros((len(panel), self.structure.ends[-1]))
        for integral, scores in zip(self.integrals, self._latest[2] if self._latest else (), strict=True):
            np.add.at(sums, members[integral.span.leaders], scores.T[: len(integral.span.leaders)])
        return self.held.shards.total(sums)

    def separates(self, coefficients: np.ndarray) -> bool:
        """Whether no choice loses, and some gain, as the coefficients move for ever in this direction."""
        sums = np.zeros(2)
        for block in self._on_host():
            table = np.zeros(block.values.shape[:2])
            np.add.at(table, block.column, coefficients[:, None] * block.applies)
            utilities, chosen = np.einsum("cj,cjn->jn", table, block.values), block.counts > 0
            best = np.max(utilities, axis=0, where=block.available, initial=-np.inf)
            worst = np.min(utilities, axis=0, where=block.available, initial=np.inf)
            sums += np.sum(utilities - worst, where=chosen), np.sum(best - utilities, where=chosen)
        wins, losses = self.held.shards.total(sums)
        return bool(losses < _SEPARATED * wins)

    def class_shares(self, membership: np.ndarray) -> np.ndarray:
        """For each class, its share of the members, and then that share's gradient in `membership`."""
        sizes = class_sizes(membership, np.zeros((len(self.traits), 0)), np.zeros(0))
        for block in self._on_host():
            sizes += class_sizes(membership, np.asarray(block.traits), np.asarray(block.weights))
        sizes = self.held.shards.total(sizes)
        return sizes / sizes[:, 0].sum()
