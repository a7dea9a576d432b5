"""Each member's likelihood as a sum over classes, or as an integral over random coefficients.

The integral is by adaptive importance sampling: a member's Sobol points are moved to the mean of its own
posterior, and scaled by its covariance. Their marginals are logistic, whose tails are heavier than any
posterior's, so the importance weights are bounded. The points come in two halves with independent digital
shifts, and the difference of the halves estimates the simulation error.
"""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, softmax

from mdmjax.choice._data.data import Held
from mdmjax.choice._data.design import Features
from mdmjax.choice._estimation.blocks import Span, block_size, build, padded, spans_by_case, spans_by_member
from mdmjax.choice._estimation.likelihood import Likelihood
from mdmjax.choice._estimation.mixed_logit import MixedLogit, logit_scale
from mdmjax.choice._models.interface import Draws, Setting, Specification
from mdmjax.choice._models.random import CHUNK, population_points, sobol
from mdmjax.choice._models.structure import Structure

_FIRST_ADAPTATIONS, _LATER_ADAPTATIONS = 4, 2  # from the population's law, and from the last posterior
_LOGISTIC_SCALE = 0.64  # in posterior deviations: a little wider than suits a normal one, for skewed ones
_LEAST_PRECISION = 0.7  # the population's is 1, and only a likelihood that is not log-concave lowers it
_DRAWS_PER_MOMENT = 4  # effective draws at which a sample moment is trusted as much as the regression
_WORKING_ARRAYS = 8  # of the size of the utilities, that a pass touches for each parameter
_BITS = 32


@functools.lru_cache(16)
def _digits(dimensions: int, bits: int) -> np.ndarray:
    return ((sobol(dimensions, 2**bits) - 0.5 ** (bits + 1)) * 2**_BITS).astype(np.uint32)


class Integral:
    """One block. `draws` is the number for each member; it means nothing without random coefficients."""

    def __init__(
        self,
        structure: Structure,
        specification: Specification,
        span: Span,
        likelihood: Likelihood,
        bits: np.ndarray,
    ) -> None:
        """`bits` holds 64 random bits for each member and dimension, four times over."""
        self.structure, self.specification, self.span, self._bits = structure, specification, span, bits
        self.likelihood, self.block, self.counted = likelihood, likelihood.block, likelihood.counted
        self.weights = np.asarray(self.block.weights)
        self.frequencies = np.asarray(self.block.counts) if self.counted else np.ones((1, len(self.weights)))
        self._reset()

    def _reset(self) -> None:
        """Draw from the population's law."""
        _, members, dimensions = self._bits.shape
        self._centre, self._log_volume = np.zeros((members, dimensions, 1)), np.zeros(members)
        self.precisions = np.ones(members)  # of each posterior, in its narrowest direction
        self._root = np.broadcast_to(np.eye(dimensions), (members, dimensions, dimensions))

    def chunks(self, draws: int, start: int = 0, *, adapting: bool = False) -> Iterator[Draws | None]:
        """Draws `start` to `draws`. Those for `adapting` are independent of the rest, to avoid a bias."""
        dimensions, half = self._bits.shape[2], CHUNK // 2
        if not dimensions:
            yield None
            return
        if not self.specification.posterior_draws:
            shifts = (self._bits[0].T[:, None] >> np.uint64(11)) / 2**53
            for points, log_weights in zip(*population_points(self.specification), strict=True):
                yield Draws(ndtri(np.maximum((points + shifts) % 1, np.finfo(float).eps)), log_weights)
            return
        digits = _digits(dimensions, (draws // 2 - 1).bit_length())
        shifts = (self._bits[2 * adapting :][:2] >> np.uint64(64 - _BITS)).astype(np.uint32)
        offset = self._log_volume + dimensions * math.log(_LOGISTIC_SCALE / math.sqrt(2 * math.pi))
        for first in range(start // 2, draws // 2, half):
            levels = np.concatenate(digits[:, first : first + half] ^ shifts[..., None], axis=-1)
            levels = (levels + 0.5) / 2**_BITS
            below, above = np.log(levels), np.log(1 - levels)
            normals = self._centre + self._root @ (_LOGISTIC_SCALE * (below - above))
            log_weights = offset - math.log(draws) - np.sum(normals**2 / 2 + below + above, axis=1).T
            yield Draws(normals.transpose(1, 2, 0), log_weights)

    def joint_logs(self, parameters: np.ndarray, draws: Draws | None, *, slopes: bool = False) -> tuple:
        with np.errstate(all="ignore"):
            return self.likelihood.joint_logs(self.structure, parameters, draws, slopes=slopes)

    def adapt(self, parameters: np.ndarray, *, afresh: bool = False) -> None:
        """Move the draws to each member's posterior.

        A normal law's log-density has a linear gradient, so regressing the gradient on the draws gives its
        precision and mean: exactly for a normal posterior, and by Stein's identity on average for any other.
        """
        dimensions = self._bits.shape[2]
        if self.counted or not self.specification.posterior_draws:
            return
        if afresh:
            self._reset()
        for _ in range(_LATER_ADAPTATIONS if self._centre.any() else _FIRST_ADAPTATIONS):
            chunks = list(self.chunks(CHUNK * max(math.ceil(8 * dimensions / CHUNK), 2), adapting=True))
            found = (
                (chunk.normals, *self.joint_logs(parameters, chunk, slopes=True)) for chunk in chunks if chunk
            )
            normals, logs, slopes = zip(*found, strict=True)
            points, slopes = (np.concatenate(parts, axis=1).transpose(2, 0, 1) for parts in (normals, slopes))
            slopes, joint = np.nan_to_num(slopes, posinf=0, neginf=0) - points, np.concatenate(logs).T
            # Truncated weights keep a quarter of the draws in the regression, however far off they start.
            weights = np.exp(np.minimum(joint - np.quantile(joint, 0.75, axis=2, keepdims=True), 0))
            weights /= weights.sum(axis=2, keepdims=True)
            mean, slope = (np.sum(weights * part, axis=2, keepdims=True) for part in (points, slopes))
            weighted = weights * (points - mean)
            precision = -np.linalg.solve(weighted @ points.mT, weighted @ slopes.mT)
            precisions, axes = np.linalg.eigh((precision + precision.mT) / 2)
            covariance = axes / np.maximum(precisions, _LEAST_PRECISION)[:, None] @ axes.mT
            step = covariance @ slope
            centre = mean + step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
            # The regression misleads where the posterior has a cliff. The draws' own moments do not, but they
            # need many effective draws for each number that they estimate.
            weights = softmax(joint, axis=2)
            trust = 1 / (1 + _DRAWS_PER_MOMENT * dimensions * (dimensions + 3) / 2 * (weights @ weights.mT))
            mean = points @ weights.mT
            covariance += trust * (weights * (points - mean) @ points.mT - covariance)
            self._centre = centre + trust * (mean - centre)
            variances, axes = np.linalg.eigh(covariance)
            widths = np.sqrt(np.maximum(variances, np.finfo(float).eps))
            self.precisions = widths.min(axis=1) ** -2
            self._root, self._log_volume = axes * widths[:, None] @ axes.mT, np.log(widths).sum(axis=1)

    def halves(self, parameters: np.ndarray, draws: int, start: int = 0) -> Float[np.ndarray, "2 u m"]:
        """The logarithm of what each half of the draws adds to each outcome's likelihood."""
        sums = np.full((2, *self.frequencies.shape), -np.inf)
        for chunk in self.chunks(draws, start):
            for total, joint in zip(
                sums, np.array_split(self.joint_logs(parameters, chunk)[0], 2), strict=True
            ):
                top = joint.max(axis=0, initial=np.finfo(float).min)
                with np.errstate(all="ignore"):
                    total[:] = np.logaddexp(total, top + np.log(np.exp(joint - top).sum(axis=0)))
        return sums

    def by_member(self, halves: np.ndarray) -> Float[np.ndarray, "2 m"]:
        """Each member's weighted log-likelihood, and half the difference of its two halves' estimates."""
        with np.errstate(invalid="ignore"):
            terms = np.logaddexp(*halves), np.tanh((halves[0] - halves[1]) / 2)
        return np.sum(self.frequencies * np.array(terms), axis=1) * self.weights

    def derivatives(self, parameters: np.ndarray, draws: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The log-likelihood, its gradient, Hessian and scores' outer product; and each member's score."""
        logs = np.logaddexp(*self.halves(parameters, draws)) if self._bits.shape[2] else None
        second = scores = np.zeros(())
        with np.errstate(all="ignore"):
            for chunk in self.chunks(draws):
                whole, *terms = self.likelihood.derivatives(self.structure, parameters, chunk, logs)
                second, scores = second + terms[0], scores + terms[1]
            weights = self.frequencies * self.weights
            weighted = scores * weights
            # Weights are sampling weights, and are squared. Counts are of independent choices, and are not.
            products = [
                np.tensordot(part, scores, ((1, 2),) * 2) for part in (weighted, weighted * self.weights)
            ]
            sums = np.vdot(weights, whole), weighted.sum(axis=(1, 2)), second - products[0], products[1]
            return sums, weighted.sum(axis=1)


def integrals(
    held: Held, features: Features, structure: Structure, setting: Setting, *, weighted: bool = True
) -> Iterator[Integral]:
    """The blocks of the cases that count, each on the device that holds its cases."""
    specification, shards = setting.specification, held.shards
    traits = held.source.traits(specification.membership)
    rows = np.flatnonzero(held.weights > 0 if weighted else shards.counted)
    types = CHUNK if specification.posterior_draws else structure.tastes.types
    size = block_size(len(held.source.alternatives) * types * min(structure.ends[-1], _WORKING_ARRAYS))
    if specification.by_panel and held.members is not None and held.panel is not None:
        spans, owners, count = spans_by_member(held, rows, size, traits), held.members, len(held.panel)
    else:
        spans, owners, count = spans_by_case(held, rows, size), shards.rows, shards.size
    # NumPy promises never to change this raw stream.
    shape = 4, count, len(specification.random)
    bits = np.random.PCG64(specification.seed).random_raw(math.prod(shape)).reshape(shape)
    counted = held.chosen is not None and held.chosen.ndim == 2
    scale = None if counted else logit_scale(setting)
    for span in spans if scale is None else map(Span.unpadded, spans):
        block = build(held, features, traits, span, centred=True)
        if scale is None:
            likelihood = Likelihood(
                jax.device_put(block, shards.devices[shards.homes[span.rows[0]]]), counted=counted
            )
        else:
            likelihood = MixedLogit(structure.tastes, block, scale)  # type: ignore[arg-type]
        yield Integral(
            structure, specification, span, likelihood, bits[:, owners[padded(span.leaders, span.capacity)]]
        )
