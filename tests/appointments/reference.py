"""Independent computations for the appointment tests."""

import numpy as np


def random_atoms(rng, days, patients=5, atoms=4):
    means = rng.uniform(1, 6, (days, patients, 1))
    values = np.sort(means * rng.uniform(0.2, 1.8, (days, patients, atoms)))
    return values, rng.dirichlet(np.ones(atoms), (days, patients))


def comonotone_scenarios(values, probs):
    """The scenarios, and their probabilities, in which sorted atoms all rise together."""
    cumulative = np.cumsum(probs, axis=1)[:, :-1]
    edges = np.unique(np.r_[0, cumulative.ravel(), 1])
    middles = (edges[1:] + edges[:-1]) / 2
    columns = [row[np.searchsorted(steps, middles)] for row, steps in zip(values, cumulative, strict=True)]
    return np.column_stack(columns), np.diff(edges)


def central_difference(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
