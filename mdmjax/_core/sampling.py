"""Draws from a joint law that attains the bound (Corollaries 1 to 3)."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._jax.modes import standard_modes
from .._jax.sharding import keeps_batch_sharding
from .._numerics.arguments import whole_number
from .._solvers.comonotone.search import draw_comonotone
from .._solvers.interior.vertices import draw_from_program
from ..marginals import Marginal
from ..marginals._contract import view
from ..polytopes import Polytope
from ..polytopes.base import describe
from . import pose
from .outcome import solve_flat
from .solution import Status, raise_for_status


def draw_ranks(key: PRNGKeyArray, X: Polytope, masses: Array, variables: Array | None, count: int) -> Array:
    """Random points of X with one problem's masses, as indices into the levels; negative if there is none."""
    if (sampler := describe(X, masses.dtype).sampler) is not None:
        return sampler(key, masses, variables, count)
    assert variables is not None
    return draw_from_program(key, X, variables, count, len(masses))


@functools.partial(jax.jit, static_argnums=(3, 4))
@keeps_batch_sharding
def _sample(
    key: PRNGKeyArray, c: Marginal, X: Polytope, count: int, sign: int
) -> tuple[Array, Array, Array, Array]:
    flat = jax.lax.stop_gradient(pose.flattened(c if sign > 0 else -c, X))
    structure = describe(X, flat.dtype)
    outcome, levels = solve_flat(flat, X, None), structure.levels
    coordinates, rounding = jnp.arange(len(levels)), jnp.finfo(flat.dtype).eps

    def by_levels(key: PRNGKeyArray, masses: Array, variables: Array | None) -> tuple[Array, Array, Array]:
        point_key, cost_key = jax.random.split(key)
        ranks = draw_ranks(point_key, X, masses, variables, count)
        # Each level owns a slice of its marginal's quantiles, higher levels the higher ones.
        masses = jnp.pad(masses, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
        top, bottom = masses[coordinates, ranks + 1], masses[coordinates, ranks]
        above = top + (bottom - top) * (jax.random.uniform(cost_key, ranks.shape, flat.dtype) + rounding / 2)
        return above, levels[coordinates, ranks], jnp.all(ranks >= 0)

    def draw(
        key: PRNGKeyArray, law: Marginal, masses: Array, variables: Array, status: Array
    ) -> tuple[Array, Array, Array]:
        if structure.lattice is None:
            above, points, integral = by_levels(key, masses, variables)
        else:
            (above, points), integral = draw_comonotone(key, variables, count, len(levels)), jnp.array(True)
        costs = sign * view(law).quantile(
            jnp.maximum(1 - above, rounding / 4), jnp.maximum(above, rounding**2)
        )
        sound = integral & (status == Status.CONVERGED.value)
        return jnp.where(sound, costs, jnp.nan), jnp.where(sound, points, jnp.nan), integral

    answer, status = outcome.answer, outcome.status
    keys = jax.random.split(key, len(status))
    members: tuple[PyTree, ...] = (keys, flat[..., 0], answer.masses, answer.witness.variables, status)
    costs, points, integral = jax.vmap(draw, (0, 0, -1, -1, 0), (1, 1, 0))(*members)
    shape = (count, *c.shape)
    return costs.reshape(shape).astype(c.dtype), points.reshape(shape).astype(c.dtype), status, integral


@standard_modes
def sample_worst_case(
    key: PRNGKeyArray, c: Marginal | ArrayLike, X: Polytope, n: int, *, sense: Literal["max", "min"] = "max"
) -> tuple[Float[Array, "n *costs"], Float[Array, "n *costs"]]:
    """n draws `(c_samples, x_samples)`, on the first axis, from a joint law that attains the exact bound.

    The costs have the marginals `c`, and each decision lies in X and is optimal for its costs. If the solve
    fails, or the polytope turns out to have fractional vertices, this raises; under `jit` or `vmap` that
    problem's draws are NaN instead.
    """
    c, n, sign = pose.costs(c, X), whole_number("n", n, 0), pose.sign_of(sense)
    if not hasattr(key, "dtype"):
        raise ValueError(f"key must be a JAX random key, such as jax.random.key(0), but it is {key!r}.")
    if 0 in c.shape:
        return jnp.zeros((n, *c.shape), c.dtype), jnp.zeros((n, *c.shape), c.dtype)
    costs, points, status, integral = _sample(key, c, X, n, sign)
    if not isinstance(status, jax.core.Tracer):
        batch = pose.batch_shape("c", c.shape, X)
        raise_for_status(np.reshape(status, batch))
        if not np.all(integral):
            raise ValueError(
                f"{X!r} has a fractional vertex at the optimum, so its bound is only an upper bound on Z* "
                "and no joint law attains it. Add constraints that make every vertex 0/1, or list the "
                "points in Vertices."
            )
    return costs, points
