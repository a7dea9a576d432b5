"""A polytope given by its points. The encoding is the law over them."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from .._numerics.arguments import reals
from .._numerics.arrays import Numbers
from .._numerics.dense import matmul
from .._numerics.frozen import frozen
from .base import Prebuilt, Structure
from .encoding.presolve import Affine, Encoding, build_program, check_size, padded_levels

MAX_ENTRIES = 30_000_000


class Vertices(Prebuilt):
    """The rows of an m x n array of reals. The entropy is Shannon's, over the distinct rows."""

    _ranks: np.ndarray = eqx.field(converter=frozen)  # each point's index into each coordinate's levels

    def __init__(self, points: Numbers):
        points = reals("points", points, 2)
        if not points.size:
            raise ValueError(
                f"points has shape {points.shape}, but X needs at least one point and coordinate."
            )
        points = np.unique(points + 0.0, axis=0)
        columns = [np.unique(column, return_inverse=True) for column in points.T]
        check_size(len(points) * sum(len(c[0]) for c in columns), "pairs of a point and a level", MAX_ENTRIES)
        levels = padded_levels([column[0] for column in columns])
        self._ranks = np.stack([column[1] for column in columns], axis=1).astype(np.int32)
        above_lowest = np.arange(1, levels.shape[1])[:, None]
        reached = sp.vstack([sp.csr_array(ranks >= above_lowest) for ranks in self._ranks.T])
        count = len(points)
        total = Affine.of(np.ones((1, count)), -1.0)
        build = functools.partial(build_program, np.full(count, 1 / count), equalities=total)
        self._encoding = Encoding(levels, Affine.of(reached), build, np.log(count), real=True)

    def _structure(self, dtype: DTypeLike) -> Structure:
        return dataclasses.replace(super()._structure(dtype), sampler=self._draw, argmax=self._best)

    def _best(self, costs: Array) -> Array:
        points = jnp.take_along_axis(self._encoding.levels.T, self._ranks, axis=0)
        masked = costs == -jnp.inf
        barred = matmul((points != 0).astype(costs.dtype), masked.astype(costs.dtype)) > 0
        scores = jnp.where(barred, -jnp.inf, matmul(points, jnp.where(masked, 0, costs)))
        return points[jnp.argmax(scores, axis=0)].T

    def _draw(self, key: PRNGKeyArray, masses: Array, variables: Array | None, count: int) -> Array:
        assert variables is not None
        weights = self._encoding.program.encoded_point(variables)
        return jnp.asarray(self._ranks)[jax.random.choice(key, len(weights), (count,), p=weights)]
