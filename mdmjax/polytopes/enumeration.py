"""The vertices and rays of `{x : A x <= b}`, by the double description method."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

MAX_VERTICES = 2048
MAX_DIMENSION = 200
_MAX_WORK = 2e10
_TIGHT = 1e-9
_RESCALINGS = 4


def _refuse() -> ValueError:
    return ValueError(
        f"This polyhedron is too large to enumerate (the limits are {MAX_VERTICES:,} vertices and rays, at "
        f"every stage, and {MAX_DIMENSION} coordinates), and in general its bound is NP-hard (Theorem 2). "
        "If it has structure, use TopK, Birkhoff, LNatural, Closure, Paths, Permutahedron, Knapsack, "
        "ZeroOne or Encoded."
    )


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norms > 0, norms, 1)


def _extreme_rays(rows: np.ndarray) -> np.ndarray:
    """Those of the pointed cone `{z : rows @ z <= 0}`: start from a simplicial cone, and cut it down."""
    dimension = rows.shape[1]
    basis = scipy.linalg.qr(rows.T, pivoting=True, mode="r")[1][:dimension]
    rays, tight = _unit_rows(-np.linalg.inv(rows[basis]).T), ~np.eye(dimension, dtype=bool)
    work = 0.0
    while len(rays):
        # A row that cuts nothing now never will. The deepest cut goes first, which makes most others so.
        depths = (rows @ rays.T).max(axis=1)
        if depths.max() <= _TIGHT:
            break
        heights, rows = rays @ rows[depths.argmax()], rows[depths > _TIGHT]
        cut, kept = np.flatnonzero(heights > _TIGHT), np.flatnonzero(heights < -_TIGHT)
        flags = tight.astype(np.float32)
        first, second = np.nonzero(flags[cut] @ flags[kept].T >= dimension - 2)
        first, second = cut[first], kept[second]
        work += (len(first) + len(cut) + 100) * tight.size + 10 * rows.size * len(rays)
        if work > _MAX_WORK or max(len(first), len(rows)) * len(rays) > 1e8:
            raise _refuse()
        # Two rays span an edge if no third is tight wherever both are.
        shared = tight[first] & tight[second]
        edges = np.sum(shared.astype(np.float32) @ (1 - flags).T == 0, axis=1) == 2
        first, second = first[edges], second[edges]
        crossings = heights[first, None] * rays[second] - heights[second, None] * rays[first]
        staying = heights <= _TIGHT
        rays = np.concatenate([rays[staying], _unit_rows(crossings)])
        on_row = np.concatenate([heights[staying] >= -_TIGHT, np.ones(len(first), bool)])
        tight = np.column_stack([np.concatenate([tight[staying], shared[edges]]), on_row])
        if len(rays) > MAX_VERTICES:
            raise _refuse()
    return rays


def _snapped(points: np.ndarray) -> np.ndarray:
    """Merge the values in each column that differ only by rounding, so that they are one level."""
    points = points.copy()
    for column in points.T:
        noise = 1e-11 * np.abs(column).max(initial=0)
        column[np.abs(column) <= noise] = 0
        order = np.argsort(column)
        fresh = np.diff(column[order], prepend=-np.inf) > noise
        rounded = np.array([float(f"{value:.13g}") for value in column[order][fresh]])
        column[order] = rounded[np.cumsum(fresh) - 1]
    return points


def _generators(rows: np.ndarray, bounds: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cone = _unit_rows(np.column_stack([rows * units, -bounds]))
    # The triangular factor has the same null space, and spares an SVD as wide as there are rows.
    lines = scipy.linalg.null_space(np.linalg.qr(np.vstack([cone[:, :-1], 0 * units]), mode="r")).T
    flat = np.column_stack([lines, np.zeros(len(lines))])
    found = _extreme_rays(np.vstack([-np.eye(len(units) + 1)[-1], flat, -flat, cone]))
    found[np.abs(found) < 1e-13] = 0
    finite = found[:, -1] > 1e-12
    points = found[finite, :-1] / found[finite, -1:] * units
    directions = np.vstack([found[~finite, :-1], lines, -lines])
    return _snapped(points), np.where(np.abs(directions) > 1e-12, directions, 0) * units


def vertices_and_rays(matrix: np.ndarray | sp.sparray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and directions that generate the polyhedron. A line in it gives two opposite directions."""
    if matrix.shape[1] > MAX_DIMENSION:
        raise _refuse()
    rows = sp.csr_array(matrix).toarray()
    if np.any((bounds < 0) & ~rows.any(axis=1)):
        return np.zeros((0, rows.shape[1])), np.zeros((0, rows.shape[1]))
    rows, bounds = rows[rows.any(axis=1)], bounds[rows.any(axis=1)]
    # Rescale the coordinates, so that one tolerance suits them all.
    relative = np.abs(rows) / np.where(bounds != 0, np.abs(bounds), np.inf)[:, None]
    units = relative.max(axis=0, initial=0)
    units = 1 / np.where(units > 0, units, units.max() or 1)
    for _ in range(_RESCALINGS):
        points, rays = _generators(rows, bounds, units)
        if not len(points):
            return points, rays
        # A vertex that is very far away in these units passes for a ray, though some row blocks it.
        blocked = np.any(rows @ rays.T > 1e-7 * np.abs(rows) @ np.abs(rays).T, axis=0)
        if not blocked.any():
            return points, rays
        units = units * np.where(rays[blocked].any(axis=0), 1e4, 1)
    raise ValueError("The rows of A_ub and b_ub differ too much in scale to find the vertices; rescale them.")
