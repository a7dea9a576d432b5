"""Linear programs for discrete marginals, and HiGHS to solve them."""

import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp


class LinearProgram(NamedTuple):
    """Maximize `gains @ z` subject to `low <= matrix @ z <= high` and `0 <= z <= caps`."""

    gains: np.ndarray
    caps: Any
    matrix: sp.sparray
    low: Any
    high: Any


class Solved(NamedTuple):
    value: float
    point: np.ndarray
    gap: float  # between the primal and dual objectives, relative
    seconds: float


def with_atoms(matrix, low, high, values, masses=None, *, linked=False) -> LinearProgram:
    """Over `low <= matrix @ y <= high`, where the first entries of y earn the top of their atoms `values`.

    Each atom is a bounded variable, and these come first. They replace their entry of y in every row, or
    if `linked` they are tied to it by one more row.
    """
    count, atoms = values.shape
    matrix, sums = sp.csc_array(matrix), sp.kron(sp.eye_array(count), np.ones((1, atoms)), format="csc")
    if linked:
        low, high = (np.r_[np.broadcast_to(end, matrix.shape[0]), np.zeros(count)] for end in (low, high))
        matrix = sp.block_array([[None, matrix], [sums, -sp.eye_array(count, matrix.shape[1])]])
    else:
        matrix = sp.hstack([matrix[:, :count] @ sums, matrix[:, count:]])
    others = matrix.shape[1] - values.size
    caps = np.broadcast_to(1 / atoms if masses is None else masses, values.shape)
    gains = np.r_[values.ravel(), np.zeros(others)]
    return LinearProgram(gains, np.r_[caps.ravel(), np.ones(others)], matrix, low, high)


def loaded(program: LinearProgram, **options) -> highspy.Highs:
    matrix, model, solver = sp.csc_array(program.matrix), highspy.HighsLp(), highspy.Highs()
    rows, columns = model.num_row_, model.num_col_ = matrix.shape
    model.sense_, model.col_cost_ = highspy.ObjSense.kMaximize, program.gains
    model.col_lower_, model.col_upper_ = np.zeros(columns), program.caps + np.zeros(columns)
    model.row_lower_, model.row_upper_ = program.low + np.zeros(rows), program.high + np.zeros(rows)
    entries = model.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    for name, value in ({"output_flag": False} | options).items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS refuses the option {name} = {value!r}.")
    solver.passModel(model)
    return solver


def run(solver: highspy.Highs) -> Solved:
    """Time the solve alone. The value is NaN unless HiGHS reports an optimum."""
    start = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - start
    optimal = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    value, point = solver.getObjectiveValue() if optimal else math.nan, solver.getSolution().col_value
    return Solved(value, np.array(point), solver.getInfo().primal_dual_objective_error, seconds)
