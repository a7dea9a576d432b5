"""Any polyhedron, through its vertices and its recession cone."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.arguments import constraints
from ..marginals import Marginal
from ..marginals._contract import view
from .enumeration import vertices_and_rays
from .vertices import Vertices


class Polyhedron(Vertices):
    """`{x : A_ub x <= b_ub}`, bounded or not, with few enough vertices to list (Theorem 2).

    The bound is finite exactly when no cost vector in the product of the supports gains along a ray
    (Proposition EC.1). Otherwise the value is `+inf` and the status is `UNBOUNDED`. A mask keeps the
    vertices and rays that are 0 in its coordinate.
    """

    _rays: Any

    def __init__(self, A_ub: Any, b_ub: Any):
        rows, bounds = constraints("ub", A_ub, b_ub, None, allow_infinite=True)
        if not rows.shape[1]:
            raise ValueError("A_ub has no columns, but X needs at least one coordinate.")
        points, self._rays = vertices_and_rays(rows, bounds)
        if not len(points):
            raise ValueError("The constraints are infeasible: no x has A_ub @ x <= b_ub.")
        super().__init__(points)

    def _unbounded(self, law: Marginal, masked: Array) -> Array:
        zero, one = jnp.zeros((), law.dtype), jnp.ones((), law.dtype)
        rays = jnp.asarray(self._rays, law.dtype)[:, None]
        ends = jnp.where(rays > 0, view(law).quantile(one, zero), view(law).quantile(zero, one))
        gains = jnp.where(rays == 0, 0, rays * ends)
        noise = 16 * jnp.finfo(law.dtype).eps * jnp.where(jnp.isfinite(gains), jnp.abs(gains), 0).sum(axis=-1)
        open_rays = ~jnp.any(masked & (rays != 0), axis=-1)
        return jnp.any(open_rays & (gains.sum(axis=-1) > noise), axis=0)
