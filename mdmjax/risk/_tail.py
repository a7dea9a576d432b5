"""The worst mean of the optimum over a share of the outcomes.

On an event of that probability, a coordinate above 0 earns most from the top share of its marginal, and one
below 0 from the bottom share. So the worst tail mean is an ordinary bound, for marginals cut in that way.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import pose
from .._core.solution import Solution, Status
from .._core.solve import solve, solve_signed
from .._jax.batches import detached_unless
from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.arguments import Domain, checked
from ..marginals import Marginal
from ..marginals._contract import astype, broadcast_to, map_parameters, top_share, view
from ..polytopes import Polytope
from ..polytopes.base import describe

LEVEL = Domain(lambda level: (level >= 0) & (level < 1), "in [0, 1)")


def broadcast_with(c: Marginal, X: Polytope, **named: Array) -> tuple[Marginal, Array]:
    """`c` and one named array, both with their joint batch shape, in the type that solves them."""
    ((name, points),) = named.items()
    batch = pose.joint_batch(c=pose.batch_shape("c", c.shape, X), **{name: jnp.shape(points)})
    c = broadcast_to(astype(c, pose.working_type(c.dtype)), batch + X.shape)
    return c, jnp.broadcast_to(points, batch).astype(c.dtype)


def held_unless(valid: Array, c: Marginal) -> Marginal:
    """The same laws. An invalid one gets no derivative, since its own formulas would make that NaN."""
    return map_parameters(c, lambda leaf, trailing: detached_unless(valid[(..., *[None] * trailing)], leaf))


@standard_modes
def solve_tail(
    c: Marginal,
    X: Polytope,
    share: Array,
    *,
    eps: ArrayLike | None = None,
    warm_start: Solution | None = None,
) -> Solution:
    """The solution given the worst event of probability `share`, which broadcasts with the batch of `c`.

    Its value is `cvar` at the level `1 - share`. Call it under `jit`.
    """
    c, share = broadcast_with(c, X, share=share)
    share = jnp.broadcast_to(share.reshape(share.shape + (1,) * len(X.shape)), c.shape)
    eps = 0.0 if eps is None else eps

    valid = view(c).valid() & (share > 0) & (share <= 1)
    c, share = held_unless(valid, c), jnp.where(valid, share, 1)
    nan_if_invalid = jnp.where(valid, 0, jnp.nan).astype(c.dtype)
    if not describe(X, c.dtype).signed:
        return solve(top_share(c, share) + nan_if_invalid, X, eps=eps, warm_start=warm_start)
    signs = jnp.array([1, -1], c.dtype).reshape(2, *[1] * c.ndim)
    sides = top_share(c * signs, jnp.stack([share, share])) * signs + nan_if_invalid
    return solve_signed(sides[0], sides[1], X, eps=eps, warm_start=warm_start)


@jax.jit
@keeps_batch_sharding
def _cvar(c: Marginal, X: Polytope, share: Array, eps: ArrayLike | None) -> Array:
    found = solve_tail(c, X, share, eps=eps)
    return jnp.where(found.status == Status.NOT_CONVERGED.value, jnp.nan, found.value).astype(c.dtype)


@standard_modes
def cvar(
    c: Marginal | ArrayLike, X: Polytope, level: ArrayLike, *, eps: ArrayLike = 0.0
) -> Float[Array, "*batch"]:
    """The largest mean of the top `1 - level` of `Z = max c.x`, over all joint laws with the marginals `c`.

    Under any dependence, Z stays at or below it with probability at least `level`. It costs one solve, is
    differentiable in `c` and in `level`, and is NaN where that solve does not converge.

    Args:
        c: marginals whose shape ends in `X.shape`. Leading axes are a batch.
        X: the polytope.
        level: in [0, 1), where 0 gives `bound`. An array broadcasts with the batch.
        eps: the smoothing of `bound`. It adds at most `eps * X.max_entropy`.
    """
    return _cvar(pose.costs(c, X), X, 1 - checked("level", level, LEVEL), pose.smoothing(eps))
