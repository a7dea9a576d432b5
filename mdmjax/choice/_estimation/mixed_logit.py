"""What `Likelihood` computes, in closed form for the mixed logit.

It is in NumPy because compiling would take longer than most whole fits, and it lays the cases out by member,
so that the work is in matrix products. Axes: members m, rivals j of the chosen alternative, a member's cases
t, features k, random dimensions d, parameters p and draws r.
"""

import numpy as np
from scipy import special

from mdmjax.choice._estimation.likelihood import Likelihood
from mdmjax.choice._models.interface import Block, Draws, Setting
from mdmjax.choice._models.random import Random, variate
from mdmjax.choice._models.structure import Structure
from mdmjax.marginals._contract import view

_LARGEST_EXPONENT = 600.0
_STEP = 1e-5  # of a central difference that only guides the draws


def logit_scale(setting: Setting) -> float | None:
    """The noise's scale, if the model is a mixed logit and nothing more."""
    specification, noise = setting.specification, setting.noise
    extras = specification.nests, specification.learn_scales, specification.scale_by, specification.free_scale
    if not specification.random or any(extras) or noise.shape not in [(), (1,)]:
        return None
    exponential = view(noise).exponential()
    return None if exponential is None else np.asarray(exponential[1]).item()


class MixedLogit(Likelihood):
    """One block of single choices, without padding."""

    def __init__(self, tastes: Random, block: Block, scale: float) -> None:
        super().__init__(block, counted=False)
        self.laws = tastes.laws
        self.varied, (self.rows, self.columns) = (
            np.asarray(tastes.marks).argmax(axis=1),
            np.transpose(tastes.entries),
        )
        self.lognormal = [d for d, law in enumerate(self.laws) if law == "lognormal"]
        self.owners = np.r_[
            : len(block.column), self.varied[self.rows]
        ]  # the coefficient that each parameter moves
        members = np.arange(len(block.weights)) if block.members is None else block.members
        lengths, chosen = np.bincount(members), block.counts.argmax(axis=0)
        turns = np.arange(lengths.max())
        cases = ((np.cumsum(lengths) - lengths)[:, None] + turns % lengths[:, None])[:, None]
        rivals = np.arange(len(block.counts) - 1)[:, None]
        rivals = rivals + (rivals >= chosen[cases])
        offered = block.available[rivals, cases] & (turns < lengths[:, None, None])
        self.masks = None if offered.all() else np.where(offered, 0, -np.inf)[..., None]
        features = np.asarray(block.values[block.column] * block.applies[:, :, None] / scale)
        differences = features[:, rivals, cases] - features[:, chosen[cases], cases]
        self.shape = rivals.shape
        self.differences = differences.reshape(*differences.shape[:2], -1).swapaxes(0, 1).copy()  # m x k x jt

    def _variates(self, normals: np.ndarray) -> np.ndarray:
        if {"normal", "lognormal"} >= set(self.laws):
            return normals
        return np.stack(
            [variate(law, normals[:, d], special.erfc, np) for d, law in enumerate(self.laws)], axis=1
        )

    def _coefficients(self, parameters: np.ndarray, variates: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficients, their slopes in their centres and in their spreads, and the factor."""
        centres, factor = parameters[: self.differences.shape[1]], np.zeros((len(self.laws),) * 2)
        factor[self.rows, self.columns] = parameters[len(centres) :]
        spreads, skewed = factor @ variates, self.varied[self.lognormal]
        in_centres = np.ones((len(variates), len(centres), variates.shape[2]))
        in_centres[:, skewed], spreads[:, self.lognormal] = np.exp(spreads[:, self.lognormal]), 0
        coefficients, in_spreads = centres[:, None] * in_centres, np.ones_like(spreads)
        coefficients[:, self.varied] += spreads
        in_spreads[:, self.lognormal] = coefficients[:, skewed]
        return coefficients, in_centres, in_spreads, factor

    def _choices(self, coefficients: np.ndarray, price: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods, m x r, and the rivals' probabilities, m x j x t x r."""
        if price is not None:
            coefficients = -coefficients[:, price, None] * _in_money(coefficients, price)
        odds = (self.differences.mT @ coefficients).reshape(*self.shape, coefficients.shape[2])
        if self.masks is not None:
            odds += self.masks
        top = np.zeros((1, 1, 1, 1))
        if not odds.max(initial=0) < _LARGEST_EXPONENT:
            odds -= (top := odds.max(axis=1, keepdims=True, initial=0))
        totals = np.exp(odds, out=odds).sum(axis=1, keepdims=True) + np.exp(-top)
        odds *= 1 / totals
        return -np.sum(np.log(totals) + top, axis=(1, 2)), odds

    def _gradient(
        self, chances: np.ndarray, coefficients: np.ndarray, price: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """In the marginal utilities, and in the coefficients. They differ in willingness-to-pay space."""
        plain = -(self.differences @ chances.reshape(len(chances), -1, chances.shape[3]))
        if price is None:
            return plain, plain
        own = -coefficients[:, price, None] * plain
        own[:, price] = -np.sum(plain * _in_money(coefficients, price), axis=1)
        return plain, own

    def joint_logs(
        self, structure: Structure, parameters: np.ndarray, draws: Draws, *, slopes: bool = False
    ) -> tuple:
        normals, price = np.asarray(draws.normals).transpose(2, 0, 1), _price(structure)
        coefficients, _, in_spreads, factor = self._coefficients(parameters, self._variates(normals))
        logs, chances = self._choices(coefficients, price)
        joint = (logs.T + draws.log_weights)[:, None]
        if not slopes:
            return joint, None
        gradient = factor.T @ (self._gradient(chances, coefficients, price)[1][:, self.varied] * in_spreads)
        gradient *= (self._variates(normals + _STEP) - self._variates(normals - _STEP)) / (2 * _STEP)
        return joint, gradient.transpose(1, 2, 0)

    def derivatives(
        self, structure: Structure, parameters: np.ndarray, draws: Draws, whole: np.ndarray
    ) -> tuple:
        variates, price = self._variates(np.asarray(draws.normals).transpose(2, 0, 1)), _price(structure)
        coefficients, in_centres, in_spreads, _ = self._coefficients(parameters, variates)
        logs, chances = self._choices(coefficients, price)
        plain, gradient = self._gradient(chances, coefficients, price)
        posterior = np.exp(logs + draws.log_weights.T - whole.T)
        weights, features, owners = posterior * self.block.weights[:, None], in_centres.shape[1], self.owners
        # Each parameter's slope of its own coefficient, p x m x r.
        slopes = np.concatenate(
            [in_centres, in_spreads[:, self.rows] * variates[:, self.columns]], axis=1
        ).swapaxes(0, 1)
        scores = slopes * gradient.swapaxes(0, 1)[owners]
        second = _products(scores * weights, scores)

        for d in self.lognormal:
            k, own = self.varied[d], features + np.flatnonzero(self.rows == d)
            moves = variates[:, self.columns[own - features]].swapaxes(0, 1) * weights
            second[np.ix_(own, own)] += _products(moves, scores[own])
            second[k, own] = second[own, k] = second[k, own] + _products(moves, scores[k, None])[:, 0]

        # Each parameter's slope of the rivals' utilities, times the root of the draw's weight.
        rooted = slopes * np.sqrt(weights)
        columns = self.differences.swapaxes(0, 1)[owners][..., None]
        if price is None:
            moves = columns * rooted[:, :, None]
        else:
            moves, priced = columns * (-coefficients[:, price] * rooted)[:, :, None], owners == price
            moves[priced] = (
                -(self.differences.mT @ _in_money(coefficients, price)) * rooted[priced][:, :, None]
            )
            cross = _products(rooted[priced], (rooted * plain.swapaxes(0, 1)[owners])[~priced])
            second[np.ix_(priced, ~priced)] -= cross
            second[np.ix_(~priced, priced)] -= cross.T
        moves, roots = moves.reshape(len(owners), *chances.shape), np.sqrt(chances)
        moves *= roots
        means = np.einsum("pmjtr,mjtr->pmtr", moves, roots)
        second += _products(means, means) - _products(moves, moves)
        return whole, second, np.einsum("pmr,mr->pm", scores, posterior)[:, None]


def _price(structure: Structure) -> int | None:
    return None if structure.price is None or not structure.price.any() else int(structure.price.argmax())


def _in_money(coefficients: np.ndarray, price: int) -> np.ndarray:
    return np.where(np.arange(coefficients.shape[1])[:, None] == price, -1, coefficients)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
