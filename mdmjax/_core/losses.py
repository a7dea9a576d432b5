"""Losses for learning the costs."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.promotion import standard_promotion
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes import Polytope
from . import pose
from .solve import bound


@standard_promotion
def fenchel_young_loss(
    c: Marginal | ArrayLike, X: Polytope, x_observed: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The bound minus the mean payoff of the observed decision: a convex loss for learning the costs.

    Its gradient in a shift of `c` is `solve(c, X).x - x_observed`.
    """
    c, observed = pose.costs(c, X), pose.finite_numbers("x_observed", x_observed)
    pose.joint_batch(
        c=pose.batch_shape("c", c.shape, X),
        x_observed=pose.batch_shape("x_observed", observed.shape, X),
    )
    # A masked option that was not chosen pays nothing, rather than 0 times infinity.
    payoffs = jnp.where(view(c).masked() & (observed == 0), 0, c.mean()) * observed.astype(c.dtype)
    return bound(c, X, eps=eps) - payoffs.sum(axis=tuple(range(-len(X.shape), 0)))
