"""Appointment scheduling over explicit scenarios, as a linear program for HiGHS."""

import time
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp


class Solved(NamedTuple):
    slots: np.ndarray
    cost: float
    seconds: float


def scenario_costs(slots, scenarios, weights=1.0):
    """Lindley's recursion on each row. `weights` price the delay after each patient, perhaps row by row."""
    delay, cost = 0.0, 0.0
    for times, slot, weight in zip(
        scenarios.T, slots, np.broadcast_to(weights, scenarios.shape).T, strict=True
    ):
        delay = np.maximum(delay + times - slot, 0)
        cost = cost + weight * delay
    return cost


def solve_scenarios(scenarios, horizon, *, probabilities=None, weights=1.0, min_slot=0.0, **options):
    """Minimize the expected cost. The variables are the slots, then each scenario's delays."""
    count, n = scenarios.shape
    probabilities = np.full(count, 1 / count) if probabilities is None else probabilities
    recursion = sp.kron(sp.eye_array(count), sp.eye_array(n) - sp.eye_array(n, k=-1), format="csr")
    slots = sp.kron(np.ones((count, 1)), sp.eye_array(n), format="csr")
    matrix = sp.block_array([[slots, recursion], [-np.ones((1, n)), None]], format="csc")

    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    # Costs of order 1 suit HiGHS's absolute tolerances.
    program.col_cost_ = np.r_[np.zeros(n), count * (probabilities[:, None] * weights * np.ones(n)).ravel()]
    program.col_lower_ = np.r_[min_slot * np.ones(n), np.zeros(count * n)]
    program.col_upper_ = np.full(matrix.shape[1], np.inf)
    program.row_lower_ = np.r_[scenarios.ravel(), -horizon]
    program.row_upper_ = np.full(matrix.shape[0], np.inf)
    program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
    program.a_matrix_.value_ = matrix.data

    solver = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        solver.setOptionValue(name, value)
    solver.passModel(program)
    start = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - start
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ended with {solver.getModelStatus()}")
    return Solved(np.array(solver.getSolution().col_value[:n]), solver.getObjectiveValue() / count, seconds)
