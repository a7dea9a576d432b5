"""The directions in which an optimum can move: those of the face on which it lies.

At a symmetric optimum a few points are enough for the mixture, and they do not span that face. So the
oracle is asked again, with the prices tilted away from the directions found so far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, PyTree

from ..._jax.loops import per_problem, while_loop
from ..._numerics.dense import matmul
from ..._numerics.gram import dense_system
from ..._numerics.systems import System
from .hull import main_carriers, rare_shares
from .queries import FaceOracle, Scalar
from .search import Incumbent

_FRUITLESS = 4  # tilts in a row that show nothing new, after which the span is whole
_NEW = 2e-5  # a point this far from the span is not in it
_LEAST_TILT, _MOST_TILT = 0.5, 0.3  # in units, as powers of the oracle's precision
_VISIBLE = 64  # roundings of a cost, as the oracle sees it


class Across(System):
    """Moves stay within a face: `projector`, which keeps the part of a vector across it, maps them to 0."""

    projector: Float[Array, "n n"]

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(np.asarray(self.projector))

    def apply(self, variables: Array) -> Array:
        return matmul(self.projector, variables)

    def adjoint(self, duals: Array) -> Array:
        return matmul(self.projector, duals)

    def factor(self, hessian: Array, jitter: Array, ceiling: Array) -> PyTree:
        # The rows are redundant, so the directions along the face are filled in.
        identity = jnp.eye(len(hessian), dtype=hessian.dtype)[..., None]
        matrices = per_problem(lambda own: matmul(self.projector / own, self.projector), hessian)
        matrices += identity * (1 + jitter) - self.projector[..., None]
        return 1 / hessian, dense_system(len(hessian)).factor(matrices.reshape(-1, len(jitter)), jitter)

    def solve(self, factors: PyTree, gradient: Array, residual: Array) -> tuple[Array, Array]:
        compliance, factor = factors
        duals = dense_system(len(gradient)).solve(factor, self.apply(compliance * gradient - residual))
        return compliance * (gradient - self.adjoint(duals)), duals


class _Probing(NamedTuple):
    projector: Array
    tries: Array
    failures: Array


def across_face(face: FaceOracle, found: Incumbent, unit: Scalar) -> Across:
    """`unit` is the size of the costs that the search had to tell apart."""
    costs, moving = found.proposal.reply.costs, found.proposal.moving
    dtype, rounding = costs.dtype, face.query.precision
    origin = found.points[jnp.argmax(found.weights)].astype(dtype)
    # However light it is, a point that a mass rests on moves with that mass.
    tight = main_carriers(rare_shares(found.points.astype(dtype), found.weights, moving))
    tight |= found.weights * unit > found.slacks
    known = jnp.where(tight[:, None], found.points.astype(dtype) - origin, 0)
    # A tilt must outweigh the solver's error, and no point that is off the face may gain enough by it.
    safe = rounding**_MOST_TILT * unit
    size = jnp.fmin(rounding**_LEAST_TILT * unit + 8 * found.separation.shortfall, safe)
    # The oracle must also see it, beside the penalties that hold it on a face.
    size = jnp.maximum(size, _VISIBLE * found.proposal.reply.blur)
    pool = face.query.pool(costs)

    def probe(state: _Probing) -> _Probing:
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), state.tries), costs.shape, dtype)
        tilt = matmul(state.projector, jnp.where(moving, noise, 0))
        gains = jnp.abs(matmul(known, tilt))

        def asked() -> Array:
            # The optimum is inside its face, so one tilt is enough to leave a span that is not whole.
            reply = face.from_pool(pool, state.failures < _FRUITLESS - 1).best(costs + size * tilt)
            usable = reply.sound & reply.on_face & jnp.all(moving | (reply.point == origin))
            usable &= jnp.sum(costs * (origin - reply.point)) <= safe * jnp.abs(tilt).sum()
            if face.query.on_host:
                # A point that a solver returns only by its tolerance is not on the optimal face.
                usable &= jnp.sum(reply.costs * (reply.point - origin)) > -size
            return jnp.where(usable, reply.point - origin, 0)

        trusted = (gains.max() > 16 * _NEW) & (state.failures == 0)
        offset = jax.lax.cond(trusted, lambda: known[jnp.argmax(gains)], asked)
        direction = matmul(state.projector, matmul(state.projector, offset))
        length = jnp.sum(direction**2)
        new = length > _NEW**2
        projector = state.projector - jnp.outer(direction, jnp.where(new, direction / length, 0))
        return _Probing(projector, state.tries + 1, jnp.where(new, 0, state.failures + 1))

    def unfinished(state: _Probing) -> Array:
        return (state.failures < _FRUITLESS) & (state.tries < _FRUITLESS * (len(costs) + 1))

    first = _Probing(jnp.eye(len(costs), dtype=dtype), jnp.int32(0), jnp.int32(0))
    return Across(while_loop(unfinished, probe, first, (face, found)).projector)
