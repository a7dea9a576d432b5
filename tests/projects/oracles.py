"""Answers from NumPy and HiGHS alone."""

import itertools

import numpy as np
from scipy.optimize import linprog

KINDS = ("FS", "SS", "FF", "SF")


def schedule_length(durations, links):
    """Push start times later until every link holds. `durations` has shape (..., n)."""
    durations = np.moveaxis(np.asarray(durations, float), -1, 0)
    starts = np.zeros_like(durations)
    for _ in durations:
        for i, j, kind, lag in links:
            event = starts[i] + (durations[i] if kind[0] == "F" else 0) + lag
            starts[j] = np.maximum(starts[j], event - (durations[j] if kind[1] == "F" else 0))
    return (starts + durations).max(axis=0)


def joint_scenarios(values):
    """Every combination of atoms, and the 0/1 matrix that sums their probabilities to the marginals."""
    n, atoms = values.shape
    picks = np.array(list(itertools.product(range(atoms), repeat=n)))
    sums = (picks.T[:, None, :] == np.arange(atoms)[:, None]).reshape(n * atoms, -1)
    return values[np.arange(n), picks], sums.astype(float)


def worst_expectation(payoff, values, probs):
    """The largest `E payoff(durations)` over all joint laws with these discrete marginals."""
    scenarios, sums = joint_scenarios(values)
    return -linprog(-payoff(scenarios), A_eq=sums, b_eq=probs.ravel()).fun


def worst_cvar(links, values, probs, level):
    """Choose a joint law p and a tail q <= p of mass 1 - level, to make the tail's mean makespan largest."""
    scenarios, sums = joint_scenarios(values)
    size = len(scenarios)
    result = linprog(
        np.r_[np.zeros(size), -schedule_length(scenarios, links)],
        A_ub=np.c_[-np.eye(size), np.eye(size)],
        b_ub=np.zeros(size),
        A_eq=np.block([[sums, np.zeros_like(sums)], [np.zeros(size), np.ones(size)]]),
        b_eq=np.r_[probs.ravel(), 1 - level],
    )
    return -result.fun / (1 - level)


def best_crash(links, values, probs, budget, limits, costs):
    """The least worst expected makespan: the dual of `worst_expectation`, with a schedule per scenario."""
    scenarios, sums = joint_scenarios(values)
    size, n = scenarios.shape
    unit = np.eye(n + len(sums) + size * n)
    cut, prices, starts = unit[:n], unit[n : n + len(sums)], unit[n + len(sums) :].reshape(size, n, -1)
    rows, limits_of_rows = [costs @ cut], [budget]
    for d, start, charge in zip(scenarios, starts, sums.T @ prices, strict=True):
        for i, j, kind, lag in links:
            ends_i, ends_j = kind[0] == "F", kind[1] == "F"
            rows.append(start[i] - ends_i * cut[i] - start[j] + ends_j * cut[j])
            limits_of_rows.append(ends_j * d[j] - ends_i * d[i] - lag)
        rows.extend(start - cut - charge)
        limits_of_rows.extend(-d)
    bounds = [(0, limit) for limit in limits] + [(None, None)] * len(sums) + [(0, None)] * (size * n)
    return linprog(probs.ravel() @ prices, A_ub=np.array(rows), b_ub=limits_of_rows, bounds=bounds).fun


def random_atoms(seed, n, atoms=3):
    rng = np.random.default_rng(seed)
    return rng.uniform(1, 9, (n, atoms)), rng.dirichlet(np.full(atoms, 3.0), n)


def random_links(seed, n, count):
    """Links of every kind and both signs of lag, among activities that are not numbered in order."""
    rng = np.random.default_rng(seed)
    pairs = rng.permutation(list(itertools.combinations(rng.permutation(n).tolist(), 2)))[:count].tolist()
    return [(i, j, KINDS[k % 4], float(rng.integers(-3, 5))) for k, (i, j) in enumerate(pairs)]


# Activity 1 must finish after 0, and 2 starts after 1 does: the longer 1 takes, the sooner 2 can start.
MIXED = [(0, 1, "FF", 2.0), (1, 2, "SS", 1.5), (0, 3, "FS", -1.0), (2, 4, "SF", 6.0), (3, 4, "SS", -0.5)]
