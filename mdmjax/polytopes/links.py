"""Rows that join two coordinates with opposite signs, and the linear programs over them. On the host."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp

from .._numerics.arrays import Stored
from .._numerics.frozen import frozen
from .._numerics.linear_programs import NEGLIGIBLE, TOLERANCES, best_in_blocks

_MISS = 1e-9  # by this share of its terms, a corner may miss a row


class Links(NamedTuple):
    """The rows `factors[k] @ x[pairs[k]] <= limits[k]` that join two coordinates, in NumPy."""

    pairs: np.ndarray
    factors: np.ndarray
    limits: np.ndarray

    def among(
        self, coordinates: np.ndarray, blocks: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> tuple[sp.csr_array, np.ndarray]:
        """The rows that bind while each block of entries goes from one point of X up to another.

        The unknowns are the shares of the way. A row of which one coordinate moves holds throughout.
        """
        count, width = len(coordinates), max(coordinates.max(initial=0), self.pairs.max(initial=0)) + 1
        entries = sp.csr_array(
            (np.arange(1, count + 1), (coordinates, blocks)), (width, blocks.max(initial=0) + 1)
        )
        first, second = (entries[side] for side in self.pairs.T)
        first, second = first.multiply(second > 0).tocoo(), second.multiply(first > 0).tocoo()
        rows, columns = first.row, np.column_stack([first.data, second.data]) - 1
        terms = self.factors[rows] * starts[columns]
        steps = self.factors[rows] * (ends - starts)[columns]
        room = self.limits[rows] - terms.sum(axis=1)
        room = np.where(room > 4 * np.finfo(float).eps * np.abs(terms).sum(axis=1), room, 0)
        room, sizes = np.maximum(room, steps.sum(axis=1)), np.abs(steps).max(axis=1)
        binds = steps.max(axis=1) > room + NEGLIGIBLE * sizes
        data = (
            (steps / sizes[:, None])[binds].ravel(),
            columns[binds].ravel(),
            2 * np.arange(binds.sum() + 1),
        )
        return sp.csr_array(data, (binds.sum(), count)), (room / sizes)[binds]

    def corners(self, low: np.ndarray, high: np.ndarray) -> np.ndarray | int:
        """The least and the greatest point within these bounds, or the status of `linprog` without them."""
        from scipy.optimize import linprog

        # The solver's tolerances are absolute, so each coordinate is measured in a unit of its own.
        sizes = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0)
        known = np.concatenate([sizes, np.abs(self.limits) / np.abs(self.factors).max(axis=1)])
        usual = np.median(known[known > 0]) if known.any() else 1
        units = 2 ** np.round(np.log2(np.where(sizes > 0, np.minimum(sizes, usual), usual)))
        factors = self.factors * units[self.pairs]
        largest = np.abs(factors).max(axis=1)
        data = ((factors / largest[:, None]).ravel(), self.pairs.ravel(), 2 * np.arange(len(factors) + 1))
        rows, bounds, found = sp.csr_array(data, (len(factors), len(low))), np.array([low, high]) / units, []
        for sign in (1, -1):
            arguments = np.full(len(low), sign), rows, self.limits / largest, None, None, bounds.T
            result = linprog(*arguments, method="highs-ds", options=TOLERANCES | {"presolve": False})
            if not result.success:
                return result.status
            found.append(np.clip(result.x * units, low, high))
        return np.array([found[0], np.maximum(*found)])

    def hold_at(self, point: np.ndarray) -> np.ndarray:
        terms = self.factors * point[self.pairs]
        return terms.sum(axis=1) - self.limits <= _MISS * (np.abs(terms).sum(axis=1) + np.abs(self.limits))


class Lattice(eqx.Module):
    """All of a `Sublattice`, on its way to the host. Floats travel as their bits, so they stay float64."""

    pairs: Stored
    numbers: Stored
    extremes: Stored

    @staticmethod
    def of(links: Links, corners: np.ndarray) -> "Lattice":
        floats = np.column_stack([links.factors, links.limits]), corners
        return frozen(
            Lattice(links.pairs.astype(np.int32), *(np.array(x, order="C").view(np.uint32) for x in floats))
        )

    def links(self) -> Links:
        numbers = np.array(self.numbers, order="C").view(np.float64)
        return Links(np.asarray(self.pairs), numbers[:, :2], numbers[:, 2])

    def corners(self, masked: np.ndarray) -> np.ndarray | None:
        """The least and the greatest point that are 0 where `masked`, if there are any."""
        corners = np.array(self.extremes, order="C").view(np.float64)
        if not masked.any():
            return corners
        if np.any(masked & ((corners[0] > 0) | (corners[1] < 0))):
            return None
        found = self.links().corners(*np.where(masked, 0, corners))
        return None if isinstance(found, int) else found


def best_on_host(lattice: Lattice, costs: np.ndarray) -> np.ndarray:
    plain = np.array(costs, np.float64)
    corners = lattice.corners(plain == -np.inf)
    if corners is None:
        return np.full(costs.shape, np.nan, costs.dtype)
    point, moving = corners[0], np.flatnonzero(corners[1] > corners[0])
    if len(moving):
        (starts, ends), blocks = corners[:, moving], np.zeros_like(moving)
        gains = plain[moving] * (ends - starts)
        spread = np.abs(gains[gains != 0]).min(initial=np.abs(gains).max())
        rows = lattice.links().among(moving, blocks, starts, ends)
        shares = best_in_blocks(gains, *rows, blocks, spread[None]).point
        point[moving] = between(starts, ends, shares)
    return point.astype(costs.dtype)


def between(starts: np.ndarray, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The point this share of the way. One that should be 0 is exactly so, or a huge cost would count."""
    points = starts * (1 - shares) + ends * shares
    inside = (shares > 0) & (shares < 1)
    return np.where(inside & (np.abs(points) < NEGLIGIBLE * (ends - starts)), 0, points)
