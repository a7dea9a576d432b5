"""The questions that every polytope answers."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._solvers.interior.decomposition import draw_from_program
from .._solvers.interior.general import solve_program
from .._solvers.problem import Optimum, Problem
from ..marginals import Marginal
from .encoding.program import Program


class Polytope(eqx.Module):
    """A finite set X of decisions. To define your own, use `Encoded`."""

    # Equinox would wrap each bound method in a module, which `jax.jit` cannot hash.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def levels(self) -> Any:
        """The values that each coordinate takes, ascending, of shape `shape + (L,)`; short rows repeat."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The trailing shape of the costs."""

    @property
    @abc.abstractmethod
    def max_entropy(self) -> Any:
        """An upper bound on the smoothing entropy H, so that `Z* <= Z_eps <= Z* + eps * max_entropy`."""

    @abc.abstractmethod
    def _program(self) -> Program:
        """The encoding, ready for the general solver."""

    def _level_table(self) -> Array:
        """`levels`, with the coordinates on one axis."""
        levels = jnp.asarray(self.levels)
        return levels.reshape(-1, levels.shape[-1])

    def _solve(self, problem: Problem) -> Optimum:
        """A polytope with a faster method of its own overrides this."""
        return solve_program(self._program(), self._level_table(), problem)

    def _draw(self, key: PRNGKeyArray, optimum: Optimum, count: int) -> Int[Array, "count n"]:
        """Random points of X, as indices into the levels, with the persistence of one problem's `optimum`."""
        return draw_from_program(key, self._program(), optimum.state[0], count, len(optimum.masses))

    def _unbounded(self, law: Marginal, masked: Bool[Array, "batch n"]) -> Bool[Array, " batch"]:
        return jnp.zeros(len(masked), bool)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


class Prebuilt(Polytope):
    """A polytope whose constructor builds its levels and its program, as leaves."""

    _levels: Any
    _built: Program
    _max_entropy: Any

    @property
    def levels(self) -> Any:
        return self._levels

    @property
    def shape(self) -> tuple[int, ...]:
        return self._levels.shape[:-1]

    @property
    def max_entropy(self) -> Any:
        return self._max_entropy

    def _program(self) -> Program:
        return self._built


def binary_levels(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.array([0.0, 1.0]), (*shape, 2))


def padded_levels(rows: list[np.ndarray]) -> np.ndarray:
    """Ascending rows as one table of at least two columns."""
    width = max(2, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), mode="edge") for row in rows], float)


def entropy_bound(count: int, total: float) -> float:
    """The most that `-sum(y log y)` can be for `count` non-negative numbers that sum to at most `total`."""
    total = min(total, count / np.e)
    return float(total * np.log(count / total)) if total > 0 else 0.0
