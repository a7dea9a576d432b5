"""Draws from a joint law that attains the bound (Corollaries 1 to 3)."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._numerics.arguments import whole_number
from .._numerics.promotion import standard_promotion
from .._numerics.sharding import keeps_batch_sharding
from .._solvers.problem import Optimum
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes import Polytope
from . import inputs as _inputs
from .solution import Status, raise_for_status
from .solve import solve_flat, status_of


@functools.partial(jax.jit, static_argnums=(3, 4))
@keeps_batch_sharding
def _sample(
    key: PRNGKeyArray, c: Marginal, X: Polytope, count: int, sign: int
) -> tuple[Array, Array, Array, Array]:
    flat = jax.lax.stop_gradient(_inputs.flattened(c if sign > 0 else -c, X))
    optima, fault = solve_flat(flat, X, None)
    status = status_of(optima, fault)
    levels = X._level_table().astype(flat.dtype)
    coordinates, rounding = jnp.arange(len(levels)), jnp.finfo(flat.dtype).eps

    def draw(key: PRNGKeyArray, law: Marginal, optimum: Optimum, status: Array) -> tuple[Array, Array, Array]:
        point_key, cost_key = jax.random.split(key)
        ranks = X._draw(point_key, optimum, count)
        # Each level owns a slice of its marginal's quantiles, higher levels the higher ones.
        masses = jnp.pad(optimum.masses, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        top, bottom = masses[coordinates, ranks + 1], masses[coordinates, ranks]
        above = top + (bottom - top) * (jax.random.uniform(cost_key, ranks.shape, flat.dtype) + rounding / 2)
        costs = sign * view(law).quantile(
            jnp.maximum(1 - above, rounding / 4), jnp.maximum(above, rounding**2)
        )
        integral = jnp.all(ranks >= 0)
        sound = integral & (status == Status.CONVERGED.value)
        return (
            jnp.where(sound, costs, jnp.nan),
            jnp.where(sound, levels[coordinates, ranks], jnp.nan),
            integral,
        )

    costs, points, integral = jax.vmap(draw, out_axes=(1, 1, 0))(
        jax.random.split(key, len(status)), flat, optima, status
    )
    shape = (count, *c.shape)
    return costs.reshape(shape).astype(c.dtype), points.reshape(shape).astype(c.dtype), status, integral


@standard_promotion
def sample_worst_case(
    key: PRNGKeyArray, c: Marginal | ArrayLike, X: Polytope, n: int, *, sense: Literal["max", "min"] = "max"
) -> tuple[Float[Array, "n *costs"], Float[Array, "n *costs"]]:
    """n draws `(c_samples, x_samples)`, on the first axis, from a joint law that attains the exact bound.

    The costs have the marginals `c`, and each decision lies in X and is optimal for its costs. If the solve
    fails, or the polytope turns out to have fractional vertices, this raises; under `jit` or `vmap` that
    problem's draws are NaN instead.
    """
    c, n, sign = _inputs.costs(c, X), whole_number("n", n, 0), _inputs.sign_of(sense)
    if not hasattr(key, "dtype"):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), but it is {key!r}.")
    if 0 in c.shape:
        return jnp.zeros((n, *c.shape), c.dtype), jnp.zeros((n, *c.shape), c.dtype)
    costs, points, status, integral = _sample(key, c, X, n, sign)
    if not isinstance(status, jax.core.Tracer):
        batch = _inputs.batch_shape("c", c.shape, X)
        raise_for_status(np.reshape(status, batch))
        if not np.all(integral):
            raise ValueError(
                f"{X!r} has a fractional vertex at the optimum, so its bound is only an upper bound on Z* "
                "and no joint law attains it. Add constraints that make every vertex 0/1, or list the "
                "points in Vertices."
            )
    return costs, points
