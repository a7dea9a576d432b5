"""Whether observed decisions lie in the convex hull of X.

Inequalities that hold on the hull are tried on the whole batch, traced or not. Where they do not decide,
concrete observations also go through one linear program.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float

from .._jax.modes import standard_modes
from .._numerics.reductions import largest, total
from ..polytopes import Polytope
from ..polytopes.base import Structure, describe, host_encoding
from . import pose

SLACK = 0.02  # of a step between levels, so that shares may have been rounded
_MOST_ENTRIES = 50_000  # of the linear program, which leaves out the observations that do not fit


def misses(
    points: Float[Array, "n batch"], masked: Bool[Array, "n batch"], X: Structure
) -> tuple[Float[Array, " batch"], Array | bool]:
    """By how much each point breaks an inequality of the hull, and whether it is inside if that is 0."""
    if X.rays is not None and len(X.rays):
        return 0 * points[0], True
    low, high = X.levels[:, :1], X.levels[:, -1:]
    steps = jnp.diff(X.levels).max(axis=1, keepdims=True)
    steps = jnp.where(steps > 0, steps, jnp.maximum(jnp.abs(low), 1))
    beyond = largest(jnp.maximum(low - points, points - high) / steps)
    if X.ranked:
        # The k least entries add up to at least the k least levels, and all of them to the same.
        surplus = jnp.cumsum(jnp.sort(points, axis=0) - X.levels[0][:, None], axis=0)
        counts = jnp.arange(1, len(points) + 1, dtype=points.dtype)[:, None]
        return jnp.maximum(largest(-surplus / counts), surplus[-1] / len(points)), True
    program = X.program(masked) if X.encoding is not None and X.levels.shape[1] == 2 else None
    if program is not None and program.first_priced == 0:
        return jnp.maximum(beyond, program.miss((points - low) / steps)), True
    # A user's own solver may not take costs of both signs: Dijkstra's does not.
    if X.argmax is None or X.longest is not None or getattr(X.oracle, "one_sign", False):
        return beyond, False
    # No point goes further toward a corner of the box than that corner, so this is exact for 0/1 points.
    toward = (2 * points - low - high) / steps**2
    ahead = total(toward * (points - X.argmax(toward))) / jnp.maximum(largest(jnp.abs(toward) * steps), 1)
    return jnp.maximum(beyond, ahead), jnp.all((points == low) | (points == high), axis=0)


@jax.jit
@standard_modes
def _screened(points: Float[Array, "batch n"], masked: Array, X: Polytope) -> tuple[Array, Array | bool]:
    return misses(points.T, masked.T, describe(X, points.dtype))


def _distances(points: np.ndarray, X: Polytope) -> np.ndarray:
    """From the hull to as many of the first points as fit, in steps, in the coordinate that is furthest."""
    from scipy.optimize import linprog  # slow to import

    levels, program, _ = host_encoding(X)
    widths, rows = np.diff(levels), program.system.to_scipy()
    steps = np.where(widths.any(axis=1), widths.max(axis=1), 1)
    places = (program.thresholds // widths.shape[1], np.arange(len(program.start))[program.priced])
    reach = sp.csr_array(
        ((widths / steps[:, None]).ravel()[program.thresholds], places), (len(levels), rows.shape[1])
    )
    base = levels[:, 0] + (widths * program.fixed_masses.reshape(widths.shape)).sum(axis=1)
    wanted = (points[: _MOST_ENTRIES // (rows.nnz + 2 * reach.nnz + 2 * len(base))] - base) / steps
    if not len(wanted):
        return np.zeros(0)
    each, width = sp.eye_array(len(wanted)), rows.shape[1]
    result = linprog(
        np.tile(np.arange(width + 1) == width, len(wanted)),
        sp.kron(each, sp.hstack([sp.vstack([reach, -reach]), -np.ones((2 * len(base), 1))])),
        np.hstack([wanted, -wanted]).ravel(),
        sp.kron(each, sp.hstack([rows, np.zeros((rows.shape[0], 1))])),
        np.tile(program.target, len(wanted)),
        ([(0, 1)] * width + [(0, None)]) * len(wanted),
    )
    return result.x[width :: width + 1] if result.success else np.zeros(0)


def refuse_outside(name: str, observed: np.ndarray, X: Polytope, has_masks: bool = False) -> None:
    """Raise, naming the first observation that is found to be outside. X must be concrete."""
    points = observed.reshape(-1, math.prod(X.shape)).astype(pose.working_type(observed.dtype))
    with jax.core.eval_context():
        found, decided = jax.device_get(_screened(points, (points == 0) & has_masks, X))
        outside = found > SLACK
        if not (outside.any() or np.all(decided)) and describe(X, np.float32).encoding is not None:
            undecided = np.flatnonzero(~np.broadcast_to(decided, outside.shape))
            undecided = undecided[np.sort(np.unique(points[undecided], axis=0, return_index=True)[1])]
            distances = _distances(points[undecided].astype(float), X)
            outside[undecided[: len(distances)]] = distances > SLACK
    if outside.any():
        index = tuple(map(int, np.unravel_index(outside.argmax(), pose.batch_shape(name, observed.shape, X))))
        shown = np.array2string(observed[index], threshold=12, precision=4, separator=", ").replace("\n", "")
        raise ValueError(
            f"{name}{list(index) if index else ''} = {shown}, but that is outside the convex hull of {X!r}. "
            "It must be a point of X, written as mdmjax.argmax would, or a mean of such points."
        )
