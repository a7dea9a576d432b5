"""From the average over joint samples to the worst case with the same marginals."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import pose
from .._core.argmax import best_value
from .._core.solve import bound
from .._jax.modes import standard_modes
from .._numerics.arguments import PROBABILITY, checked, require
from .._numerics.arrays import as_float, as_numbers, concrete
from ..marginals import Empirical, Marginal
from ..polytopes import Polytope


def _checked_samples(samples: ArrayLike, X: Polytope, sign: int) -> Array:
    if isinstance(samples, Marginal):
        raise ValueError("samples must be joint observations, but it is a marginal. Use mdmjax.bound.")
    rows = as_numbers(samples, "samples")
    shape = np.shape(rows)
    if shape[1:] != X.shape or not shape[0]:
        raise ValueError(
            f"samples has shape {shape}, but {X!r} needs the shape (N, {', '.join(map(str, X.shape))}), with "
            "a row for each of N >= 1 observations. For a batch, use jax.vmap."
        )
    if (known := concrete(rows)) is not None:
        mask = -sign * np.inf
        requirement = f"it must be finite, or {mask} in every row for an absent option"
        require(np.isfinite(known) | (known == mask).all(axis=0), requirement, samples=known)
    return as_float(rows)


@functools.partial(jax.jit, static_argnames="sense")
def _blend(
    samples: Array, X: Polytope, robustness: Array, eps: Array | None, sense: Literal["max", "min"]
) -> Array:
    columns = Empirical(jnp.moveaxis(samples, 0, -1))
    if eps is None:
        average, worst = best_value(samples, X, sense).mean(), bound(columns, X, sense=sense)
    else:
        average, worst = (bound(c, X, eps=eps, sense=sense).mean() for c in (samples, columns))
    # A failure's NaN or infinity stays out of the products, and so out of the derivatives.
    sound = jnp.isfinite(average + worst)
    failure = jax.lax.stop_gradient(jnp.where(sound, jnp.nan, average + worst))
    average, worst = (jnp.where(sound, value, 0) for value in (average, worst))
    valid = PROBABILITY.holds(robustness)
    share = jnp.where(valid, robustness, 0).astype(samples.dtype)
    return jnp.where(valid, jnp.where(sound, (1 - share) * average + share * worst, failure), jnp.nan)


@standard_modes
def blend(
    samples: ArrayLike,
    X: Polytope,
    robustness: ArrayLike,
    *,
    eps: ArrayLike = 0.0,
    sense: Literal["max", "min"] = "max",
) -> Float[Array, "*robustness"]:
    """`1 - robustness` times the mean of `max c.x` over the samples, plus `robustness` times their bound.

    The bound is that of each column's own empirical law. The result is the exact worst case when a share
    `robustness` of the future has those marginals and any dependence, and the rest is like the samples.
    It is differentiable in `samples` and `robustness`, and is NaN where a solve does not converge.

    Args:
        samples: joint observations of the costs, of shape `(N, *X.shape)`.
        X: the polytope.
        robustness: in [0, 1], where 0 gives the sample average and 1 gives `bound`. An array gives a result
            for each entry, from the same solves.
        eps: the smoothing of `bound`, applied to both terms.
        sense: "min" blends the mean of `min c.x` with the least mean that the marginals allow.
    """
    pose.check_polytope(X)
    samples = _checked_samples(samples, X, pose.sign_of(sense))
    return _blend(samples, X, checked("robustness", robustness, PROBABILITY), pose.smoothing(eps), sense)
