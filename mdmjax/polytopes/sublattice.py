"""Polytopes that are closed under the entrywise minimum and maximum (Corollary 7)."""

from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._jax.host import called_on_host
from .._numerics.arguments import constraints
from .._numerics.arrays import MatrixLike, Numbers
from .._numerics.frozen import frozen
from .base import Polytope, Structure
from .encoding.presolve import check_size
from .links import Lattice, Links, best_on_host

MAX_COORDINATES, MAX_ROWS = 5_000, 100_000
_UNBOUNDED, _INFEASIBLE = 3, 2  # statuses of linprog
_REFUSALS = {
    _INFEASIBLE: "The constraints are infeasible: no x has A_ub @ x <= b_ub.",
    _UNBOUNDED: "The set is unbounded, but a Sublattice must be bounded. Add rows, or use Polyhedron.",
    None: "The rounding of A_ub and b_ub leaves the set's corners in doubt. Give its coordinates like units.",
}


def _links_and_bounds(rows: sp.csr_array, limits: np.ndarray) -> tuple[Links, np.ndarray, np.ndarray]:
    rows.sum_duplicates()
    rows.eliminate_zeros()
    for word, entries in (("positive", rows > 0), ("negative", rows < 0)):
        crowded = np.flatnonzero(entries.sum(axis=1) > 1)
        if len(crowded):
            raise ValueError(
                f"A_ub[{crowded[0]}] has {entries[[crowded[0]]].sum()} {word} entries, but each row of a "
                "Sublattice has at most one of each sign. For a small set of any shape, use Polyhedron."
            )
    counts, first, bounded = np.diff(rows.indptr), rows.indptr[:-1], limits < np.inf
    low, high = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    if np.any((counts == 0) & (limits < 0) | (limits == -np.inf)):
        low, high = high, low
    single = bounded & (counts == 1)
    columns, factors = rows.indices[first[single]], rows.data[first[single]]
    ends = limits[single] / factors + 0.0
    np.maximum.at(low, columns[factors < 0], ends[factors < 0])
    np.minimum.at(high, columns[factors > 0], ends[factors > 0])
    double = bounded & (counts == 2)
    places = first[double, None] + np.arange(2)
    return Links(rows.indices[places], rows.data[places], limits[double]), low, high


class Sublattice(Polytope):
    """The bounded polytope `{x : A_ub x <= b_ub}`, whose rows each have at most one entry of either sign.

    The comonotone law is the worst (Corollary 7). The coordinates are real, so there are no `levels`: a
    solution's `persistence` and `psi` are NaN, and `eps` must be 0. Its linear programs run on the host.
    """

    _lattice: Lattice
    _ends: np.ndarray = eqx.field(converter=frozen)
    _signed: bool = eqx.field(static=True)

    def __init__(self, A_ub: MatrixLike, b_ub: Numbers):
        rows, limits = constraints("ub", A_ub, b_ub, None, allow_infinite=True)
        if not rows.shape[1]:
            raise ValueError("A_ub has no columns, but X needs at least one coordinate.")
        check_size(rows.shape[1], "coordinates", MAX_COORDINATES)
        check_size(rows.shape[0], "rows", MAX_ROWS)
        links, low, high = _links_and_bounds(rows.copy(), limits)
        corners = _INFEASIBLE if np.any(low > high) else links.corners(low, high)
        if not isinstance(corners, np.ndarray) or not all(links.hold_at(x).all() for x in corners):
            raise ValueError(_REFUSALS.get(corners if isinstance(corners, int) else None, _REFUSALS[None]))
        self._lattice, self._ends, self._signed = (
            Lattice.of(links, corners),
            corners.T,
            bool(corners.min() < 0),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._lattice.extremes.shape[1] // 2,)

    @property
    def levels(self) -> NoReturn:
        raise ValueError(
            f"{self!r} has real coordinates, so it has no levels and no potentials. Use mdmjax.solve."
        )

    @property
    def max_entropy(self) -> float:
        return 0.0

    def _structure(self, dtype: DTypeLike) -> Structure:
        def argmax(costs: Float[Array, " n"]) -> Float[Array, " n"]:
            result = jax.ShapeDtypeStruct(costs.shape, costs.dtype)
            return called_on_host(best_on_host, result, self._lattice, costs)

        return Structure(
            jnp.asarray(self._ends), self._signed, lattice=self._lattice, argmax=jax.vmap(argmax, 1, 1)
        )
