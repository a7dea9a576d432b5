"""The passes over one data set that estimation needs."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy.special import softmax

from mdmjax.choice._data.data import Held
from mdmjax.choice._estimation import likelihood
from mdmjax.choice._estimation.blocks import block_size, likelihood_blocks
from mdmjax.choice._estimation.likelihood import Derivatives, possible
from mdmjax.choice._models.interface import Block, Setting
from mdmjax.choice._models.structure import Structure
from mdmjax.choice._shards import blockwise

_MOST_THREADS = 16
_WORKING_ARRAYS = 8  # of the size of the utilities, that a pass touches for each parameter
_SEPARATED = 1e-9  # what the choices may lose, beside what they win, in a direction that separates them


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


class Sample:
    """The blocks of the data, on their devices. Every process gets the same sums."""

    def __init__(self, held: Held, setting: Setting) -> None:
        assert held.chosen is not None
        self.held, self.counted = held, held.chosen.ndim == 2
        self.structure = structure = jax.device_put(Structure.of(setting, setting.alternatives))
        size = block_size(
            len(setting.alternatives) * structure.tastes.types * min(structure.ends[-1], _WORKING_ARRAYS)
        )
        pairs = list(likelihood_blocks(held, held.source.features(held.terms), setting.specification, size))
        self.cuts, self.blocks = [cut for cut, _ in pairs], [block for _, block in pairs]
        self._scores: list[np.ndarray] = []
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        self._measure(len(setting.names), len(setting.specification.membership))

    def _on_host(self) -> Iterator[Block]:
        return (jax.tree.map(np.asarray, block) for block in self.blocks)

    def _measure(self, features: int, traits: int) -> None:
        """The number of choices, the null likelihood, and the mean squares of the traits and features."""
        sums, gram = np.zeros(3 + traits), np.zeros((features, features))
        for block in self._on_host():
            choices, offered = _case_weights(block) * block.counts.sum(axis=0), block.available.sum(axis=0)
            sums += [
                choices.sum(),
                -choices @ np.log(offered),
                block.weights.sum(),
                *(block.traits**2 @ block.weights),
            ]
            with np.errstate(over="ignore", invalid="ignore"):
                gram += _gram(block, choices / offered)
        sums, gram = map(self.held.shards.total, (sums, gram))
        if sums[0] == 0:
            raise ValueError("Every case has weight 0, so there is nothing to fit.")
        self.choices, self.null_log_likelihood = float(sums[0]), float(sums[1])
        self.gram, self.traits = gram / sums[0], np.sqrt(sums[3:] / sums[2])

    def derivatives(self, parameters: np.ndarray, chunks: int) -> Derivatives:
        """The sums at these parameters. The members' scores are kept for `cluster_scores`."""
        size = len(parameters)

        def of_block(block: Block) -> tuple[Derivatives, np.ndarray]:
            with blockwise():
                found = likelihood.derivatives(
                    self.structure, parameters, block, chunks, counted=self.counted
                )
            return jax.tree.map(np.asarray, found)

        # A block is too small for XLA to split between cores. The very first goes alone, to compile.
        alone = int(not self._scores)
        results = [*map(of_block, self.blocks[:alone]), *self._threads.map(of_block, self.blocks[alone:])]
        self._scores = [scores for _, scores in results]
        sums = [np.zeros(shape) for shape in ((), size, (size, size), (size, size))]
        with np.errstate(invalid="ignore"):
            for parts, _ in results:
                sums = [total + np.asarray(part) for total, part in zip(sums, parts, strict=True)]
        value, *others = map(self.held.shards.total, sums)
        return Derivatives._make([possible(value), *others])

    def cluster_scores(self) -> np.ndarray | None:
        """The scores of the latest pass, summed for each member of the panel, if it has two or more."""
        members, panel = self.held.members, self.held.panel
        # One cluster's score is the whole gradient, which is 0: that would claim a perfect estimate.
        if members is None or panel is None or len(panel) < 2:
            return None
        sums = np.zeros((len(panel), self.structure.ends[-1]))
        for cut, scores in zip(self.cuts, self._scores, strict=True):
            np.add.at(sums, members[cut.leaders], np.asarray(scores).T[: len(cut.leaders)])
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

    def class_sizes(self, table: np.ndarray) -> np.ndarray:
        """The weighted number of members in each class, whose row of `table` is its membership's logit."""
        sizes = np.zeros(len(table))
        for block in self._on_host():
            sizes += softmax(table[:, :1] + table[:, 1:] @ block.traits, axis=0) @ block.weights
        return self.held.shards.total(sizes)
