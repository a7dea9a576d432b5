"""Draws of the optimum under a Gaussian copula."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core import pose
from .._core.argmax import best_value
from .._jax.loops import one_at_a_time
from .._jax.modes import standard_modes
from .._numerics.arguments import FINITE, Domain, checked, whole_number
from .._numerics.dense import matmul
from ..marginals import Marginal
from ..marginals._contract import astype, prepared, view
from ..polytopes import Polytope
from ._tail import held_unless

_MOST_COSTS = 200_000_000  # draws times coordinates
_MATRIX_TOLERANCE = 1e-5  # a matrix of correlations may have been rounded to float32


def least_correlation(count: int) -> float:
    """The lowest correlation that every pair of `count` variables can share."""
    return -1 / max(count - 1, 1)


def checked_correlation(name: str, given: ArrayLike, count: int) -> ArrayLike:
    least = least_correlation(count)
    common = Domain(lambda r: (r >= least) & (r <= 1), f"between {least:.3g} and 1 for {count} coordinates")
    return checked(name, given, common)


def checked_matrix(given: ArrayLike, count: int) -> ArrayLike:
    matrix = checked("correlation", given, FINITE)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation has shape {matrix.shape}, but must be a number or a {count} x {count} matrix; "
            "use jax.vmap for several."
        )
    if not isinstance(matrix, jax.core.Tracer):
        known = np.asarray(matrix, float)
        if max(np.abs(known - known.T).max(), np.abs(np.diag(known) - 1).max()) > _MATRIX_TOLERANCE:
            raise ValueError("correlation must be symmetric, with ones on its diagonal.")
        if (least := np.linalg.eigvalsh(known)[0]) < -_MATRIX_TOLERANCE * count:
            raise ValueError(f"correlation has the eigenvalue {least:.3g}, so no joint law has it.")
    return matrix


@one_at_a_time
def _root(matrix: Array) -> Array:
    """A square root that a singular matrix has too. It is NaN unless this is a matrix of correlations."""
    values, vectors = jnp.linalg.eigh(matrix)
    root = matmul(vectors * jnp.sqrt(jnp.maximum(values, 0)), vectors.T)
    variances = (root**2).sum(axis=0)
    return jnp.where(
        jnp.abs(variances - 1).max() <= 2 * _MATRIX_TOLERANCE * len(matrix),
        root / jnp.sqrt(variances),
        jnp.nan,
    )


def _correlated(normals: Float[Array, "*draws n"], correlation: Array) -> Float[Array, "*draws n"]:
    if correlation.ndim:
        return matmul(normals, _root(jax.lax.stop_gradient(correlation)))
    count, common = normals.shape[-1], normals.mean(axis=-1, keepdims=True)
    variance = 1 + (count - 1) * correlation
    variance = jnp.where(correlation >= least_correlation(count), jnp.maximum(variance, 0), jnp.nan)
    return jnp.sqrt(1 - correlation) * (normals - common) + jnp.sqrt(variance) * common


@functools.partial(jax.jit, static_argnames=("draws", "sense"))
def _simulate(
    key: PRNGKeyArray, c: Marginal, X: Polytope, correlation: Array, draws: int, sense: Literal["max", "min"]
) -> Array:
    law, batch = astype(c, pose.working_type(c.dtype)), pose.batch_shape("c", c.shape, X)
    normals = jax.random.normal(key, (draws, *batch, math.prod(X.shape)), law.dtype)
    scores = _correlated(normals, jnp.asarray(correlation, law.dtype)).reshape(draws, *c.shape)
    valid, unknown = view(law).valid(), jnp.isnan(scores)
    scores = jnp.where(unknown, 0, scores)
    costs = view(prepared(held_unless(valid, law))).quantile(ndtr(scores), ndtr(-scores))
    return best_value(jnp.where(valid & ~unknown, costs, jnp.nan), X, sense).astype(c.dtype)


@standard_modes
def simulate(
    key: PRNGKeyArray,
    c: Marginal | ArrayLike,
    X: Polytope,
    n: int,
    *,
    correlation: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
) -> Float[Array, "n *batch"]:
    """`n` draws of `Z = max c.x`, when a Gaussian copula joins the marginals. They are differentiable in `c`.

    Args:
        key: a random key. One key gives the same underlying draws at every correlation.
        c: marginals whose shape ends in `X.shape`. Leading axes are a batch.
        X: the polytope.
        n: the number of draws.
        correlation: of the copula's normal scores. One number for every pair, where 0 is independence and 1
            moves all the costs together, or a matrix over the flattened coordinates, which has no derivative.
        sense: "min" draws `min c.x` instead.
    """
    c, n, count = pose.costs(c, X), whole_number("n", n, 0), math.prod(X.shape)
    pose.sign_of(sense)
    if n * math.prod(c.shape) > _MOST_COSTS:
        raise ValueError(
            f"n = {n:,} draws of {math.prod(c.shape):,} costs are more than {_MOST_COSTS:,} numbers; "
            "draw them in parts, with different keys."
        )
    matrix = np.ndim(correlation) > 0
    correlation = (
        checked_matrix(correlation, count)
        if matrix
        else checked_correlation("correlation", correlation, count)
    )
    return _simulate(key, c, X, correlation, n, sense)
