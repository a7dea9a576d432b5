"""Answers from the definitions, by NumPy, SciPy and HiGHS alone."""

import itertools

import numpy as np
from scipy.optimize import linprog, nnls
from scipy.special import ndtr, ndtri


def scenarios(laws):
    """Every combination of atoms, and each one's index into them."""
    n, count = laws.atoms.shape
    picks = np.array(list(itertools.product(range(count), repeat=n)))
    return laws.values[np.arange(n), picks], picks


def brute_force(points, laws):
    """The largest `E max c.x` over all laws on the joint scenarios that have these discrete marginals."""
    costs, picks = scenarios(laws)
    sums = (picks.T[:, None, :] == np.arange(laws.atoms.shape[1])[:, None]).reshape(laws.atoms.size, -1)
    return -linprog(-(costs @ points.T).max(axis=1), A_eq=sums, b_eq=laws.probs.ravel()).fun


def independent_expectation(points, laws):
    costs, picks = scenarios(laws)
    return laws.probs[np.arange(len(laws.loc)), picks].prod(axis=1) @ (costs @ points.T).max(axis=1)


def comonotone_expectation(points, laws):
    order = np.argsort(laws.values)
    values, probs = (np.take_along_axis(part, order, 1) for part in (laws.values, laws.probs))
    ends = np.cumsum(probs, axis=1)[:, :-1]
    cuts = np.unique(np.append(ends, [0, 1]))
    picks = ((cuts[1:] + cuts[:-1])[:, None, None] / 2 > ends).sum(axis=2)
    return np.diff(cuts) @ (values[np.arange(len(values)), picks] @ points.T).max(axis=1)


def _density(z):
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _is_atomic(laws, i):
    return laws.atomic[i] or laws.scale[i] == 0


def _lower_integral(laws, i, shares):
    """The integral of the quantile function from 0 to each share."""
    if not _is_atomic(laws, i):
        return laws.loc[i] * shares - laws.scale[i] * _density(ndtri(shares))
    order = np.argsort(laws.values[i])
    values, probs = laws.values[i, order], laws.probs[i, order]
    return np.clip(shares[:, None] - (np.cumsum(probs) - probs), 0, probs) @ values


def primal_value(levels, laws, persistence):
    """`E c.x` when each coordinate rises with its own cost: at most Z* for a feasible persistence."""
    shares = np.clip(np.pad(np.cumsum(persistence, axis=1), ((0, 0), (1, 0))), 0, 1)
    return sum(row @ np.diff(_lower_integral(laws, i, shares[i])) for i, row in enumerate(levels))


def _expected_conjugate(laws, i, levels, psi):
    """`E max_l (c x_l - psi_l)`. Between the crossings of those lines one of them is highest."""
    levels, first = np.unique(levels, return_index=True)
    psi = psi[first]
    if _is_atomic(laws, i):
        return laws.probs[i] @ (laws.values[i, :, None] * levels - psi).max(axis=1)
    offsets, slopes = laws.loc[i] * levels - psi, laws.scale[i] * levels
    a, b = np.triu_indices(len(levels), 1)
    cuts = np.unique(
        np.clip(np.append((offsets[a] - offsets[b]) / (slopes[b] - slopes[a]), [-40, 40]), -40, 40)
    )
    best = np.argmax(offsets + slopes * (cuts[1:] + cuts[:-1])[:, None] / 2, axis=1)
    return offsets[best] @ np.diff(ndtr(cuts)) - slopes[best] @ np.diff(_density(cuts))


def expected_conjugates(levels, laws, psi):
    return sum(_expected_conjugate(laws, i, levels[i], psi[i]) for i in range(len(levels)))


def scores(case, psi):
    """`sum_i psi_i(x_i)` at each point."""
    return np.einsum("kil,il->k", case.indicators, np.reshape(psi, (case.n, -1)))


def distance_from_polytope(case, persistence):
    """How far a persistence is from that of any law on the points."""
    return nnls(case.indicators.reshape(len(case.points), -1).T, np.ravel(persistence))[1]


def enclosure(case, laws, solution):
    """Bounds on Z* from a solution's persistence and potentials, evaluated without the library."""
    levels, persistence, psi = (
        np.reshape(part, (case.n, -1)).astype(float)
        for part in (case.X.levels, solution.persistence, solution.psi)
    )
    assert distance_from_polytope(case, persistence) < 1e-7
    upper = scores(case, psi).max() + expected_conjugates(levels, laws, psi)
    return primal_value(levels, laws, persistence), upper
