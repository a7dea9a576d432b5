"""The marginal moment model of appointment scheduling: a semidefinite program, written in CVXPY.

It knows only the first few moments of each duration. By duality its worst-case cost is the least
`sum_i E q_i(c_i)` over polynomials whose sum lies above the day's cost. That cost is a maximum over the ways
to cut the day into busy periods, so it is enough that each `q_i` lies above one line per possible end of
patient i's period, with intercepts that sum to at most zero over every period.
"""

import cvxpy as cp
import numpy as np


class MomentModel:
    """Built once for a number of patients and an even number of moments, with unit weights."""

    def __init__(self, patients, moments=4):
        self.means, self.deviations = cp.Parameter(patients), cp.Parameter(patients)
        self.standard_moments, self.horizon = cp.Parameter((patients, moments + 1)), cp.Parameter()
        self.slots = cp.Variable(patients, nonneg=True)

        # Polynomials are in the standardized duration, which keeps the program well scaled.
        polynomials = cp.Variable((patients, moments + 1))
        intercepts = cp.Variable((patients, patients + 1))
        powers, size = np.eye(moments + 1), moments // 2 + 1
        antidiagonals = powers[:, np.add.outer(range(size), range(size)).ravel()]
        constraints = [cp.sum(self.slots) <= self.horizon]
        for i in range(patients):
            overrun = (self.means[i] - self.slots[i]) * powers[0] + self.deviations[i] * powers[1]
            for end in range(i, patients + 1):
                # A polynomial in one variable is non-negative exactly when it is a sum of squares.
                gram = cp.Variable((size, size), PSD=True)
                line = (end - i) * overrun - intercepts[i, end] * powers[0]
                constraints.append(polynomials[i] - line == antidiagonals @ cp.vec(gram, order="C"))
                constraints.append(cp.sum(intercepts[i : end + 1, end]) <= 0)
        objective = cp.Minimize(cp.sum(cp.multiply(self.standard_moments, polynomials)))
        self.problem = cp.Problem(objective, constraints)

    def schedule(self, samples, horizon):
        """The slots and their worst-case cost, from samples with a row for each patient."""
        self.means.value, self.deviations.value = samples.mean(axis=1), samples.std(axis=1)
        standardized = (samples - self.means.value[:, None]) / self.deviations.value[:, None]
        orders = range(self.standard_moments.shape[1])
        self.standard_moments.value = np.column_stack([(standardized**k).mean(axis=1) for k in orders])
        self.horizon.value = horizon
        self.problem.solve(solver=cp.CLARABEL)
        if self.problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"The semidefinite program is {self.problem.status}.")
        return self.slots.value, self.problem.value
