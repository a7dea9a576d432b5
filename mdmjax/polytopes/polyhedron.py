"""Any polyhedron, through its vertices and its recession cone."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._numerics.arguments import constraints
from .._numerics.arrays import MatrixLike, Numbers
from .._numerics.frozen import frozen
from .base import Structure
from .enumeration import vertices_and_rays
from .vertices import Vertices


class Polyhedron(Vertices):
    """`{x : A_ub x <= b_ub}`, bounded or not, with few enough vertices to list (Theorem 2).

    The bound is finite exactly when no cost vector in the product of the supports gains along a ray
    (Proposition EC.1). Otherwise the value is `+inf` and the status is `UNBOUNDED`. A mask keeps the
    vertices and rays that are 0 in its coordinate.
    """

    _rays: np.ndarray = eqx.field(converter=frozen)

    def __init__(self, A_ub: MatrixLike, b_ub: Numbers):
        rows, bounds = constraints("ub", A_ub, b_ub, None, allow_infinite=True)
        if not rows.shape[1]:
            raise ValueError("A_ub has no columns, but X needs at least one coordinate.")
        points, self._rays = vertices_and_rays(rows, bounds)
        if not len(points):
            raise ValueError("The constraints are infeasible: no x has A_ub @ x <= b_ub.")
        super().__init__(points)

    def _structure(self, dtype: DTypeLike) -> Structure:
        return dataclasses.replace(super()._structure(dtype), rays=jnp.asarray(self._rays))
