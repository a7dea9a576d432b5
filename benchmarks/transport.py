"""`Birkhoff(256)` with unit exponential noise, which is entropic transport, against OTT-JAX's Sinkhorn.

The error is the measure that OTT stops on: the mean distance from 1 of the row sums, or of the column sums.
"""

import jax
import numpy as np

import mdmjax as mdm
from benchmarks.harness import Row, at_its_best, timed

SIDE, ACCURACY = 256, 1e-6
_MOMENTA = (1.0, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.83, 1.85, 1.9, 1.95)
_ACCELERATIONS = (
    {f"momentum {value}": {"momentum": {"value": value}} for value in _MOMENTA}
    | {f"adaptive from {start}": {"momentum": {"start": start}} for start in (20, 50, 200)}
    | {f"Anderson {memory}": {"anderson": {"memory": memory}} for memory in (2, 3, 5, 8)}
)
SETTINGS = {
    f"{mode}, {name}": {"lse_mode": mode == "log"} | options
    for mode in ("kernel", "log")
    for name, options in _ACCELERATIONS.items()
}


def _marginal_error(plan):
    return max(np.abs(np.sum(np.asarray(plan), axis) - 1).mean() for axis in (0, 1))


def _sinkhorn(lse_mode, momentum=None, anderson=None):
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.acceleration import AndersonAcceleration, Momentum
    from ott.solvers.linear.sinkhorn import Sinkhorn

    def run(utilities):
        solver = Sinkhorn(
            lse_mode=lse_mode,
            threshold=ACCURACY,
            max_iterations=20_000,
            momentum=momentum and Momentum(**momentum),
            anderson=anderson and AndersonAcceleration(**anderson),
        )
        out = solver(LinearProblem(Geometry(cost_matrix=utilities.max() - utilities, epsilon=1.0)))
        # The plan is the gradient, and reading it is cheaper than differentiating.
        return SIDE * (utilities.max() - out.reg_ot_cost + np.log(SIDE) + 1), SIDE * out.matrix

    return jax.jit(run)


def _compare(name, utilities, recorded, target):
    utilities = jax.device_put(utilities)

    def attempt(options, _):
        run = _sinkhorn(**options)
        found = timed(lambda: run(utilities), seconds=0.5)
        return found if _marginal_error(found.result[1]) <= ACCURACY else None

    peer = at_its_best(attempt, SETTINGS, recorded)

    def bound(utilities):
        # The default goes on to an error of 1e-12. This stops near the accuracy asked of both sides.
        return mdm.bound(mdm.Exponential(1.0) + utilities, mdm.Birkhoff(SIDE), tol=1e-3)

    run = jax.jit(jax.value_and_grad(bound))
    ours = timed(lambda: run(utilities))
    np.testing.assert_allclose(ours.result[0], peer.result[0], rtol=1e-4)
    work = f"`Birkhoff({SIDE})`, exponential noise, {name}, value and gradient"
    errors = _marginal_error(ours.result[1]), _marginal_error(peer.result[1])
    return Row(work, "OTT-JAX Sinkhorn", ours, peer, target, *errors, negligible=ACCURACY)


def sinkhorn_points():
    left, right = np.random.default_rng(0).random((2, SIDE, 2))
    utilities = -1000 * np.sum((left[:, None] - right) ** 2, axis=-1)
    return _compare("-1000 times squared distances", utilities, "log, momentum 1.85", 30)


def sinkhorn_uniform():
    utilities = np.random.default_rng(0).uniform(0, 100, (SIDE, SIDE))
    return _compare("utilities uniform on [0, 100]", utilities, "log, momentum 1.4", 1)


CASES = [sinkhorn_points, sinkhorn_uniform]
